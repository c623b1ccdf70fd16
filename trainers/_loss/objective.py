"""The training loss of a problem at one z."""

import copy
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nippas_torch._base.errors import ModelError
from nippas_torch._base.tensors import can_branch
from nippas_torch.models import PINNProblem
from nippas_torch.models._pinn.problem import Integral, Noisy
from nippas_torch.trainers._loss.collocation import (
    Asked,
    Collocation,
    equation_at,
    known_normals,
    named_inputs,
    real,
    stacked_terms,
    view,
)
from nippas_torch.trainers._loss.foci import Kind
from nippas_torch.trainers._loss.local import LocalScales
from nippas_torch.trainers._loss.peaks import peaks_of
from nippas_torch.trainers._loss.places import Place, Spots, spread_points
from nippas_torch.trainers._loss.posed import posed
from nippas_torch.trainers._loss.quadrature import Quadrature
from nippas_torch.trainers._loss.strategies import strategy_of
from nippas_torch.trainers._networks.derivatives import slope_of, with_lower_orders
from nippas_torch.trainers._networks.perceptron import trainable, weight_count

_HELD_OUT_POINTS = 4096
#: Each place of a condition gets one point for so many of the interior.
EDGE_SHARE = 8
_QUADRATURE_POINTS = 1024
_OWN_TENSORS = ("factors", "source", "weights", "edge_weights", "tests")
_OF_POINTS = ("points", "inputs", "offset", "factor", "leibniz")
_PARTS_TENSORS = {"interior": _OF_POINTS, "edges": _OF_POINTS, "spots": ("normals", "weights")}


@dataclass(frozen=True)
class Batch:
    """Interior points with g (L, 1 or E, P) and S (E, P), and the points of the conditions."""

    interior: Collocation
    factors: Tensor
    source: Tensor
    edges: Collocation | None
    spots: Spots | None
    #: The rows of `edges` for each side of each place.
    rows: list[list[slice]]
    #: What undoes an uneven choice of the interior points in the loss.
    weights: Tensor | None = None
    #: The same for the points of the conditions.
    edge_weights: Tensor | None = None
    #: The weights (M, P) of the residuals in the integrals of a weak form.
    tests: Tensor | None = None

    def __len__(self) -> int:
        return len(self.interior.points)

    def part(self, interior: Tensor | slice, picks: list[Tensor]) -> "Batch":
        """Return some interior points, and the `picks` among each place's points."""
        chosen = [
            [side.start + pick for side in sides]
            for sides, pick in zip(self.rows, picks, strict=True)
        ]
        rows = torch.cat([side for sides in chosen for side in sides]) if picks else slice(0)
        return Batch(
            self.interior.part(interior),
            self.factors[..., interior],
            self.source[:, interior],
            self.edges and self.edges.part(rows),
            self.spots and self.spots[rows],
            _slices([[len(side) for side in sides] for sides in chosen]),
        )

    @cached_property
    def normals(self) -> Tensor:
        assert self.spots is not None
        return self.spots.normals.to(self.source)

    def tensors(self) -> dict[str, Tensor]:
        """Return what a training step reads of the batch, by name."""
        found = {name: getattr(self, name) for name in _OWN_TENSORS}
        for part, names in _PARTS_TENSORS.items():
            found |= {f"{part}.{name}": getattr(getattr(self, part), name, None) for name in names}
        return {name: value for name, value in found.items() if value is not None}

    def with_tensors(self, tensors: Mapping[str, Tensor]) -> "Batch":
        """Return a batch of the same shape, with other `tensors`."""
        changes: dict[str, Any] = {name: tensors.get(name) for name in _OWN_TENSORS}
        for part, names in _PARTS_TENSORS.items():
            if (own := getattr(self, part)) is not None:
                changes[part] = replace(own, **{n: tensors.get(f"{part}.{n}") for n in names})
        return replace(self, **changes)


class Linearised(NamedTuple):
    """r (R,) and J (R, parameters), where 2 J^T r is the gradient of the `loss`."""

    residual: Tensor
    jacobian: Tensor
    #: The factors (R,) that make r of all groups' residuals.
    factors: Tensor
    loss: Tensor


def _slices(counts: list[list[int]]) -> list[list[slice]]:
    ends = [0]
    for count in (count for sides in counts for count in sides):
        ends.append(ends[-1] + count)
    pairs = iter(zip(ends[:-1], ends[1:], strict=True))
    return [[slice(*next(pairs)) for _ in sides] for sides in counts]


class Objective:
    """The mean penalty of the equations' residuals, plus that of each soft condition.

    The equations and then the conditions are its groups. Each is divided by its entry of `scales`.
    """

    def __init__(self, problem: PINNProblem, z: Tensor) -> None:
        problem = posed(problem, z)
        self.problem = problem
        self.z = z
        self.inputs = named_inputs(problem, z)
        self.strategy = strategy_of(problem)
        self.conditions = list(problem.conditions(z))
        self.places: list[Place] = []
        #: Each condition's place. Conditions at the same place share their points.
        self.place_of = []
        for place in (Place.of(problem, condition) for condition in self.conditions):
            self.places += [] if any(map(place.is_same, self.places)) else [place]
            self.place_of.append([*map(place.is_same, self.places)].index(True))
        self._rules = {one: Quadrature(one, z) for one in self.places if one.is_integral}
        trial = spread_points(problem, 3, 0, z)
        asked = Asked(trial)
        u = view(problem, self.inputs, trial, asked)
        problem.point_weights(u)
        terms = stacked_terms(problem, u, trial[:, 0])
        #: What the equations, and then each condition, ask of the fields.
        self.asked = [asked, *self._asked_by_conditions()]
        self.channels = with_lower_orders(asked.channels)
        self.local = LocalScales(problem, z, self.channels)
        self.edge_channels = with_lower_orders(c for one in self.asked[1:] for c in one.channels)
        #: The numbers of terms and of equations.
        self.shape = (terms.shape[0], terms.shape[1])
        self.input_count = problem.features(z, trial).shape[1] + len(problem.materials)
        given = problem.residual_scales(z)
        self.is_scaled_by_hand = given is not None
        if given is not None and (len(given) != self.shape[1] or not min(given) > 0):
            raise ModelError(
                f"residual_scales(z) must give {self.shape[1]} positive numbers, one an equation"
            )
        self.scales: list[float] = [
            *map(float, given or [1] * self.shape[1]),
            *[1.0] * len(self.conditions),
        ]
        groups = list(enumerate(self.conditions, self.shape[1]))
        #: The groups of measurements with a known noise. A solution does not make them vanish.
        self.noisy = [number for number, one in groups if isinstance(one, Noisy)]
        #: The groups of all conditions at given points, but for those that only fix a level.
        self.measured = [
            number
            for (number, _), place in zip(groups, self.place_of, strict=True)
            if self.places[place].is_listed and not self._fixes_a_level(number)
        ]
        self.integrals = {number: one.value for number, one in groups if isinstance(one, Integral)}

    def _fixes_a_level(self, group: int) -> bool:
        """Tell whether a condition gives one value of a field of which only slopes count."""
        number = group - self.shape[1]
        pairs = self.asked[1 + number].pairs
        is_level = len(pairs) == 1 and not pairs & self.asked[0].pairs and not min(pairs)[1]
        count = len(self.places[self.place_of[number]].spots(1, 0, self.z).points)
        is_forward = self.shape[1] >= len(self.problem._columns)
        return is_level and is_forward and count == 1 and group not in self.noisy

    def at(self, z: Tensor, scales: Any, *, poses_again: bool) -> "Objective":
        """Return a copy that judges the batches of other inputs. It cannot make batches itself."""
        other = copy.copy(self)
        other.z = z
        other.inputs = named_inputs(self.problem, z)
        other.scales = scales
        if poses_again:
            other.conditions = list(self.problem.conditions(z))
        return other

    def _asked_by_conditions(self) -> Iterator[Asked]:
        drawn = [place.spots(3, 0, self.z) for place in self.places]
        for condition, number in zip(self.conditions, self.place_of, strict=True):
            sides = self.places[number].sides
            spots = drawn[number]
            points, normals = (
                part.chunk(sides)[0].to(self.z) for part in (spots.points, spots.normals)
            )
            asked = Asked(points)
            try:
                misfit = condition.misfit(
                    *[view(self.problem, self.inputs, points, asked, known_normals(normals))]
                    * sides
                )
            except RuntimeError as error:
                raise ModelError(
                    f"{self.places[number]} fails on {len(points)} points: {error}"
                ) from error
            if getattr(misfit, "shape", None) != (len(points),):
                raise ModelError(
                    f"{self.places[number]} must return one value a point, got shape "
                    f"{tuple(getattr(misfit, 'shape', ()))}"
                )
            real(misfit, str(self.places[number]))
            yield asked

    def batch(self, count: int, seed: int, points: Tensor | None = None) -> Batch:
        """Prepare `count` interior points, evenly spread if not given, and those of conditions."""
        drawn = [
            self._rules[place].spots(_QUADRATURE_POINTS, seed + 1, is_held_out=seed == 0)
            if place.is_integral
            else place.spots(
                1 if place.is_point else max(64, count // EDGE_SHARE), seed + 1, self.z
            )
            for place in self.places
        ]
        points = spread_points(self.problem, count, seed, self.z) if points is None else points
        return self.batch_at(points, drawn)

    def following(self, batch: Batch) -> Batch:
        """Prepare the points of a batch of slightly other inputs. Those on shapes move along."""
        drawn = [
            place.followed(batch.spots[sides[0].start : sides[-1].stop])
            for place, sides in zip(self.places, batch.rows, strict=True)
            if batch.spots
        ]
        return self.batch_at(batch.interior.points, drawn)

    def batch_at(self, points: Tensor, drawn: list[Spots]) -> Batch:
        factors, source = equation_at(self.problem, self.z[None], points, self.shape)
        spots = Spots.joined(drawn) if drawn else None
        counts = [
            [len(own.points) // place.sides] * place.sides
            for place, own in zip(self.places, drawn, strict=False)
        ]
        batch = Batch(
            Collocation.at(self.problem, self.z, points, self.channels),
            factors[0].to(points.dtype).expand(-1, -1, len(points)),
            source[0].to(points.dtype),
            Collocation.at(self.problem, self.z, spots.points, self.edge_channels)
            if spots
            else None,
            spots,
            _slices(counts),
        )
        if self.problem.foci is None:
            return batch
        weights = self.local.weights(batch.interior.points)
        batch = replace(batch, factors=batch.factors * weights, source=batch.source * weights)
        if batch.edges is None:
            return batch
        # An integral has one misfit for all its points, and counts in full.
        is_weighed = not self.integrals and any(
            one.kind is Kind.CORNER for one in self.problem.foci.all
        )
        return replace(
            batch,
            edge_weights=self.local.off_corners(batch.edges.points) ** 2 if is_weighed else None,
        )

    @cached_property
    def held_out(self) -> Batch:
        """Points that are never trained on: training draws with other seeds."""
        return self.batch(_HELD_OUT_POINTS // (4 if len(self.problem.domain) == 1 else 1), 0)

    @cached_property
    def peaks(self) -> Batch | None:
        """Points on small sources. Each stands for one part in `SEARCHED` of the domain's box."""
        points = peaks_of(self.problem, self.z)
        return None if points is None else self.batch_at(points, [])

    def products(self, batch: Batch, fields: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return g_l * L_l(u), shape (L, E, P), and the problem's weights of the points."""
        u = batch.interior.view(self.inputs, fields)
        weights = self.problem.point_weights(u)
        products = batch.factors * stacked_terms(self.problem, u, batch.source[0])
        return products, None if weights is None else weights.detach()

    def equations(self, batch: Batch, fields: Tensor) -> Tensor:
        """Return the residuals (E, P) of the fields' jets, weighted but not scaled."""
        products, weights = self.products(batch, fields)
        residuals = products.sum(0) - batch.source
        return residuals if weights is None else residuals * weights

    def misfits(self, batch: Batch, fields: Tensor) -> list[Tensor]:
        """Return each condition's misfit, from the fields' jets at the edges."""
        assert batch.edges is not None
        views = [
            [batch.edges.view(self.inputs, fields, side, batch.normals) for side in sides]
            for sides in batch.rows
        ]
        pairs = zip(self.conditions, self.place_of, strict=True)
        found = []
        for condition, place in pairs:
            misfit = condition.misfit(*views[place]).to(fields.dtype)
            if isinstance(condition, Integral) and batch.spots:
                weights = batch.spots.weights[batch.rows[place][0]].to(misfit)
                misfit = (weights @ misfit - condition.value)[None]
            found.append(misfit)
        return found

    def groups(self, batch: Batch, network: torch.nn.Module) -> list[Tensor]:
        """Return the residual of each group, not scaled."""
        found = list(self.equations(batch, batch.interior.fields(network)))
        if batch.edges is not None:
            found += self.misfits(batch, batch.edges.fields(network))
        return found

    def rows_of(self, batch: Batch) -> list[slice]:
        """Return where each group stands among all residuals."""
        sides = (batch.rows[place][0] for place in self.place_of)
        counts = [len(batch)] * self.shape[1] + [side.stop - side.start for side in sides]
        return _slices([[1 if n in self.integrals else one for n, one in enumerate(counts)]])[0]

    def _shares(
        self, batch: Batch, groups: list[Tensor]
    ) -> Iterator[tuple[Tensor, Tensor | float, bool]]:
        """Yield each group's scaled residual, its points' shares in the loss, and its kind."""
        for number, (residual, scale) in enumerate(zip(groups, self.scales, strict=True)):
            is_equation = number < self.shape[1]
            weight: Tensor | float = (
                1.0 if is_equation else self.conditions[number - self.shape[1]].weight
            )
            if is_equation and batch.weights is not None:
                weight = batch.weights
            elif not is_equation and batch.edge_weights is not None:
                rows = batch.rows[self.place_of[number - self.shape[1]]][0]
                weight = weight * batch.edge_weights[rows]
            yield residual / scale, weight / len(residual), is_equation

    def loss_of(self, batch: Batch, groups: list[Tensor]) -> Tensor:
        parts = [
            (self.strategy.penalties(residual, is_equation=is_equation) * share).sum()
            for residual, share, is_equation in self._shares(batch, groups)
        ]
        return torch.stack(parts).sum()

    def counted(self, groups: list[Tensor]) -> list[Tensor]:
        """Return `held_out`'s residuals with the weights that its conditions' points have."""
        batch = self.held_out
        if batch.edge_weights is None:
            return groups
        weights = [batch.edge_weights[batch.rows[place][0]].sqrt() for place in self.place_of]
        count = self.shape[1]
        pairs = zip(groups[count:], weights, strict=True)
        return [*groups[:count], *(one * weight for one, weight in pairs)]

    def held_out_loss(self, groups: list[Tensor]) -> float:
        """Return the loss of `held_out`'s residuals, capped where a few points would rule it."""
        groups = [0 * one if number in self.noisy else one for number, one in enumerate(groups)]
        loss = float(self.loss_of(self.held_out, groups))
        if self.strategy.unevenness is None:
            return loss
        means = [one.abs().mean().expand_as(one) for one in self.counted(groups)]
        return min(loss, self.strategy.unevenness * float(self.loss_of(self.held_out, means)))

    def loss(self, batch: Batch, network: torch.nn.Module) -> Tensor:
        return self.loss_of(batch, self.groups(batch, network))

    def linearised(self, batch: Batch, network: torch.nn.Module) -> Linearised:
        interior = batch.interior
        edges = batch.edges
        with torch.no_grad():
            groups, slopes = _with_slopes(
                lambda raw: list(self.equations(batch, interior.constrained(raw))),
                interior.raw(network),
            )
            if edges is not None:
                misfits, their_slopes = _with_slopes(
                    lambda raw: self.misfits(batch, edges.constrained(raw)), edges.raw(network)
                )
                groups += misfits
                slopes += their_slopes
            factors = []
            for (residual, share, is_equation), scale in zip(
                self._shares(batch, groups), self.scales, strict=True
            ):
                share = share * self.strategy.weights(residual, is_equation=is_equation)
                factors.append((torch.zeros_like(residual) + share).sqrt() / scale)
            whole = torch.cat(factors)
            count = self.shape[1]
            points = len(batch)
            jacobian = whole.new_empty(weight_count(trainable(network)), len(whole))
            weights = torch.stack(slopes[:count]) * torch.stack(factors[:count])[:, None, :, None]
            inner, outer = jacobian.tensor_split([count * points], 1)
            batch.interior.jacobian(network, weights, inner.unflatten(1, (count, points)))
            self._edge_jacobians(batch, network, slopes[count:], factors[count:], outer)
            loss = self.loss_of(batch, groups)
            return Linearised(torch.cat(groups) * whole, jacobian.T, whole, loss)

    def _edge_jacobians(
        self,
        batch: Batch,
        network: torch.nn.Module,
        slopes: list[Tensor],
        factors: list[Tensor],
        out: Tensor,
    ) -> None:
        """All conditions share one pass. An interface adds its sides, an integral its points."""
        if batch.edges is None:
            return
        sides = [batch.rows[place] for place in self.place_of]
        rows = [torch.arange(own[0].start, own[-1].stop, device=self.z.device) for own in sides]
        weights = [
            slope[:, side] * factor[:, None]
            for slope, factor, own in zip(slopes, factors, sides, strict=True)
            for side in own
        ]
        lengths = [len(one) for one in rows]
        counts = [len(factor) for factor in factors]
        whole = out if lengths == counts else out.new_empty(len(out), sum(lengths))
        edges = batch.edges.part(torch.cat(rows))
        edges.jacobian(network, torch.cat(weights, 1)[None], whole[:, None])
        if whole is not out:
            for block, target in zip(whole.split(lengths, 1), out.split(counts, 1), strict=True):
                target.copy_(block.unflatten(1, (-1, target.shape[1])).sum(1))


def _with_slopes(
    function: Callable[[Tensor], list[Tensor]], jets: Tensor
) -> tuple[list[Tensor], list[Tensor]]:
    """Return pointwise residuals of the jets, and the `slope_of` each."""
    if can_branch(jets):
        with torch.enable_grad():
            leaf = jets.detach().requires_grad_()
            groups = function(leaf)
            return [one.detach() for one in groups], [slope_of(one, leaf) for one in groups]
    # Plain autograd, which accepts more of users' code, does not work under vmap.
    groups, pull_back = torch.func.vjp(function, jets)[:2]
    slopes = [
        pull_back([torch.full_like(other, other is one) for other in groups])[0] for one in groups
    ]
    return list(groups), slopes
