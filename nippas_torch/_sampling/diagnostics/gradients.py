"""Checks a model's gradients against the difference of two close solves."""

import torch

from nippas_torch._base.errors import ModelError
from nippas_torch._fits.training_data import TrainingData
from nippas_torch._sampling.diagnostics.noise import REPEAT_DISTANCE
from nippas_torch._solver.capabilities import capabilities_of
from nippas_torch._solver.records import Role

_TOLERANCE = 0.01
# The change between two networks must stand out from their errors. Over a longer step, the
# gradients at its ends may both be right and yet not predict it.
_WIDE = 0.05


def check_distance(training: TrainingData, model: object) -> float:
    """Return how far a repeated solve lies from its twin, in units of the inputs' spread."""
    is_inexact = bool(training.gradients and capabilities_of(model).solve_with_gradient)
    return _WIDE if is_inexact and not are_checked(training) else REPEAT_DISTANCE


def are_checked(training: TrainingData) -> bool:
    """Tell whether two close solves confirm the gradients. Raise an error if they refute them."""
    rows = list(training.gradients)
    row = next((row for row in rows[1:] if training.records[row].role is Role.REPEAT), None)
    if row is None:
        return False
    earlier = rows[: rows.index(row)]
    twin = earlier[int(training.pool.gaps(training.x[earlier], training.x[row]).argmin())]
    one = training.records[twin]
    other = training.records[row]
    assert one.output is not None
    assert other.output is not None
    step = training.x[row] - training.x[twin]
    change = other.output - one.output
    ends = torch.stack([step[:, None] * training.gradients[number] for number in (twin, row)])
    expected = ends.sum(1).mean(0)
    is_single = one.output.equal(one.output.float().double())
    noise = max(one.error or 0.0, other.error or 0.0, 1e-6 if is_single else 1e-10)
    allowed = _TOLERANCE * ends[0].abs().sum(0) + (ends[1] - ends[0]).abs().sum(0)
    wrong = (change - expected).abs() > allowed + 2 * noise * one.output.abs().max()
    for output in wrong.nonzero().flatten()[:1].tolist():
        raise ModelError(
            f"the gradients are wrong: from z = {one.point.tolist()} to {other.point.tolist()}, "
            f"output {output + 1} changes by {change[output]:.6g}, but they predict "
            f"{expected[output]:.6g}. Check their order and units, and that autograd is not cut "
            "off by item(), float() or NumPy. The solves are kept; gradients=False goes on without"
        )
    return True
