"""Linear projected systems in time, of first and of second order, stepped by a given scheme."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.tensors import identity
from nippas_torch._reduced.systems.base import PencilSystem
from nippas_torch._reduced.systems.stages import MEMORY, SteppedSystem

#: A stage's state (B, 1, K). Where the residual is taken, also the vector that each matrix
#: multiplies in the stage's equation.
_Stage = tuple[Tensor, list[Tensor]]


def first_order_form(matrices: list[Tensor]) -> tuple[Tensor, Tensor]:
    """Return M and A of the state [u, u'], for the mass, the damping and the stiffness."""
    mass, damping, stiffness = matrices
    one = identity(mass.shape[2], mass).expand_as(mass)
    zero = 0 * one
    whole_mass = torch.cat([torch.cat([one, zero], 2), torch.cat([zero, mass], 2)], 1)
    matrix = torch.cat([torch.cat([zero, -one], 2), torch.cat([stiffness, damping], 2)], 1)
    return whole_mass, matrix


def _solved(matrix: Tensor, *columns: Tensor) -> list[Tensor]:
    """Return (matrix^-1 columns)^T for each block of columns, to multiply rows with."""
    whole = torch.linalg.solve_ex(matrix, torch.cat(columns, 2)).result.mT
    return [one.contiguous() for one in whole.split([block.shape[2] for block in columns], 1)]


class TimeIntegrator(SteppedSystem, PencilSystem, kind="time integrator"):
    """M v' + sum_p A_p v = b, or with two starts M u'' + C u' + K u = f.

    The pencil holds M first. `newmark` holds alpha_m, alpha_f, beta and gamma of a
    generalised-alpha scheme, and the share of the true acceleration that it starts with. If it is
    empty, [u, u'] is stepped to first order; Crank-Nicolson is then Newmark's average acceleration,
    and is stepped as that.
    """

    newmark: list[float]

    def __init__(self, **parts: Any) -> None:
        super().__init__(parts["pencil"].size, **parts)
        self._order = self.starts.shape[1]
        is_trapezoidal = bool((self.stages.implicit == 0.5).all()) and max(self.stages.depths) == 1
        self._is_averaging = is_trapezoidal and self._order == 2

    @property
    def _state_size(self) -> int:
        if self.newmark or self._is_averaging:
            return self.size
        return self._order * self.size

    @property
    def width(self) -> int:
        # A chunk's matrices should stay in the cache from stage to stage.
        return self._state_size * max(14 * self._state_size, len(self.stages.stored))

    @property
    def own_work(self) -> int:
        size = self._state_size
        factorisations = 1 + sum(self.stages.changes)
        return size**2 * (4 * size * factorisations + 12 * len(self.stages.lengths))

    def solve(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        size = self.size
        matrices, rest = self.pencil.matrices(weights)
        amplitudes, starts = self._loads_and_starts(rest)
        squares = [matrix[:, :size] for matrix in matrices]
        sketches = [matrix[:, size:].mT for matrix in matrices]
        patterns = self.patterns[:, :size].T.expand(weights.shape[0], -1, -1)
        if self.newmark:
            scheme = self._generalised_alpha
        elif self._is_averaging:
            scheme = self._average_acceleration
        else:
            scheme = self._first_order
        stored = set(self.stages.stored)
        states = [starts[:, :1, :size]]
        forces = []
        steps = scheme(squares, patterns, amplitudes, starts[..., :size])
        for stage, (state, vectors) in enumerate(steps, 1):
            if stage in stored:
                states.append(state)
            if vectors:
                terms = [vector @ sketch for vector, sketch in zip(vectors, sketches, strict=True)]
                forces.append(torch.stack(terms).sum(0))
        return torch.cat(states, 1), self._residuals(forces, amplitudes, starts)

    def _generalised_alpha(
        self, matrices: list[Tensor], patterns: Tensor, amplitudes: Tensor, starts: Tensor
    ) -> Iterator[_Stage]:
        mass, damping, stiffness = matrices
        alpha_m, alpha_f, beta, gamma, first_share = self.newmark
        u, v = starts.split(1, 1)
        a = torch.zeros_like(u)
        if first_share:
            force = amplitudes[:, :1] @ patterns.mT - v @ damping.mT - u @ stiffness.mT
            a = first_share * _solved(mass, force.mT)[0]
        for stage, changes in enumerate(self.stages.changes):
            if changes:
                h = self.stages.lengths[stage]
                forces = (1 - alpha_f) * (gamma * h * damping + beta * h * h * stiffness)
                effective = (1 - alpha_m) * mass + forces
                by_mass, by_damping, by_stiffness, by_load = _solved(effective, *matrices, patterns)
            u_known = u + h * v + (0.5 - beta) * h * h * a
            v_known = v + (1 - gamma) * h * a
            new = amplitudes[:, stage + 1, None] @ by_load - u_known.lerp(u, alpha_f) @ by_stiffness
            if self.pencil.counts[1]:
                new = new - v_known.lerp(v, alpha_f) @ by_damping
            if alpha_m:
                new = new - alpha_m * a @ by_mass
            before = (a, v, u)
            a = new
            v = v_known + gamma * h * new
            u = u_known + beta * h * h * new
            vectors = []
            if stage in self._sketched:
                vectors = list(map(torch.lerp, (a, v, u), before, (alpha_m, alpha_f, alpha_f)))
            yield u, vectors

    def _average_acceleration(
        self, matrices: list[Tensor], patterns: Tensor, amplitudes: Tensor, starts: Tensor
    ) -> Iterator[_Stage]:
        mass, damping, stiffness = matrices
        u, v = starts.split(1, 1)
        for stage, changes in enumerate(self.stages.changes):
            if changes:
                half = self.stages.lengths[stage] / 2
                effective = mass + half * damping + half * half * stiffness
                by_mass, by_stiffness, by_load = _solved(
                    effective, mass, half * stiffness, half * patterns
                )
            middle = v @ by_mass - u @ by_stiffness + amplitudes[:, stage + 1, None] @ by_load
            u = torch.addcmul(u, 2 * half, middle)
            v = middle.lerp(v, -1.0)
            vectors = []
            if stage in self._sketched:
                vectors = [(v - middle) / half, middle, u - half * middle]
            yield u, vectors

    def _first_order(
        self, matrices: list[Tensor], patterns: Tensor, amplitudes: Tensor, starts: Tensor
    ) -> Iterator[_Stage]:
        stages = self.stages
        mass, *terms = matrices
        if self._order == 2:
            mass, *terms = first_order_form(matrices)
            patterns = torch.cat([0 * patterns, patterns], 1)
        states = [starts.flatten(1)[:, None]]
        for stage, changes in enumerate(stages.changes):
            if changes:
                h = stages.lengths[stage]
                shares = stages.implicit[stage, : len(terms)]
                implicit = torch.tensordot(shares, torch.stack(terms), 1)
                effective = mass + h * implicit
                columns = [mass, h * patterns]
                if not stages.is_implicit:
                    columns.append(h * (implicit - sum(terms)))
                # A matrix that serves a single stage is not worth applying to all those columns.
                is_single = all(stages.changes[stage + 1 : stage + 2])
                maps = (
                    [block.mT for block in columns] if is_single else _solved(effective, *columns)
                )
            last = states[-1]
            known = stages.known_part(stage, states)
            state = known @ maps[0] + amplitudes[:, stage + 1, None] @ maps[1]
            if not stages.is_implicit:
                state = state + last @ maps[2]
            if is_single:
                state = _solved(effective, state.mT)[0]
            states = [*states[-MEMORY:], state]
            vectors = []
            if stage in self._sketched:
                vectors = [((state - known) / h)[..., -self.size :]]
                for share in shares:
                    # The damping multiplies the second half of a state, and the stiffness the
                    # first.
                    vectors += reversed(last.lerp(state, share).split(self.size, 2))
            yield state[..., : self.size], vectors
