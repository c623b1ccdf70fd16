"""A problem's behaviour as a list of numbers, so that a zoo notices a changed equation."""

import torch
from torch import Tensor

from nippas_torch.models import Fields, PINNProblem
from nippas_torch.models._pinn.problem import Integral
from nippas_torch.trainers._loss.collocation import (
    equation_at,
    known_normals,
    named_inputs,
    stacked_terms,
    view,
)
from nippas_torch.trainers._loss.places import Place, outline
from nippas_torch.trainers._loss.posed import posed
from nippas_torch.trainers._networks.derivatives import Channel
from nippas_torch.trainers._networks.unknowns import guesses_and_scales

_POINTS = 7


def signature(problem: PINNProblem, z: Tensor) -> list[float]:
    """Evaluate all that defines the solution on made-up fields. Refactoring keeps the result."""
    problem = posed(problem, z)
    lower, upper = z.new_tensor(list(problem.domain.values())).T
    ramp = torch.arange(1, _POINTS + 1, dtype=z.dtype, device=z.device)
    # Stored signatures depend on these formulas, so they must never change.
    points = (
        lower
        + (upper - lower)
        * (ramp[:, None] * (2 + ramp.new_tensor(range(len(lower)))).pow(0.7)).frac()
    )

    inputs = named_inputs(problem, z)

    def made_up(points: Tensor, normals: Tensor | None = None, side: int = 0) -> Fields:
        def field(number: int, channel: Channel) -> Tensor:
            phase = 1 + 1.7 * number + sum(2.3 + 0.61 * axis + 0.37 * axis**2 for axis in channel)
            steps = torch.arange(1, len(points) + 1, dtype=z.dtype, device=z.device)
            return 1 + side + torch.sin(phase * steps) / 2

        return view(problem, inputs, points, field, normals)

    terms = stacked_terms(problem, made_up(points), ramp)
    factors, source = equation_at(problem, z[None], points, (terms.shape[0], terms.shape[1]))
    parts = [
        points,
        (factors[0] * terms).sum(0) - source[0],
        problem.features(z, points),
        *problem.constraint(z, points),
    ]
    for condition in problem.conditions(z):
        place = Place.of(problem, condition)
        spots = place.spots(_POINTS, 0, z)
        held = spots.points
        normals = spots.normals
        if place.is_held and place.where is None:
            held = points.clone()
            for name, value in place.at.items():
                held[:, list(problem.domain).index(name)] = value
        sides = enumerate(zip(held.chunk(place.sides), normals.chunk(place.sides), strict=True))
        parts += [
            held,
            condition.misfit(
                *(made_up(own, known_normals(normal), side) for side, (own, normal) in sides)
            ),
        ]
        parts += [z.new_tensor(condition.value)] if isinstance(condition, Integral) else []
    parts += [outline(shape, z) for shape in (problem.geometry, *problem.materials) if shape]
    parts.append(guesses_and_scales(problem, z))
    parts += [z.new_ones(1)] * (problem.foci is not None)
    return torch.cat([part.double().flatten() for part in parts]).nan_to_num().tolist()


def same_signature(one: list[float], other: list[float]) -> bool:
    """Only round-off may differ. A term that is smaller still shows in the network's residual."""
    return len(one) == len(other) and all(
        abs(a - b) <= 1e-11 * max(abs(a), abs(b)) + 1e-14 for a, b in zip(one, other, strict=True)
    )
