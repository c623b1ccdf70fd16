"""Says why a network falls short, from where its residual lies."""

import torch
from torch import Tensor

from nippas_torch.trainers._loss.objective import Objective
from nippas_torch.trainers._loss.places import named

# A residual counts as local if this share of the points holds most of its square.
_FEW_POINTS = 0.02
_LARGER = "give a Recipe with a larger `widest` or more steps, or a larger tol"


def advice(objective: Objective, groups: list[Tensor], sizes: list[float]) -> str:
    """`groups` are the residuals at the held-out points, and `sizes` their largest terms."""
    weight = objective.strategy.condition_weight
    count = objective.shape[1]
    squares = [
        (one / size * (1 if number < count else weight)).square() * (number not in objective.noisy)
        for number, (one, size) in enumerate(zip(groups, sizes, strict=True))
    ]
    shares = torch.stack([one.mean() for one in squares])
    if not shares.isfinite().all():
        return (
            "the terms or conditions are not finite; look for a root, a logarithm or a divisor "
            "that a field can make invalid, and keep the field in range with constraint()"
        )
    # The network bends the equations to follow exact measurements, so these show only a part.
    for number in objective.measured:
        if len(groups[number]) > 2 and shares[number] > 0.1 * shares.sum():
            return (
                f"the measurements are missed by {groups[number].square().mean().sqrt():.2g}; if "
                "they are not exact, give Condition.measured their noise="
            )
    if count < len(objective.problem.fields):
        return (
            "an unknown field may have taken the wrong sign; solve for its logarithm, or start it "
            "at a guess with the offset of constraint()"
        )
    worst = int(shares.argmax())
    batch = objective.held_out
    what = f"equation {worst + 1}" if count > 1 else "the equation"
    points = batch.interior.points
    if worst >= count and batch.edges is not None:
        place = objective.place_of[worst - count]
        what = str(objective.places[place])
        points = batch.edges.points[batch.rows[place][0]]
    largest = squares[worst].topk(max(1, round(_FEW_POINTS * len(squares[worst]))))
    if len(squares[worst]) < 1 / _FEW_POINTS or largest.values.sum() < squares[worst].sum() / 2:
        clash = "; check that the conditions can all hold, or " if worst >= count else "; "
        return f"most of the residual is in {what}, all over{clash}{_LARGER}"
    where = named(objective.problem, points[largest.indices[0]])
    return (
        f"most of the residual is in {what} near {where}; "
        "if conditions clash or data jump there, round that off, and for a shock set has_shocks; "
        f"otherwise {_LARGER}"
    )
