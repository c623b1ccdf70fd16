"""Finds the sizes of a problem's fields, equations and conditions, so that any units work."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from nippas_torch._base.tensors import float64_device
from nippas_torch._polynomials.approximate import least_squares
from nippas_torch.trainers._loss.collocation import Collocation
from nippas_torch.trainers._loss.objective import Batch, Objective
from nippas_torch.trainers._loss.places import bounds_of
from nippas_torch.trainers._networks.derivatives import Channel, slope_of, with_lower_orders
from nippas_torch.trainers._networks.perceptron import Perceptron
from nippas_torch.trainers._networks.unknowns import stretch_of

_POINTS = 1024
# A network's outputs within this factor of one are left as they are.
_ORDER_ONE = 4.0
# Noisy measurements weigh so much in the loss, beside the equations' present residual. More lets
# the network bend the equations to follow the noise, and less makes the unknowns move slowly.
_NOISY_SHARE = 0.15
# A field that no condition sizes starts with at least this share of the scale that balances it.
_BALANCED_SHARE = 0.3


def _root_mean_square(values: Tensor) -> Tensor:
    return values.square().mean(-2).sqrt()


@dataclass(frozen=True)
class Sizes:
    """The `typical` size (C, F) of the fields' jets, and that of each group's largest term."""

    typical: Tensor
    channels: list[Channel]
    groups: list[float]
    #: The fields (F,) whose level nothing sees, such as an incompressible flow's pressure.
    is_floating: Tensor
    #: The groups' mean squares, and their numbers of points.
    squares: list[float]
    counts: list[int]


class Scaler:
    def __init__(self, objective: Objective, batch: Batch, channels: list[Channel]) -> None:
        """`channels` are derivatives to measure beside those that the objective needs."""
        self._objective = objective
        edge_picks = [
            torch.arange(sides[0].stop - sides[0].start, device=objective.z.device)
            for sides in batch.rows
        ]
        self.batch = batch.part(slice(_POINTS), edge_picks)
        self._channels = with_lower_orders(
            [*objective.channels, *objective.edge_channels, *channels]
        )
        self.inside = self.batch.interior
        if self._channels != objective.channels:
            self.inside = Collocation.at(
                objective.problem, objective.z, self.inside.points, self._channels
            )
        lower, upper = bounds_of(objective.problem, objective.z)
        halves = ((upper - lower) / 2).to(objective.z)
        #: How much the fields count (P, 1) at the points inside. At a corner they may be infinite.
        self.counted = objective.local.off_corners(self.inside.points)[:, None]
        self._lengths = torch.stack([halves[list(channel)].prod() for channel in self._channels])

    def _spread(self, values: Tensor) -> Tensor:
        if self._objective.problem.foci is None:
            return values.std(0)
        return ((values - values.median(0).values) * self.counted).std(0)

    def _tied(self, sizes: Tensor) -> Tensor:
        """Give both parts of a complex field one size (..., F), as either may vanish."""
        problem = self._objective.problem
        if not problem._is_split:
            return sizes
        count = len(problem.fields)
        both = torch.hypot(*sizes[..., :count].chunk(2, -1)) / 2**0.5
        return torch.cat([both, both, sizes[..., count:]], -1)

    def sizes(self, network: torch.nn.Module, least: Tensor | None = None) -> Sizes:
        """Measure the groups at this network. `least` (F,) is a floor for the fields' variation.

        A term's size is the group's sensitivity to a derivative, times that derivative's size. This
        is at least the field's variation over the domain's length, so that no scale vanishes with
        the residual, even for an equation of one term.
        """
        objective = self._objective
        batch = self.batch
        with torch.no_grad():
            jets = self.inside.fields(network)
        count = len(objective.problem.fields)
        factors = self.inside.factor[0].expand_as(jets[0])
        variation = self._spread(jets[0]).maximum(1e-7 * jets[0].abs().mean(0))
        for floor in least, objective.problem.least_variation:
            variation[:count] = variation[:count].clamp_min(0 if floor is None else floor)
        # An unknown's error is relative to its value, unless that is far below its guess.
        variation[count:] = (
            jets[0, 0, count:].abs().maximum(stretch_of(network) * factors[0, count:] / 30)
        )
        variation = self._tied(variation)
        # A field that is zero has no scale of its own.
        variation = torch.where(variation > 1e-100, variation, 1.0)
        typical = variation / self._lengths[:, None]
        if objective.strategy.is_linearisable:
            local = jets * objective.local.shortening(self.inside.points, self._channels)
            typical[1:] = typical[1:].maximum(
                self._tied(_root_mean_square(local[1:] * self.counted))
            )

        residuals: list[Tensor] = []
        is_floating = factors.std(0) == 0
        is_floating[count:] = False

        def largest(residual: Tensor, leaf: Tensor, place: Collocation) -> float:
            channels = place.channels
            slopes = slope_of(residual, leaf) / objective.local.shortening(place.points, channels)
            if len(residuals) in objective.integrals:
                slopes = slopes.abs().sum(1, keepdim=True)
            slopes = slopes.square().sum(1).div(len(residual)).sqrt()
            residuals.append(residual.detach())
            is_floating.logical_and_(slopes[0] == 0)
            return float((slopes * typical[[self._channels.index(one) for one in channels]]).max())

        with torch.enable_grad():
            leaf = jets[[self._channels.index(one) for one in objective.channels]].requires_grad_()
            pairs = zip(
                objective.equations(batch, leaf),
                batch.source.square().mean(1).sqrt().tolist(),
                strict=True,
            )
            groups = [
                max(largest(residual, leaf, batch.interior), source) for residual, source in pairs
            ]
            if batch.edges is not None:
                leaf = batch.edges.fields(network).detach().requires_grad_()
                groups += [
                    largest(one, leaf, batch.edges) for one in objective.misfits(batch, leaf)
                ]
        groups = [max(size, abs(objective.integrals.get(n, 0))) for n, size in enumerate(groups)]
        groups = [size if size > 1e-300 else 1.0 for size in groups]
        squares = torch.stack([one.square().mean() for one in residuals]).tolist()
        counts = [len(one) for one in residuals]
        return Sizes(typical, self._channels, groups, is_floating, squares, counts)

    def scales(self, sizes: Sizes) -> list[float]:
        """Return what the loss should divide each group by."""
        objective = self._objective
        weight = objective.strategy.condition_weight
        count = objective.shape[1]
        scales = [*sizes.groups[:count], *(size / weight for size in sizes.groups[count:])]
        scales = list(objective.scales) if objective.is_scaled_by_hand else scales
        if noisy := objective.noisy:
            # All measurements get one weight, as in a chi-square. It falls with the residual, so
            # the equations become a constraint. It stops where they bend far less than the noise.
            loss = sum(
                square / scale**2
                for number, (square, scale) in enumerate(zip(sizes.squares, scales, strict=True))
                if number not in noisy
            )
            most = min((weight / sizes.groups[n]) ** 2 / sizes.counts[n] for n in noisy)
            # Data that are noisier than stated count by what they are missed by.
            chi_square = sum(sizes.counts[n] * max(sizes.squares[n], 1) for n in noisy)
            share = _NOISY_SHARE * loss / chi_square
            share = min(max(share, 1e-3 * most), most)
            for number in noisy:
                scales[number] = (share * sizes.counts[number]) ** -0.5
        return scales

    def _units(self, means: Tensor, scales: Tensor) -> Tensor:
        scales = self._tied(scales)
        is_plain = (scales < _ORDER_ONE) & (scales > 1 / _ORDER_ONE**2)
        scales = torch.where(is_plain | ~(scales > 1e-100), 1.0, scales)
        return torch.stack([torch.where(means.abs() > _ORDER_ONE * scales, means, 0.0), scales])

    @torch.no_grad()
    def adopt(self, network: Perceptron) -> None:
        """Give a trained network the units of its own outputs."""
        outputs = network(self.inside.inputs[0])
        if not self._objective.is_scaled_by_hand:
            network.set_units(
                self._units(outputs.mean(0), outputs.std(0).maximum(1e-7 * outputs.abs().mean(0)))
            )

    def least_variation(self, network: torch.nn.Module) -> Tensor | None:
        """Return what an untrained network's fields will vary by, once it has learned."""
        if not isinstance(network, Perceptron):
            return None
        return (
            network.units[1]
            * _root_mean_square(self.inside.factor[0, :, : len(network.units.T)])
            / 4
        )

    def _match_integrals(self, network: Perceptron) -> None:
        objective = self._objective
        batch = self.batch
        edges = self.batch.edges
        assert edges is not None
        count = objective.shape[1]
        is_field = torch.arange(edges.offset.shape[2]).to(edges.offset) < len(network.units.T)
        raw = edges.raw(network)
        gains = [2.0**power for power in range(-60, 61)]

        def miss(gain: float) -> float:
            misfits = objective.misfits(batch, edges.constrained(gain * raw * is_field))
            ratios = (
                float(misfits[n - count]) / value + 1
                for n, value in objective.integrals.items()
                if value
            )
            return sum(abs(math.log(abs(one) + 1e-300)) for one in ratios)

        gain = min(gains, key=miss)
        size = gain * _root_mean_square(raw[0, :, is_field]).max()
        network.layers[-1].mul_(gain)
        network.set_units(self._units(0 * network.units[0], size * network.units[1]))

    @torch.no_grad()
    def start(self, network: Perceptron) -> None:
        """Give an untrained network the units of a rough solution: that of its last layer alone."""
        objective = self._objective
        last = network.layers[-1]
        if objective.is_scaled_by_hand:
            return
        batch = self.batch
        at_zero = [*objective.equations(batch, batch.interior.offset)]
        at_zero += objective.misfits(batch, batch.edges.offset) if batch.edges else []
        unmet = {number for number, one in enumerate(at_zero) if one.any()}
        if unmet <= set(objective.integrals):
            # A system at rest needs no network. An eigenfunction has the size of its norm.
            if unmet:
                self._match_integrals(network)
            else:
                last.zero_()
            return
        blank = last.clone()
        inputs = self.inside.inputs[0]
        for _ in range(4):
            objective.scales = self.scales(self.sizes(network, self.least_variation(network)))
            residual, jacobian = objective.linearised(self.batch, network)[:2]
            device = float64_device(last.device)
            residual = residual.to(device)
            jacobian = jacobian[:, -last.numel() :].to(device)
            jacobian = jacobian.double().unflatten(1, last.shape)
            # The ridge keeps a field from swinging wildly, whatever its unit is.
            lengths = jacobian.square().sum(0).mean(1).sqrt().clamp_min(1e-150)
            penalties = torch.ones_like(last[0], device=device)
            penalties[-1] = 1e-4
            ridge = 1e-3 * (lengths[:, None] * penalties).flatten().diag()
            sides = torch.cat([residual.double(), torch.zeros_like(ridge[0])])[:, None]
            step = least_squares(torch.cat([jacobian.flatten(1), ridge]), sides)[:, 0]
            if not step.isfinite().all():
                break
            left = (residual - jacobian.flatten(1) @ step).norm() / lengths.max()
            last -= step.view_as(last).to(last)
            outputs = network(inputs)
            found = outputs.std(0)
            # What the last layer cannot follow, such as a wavy source, may add this much at most.
            most = found.maximum(left.to(found) * network.units[1]).maximum(
                1e-6 * outputs.abs().mean(0)
            )
            units = self._units(outputs.mean(0), torch.ones_like(found).clamp(found, most))
            last.copy_(blank)
            is_settled = (units[1] / network.units[1]).log().abs().max() < 0.7
            is_settled &= ((units[0] - network.units[0]).abs() <= units[1]).all()
            network.set_units(units, keep_outputs=False)
            if is_settled:
                break
        self._balance(network, unmet)

    def _balance(self, network: Perceptron, unmet: set[int]) -> None:
        """Give a field that no condition sizes the scale of the other terms of its equations.

        The last layer alone may find next to nothing for a pressure, or for a cross flow. With so
        small a unit it would then stay there. `unmet` are the groups that zero fields miss.
        """
        objective = self._objective
        count = len(network.units.T)
        is_sized = self.inside.offset[0, :, :count].any(0)
        for number, asked in enumerate(objective.asked[1:], objective.shape[1]):
            fields = [field for field, _ in asked.pairs if field < count]
            is_sized[fields] |= number in unmet
        if is_sized.all() or not is_sized.any() or objective.shape[1] < count:
            return
        interior = self.batch.interior
        raw = torch.zeros_like(interior.offset)
        raw[0, :, :count] = (network.units[0] + network.units[1] / 4) * is_sized
        with torch.enable_grad():
            leaf = raw.requires_grad_()
            residuals = objective.equations(self.batch, interior.constrained(leaf))
            slopes = torch.stack([slope_of(one, leaf) for one in residuals])[..., :count]
        lengths = self._lengths[[self._channels.index(one) for one in objective.channels]]
        slopes = slopes / objective.local.shortening(interior.points, objective.channels)
        slopes = (_root_mean_square(slopes) / lengths[:, None]).amax(1)
        others = (slopes * network.units[1] * is_sized).amax(1, keepdim=True)
        balanced = (others / slopes).where((others > 0) & (slopes > 0), torch.inf).amin(0)
        least = _BALANCED_SHARE * balanced.nan_to_num(0, 0) * ~is_sized
        if (least > network.units[1]).any():
            units = self._units(network.units[0], network.units[1].maximum(least))
            network.set_units(units, keep_outputs=False)
