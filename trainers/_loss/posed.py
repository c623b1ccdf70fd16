"""A problem at one z, at which its shapes and output points are plain values."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from nippas_torch._base.errors import ModelError
from nippas_torch.models import Condition, Fields, Interface, PINNProblem, Shape
from nippas_torch.trainers._loss.foci import Foci
from nippas_torch.trainers._networks.derivatives import Channel

_MAY_MOVE = ("geometry", "materials", "output_points")


def is_moving(problem: PINNProblem) -> bool:
    """Tell whether a problem's shapes or output points depend on the inputs."""
    return any(callable(getattr(problem, name, None)) for name in _MAY_MOVE)


class Posed(PINNProblem):
    """Stands in for the `original`, whose own methods may still call `self.geometry(z)`."""

    geometry: Shape | None
    materials: Sequence[Shape]
    output_points: Sequence[Sequence[float]]
    #: A floor (F,) for the variation that the fields' errors are relative to.
    least_variation: Tensor | None = None

    def __init__(self, original: PINNProblem, z: Tensor) -> None:
        self.original = original
        self._z = z
        self.foci: Foci | None = original._foci
        for name in (
            "domain",
            "fields",
            "periodic",
            "has_shocks",
            "_input_names",
            "_unknowns",
            "_is_split",
        ):
            setattr(self, name, getattr(original, name))
        for name in _MAY_MOVE:
            member = getattr(original, name)
            setattr(self, name, member(z) if callable(member) else member)
        if not isinstance(self.geometry, Shape | None):
            raise ModelError(f"geometry must be or return a Shape, got {self.geometry!r:.80}")

    def at(self, z: Tensor) -> "Posed":
        """Return the same problem at other inputs."""
        return Posed(self.original, z)

    def terms(self, u: Fields) -> Sequence[Any]:
        return self.original.terms(u)

    def coefficients(self, z: Tensor, points: Tensor) -> Tensor:
        return self.original.coefficients(z, points)

    def source(self, z: Tensor, points: Tensor) -> Tensor:
        return self.original.source(z, points)

    def residual_scales(self, z: Tensor) -> Sequence[float] | None:
        return self.original.residual_scales(z)

    def point_weights(self, u: Fields) -> Tensor | None:
        return self.original.point_weights(u)

    def conditions(self, z: Tensor) -> Sequence[Condition | Interface]:
        return self.original.conditions(z)

    def constraint(self, z: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        return self.original.constraint(z, points)

    def constraint_near(self, points: Tensor, channels: list[Channel]) -> tuple[Tensor, Tensor]:
        """Return a constraint that has the right derivatives of these channels at the points."""
        return self.constraint(self._z, points)

    def features(self, z: Tensor, points: Tensor) -> Tensor:
        return self.original.features(z, points)

    def output(self, fields: Mapping[Any, Tensor]) -> Tensor:
        return self.original.output(fields)


def posed(problem: PINNProblem, z: Tensor) -> Posed:
    return problem if isinstance(problem, Posed) else Posed(problem, z)


def has_own(problem: PINNProblem, method: str) -> bool:
    """Tell whether a problem replaces one of the default methods."""
    original = problem.original if isinstance(problem, Posed) else problem
    is_inherited = getattr(type(original), method) is getattr(PINNProblem, method)
    return method in vars(original) or not is_inherited
