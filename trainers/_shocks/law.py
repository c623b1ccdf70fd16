"""Finds a typed conservation law's states, speeds, scales and conserved quantities.

Its terms are A(u) u_t + B(u) u_x + ..., so calling them with chosen derivatives gives A and B. The
states are those that meet the conditions, and mixtures of them.
"""

import itertools
import math

import torch
from torch import Tensor

from nippas_torch._base.errors import ModelError
from nippas_torch._base.tensors import CPU, integers, seeded_generator, uniform
from nippas_torch.models._pinn.problem import unknowns_of
from nippas_torch.trainers._loss.objective import Batch, Objective
from nippas_torch.trainers._loss.posed import has_own
from nippas_torch.trainers._networks.derivatives import slope_of

_STATES = 512
_NEWTON_STEPS = 8
# Slopes that should agree may differ by this share, from round-off.
_SAME = 1e-6
_HIGHEST_DEGREE = 3
# Errors are relative to at most so many times the jumps, or a small wave would not count at all.
_MOST_JUMPS = 4.0


def time_axis(objective: Objective) -> int:
    names = list(objective.problem.domain)
    return next((names.index(name) for name in ("t", "time") if name in names), len(names) - 1)


def is_inviscid_law(objective: Objective) -> bool:
    """Tell whether a problem with shocks is a system of first order in time, on a box."""
    problem = objective.problem
    is_plain = not (problem.geometry or problem.materials or unknowns_of(problem))
    is_posed = not (objective.measured or objective.integrals)
    if not (problem.has_shocks and is_plain and is_posed) or has_own(problem, "network"):
        return False
    if len(problem.domain) < 2 or objective.shape[1] != len(problem.fields):
        return False
    return (time_axis(objective),) in objective.channels and Law(objective).is_of_first_order


class Law:
    """That of an objective, found on the host. Sizes are in the problem's own units."""

    def __init__(self, objective: Objective) -> None:
        if not objective.z.is_cpu or objective.z.dtype != torch.float64:
            objective = Objective(objective.problem.original, objective.z.cpu().double())
        self._objective = objective
        problem = objective.problem
        self.time = time_axis(objective)
        self.space = [axis for axis in range(len(problem.domain)) if axis != self.time]
        self.extents = [upper - lower for lower, upper in problem.domain.values()]
        self.duration = self.extents[self.time]
        self._batch = objective.batch(_STATES, 5)
        given = self._given_states()
        generator = seeded_generator(CPU, "states")
        # The fastest wave may belong to a state in between, as in Buckley and Leverett's law.
        pairs = given[integers(generator, len(given), 2, _STATES)]
        self._states = pairs[0].lerp(pairs[1], uniform(generator, _STATES, 1))
        self._slopes = self._slopes_at(self._states).detach()
        self.is_of_first_order = self._is_of_first_order()
        if self.is_of_first_order:
            self._find_scales(given)

    def _flat(self, states: Tensor, channels: int) -> Tensor:
        """Return the jets (C, P, F) of states whose derivatives are zero."""
        return torch.nn.functional.pad(states[None], (0, 0, 0, 0, 0, channels - 1))

    def _residuals(self, jets: Tensor) -> Tensor:
        return self._objective.products(self._batch, jets)[0].sum(0) - self._batch.source

    @torch.enable_grad()
    def _slopes_at(self, states: Tensor, derivatives: float = 0.0) -> Tensor:
        """Return the matrices (C, P, E, F) in front of each derivative, differentiably."""
        count = len(self._objective.channels)
        others = torch.full((count - 1, *states.shape), derivatives).to(states).requires_grad_()
        rows = [
            torch.autograd.grad(one.sum(), others, create_graph=True, materialize_grads=True)[0]
            for one in self._residuals(torch.cat([states[None], others]))
        ]
        return torch.stack(rows, 2)

    def _matrix(self, axis: int, slopes: Tensor | None = None) -> Tensor:
        slopes = self._slopes if slopes is None else slopes
        channels = self._objective.channels
        return slopes[channels.index((axis,)) - 1] if (axis,) in channels else 0 * slopes[0]

    def _is_of_first_order(self) -> bool:
        """Tell whether the terms are linear in first derivatives, and give those in time."""
        is_higher = [len(one) > 1 for one in self._objective.channels[1:]]
        other = self._slopes_at(self._states, 0.37).detach()
        if self._slopes[is_higher].any() or not torch.allclose(other, self._slopes, _SAME, 0, True):
            return False
        return bool(
            (torch.linalg.det(self._matrix(self.time)).nan_to_num() != 0).float().mean() > 0.5
        )

    def _given_states(self) -> Tensor:
        """Return states (S, F) at the start and on the boundaries."""
        objective = self._objective
        problem = objective.problem
        points = self._batch.interior.points.clone()
        points[:, self.time] = list(problem.domain.values())[self.time][0]
        offset, factor = problem.constraint(objective.z, points)
        built_in = offset[(factor == 0).all(1)]
        batch = objective.batch(8 * _STATES, 5)
        if batch.edges is None:
            return built_in if len(built_in) else offset
        guess = offset.mean(0) if has_own(problem, "constraint") else torch.ones_like(offset[0])
        states = self._meeting(batch, guess.expand_as(batch.edges.offset[0]))
        is_first = batch.edges.points[:, self.time] == points[0, self.time]
        if is_first.any():
            # A field without a condition on a boundary keeps a value that it had at the start.
            first = states[is_first]
            states = self._meeting(batch, first[torch.arange(len(states)) % len(first)])
        return torch.cat([built_in, states[states.isfinite().all(1)]])

    @torch.enable_grad()
    def _meeting(self, batch: Batch, states: Tensor) -> Tensor:
        """Move states (P, F) at the edges until they meet the conditions, by Newton's method."""
        objective = self._objective
        for _ in range(_NEWTON_STEPS):
            leaf = self._flat(states, len(objective.edge_channels)).requires_grad_()
            misfits = objective.misfits(batch, leaf)
            slopes = torch.stack([slope_of(one, leaf)[0] for one in misfits], 1)
            sides = torch.zeros_like(slopes[..., 0])
            for number, (misfit, place) in enumerate(zip(misfits, objective.place_of, strict=True)):
                sides[batch.rows[place][0], number] = misfit.detach()
            # Rows of one size keep a field in small units from being taken for round-off.
            sizes = slopes.norm(dim=2).clamp_min(1e-300)
            inverse = torch.linalg.pinv((slopes / sizes[..., None]).nan_to_num())
            states = states - (inverse @ (sides / sizes * (sizes > 1e-300))[..., None])[..., 0]
        return states

    def _find_scales(self, given: Tensor) -> None:
        in_time = self._matrix(self.time)
        inverse = torch.linalg.inv_ex(in_time).inverse.nan_to_num(0, 0, 0)
        spread = given.amax(0) - given.amin(0)
        spread = spread * (spread > 1e-9 * given.abs().amax(0))
        self.middle = (given.amax(0) + given.amin(0)) / 2
        if not spread.any():
            # Then a source makes all the variation.
            rest = self._residuals(self._flat(self._states, len(self._objective.channels)))
            drift = -self.duration * (inverse @ rest.T[..., None])[..., 0]
            spread = drift.abs().amax(0)
            self._states = self._states + drift / 2
            self._slopes = self._slopes_at(self._states).detach()
        waves = torch.stack([inverse @ self._matrix(axis) for axis in self.space]).nan_to_num(
            0, 0, 0
        )
        speeds = torch.linalg.eigvals(waves)
        widest = max(self.extents[axis] for axis in self.space)
        #: That of the fastest wave, and the distance over which the waves act.
        self.speed = float(speeds.abs().max()) or widest / self.duration
        self.length = min(widest, 2 * self.speed * self.duration)
        # A front is as thick as the viscosity over the difference of the speeds on its two sides.
        ordered = speeds.real.sort(2).values
        difference = float((ordered.amax(1) - ordered.amin(1)).max())
        #: The viscosity that would smear a front over that length.
        self.viscosity_unit = self.length * min(max(difference, self.speed / 4), self.speed)
        # A field that starts constant gets the size to which the other fields' jumps drive it.
        self._coupling = waves.abs().median(1).values.amax(0) / self.speed
        scales = spread.maximum(self._coupling @ spread)
        #: The sizes of the fields' changes (F,), and of the conserved quantities' (E,).
        self.scales = scales.where(scales > 0, self.middle.abs() + (self.middle == 0))
        self.conserved_scales = in_time.abs().nanmean(0) @ self.scales
        #: Whether A(u) is a constant, as when the fields are the conserved quantities.
        self.has_constant_rates = bool((in_time == in_time[0]).all())

    def sizes(self, means: Tensor) -> Tensor:
        """Return what errors are relative to (F,), for fields of these mean absolute values."""
        return means.maximum(self._coupling @ means).clamp(
            self.scales / 100, _MOST_JUMPS * self.scales
        )

    def condition_scales(self) -> list[float]:
        """Return how much each condition's misfit changes with the fields' scales."""
        objective = self._objective
        edges = self._batch.edges
        if edges is None:
            return []
        states = self._states[torch.arange(len(edges.points)) % _STATES]
        orders = states.new_tensor([len(one) for one in objective.edge_channels])
        with torch.enable_grad():
            leaf = self._flat(states, len(orders)).requires_grad_()
            return [
                float(self.length**-orders @ slope_of(one, leaf).abs().nansum(1) @ self.scales)
                / len(one)
                or 1.0
                for one in objective.misfits(self._batch, leaf)
            ]

    def check_conservation_form(self) -> None:
        """Refuse an equation whose rows of A and B are not the gradients of anything."""
        problem = self._objective.problem
        with torch.enable_grad():
            states = self._states.clone().requires_grad_()
            slopes = self._slopes_at(states)
            for axis, equation in itertools.product(
                range(len(self.extents)), range(len(self.scales))
            ):
                row = self._matrix(axis, slopes)[:, equation] * self.scales
                bends = torch.stack([slope_of(one, states) * self.scales for one in row.T], 1)
                curl = (bends - bends.mT).abs().amax((1, 2)).nanmedian()
                if curl > _SAME * row.detach().abs().amax(1).nanmedian():
                    raise ModelError(
                        f"{type(problem.original).__name__}: equation {equation + 1} is not in "
                        f"conservation form. Its terms with derivatives by "
                        f"{list(problem.domain)[axis]!r} are not the derivative of any function of "
                        "the fields, so its shocks would travel at a wrong speed. Write the "
                        "balance of a conserved quantity, such as momentum, in any variables"
                    )

    def conserved(self) -> list[str]:
        """Name the quantity that each equation conserves, if it is a polynomial of the fields."""
        names = list(self._objective.problem.fields)
        wobble = uniform(seeded_generator(CPU, "wobble"), *self._states.shape)
        states = self._states + 0.2 * wobble * self.scales
        in_time = self._matrix(self.time, self._slopes_at(states).detach())
        powers = [
            one
            for one in itertools.product(range(_HIGHEST_DEGREE + 1), repeat=len(names))
            if 0 < sum(one) <= _HIGHEST_DEGREE
        ]
        exponents = states.new_tensor(powers)
        monomials = (states[:, None] ** exponents).prod(2)
        gradients = monomials[:, None] * exponents.T / states[..., None] * self.scales[:, None]
        gradients = gradients.flatten(0, 1)
        sizes = gradients.norm(dim=0)
        found = []
        for row in (in_time * self.scales).unbind(1):
            wanted = row.flatten().nan_to_num()
            shares = torch.linalg.lstsq(
                gradients / sizes, wanted[:, None], driver="gelsd"
            ).solution[:, 0]
            if (gradients / sizes @ shares - wanted).norm() > _SAME * wanted.norm():
                found.append(f"a function of {', '.join(names)}")
                continue
            parts = [
                _monomial(float(share / size), names, power)
                for share, size, power in zip(shares, sizes, powers, strict=True)
                if abs(share) > _SAME * wanted.norm()
            ]
            found.append(" + ".join(parts).replace("+ -", "- "))
        return found


def _monomial(factor: float, names: list[str], powers: tuple[int, ...]) -> str:
    words = [] if math.isclose(factor, 1, rel_tol=1e-4) else [f"{factor:.4g}"]
    for name, power in zip(names, powers, strict=True):
        words += [name if power == 1 else f"{name}^{power}"] if power else []
    return " ".join(words)
