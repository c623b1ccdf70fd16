"""What a surrogate of curves holds beside their fit."""

import math
from typing import Any

from nippas_torch._fits.training_data import TrainingData
from nippas_torch._responses.export import Export
from nippas_torch._sampling.finishing.finish import finish
from nippas_torch._sampling.sampler import Sampler, rows_left_of
from nippas_torch._solver.records import Record, Role
from nippas_torch._surrogate.surrogate import Surrogate

# So many of the last solves test the fit of the ends.
_TESTED = 12
_COMPARED = 64


def parts_of_curves(sampler: Sampler, export: Export) -> dict[str, Any] | None:
    training, layout = sampler.training, sampler.training.layout
    if layout is None:
        return None
    # These errors are the same in every solve, so no held-out one shows them.
    floor = layout.by_entry(layout.steps.new_tensor(training.resampling_errors()))
    if export.spread is not None and export.spread.is_pointwise:
        x = training.x[-_COMPARED:]
        found = export.outputs(x, sampler.pool.domain.chart.inverse(x))
        floor = floor.hypot((found - training.outputs()[-_COMPARED:]).abs().median(0).values)
    return {"layout": layout, "ends": fitted_ends(sampler), "error_floor": floor}


def _ends_of(training: TrainingData) -> list[list[float]]:
    """Return the last step of each solve's curves."""
    curves = training.layout.curves if training.layout else []
    return [
        [float(curve.x[-1]) for output in curves if (curve := record.curve(output))]
        for record in training.records
    ]


def have_fixed_ends(training: TrainingData) -> bool:
    rows = _ends_of(training)
    return all(row == rows[0] for row in rows)


def fitted_ends(sampler: Sampler) -> Surrogate:
    """Fit where the curves end. That error is its own, and does not count towards `tol`."""
    training, layout = sampler.training, sampler.training.layout
    assert layout is not None
    names = [f"end of {layout.names[output]}" for output in layout.curves]
    rows = _ends_of(training)
    fit = "learned" if have_fixed_ends(training) else "auto"
    pool = sampler.pool
    own = Sampler(None, pool.domain, sampler.seed, training.measure, fit, names, sampler.weights)
    for left, record, row in zip(
        rows_left_of(len(rows), _TESTED), training.records, rows, strict=True
    ):
        role = record.role if record.role in (Role.CHECK, Role.REPEAT) else Role.GREEDY
        solve = Record(record.point, role, output=record.point.new_tensor(row))
        own.add(solve, rows_left=left)
    found = finish(own, math.inf)
    errors = found.budget.total, found.budget.errors.to(pool.x.device)
    return Surrogate._from_export(pool.domain, found.export, errors, None, names, len(rows), False)
