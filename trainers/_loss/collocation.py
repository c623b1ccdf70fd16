"""A problem at one z and a set of points: all that does not depend on the network's weights."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from nippas_torch._base.errors import ModelError
from nippas_torch._base.tensors import pad
from nippas_torch.models import Fields, PINNProblem
from nippas_torch.models._pinn.problem import unknowns_of
from nippas_torch.trainers._loss.places import material_marks
from nippas_torch.trainers._loss.posed import Posed, has_own, posed
from nippas_torch.trainers._networks.child import layers_of
from nippas_torch.trainers._networks.derivatives import Channel, fixed_jets, jets, splits
from nippas_torch.trainers._networks.perceptron import named_trainable
from nippas_torch.trainers._networks.unknowns import (
    PARAMETER,
    guesses_and_scales,
    stretch_of,
    unknown_columns,
)


def named_inputs(problem: PINNProblem, z: Tensor) -> dict[str, Tensor]:
    return dict(zip(problem._input_names, z, strict=True))


def known_normals(normals: Tensor) -> Tensor | None:
    """Return the normals (P, D) of a place, or None if it has none."""
    return None if normals.isnan().any() else normals


def view(
    problem: PINNProblem,
    inputs: Mapping[str, Tensor],
    points: Tensor,
    field: Callable[[int, Channel], Tensor],
    normals: Tensor | None = None,
) -> Fields:
    """Return the `u` that a problem's methods see, given each field's derivatives by number."""
    axes = list(problem.domain)
    names = problem._columns

    def lookup(name: str, along: tuple[str, ...]) -> Tensor:
        if name in names and set(along) <= set(axes):
            return field(names.index(name), tuple(sorted(map(axes.index, along))))
        if name in axes and not along:
            return points[:, axes.index(name)]
        if name in inputs and not along:
            return inputs[name].to(points).expand(len(points))
        if normals is not None:
            if name == "normal" and len(along) == 1 and along[0] in axes:
                return normals[:, axes.index(along[0])]
            if "normal" in along:
                rest = along[: along.index("normal")] + along[along.index("normal") + 1 :]
                parts = [normals[:, n] * lookup(name, (*rest, axis)) for n, axis in enumerate(axes)]
                return torch.stack(parts).sum(0)
        raise ModelError(
            f"u[{', '.join(map(repr, (name, *along)))}] does not exist: the fields are {names}, "
            f"the coordinates {axes} and the inputs {list(inputs)}; only a boundary has a normal"
        )

    return Fields(lookup)


class Asked:
    """Stands in for the fields at some points, and notes which derivatives are asked for."""

    def __init__(self, points: Tensor) -> None:
        self._ones = torch.ones_like(points[:, 0])
        #: Each field's number, with a derivative of it.
        self.pairs: set[tuple[int, Channel]] = set()

    @property
    def channels(self) -> list[Channel]:
        return [channel for _, channel in self.pairs]

    def __call__(self, number: int, channel: Channel) -> Tensor:
        self.pairs.add((number, channel))
        return self._ones


def real(values: Tensor, what: str) -> Tensor:
    """Refuse complex values, whose imaginary part training would drop."""
    if values.is_complex():
        raise ModelError(
            f"{what} gives complex numbers, but the fields are real; set `is_complex = True`"
        )
    return values


def stacked_terms(problem: PINNProblem, u: Fields, like: Tensor) -> Tensor:
    """Return the problem's terms (L, E, P); `like` has shape (P,)."""
    terms = [term if isinstance(term, tuple | list) else (term,) for term in problem.terms(u)]
    if len({len(term) for term in terms}) != 1:
        raise ModelError(
            "terms(u): every term needs one entry for each equation; write 0 where it is absent"
        )
    entries = [
        entry if isinstance(entry, Tensor) else torch.zeros_like(like) + entry
        for term in terms
        for entry in term
    ]
    if wrong := [tuple(entry.shape) for entry in entries if entry.shape != like.shape]:
        raise ModelError(
            f"terms(u): each entry must have shape {tuple(like.shape)}, like u's; got {wrong[0]}"
        )
    return real(torch.stack(entries), "terms(u)").unflatten(0, (len(terms), -1))


def equation_at(
    problem: PINNProblem, z: Tensor, points: Tensor, shape: tuple[int, int]
) -> tuple[Tensor, Tensor]:
    """Return g (B, L, 1, P or 1) and S (B, E, P) for z (B, d); `shape` is (L, E)."""
    (terms, equations) = shape
    batch = len(z)
    count = len(points)
    factors = real(problem.coefficients(z, points), "coefficients(z, points)")
    source = real(problem.source(z, points), "source(z, points)")
    if factors.shape[1:] == (1,) and not has_own(problem, "coefficients"):
        factors = factors.expand(batch, terms)
    for what, value, shapes in (
        ("coefficients", factors, [(batch, terms), (batch, terms, count)]),
        ("source", source, [(batch, count), (batch, equations, count)]),
    ):
        if value.shape not in shapes:
            raise ModelError(
                f"{what}(z, points) has shape {tuple(value.shape)}, but must have {shapes[0]} or "
                f"{shapes[1]}"
            )
    return factors.reshape(batch, terms, 1, -1), source.reshape(batch, -1, count).expand(
        -1, equations, -1
    )


def _constant_jets(values: Tensor, like: Tensor) -> Tensor:
    """Return the jets (C, P, U) of numbers (U,), for the channels and points of `like`."""
    return torch.nn.functional.pad(
        values.expand(1, like.shape[1], -1), (0, 0, 0, 0, 0, len(like) - 1)
    )


def _leibniz(factor: Tensor, channels: list[Channel]) -> Tensor:
    matrix = factor.new_zeros(len(channels), *factor.shape)
    for row, channel in enumerate(channels):
        for left, right in splits(channel):
            matrix[row, channels.index(right)] += factor[channels.index(left)]
    return matrix


@dataclass(frozen=True)
class Collocation:
    """Points (P, D), with the jets of the network's inputs and of the hard constraint.

    In all jets (C, P, F), the fields' columns are followed by those of the unknowns.
    """

    problem: Posed
    z: Tensor
    points: Tensor
    channels: list[Channel]
    inputs: Tensor
    offset: Tensor
    factor: Tensor
    #: If the factor varies in space, the matrices (C, C, P, F) by which it mixes the derivatives.
    leibniz: Tensor | None

    @classmethod
    def at(
        cls, problem: PINNProblem, z: Tensor, points: Tensor, channels: list[Channel]
    ) -> "Collocation":
        own = posed(problem, z)
        shape = (len(points), len(problem.fields))

        def constraint(points: Tensor) -> Tensor:
            pair = own.constraint_near(points, channels)
            if any(part.shape != shape for part in pair):
                raise ModelError(
                    f"constraint(z, points) must return two tensors of shape {shape}, got "
                    f"{[tuple(part.shape) for part in pair]}"
                )
            return real(torch.cat(pair, 1), "constraint(z, points)")

        # An interface's two sides differ only in float64, which z's device may lack.
        marks = pad(material_marks(own, points).T[..., None], len(channels)).permute(2, 1, 0)
        if points.device != z.device:
            points = points.to(z)
            marks = marks.to(z)
        offset, factor = fixed_jets(constraint, points, channels).chunk(2, 2)
        inputs = fixed_jets(lambda points: problem.features(z, points), points, channels)
        inputs, offset, factor = (
            part.to(z.dtype) for part in (torch.cat([inputs, marks], 2), offset, factor)
        )
        if unknowns_of(problem):
            offset, factor = (
                torch.cat([part, _constant_jets(row, part)], 2)
                for part, row in zip((offset, factor), guesses_and_scales(problem, z), strict=True)
            )
        points = points.to(z.dtype)
        leibniz = _leibniz(factor, channels) if factor[1:].any() else None
        return cls(own, z, points, channels, inputs, offset, factor, leibniz)

    def part(self, rows: slice | Tensor) -> "Collocation":
        return replace(
            self,
            points=self.points[rows],
            inputs=self.inputs[:, rows].contiguous(),
            offset=self.offset[:, rows],
            factor=self.factor[:, rows],
            leibniz=None if self.leibniz is None else self.leibniz[:, :, rows],
        )

    def of_channels(self, channels: list[Channel]) -> "Collocation":
        """Return the same points with fewer derivatives, which include their lower orders."""
        rows = [self.channels.index(one) for one in channels]
        return replace(
            self,
            channels=channels,
            inputs=self.inputs[rows],
            offset=self.offset[rows],
            factor=self.factor[rows],
            leibniz=None if self.leibniz is None else self.leibniz[rows][:, rows],
        )

    def _features(self, points: Tensor, marks: Tensor) -> Tensor:
        return torch.cat([self.problem.features(self.z, points), marks], 1)

    @property
    def marks(self) -> Tensor:
        """Which materials (P, M) the points lie in."""
        return self.inputs[0, :, self.inputs.shape[2] - len(self.problem.materials) :]

    def raw(self, network: torch.nn.Module) -> Tensor:
        """Return the jets (C, P, F) of the network's own outputs."""
        if (layers := layers_of(network)) is not None:
            raw = layers.jets(self.inputs, self.channels)
        else:
            raw = (jets if torch.is_grad_enabled() else fixed_jets)(
                lambda points: network(self._features(points, self.marks)),
                self.points,
                self.channels,
            )
        if raw.shape[1:] != (shape := (len(self.points), len(self.problem.fields))):
            raise ModelError(
                f"the network must return shape {shape}, one column a field; got "
                f"{tuple(raw.shape[1:])}"
            )
        if unknowns_of(self.problem):
            return torch.cat(
                [raw, _constant_jets(stretch_of(network) * getattr(network, PARAMETER), raw)], 2
            )
        return raw

    def fields(self, network: torch.nn.Module) -> Tensor:
        """Return the jets (C, P, F) of the fields."""
        return self.constrained(self.raw(network))

    def jacobian(self, network: torch.nn.Module, weights: Tensor, out: Tensor) -> None:
        """Write each point's gradients of weights (E, C, P, F) dotted with `raw` into `out`.

        That has shape (parameters, E, P).
        """
        count = len(self.problem.fields)
        own = unknown_columns(network)
        # A module's own parameters come before those of its layers.
        if (layers := layers_of(network)) is not None:
            layers.jacobian(self.inputs, self.channels, weights[..., :count], out[own.stop :])
        else:
            for number, one in enumerate(weights):
                out[:, number] = self._jacobian_by_autograd(network, one[..., :count]).T
        if unknowns_of(self.problem):
            out[own] = (stretch_of(network) * weights[:, 0, :, count:]).permute(2, 0, 1)

    def _jacobian_by_autograd(self, network: torch.nn.Module, weights: Tensor) -> Tensor:
        parameters = {name: value.detach() for name, value in named_trainable(network).items()}

        def weighted(
            parameters: dict[str, Tensor], point: Tensor, marks: Tensor, weight: Tensor
        ) -> Tensor:
            def call(points: Tensor) -> Tensor:
                return torch.func.functional_call(
                    network, parameters, self._features(points, marks[None])
                )

            return (jets(call, point[None], self.channels)[:, 0] * weight).sum()

        gradients = torch.func.vmap(torch.func.grad(weighted), (None, 0, 0, 1))(
            parameters, self.points, self.marks, weights
        )
        return torch.cat(
            [gradient.reshape(len(self.points), -1) for gradient in gradients.values()], 1
        )

    def constrained(self, raw: Tensor) -> Tensor:
        """Return the jets (C, P, F) of the fields, from the network's."""
        if self.leibniz is None:
            return torch.addcmul(self.offset, self.factor[:1], raw)
        return self.offset + (self.leibniz * raw).sum(1)

    def view(
        self,
        inputs: Mapping[str, Tensor],
        fields: Tensor,
        rows: slice = slice(None),
        normals: Tensor | None = None,
    ) -> Fields:
        """Return `u` at some of the points, from the jets of the fields."""
        columns = fields[:, rows].transpose(1, 2).flatten(0, 1).unbind()
        count = fields.shape[2]
        return view(
            self.problem,
            inputs,
            self.points[rows],
            lambda field, channel: columns[self.channels.index(channel) * count + field],
            None if normals is None else normals[rows],
        )
