"""What a surrogate of resampled outputs, such as curves, holds beside their fit."""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from nippas_torch._fits.training_data import TrainingData
from nippas_torch._outputs.attached import unpacked
from nippas_torch._responses.export import Export
from nippas_torch._sampling.finishing.finish import error_profile, finish
from nippas_torch._sampling.sampler import Sampler, rows_left_of
from nippas_torch._solver.records import Record, Role
from nippas_torch._surrogate.surrogate import Surrogate

# So many of the last solves test the fit of the ends.
_TESTED = 12
_COMPARED = 64


def parts_of_resampled(sampler: Sampler, export: Export, errors: Tensor) -> dict[str, Any]:
    """`errors` are the mean errors of the outputs' fit."""
    training = sampler.training
    layout = training.layout
    if not layout.is_resampled:
        return {}
    # These errors are the same in every solve, so no held-out one shows them.
    floor = layout.by_entry(training.x.new_tensor(training.table.resampling_errors()))
    if export.error_indicator is not None and export.error_indicator.is_pointwise:
        x = training.x[-_COMPARED:]
        found = export.outputs(x, sampler.pool.domain.chart.inverse(x))
        floor = floor.hypot((found - training.outputs()[-_COMPARED:]).abs().median(0).values)
    parts: dict[str, Any] = {"error_floor": floor.contiguous()}
    if layout.curves:
        parts["ends"] = fitted_ends(sampler)
    if (training.table.missed_peaks() > errors).any():
        peaks = [record.output.tolist() for record in training.records if record.output is not None]
        parts["peaks"] = fitted(sampler, training.records, layout.peak_names, peaks, "auto")
    return parts


def _ends_of(training: TrainingData) -> list[list[float]]:
    """Return the last step of each solve's curves."""
    solves = map(unpacked, training.records)
    return [[float(solve[n].value.x[-1]) for n in training.layout.curves] for solve in solves]


def have_fixed_ends(training: TrainingData) -> bool:
    rows = _ends_of(training)
    return all(row == rows[0] for row in rows)


def fitted_ends(sampler: Sampler) -> Surrogate:
    """Fit where the curves end. That error is its own, and does not count towards `tol`."""
    training = sampler.training
    layout = sampler.training.layout
    names = [f"end of {layout.names[output]}" for output in layout.curves]
    rows = _ends_of(training)
    fit = "learned" if have_fixed_ends(training) else "auto"
    return fitted(sampler, training.records, names, rows, fit)


def fitted(
    sampler: Sampler,
    records: Sequence[Record],
    names: list[str] | None,
    rows: list[list[float]],
    fit: str,
) -> Surrogate:
    """Return the surrogate of some figures of each solve."""
    training = sampler.training
    pool = sampler.pool
    own = Sampler(None, pool.domain, sampler.seed, training.measure, fit, names, sampler.weights)
    for left, record, row in zip(rows_left_of(len(rows), _TESTED), records, rows, strict=True):
        role = record.role if record.role in (Role.CHECK, Role.REPEAT) else Role.GREEDY
        solve = Record(record.point, role, output=record.point.new_tensor(row))
        own.add(solve, rows_left=left)
    found = finish(own, math.inf)
    errors = found.budget.total, found.budget.errors.to(pool.x.device)
    profile = None if names else error_profile(found)
    return Surrogate._from_export(
        pool.domain, found.export, errors, profile, own.training.layout, len(rows)
    )
