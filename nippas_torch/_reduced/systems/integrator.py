"""Projected systems in time, of first and of second order."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.tensors import identity
from nippas_torch._reduced.systems.pencil import ProjectedSystem
from nippas_torch._reduced.systems.stages import MEMORY, Stages

# The residual is taken at about so many of the stages.
_SKETCHED_STAGES = 24

#: A stage's state. Where the residual is taken, also the vectors (B, 1, K) that the matrices
#: multiply in its equation.
_Stage = tuple[Tensor, list[Tensor]]


def _solved(matrix: Tensor, *sides: Tensor) -> list[Tensor]:
    """Return (matrix^-1 side)^T for each side, to multiply rows with."""
    whole = torch.linalg.solve_ex(matrix, torch.cat(sides, 2)).result.mT
    return [one.contiguous() for one in whole.split([side.shape[2] for side in sides], 1)]


class Marching(ProjectedSystem, kind="marching"):
    """M v' + A v = b, or with three matrices M u'' + C u' + K u = f, by the `stages`.

    The load is the weighted `signals` (Q, 1 + stages or 1, L), at the start and in each stage,
    times the `patterns` (L, K + r). The last weights are those of the `starts` (I, 1 or 2, K).
    `newmark` holds alpha_m, alpha_f, beta and gamma of a generalised-alpha scheme, and the share of
    the true acceleration that it starts with. If it is empty, [u, u'] is stepped to first order;
    Crank-Nicolson is then Newmark's average acceleration, and is stepped as that.
    """

    stages: Stages
    signals: Tensor
    patterns: Tensor
    starts: Tensor
    newmark: list[float]

    def __init__(self, **parts: Any) -> None:
        super().__init__(**parts)
        stages = self.stages
        is_halved = bool((stages.implicit == 0.5).all()) and max(stages.depths) == 1
        self._is_averaging = is_halved and self.starts.shape[1] == 2
        count, has_sketch = len(stages.lengths), self.patterns.shape[1] > self.pencil.size
        self._sketched = set(range(0, count * has_sketch, 1 + count // _SKETCHED_STAGES))

    @property
    def _state_size(self) -> int:
        return self.pencil.size * (
            1 if self.newmark or self._is_averaging else self.starts.shape[1]
        )

    @property
    def width(self) -> int:
        # A chunk's matrices should stay in the cache from stage to stage.
        return self._state_size * max(14 * self._state_size, len(self.stages.stored))

    @property
    def own_work(self) -> int:
        size, stages = self._state_size, self.stages
        return size**2 * (4 * size * (1 + sum(stages.changes)) + 12 * len(stages.lengths))

    def solve(self, matrices: list[Tensor], weights: Tensor) -> tuple[Tensor, Tensor]:
        size, count = self.pencil.size, len(self.stages.lengths)
        of_loads, of_starts = weights.tensor_split([len(self.signals)], 1)
        signals = torch.tensordot(of_loads, self.signals, 1).expand(-1, 1 + count, -1)
        starts = torch.tensordot(of_starts, self.starts, 1)
        squares = [one[:, :size] for one in matrices]
        patterns = self.patterns[:, :size].T.expand(len(weights), -1, -1)
        scheme = self._midpoints if self._is_averaging else self._first_order
        scheme = self._generalised_alpha if self.newmark else scheme
        states, residuals, stored = [starts[:, :1]], [starts[:, :0, 0]], set(self.stages.stored)
        sketches = [one[:, size:].mT for one in matrices]
        for stage, (state, vectors) in enumerate(scheme(squares, patterns, signals, starts), 1):
            states += [state] * (stage in stored)
            if vectors:
                terms = sum(a @ b for a, b in zip(vectors, sketches, strict=True))
                residuals.append((terms - signals[:, stage, None] @ self.patterns[:, size:])[:, 0])
        return torch.cat(states, 1), torch.cat(residuals, 1) / len(residuals) ** 0.5

    def _generalised_alpha(
        self, matrices: list[Tensor], patterns: Tensor, signals: Tensor, starts: Tensor
    ) -> Iterator[_Stage]:
        (mass, damping, stiffness), (of_mass, of_force, beta, gamma, first) = matrices, self.newmark
        u, v = starts[:, :1], starts[:, 1:]
        has_damping = self.pencil.counts[1] > 0
        force = signals[:, :1] @ patterns.mT - v @ damping.mT - u @ stiffness.mT
        a = first * _solved(mass, force.mT)[0] if first else torch.zeros_like(u)
        for stage, changes in enumerate(self.stages.changes):
            if changes:
                h = self.stages.lengths[stage]
                forces = (1 - of_force) * (gamma * h * damping + beta * h * h * stiffness)
                by_mass, by_damping, by_stiffness, by_load = _solved(
                    (1 - of_mass) * mass + forces, *matrices, patterns
                )
            u_known, v_known = u + h * v + (0.5 - beta) * h * h * a, v + (1 - gamma) * h * a
            new = signals[:, stage + 1, None] @ by_load - u_known.lerp(u, of_force) @ by_stiffness
            new = new - v_known.lerp(v, of_force) @ by_damping if has_damping else new
            new = new - of_mass * a @ by_mass if of_mass else new
            old, shares = (a, v, u), (of_mass, of_force, of_force)
            a, v, u = new, v_known + gamma * h * new, u_known + beta * h * h * new
            yield u, [*map(torch.lerp, (a, v, u), old, shares)] if stage in self._sketched else []

    def _midpoints(
        self, matrices: list[Tensor], patterns: Tensor, signals: Tensor, starts: Tensor
    ) -> Iterator[_Stage]:
        (mass, damping, stiffness), u, v = matrices, starts[:, :1], starts[:, 1:]
        for stage, changes in enumerate(self.stages.changes):
            if changes:
                half = self.stages.lengths[stage] / 2
                matrix = mass + half * damping + half * half * stiffness
                by_mass, by_stiffness, by_load = _solved(
                    matrix, mass, half * stiffness, half * patterns
                )
            middle = v @ by_mass - u @ by_stiffness + signals[:, stage + 1, None] @ by_load
            u, v = torch.addcmul(u, 2 * half, middle), middle.lerp(v, -1.0)
            is_sketched = stage in self._sketched
            yield u, [(v - middle) / half, middle, u - half * middle] if is_sketched else []

    def _first_order(
        self, matrices: list[Tensor], patterns: Tensor, signals: Tensor, starts: Tensor
    ) -> Iterator[_Stage]:
        stages, size, (mass, matrix) = self.stages, self.pencil.size, matrices[:2]
        if len(matrices) == 3:
            one = identity(size, mass).expand_as(mass)
            mass = torch.cat([torch.cat([one, 0 * one], 2), torch.cat([0 * one, mass], 2)], 1)
            matrix = torch.cat([torch.cat([0 * one, -one], 2), torch.cat(matrices[:0:-1], 2)], 1)
            patterns = torch.cat([0 * patterns, patterns], 1)
        states = [starts.flatten(1)[:, None]]
        for stage, changes in enumerate(stages.changes):
            depth, last = stages.depths[stage], states[-1]
            known = torch.stack(states[: -1 - depth : -1], 3) @ stages.history[stage, :depth]
            h, share, load = (
                stages.lengths[stage],
                stages.implicit[stage, 0],
                signals[:, stage + 1, None],
            )
            if changes:
                whole = mass + h * share * matrix
                sides = [mass, h * patterns, *[h * (share - 1) * matrix] * (not stages.is_implicit)]
                # A matrix that serves a single stage is not worth applying to all those columns.
                is_single = all(stages.changes[stage + 1 : stage + 2])
                maps = [side.mT for side in sides] if is_single else _solved(whole, *sides)
            state = known @ maps[0] + load @ maps[1]
            state = state if stages.is_implicit else state + last @ maps[2]
            state = _solved(whole, state.mT)[0] if is_single else state
            states, vectors = [*states[-MEMORY:], state], []
            if stage in self._sketched:
                mixed = last.lerp(state, share).split(size, 2)
                vectors = [((state - known) / h)[..., -size:], *mixed[::-1]]
            yield state[..., :size], vectors
