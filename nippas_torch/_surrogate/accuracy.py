"""How far each output of a surrogate can be trusted. The terminal and the report both say so."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from nippas_torch._base.advice import FINER
from nippas_torch._base.digits import listed
from nippas_torch._statistics.quantity import DOUBTFUL
from nippas_torch._statistics.statistics import Statistics
from nippas_torch._surrogate.surrogate import Surrogate

_MOST_NAMED = 6


class OutputAccuracy(NamedTuple):
    name: str
    #: The mean error, over the output's mean size and over its standard deviation.
    error: float
    over_spread: float

    @property
    def is_rough(self) -> bool:
        return self.over_spread > DOUBTFUL

    @property
    def verdict(self) -> str:
        if math.isinf(self.error):
            return "not known yet"
        return "rough" if self.is_rough else "holds within its margins"


def _of_groups(statistics: Statistics) -> list[OutputAccuracy]:
    quantity = statistics._quantity()
    errors = quantity.relative_errors().tolist()
    names = quantity.layout.names
    if len(names) != len(errors):
        names = ["the output"]
    shares = quantity.errors_over_spreads().tolist()
    return [OutputAccuracy(*row) for row in zip(names, errors, shares, strict=True)]


def accuracies(surrogate: Surrogate, *, with_peaks: bool = True) -> list[OutputAccuracy]:
    """Return a row for each output, and `with_peaks` one for the peak of each curve."""
    rows = [
        OutputAccuracy(name, field.error_estimate, field._error_over_spread())
        for name, field in surrogate._fields.items()
        if not hasattr(surrogate, "mesh_vector")
    ]
    rows += [
        row._replace(error=min(row.error, surrogate.error_estimate))
        for row in _of_groups(surrogate)
    ]
    if with_peaks and surrogate.layout.is_resampled:
        known = {row.name for row in rows}
        rows += [row for row in _of_groups(surrogate.peak) if row.name not in known]
    return rows


def names_of(rows: Sequence[OutputAccuracy]) -> str:
    names = [row.name for row in rows[:_MOST_NAMED]]
    return listed(names + [f"{len(rows) - _MOST_NAMED} more"] * (len(rows) > _MOST_NAMED))


def trust(rows: Sequence[OutputAccuracy]) -> str:
    """Return a sentence without its full stop."""
    if any(math.isinf(row.error) for row in rows):
        return "Do not rely on these figures yet: their error is unknown"
    rough = [row for row in rows if row.is_rough]
    if not rough:
        return "These figures should hold within their margins"
    doubt = max(row.over_spread for row in rough)
    cause = f"the error is {'up to' if len(rough) > 1 else 'about'} {doubt:.2g} times the spread"
    if len(rough) == len(rows):
        return f"These figures are rough: {cause}"
    return (
        f"The figures of {names_of(rough)} are rough: {cause}. The others should hold within "
        "their margins"
    )


def roughness_notes(surrogate: Surrogate) -> list[str]:
    rows = accuracies(surrogate, with_peaks=False)
    rough = [row for row in rows if row.is_rough and row.over_spread < math.inf]
    note = f"the spread, quantiles and sensitivities of {names_of(rough)} are rough; {FINER}"
    return [note] if rough else []
