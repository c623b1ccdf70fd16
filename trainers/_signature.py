"""A problem's behaviour as a list of numbers, so that a zoo notices a changed equation."""

import torch
from torch import Tensor

from nippas_torch.models import Fields, PINNProblem
from nippas_torch.trainers._collocation import equation_at, stacked_terms, view
from nippas_torch.trainers._derivatives import Channel

_POINTS = 7


def signature(problem: PINNProblem, z: Tensor) -> list[float]:
    """Evaluate all that defines the solution on made-up fields. Refactoring keeps the result."""
    lower, upper = z.new_tensor(list(problem.domain.values())).T
    ramp = torch.arange(1, _POINTS + 1, dtype=z.dtype, device=z.device)
    # Stored signatures depend on these formulas, so they must never change.
    points = (
        lower
        + (upper - lower)
        * (ramp[:, None] * (2 + ramp.new_tensor(range(len(lower)))).pow(0.7)).frac()
    )

    def made_up(points: Tensor) -> Fields:
        def field(number: int, channel: Channel) -> Tensor:
            phase = 1 + 1.7 * number + sum(2.3 + 0.61 * axis + 0.37 * axis**2 for axis in channel)
            return 1 + torch.sin(phase * ramp) / 2

        return view(problem, points, field)

    terms = stacked_terms(problem, made_up(points), ramp)
    factors, source = equation_at(problem, z[None], points, (terms.shape[0], terms.shape[1]))
    parts = [
        points,
        (factors[0] * terms).sum(0) - source[0],
        problem.features(z, points),
        *problem.constraint(z, points),
    ]
    for condition in problem.conditions(z):
        held = points.clone()
        for name, value in condition.at.items():
            held[:, list(problem.domain).index(name)] = value
        parts += [held, condition.misfit(made_up(held))]
    return torch.cat([part.double().flatten() for part in parts]).nan_to_num().tolist()


def same_signature(one: list[float], other: list[float]) -> bool:
    return len(one) == len(other) and all(
        abs(a - b) <= 1e-6 * max(abs(a), abs(b)) + 1e-14 for a, b in zip(one, other, strict=True)
    )
