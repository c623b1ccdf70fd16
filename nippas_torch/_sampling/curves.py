"""What a surrogate of curves holds beside their fit."""

import math
from typing import Any

from nippas_torch._curves.layout import Layout
from nippas_torch._responses.export import Export
from nippas_torch._sampling.finish import finish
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
    return {"layout": layout, "ends": _ends(sampler, layout), "error_floor": floor}


def _ends(sampler: Sampler, layout: Layout) -> Surrogate:
    """Fit where the curves end. That error is its own, and does not count towards `tol`."""
    training = sampler.training
    names = [f"end of {layout.names[output]}" for output in layout.curves]
    rows = [
        [float(curve.x[-1]) for output in layout.curves if (curve := record.curve(output))]
        for record in training.records
    ]
    fit = "learned" if all(row == rows[0] for row in rows) else "auto"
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
