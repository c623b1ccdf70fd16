"""Reduced models that step in time."""

from collections.abc import Iterator

import torch
from torch import Tensor

from nippas_torch._base.parts import Part
from nippas_torch._base.tensors import can_branch, in_chunks
from nippas_torch._polynomials.expansion import Response
from nippas_torch._reduced.systems.operator import ReducedOperator

#: A stage combines this many earlier ones at most.
MEMORY = 5
_MOST_ITERATIONS, _TRACED_ITERATIONS = 12, 4


class Stages(Part, kind="stages"):
    """A time scheme as a list of implicit equations. With F_p the parts of the equation, stage j is

        M (c_j - history[j] @ earlier) + h_j sum_p a_p (i_jp F_p(c_j) + (1 - i_jp) F_p(c_(j-1))) =
        h_j S_j

    `earlier` starts with the latest stage, h are the `lengths`, i is `implicit`, and S_j is
    `sampling[j]` times the source at the stored times. `stored` are the stages at those times,
    where 0 is the start.
    """

    history: Tensor
    lengths: Tensor
    implicit: Tensor
    sampling: Tensor
    stored: list[int]

    def __init__(
        self,
        history: Tensor,
        lengths: Tensor,
        implicit: Tensor,
        sampling: Tensor,
        stored: list[int],
    ) -> None:
        super().__init__(
            history=history, lengths=lengths, implicit=implicit, sampling=sampling, stored=stored
        )
        rows = torch.cat([lengths[:, None], implicit], 1)
        differs = (rows.diff(dim=0).abs() > 1e-11 * rows[1:].abs()).any(1)
        #: Which stages have another matrix than the one before.
        self.changes: list[bool] = [True, *differs.tolist()]
        self.is_multistep = not history[:, 2:].any()
        self.is_implicit = bool((implicit == 1).all())
        self.depths: list[int] = [
            max(row.nonzero().flatten().tolist(), default=0) + 1 for row in history
        ]

    def until(self, count: int) -> "Stages":
        """Return the stages up to the last of the first `count` stored times."""
        stored = self.stored[:count]
        parts = (self.history, self.lengths, self.implicit, self.sampling)
        history, lengths, implicit, sampling = (part[: stored[-1]] for part in parts)
        return Stages(history, lengths, implicit, sampling, stored)


class Stepping(Response):
    """Galerkin's equations in time. It returns the states at the `read` times, times `readout`.

    `weights` gives side by side: the parts' weights a (P,), the source's (T or 1, M) for the
    `sides`
    (M, K), and those for the `starts` (I, K).
    """

    weights: Response
    stages: Stages
    mass: Tensor
    sides: Tensor
    starts: Tensor
    read: list[int]
    readout: Tensor | None

    def split(self, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return a (B, P), the source's weights (B, stages, M) and the start's (B, I)."""
        parts, times = self.stages.implicit.shape[1], self.stages.sampling.shape[1]
        a, b, start = weights.split([parts, times * len(self.sides), len(self.starts)], 1)
        return a, self.stages.sampling @ b.unflatten(1, (times, len(self.sides))), start

    def _advance(self, a: Tensor, sources: Tensor, states: list[Tensor]) -> Iterator[Tensor]:
        """Yield each stage's state. The caller appends it to `states`."""
        raise NotImplementedError

    def _known(self, stage: int, sources: Tensor, states: list[Tensor]) -> Tensor:
        depth = self.stages.depths[stage]
        earlier = torch.stack(states[-1 : -1 - depth : -1], 2) @ self.stages.history[stage, :depth]
        return earlier @ self.mass.T + self.stages.lengths[stage] * sources[:, stage] @ self.sides

    def states(self, weights: Tensor) -> Tensor:
        """Return the start and every stage, shape (B, stages + 1, K)."""
        a, sources, start = self.split(weights)
        states = [start @ self.starts]
        for state in self._advance(a, sources, states):
            states.append(state)
        return torch.stack(states, 1)

    def forward(self, x: Tensor, z: Tensor) -> Tensor:
        def solve(weights: Tensor) -> Tensor:
            core = self.states(weights)[
                :, [self.stages.stored[time] for time in self.read]
            ].flatten(1)
            return core if self.readout is None else core @ self.readout

        return in_chunks(solve, self.width, self.weights(x, z))

    @property
    def width(self) -> int:
        """The values that one point holds in memory."""
        return len(self.mass) * (4 * len(self.mass) + len(self.stages.lengths))


class LinearStepping(Stepping, kind="linear stepping"):
    """The parts are `matrices` (P, K, K)."""

    matrices: Tensor

    @property
    def own_work(self) -> int:
        size, stages = len(self.mass), self.stages
        return size**2 * (4 * size * sum(stages.changes) + 20 * len(stages.lengths))

    def _advance(self, a: Tensor, sources: Tensor, states: list[Tensor]) -> Iterator[Tensor]:
        stages = self.stages
        for stage, changes in enumerate(stages.changes):
            if changes:
                weights, implicit = stages.lengths[stage] * a, stages.implicit[stage]
                matrix = self.mass + torch.tensordot(weights * implicit, self.matrices, 1)
                inverse = torch.linalg.inv_ex(matrix).inverse
                if not stages.is_implicit:
                    explicit = torch.tensordot(weights * (1 - implicit), self.matrices, 1)
            side = self._known(stage, sources, states)[..., None]
            side = side if stages.is_implicit else side - explicit @ states[-1][..., None]
            yield (inverse @ side)[..., 0]


class NonlinearStepping(Stepping, kind="nonlinear stepping"):
    """The parts are those of an `operator`, and each stage is solved by a chord method."""

    operator: ReducedOperator

    @property
    def own_work(self) -> int:
        each = (
            self.operator.slopes.numel() // 2
            + 4 * self.operator.table.numel()
            + 2 * len(self.mass) ** 3
        )
        return 2 * len(self.stages.lengths) * each

    def _advance(self, a: Tensor, sources: Tensor, states: list[Tensor]) -> Iterator[Tensor]:
        stages, is_free = self.stages, can_branch(a)
        is_stale, tolerance = True, max(1e-10, 10 * torch.finfo(a.dtype).eps)
        for stage, changes in enumerate(stages.changes):
            weights, implicit = stages.lengths[stage] * a, stages.implicit[stage]
            side, c = self._known(stage, sources, states), states[-1]
            side = side if stages.is_implicit else side - self.operator(weights * (1 - implicit), c)
            is_stale, before = is_stale or changes, None
            if (
                stage >= 3
                and stages.is_multistep
                and not any(stages.changes[stage - 2 : stage + 1])
            ):
                c = 4 * (c + states[-3]) - 6 * states[-2] - states[-4]
            for _ in range(_MOST_ITERATIONS if is_free else _TRACED_ITERATIONS):
                if is_stale:
                    matrix = self.mass + self.operator.jacobian(
                        (weights * implicit).detach(), c.detach()
                    )
                    inverse = torch.linalg.inv_ex(matrix).inverse
                defect = c @ self.mass.T + self.operator(weights * implicit, c) - side
                change = (inverse @ defect[..., None])[..., 0]
                c = c - change
                if is_free and len(c):
                    size = float(
                        (change.norm(dim=1) / c.norm(dim=1)).nan_to_num(0.0).max().detach()
                    )
                    rate = 1.0 if before is None else size / before
                    if size * min(rate, 1.0) <= tolerance and (before is not None or size == 0):
                        is_stale = False
                        break
                    # A new matrix costs several iterations, so it is made only when they are slow.
                    is_stale, before = before is not None and rate > 0.05, max(size, 1e-300)
            yield c
