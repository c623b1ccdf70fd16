"""A surrogate of where curves end. Its error is its own, and does not count towards `tol`."""

import math

from nippas_torch._sampling.finish import finish
from nippas_torch._sampling.sampler import TESTED_ROWS, Sampler
from nippas_torch._solver.records import Record, Role
from nippas_torch._surrogate.surrogate import Surrogate

# So many of the last solves test the fit of the ends.
_TESTED = 12


def ends_of(sampler: Sampler) -> Surrogate | None:
    training, layout = sampler.training, sampler.training.layout
    if layout is None:
        return None
    names = [f"end of {layout.names[output]}" for output in layout.curves]
    rows = [
        [float(curve.x[-1]) for output in layout.curves if (curve := record.curve(output))]
        for record in training.records
    ]
    fit = "learned" if all(row == rows[0] for row in rows) else "auto"
    pool = sampler.pool
    own = Sampler(None, pool.domain, sampler.seed, training.measure, fit, names, sampler.weights)
    for left, record, row in zip(reversed(range(len(rows))), training.records, rows, strict=True):
        role = record.role if record.role in (Role.CHECK, Role.REPEAT) else Role.GREEDY
        solve = Record(record.point, role, output=record.point.new_tensor(row))
        own.add(solve, rows_left=left if left < _TESTED else left - _TESTED + TESTED_ROWS)
    found = finish(own, math.inf)
    errors = found.budget.total, found.budget.errors.to(pool.x.device)
    return Surrogate._from_export(pool.domain, found.export, errors, None, names, len(rows), False)
