"""A PDE for a physics-informed network. It is written once, for the loss and for NIPPAS."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from nippas_torch._base.errors import InputError, ModelError
from nippas_torch._base.tensors import CPU, as_tensor
from nippas_torch._spaces.space import Space
from nippas_torch.models._pinn.geometry import Shape


class Fields:
    """What a problem's methods see at P points. Each entry has shape (P,).

    u["v"] is a field, u["v", "x", "x"] a derivative of any order, u["x"] a coordinate, and u["k"]
    the uncertain input or the `Unknown` named k. In a condition on a boundary, u["v", "normal"] is
    the outward derivative and u["normal", "x"] a component of the normal.

    lookup: maps a name and the coordinates of a derivative to the values.

    >>> robin = Condition({"x": 1.0}, lambda u: u["v", "normal"] + u["k"] * u["v"])
    """

    def __init__(self, lookup: Callable[[str, tuple[str, ...]], Tensor]) -> None:
        self._lookup = lookup

    def __getitem__(self, key: str | tuple[str, ...]) -> Tensor:
        name, *axes = (key,) if isinstance(key, str) else key
        return self._lookup(name, tuple(axes))


@dataclass(frozen=True)
class Unknown:
    """A number that is found along with the fields. Make it an attribute of a `PINNProblem`.

    guess: where training starts. It also gives the number its scale, and picks among several
        solutions, such as eigenvalues.

    >>> class Fin(PINNProblem):
    ...     loss = Unknown(200.0)  # u["loss"] in the terms, and network.unknowns["loss"] after
    """

    guess: float

    def __post_init__(self) -> None:
        guess = as_tensor(self.guess, "an Unknown's guess", CPU)
        if guess.ndim or not guess.isfinite():
            raise InputError(f"an Unknown's guess must be one finite number, got {self.guess!r}")
        object.__setattr__(self, "guess", float(guess))

    @property
    def _scale(self) -> float:
        return abs(self.guess) or 1.0


@dataclass(frozen=True)
class Condition:
    """A soft condition: `misfit(u)`, shape (P,), should be zero.

    at: where it holds. A dictionary holds coordinates at values, as {"t": 0.0} does. A `Shape` is
        its boundary, as far as that touches the problem's domain. Rows (P, D) are those points.
    weight: its weight in the loss, beside the one that automatic scaling gives it.
    where: maps the coordinates, as u["x"], to booleans (P,) that select a part of `at`.

    >>> upper = Condition(Disc((0, 0), 1), lambda u: u["v"] - 1, where=lambda u: u["y"] > 0)
    """

    at: Any
    misfit: Callable[[Fields], Tensor]
    weight: float = 1.0
    where: Callable[[Fields], Tensor] | None = None

    @classmethod
    def measured(
        cls, points: Any, field: str, values: Any, weight: float = 1.0, *, noise: Any = None
    ) -> "Condition":
        """Return the condition that `field` has the `values` (P,) at the `points` (P, D).

        noise: the standard deviation of the values' errors, one for all or (P,). The equations
            are then met, and the values only as closely as that. Without it they count as exact.

        >>> gauges = Condition.measured([[0.2], [0.7]], "v", [1.3, 0.9], noise=0.02)
        """
        data = as_tensor(values, "values", CPU)
        if not data.isfinite().all():
            raise InputError(f"the measured values of {field!r} must be finite; leave out the gaps")
        data_like = _copies_of(data)
        if noise is None:
            return cls(points, lambda u: u[field] - data_like(u[field]), weight)
        deviations = as_tensor(noise, "noise", CPU)
        is_positive = bool(((deviations > 0) & deviations.isfinite()).all())
        if deviations.shape not in ((), data.shape) or not is_positive:
            raise InputError(
                f"noise must be a positive number, or one for each of the {data.numel()} values; "
                f"got {noise!r:.80}"
            )
        if weight != 1:
            raise InputError("measurements with a noise are weighted by it; leave out the weight")
        noise_like = _copies_of(deviations)
        return Noisy(points, lambda u: (u[field] - data_like(u[field])) / noise_like(u[field]))

    @classmethod
    def integral(
        cls,
        integrand: Callable[[Fields], Tensor],
        value: Any,
        weight: float = 1.0,
        *,
        at: Mapping[str, float] | None = None,
    ) -> "Condition":
        """Return the condition that `integrand(u)`, shape (P,), integrates to `value`.

        at: holds coordinates at values, for an integral over that section or side of the domain.
            The default is all of the domain.

        >>> norm = Condition.integral(lambda u: u["v"] ** 2, 1.0)
        """
        total = as_tensor(value, "an integral's value", CPU)
        if total.ndim or not total.isfinite():
            raise InputError(f"an integral's value must be one finite number, got {value!r:.80}")
        if not isinstance(at, Mapping | None):
            raise InputError(
                'an integral is over the domain, or where coordinates are held, as at={"x": 1.0}; '
                f"got at={at!r:.80}"
            )
        return Integral(dict(at or {}), integrand, weight, value=float(total))


def _copies_of(values: Tensor) -> Callable[[Tensor], Tensor]:
    """Return `values.to`, with each copy made once. A step that copies cannot be a CUDA graph."""
    copies: dict[tuple[torch.device, torch.dtype], Tensor] = {}

    def like(other: Tensor) -> Tensor:
        key = other.device, other.dtype
        if key not in copies:
            copies[key] = values.to(other)
        return copies[key]

    return like


class Noisy(Condition):
    """Its misfit is in standard deviations of the measurements' errors."""


@dataclass(frozen=True)
class Integral(Condition):
    """Its `misfit` is an integrand, which should integrate to `value`."""

    value: float = 0.0


@dataclass(frozen=True)
class Interface:
    """A soft condition across the boundary of `at`, which is one of the problem's `materials`.

    misfit: maps the `Fields` just inside and just outside to what should be zero, shape (P,). On
        both sides the normal points out of the material.
    weight, where: as for `Condition`.

    >>> core = Disc((0, 0), 0.5)
    >>> flux = Interface(core, lambda a, b: a["k"] * a["v", "normal"] - b["v", "normal"])
    """

    at: Shape
    misfit: Callable[[Fields, Fields], Tensor]
    weight: float = 1.0
    where: Callable[[Fields], Tensor] | None = None


class PINNProblem:
    """The equations  sum_l g_l(z) * L_l(u) = S(z), in any units. Subclass it.

    Set `domain`, `fields` and `output_points`, and define `space`, `terms` and `conditions`. In all
    methods, `u` is the `Fields` at P points, and `points` (P, D) has the columns of `domain`.
    `geometry`, `materials` and `output_points` may also be methods of the inputs z (d,).

    >>> class Decay(PINNProblem):  # v_t + k v = 0, from v = 1
    ...     domain, fields, output_points = {"t": (0, 1)}, ("v",), [[1.0]]
    ...     def space(self):
    ...         return nt.Box({"k": (1, 2)})
    ...     def terms(self, u):
    ...         return [u["v", "t"], u["k"] * u["v"]]
    ...     def conditions(self, z):
    ...         return [Condition({"t": 0.0}, lambda u: u["v"] - 1)]
    >>> round(PINNSolver(Decay(), "decay", tol=1e-4).network([1.0])([1.0])["v"].item(), 2)
    0.37
    """

    #: Coordinate names and their ranges.
    domain: Mapping[str, tuple[float, float]]
    #: Names of the unknown fields.
    fields: Sequence[str]
    #: The points at which `output` sees the fields.
    output_points: Sequence[Sequence[float]] | Callable[..., Any]
    #: Coordinates in which the solution is periodic. The default `features` make it exactly so.
    periodic: Sequence[str] = ()
    #: True if the solution has jumps. That selects a loss and a recipe that can resolve them.
    has_shocks: bool = False
    #: True if the fields are complex, and with them their derivatives and the default output.
    is_complex: bool = False
    #: The part of the `domain` where the equations hold. The default is all of it.
    geometry: Shape | Callable[..., Shape] | None = None
    #: Regions with a solution of their own, which `Interface` conditions tie to the rest.
    materials: Sequence[Shape] | Callable[..., Sequence[Shape]] = ()
    #: Whether its features and its constraint are made for a network that meets two walls.
    _is_water_between_walls = False
    #: The trainer's copies: where they have small scales, and whether their fields are the real and
    #: then the imaginary parts of complex ones.
    _foci: Any = None
    _is_split = False

    def space(self) -> Space:
        """Return the uncertain inputs. A zoo measures distance in units of their range."""
        raise self._missing("space()")

    def terms(self, u: Fields) -> Sequence[Any]:
        """Return the L terms. In a system, each is a tuple with one entry (or 0) an equation."""
        raise self._missing("terms(u)")

    def coefficients(self, z: Tensor, points: Tensor) -> Tensor:
        """Return g, shape (B, L), or (B, L, P) where it varies in space, for z (B, d).

        The default is one for every term. Inputs may then stand inside the terms, as u["k"].
        """
        return z.new_ones(len(z), 1)

    def source(self, z: Tensor, points: Tensor) -> Tensor:
        """Return S, shape (B, P), or (B, E, P) for E equations, at z (B, d). The default is 0."""
        return z.new_zeros(len(z), len(points))

    def residual_scales(self, z: Tensor) -> Sequence[float] | None:
        """Return a divisor for each equation's residual at z (d,), in place of automatic ones."""
        return None

    def point_weights(self, u: Fields) -> Tensor | None:
        """Return weights (P,) of the residuals in the loss. No gradient flows through them."""
        return None

    def conditions(self, z: Tensor) -> Sequence[Condition | Interface]:
        """Return the soft initial and boundary conditions for z (d,)."""
        return []

    def constraint(self, z: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return offset and factor, (P, F) each, for z (d,) in  fields = offset + factor * network.

        A factor that vanishes on a boundary imposes the offset there exactly.
        """
        shape = (len(points), len(self.fields))
        return points.new_zeros(shape), points.new_ones(shape)

    def features(self, z: Tensor, points: Tensor) -> Tensor:
        """Return the network's inputs (P, I) for z (d,); by default, coordinates in [-1, 1]."""
        columns = []
        for column, (name, (lower, upper)) in zip(
            points.unbind(1), self.domain.items(), strict=True
        ):
            scaled = (2 * column - lower - upper) / (upper - lower)
            angle = math.pi * scaled
            columns += [angle.sin(), angle.cos()] if name in self.periodic else [scaled]
        return torch.stack(columns, 1)

    def network(self) -> torch.nn.Module | None:
        """Return your own module, (P, I) -> (P, F), or None for the recipe's perceptron."""
        return None

    def output(self, fields: Mapping[Any, Tensor]) -> Tensor:
        """Return the output (..., q), linear in the fields (..., len(output_points)).

        `fields["v", "x"]` is a derivative. Inputs and unknowns are there by name too, and may
        enter in any way. The default is the first field at `output_points`.
        """
        return fields[self.fields[0]]

    def _as_inviscid(self) -> Self:
        """Return the problem that a vanishing viscosity solves in this one's place."""
        return self

    @cached_property
    def _input_names(self) -> list[str]:
        # Making a space may take longer than a warm start does.
        return self.space().names

    @cached_property
    def _unknowns(self) -> dict[str, Unknown]:
        members: dict[str, Any] = {}
        for holder in (*reversed(type(self).__mro__), self):
            members |= vars(holder)
        return {name: one for name, one in sorted(members.items()) if isinstance(one, Unknown)}

    @property
    def _columns(self) -> list[str]:
        """The fields, and then the unknowns, which training treats as constant fields."""
        return [*self.fields, *self._unknowns]

    def _missing(self, method: str) -> ModelError:
        return ModelError(f"{type(self).__name__} must define {method}")


def unknowns_of(problem: PINNProblem) -> dict[str, Unknown]:
    """Return a problem's unknowns by name, for the trainer. Users read them from a network."""
    return problem._unknowns
