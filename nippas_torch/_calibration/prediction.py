"""What a calibrated model says of the real thing, also at conditions that were never tested."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.errors import InputError
from nippas_torch._base.tensors import in_chunks, normal, seeded_generator
from nippas_torch._calibration.conditions import Conditions
from nippas_torch._calibration.findings import Findings
from nippas_torch._calibration.measurements import listed_conditions
from nippas_torch._calibration.model_error import correlation, entry_sites
from nippas_torch._spaces.domain import Domain

_DRAWS = 2048
_MOST_VALUES = 2**24
# For a normal error, the deviation is this many times the mean size.
_DEVIATION = 1.25


@dataclass(frozen=True)
class Band:
    """The `mean` (q,) of the outputs with these `names`, and the ends of their band.

    >>> band = surrogate.calibrate([1.5], noise=0.1).predict(level=0.9)
    >>> bool(band.lower < 1.5 < band.upper)
    True
    """

    mean: Tensor
    lower: Tensor
    upper: Tensor
    names: list[str]


def known_coordinates(
    domain: Domain, names: list[str], at: Any, count: int
) -> tuple[Conditions, Tensor]:
    """Return coordinates (count, c) of the conditions. Those that `at` lacks follow their laws."""
    conditions = Conditions(domain, names)
    given = {} if at is None or (isinstance(at, Mapping) and not at) else listed_conditions(at)
    if given and not names:
        raise InputError("this calibration has no known conditions, so it takes no `at`")
    for name, values in given.items():
        if len(values) > 1:
            raise InputError(f"at: {name!r} needs one value here; ask for each in turn")
    if not given:
        return conditions, domain.spread_evenly(count, 0)[:, conditions.axes]
    return conditions, conditions.coded({name: count * own for name, own in given.items()})


def _model_errors(found: Findings, sites: Tensor, scores: Tensor, rows: Tensor) -> Tensor:
    """Return relative errors (S, q) at sites (S or 1, q, s) for these rows of the carried draws."""
    assert found.error_sites is not None
    assert found.error_sizes is not None
    assert found.error_extension is not None
    assert found.error_coefficients is not None
    shapes = correlation(sites, found.error_sites.to(sites)) @ found.error_extension.to(sites)
    known = (shapes @ found.error_coefficients.to(sites)[rows, :, None])[..., 0]
    left_open = (1 - shapes.square().sum(2)).clamp_min(0).sqrt()
    return found.error_sizes.to(sites)[rows] * (known + left_open * scores)


def _error_factors(
    found: Findings, quantity: Any, conditions: Conditions, known: Tensor | None
) -> Tensor | float:
    """Return what turns the surrogate's indicator into deviations (q,), near these conditions."""
    if found.tested_points is None or found.tested_errors is None:
        return _DEVIATION
    x = found.tested_points.to(quantity.offset)
    ratios = (found.tested_errors.to(x) / quantity.error(x)).nan_to_num(_DEVIATION, _DEVIATION)
    if known is not None and conditions.names:
        gaps = conditions.in_ranges(x[:, conditions.axes] - known).norm(dim=1)
        ratios = ratios[gaps.argsort()[: len(x) // 8]]
    return ratios.median(0).values


@torch.no_grad()
def predicted(found: Findings, surrogate: Any, at: Any, level: float, doubt: float) -> Band:
    """`doubt` is how far the posterior may be off, in its deviations."""
    if not (isinstance(level, float) and 0 < level <= 0.99):
        raise InputError(f"level must lie between 0 and 0.99, such as 0.9; got {level!r:.80}")
    quantity = surrogate._quantity()
    layout = quantity.layout
    carried = _DRAWS if found.error_sizes is None else len(found.error_sizes)
    count = min(carried, len(found.draws), max(256, _MOST_VALUES // layout.length))
    conditions, known = known_coordinates(quantity.domain, [*(found.at or ())], at, count)
    free = conditions.free.chart(found.draws[-count:].to(known))
    x = conditions.paired(free, known)
    is_fixed = bool((known == known[0]).all())
    generator = seeded_generator(x.device, "prediction")
    values = in_chunks(quantity.outputs, layout.length, x)
    errors = in_chunks(quantity.error, layout.length, x)
    errors = errors * _error_factors(found, quantity, conditions, known[:1] if is_fixed else None)
    if found.error_sites is not None:
        own = entry_sites(layout, values[0])

        def relative(ranges: Tensor, scores: Tensor, rows: Tensor) -> Tensor:
            ranges = ranges[: 1 if is_fixed else None, None].expand(-1, len(own), -1)
            sites = torch.cat([own.expand(len(ranges), -1, -1), ranges], 2)
            return _model_errors(found, sites, scores, rows)

        rows = torch.arange(-count, 0, device=x.device)
        scores = normal(generator, *values.shape)
        width = len(own) * found.error_sites.numel()
        values = values * (
            1 + in_chunks(relative, width, conditions.in_ranges(known), scores, rows)
        )
    # The posterior's own error moves the band by as many of its deviations, at one condition.
    errors = errors.hypot(min(doubt, 1e6) * values.std(0)) if is_fixed else errors
    values = layout.ordered(values + errors * normal(generator, *values.shape))
    ends = values.new_tensor([1 - level, 1 + level]) / 2
    lower, upper = torch.cat([part.quantile(ends, 0) for part in values.split(4096, 1)], 1)
    return Band(values.mean(0), lower, upper, surrogate.output_names)


def completed_rows(domain: Domain, names: list[str], rows: Tensor, at: Any) -> Tensor:
    """Return points (S, d) of a domain from rows of the inputs with these `names`."""
    missing = [name for name in domain.names if name not in names]
    conditions, known = known_coordinates(domain, missing, at, len(rows))
    z = domain.chart.inverse(
        conditions.paired(known.new_zeros(conditions.free.law.dimension), known)
    )
    z[:, [domain.names.index(name) for name in names]] = rows.to(z)
    return z
