"""A nonlinear projected system in time: M v' + F(a, v) = b, with a polynomial F."""

from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.tensors import can_branch
from nippas_torch._polynomials.expansion import Response
from nippas_torch._reduced.systems.operator import ReducedOperator
from nippas_torch._reduced.systems.stages import SteppedSystem

_MOST_ITERATIONS = 12
# Traced code cannot test for convergence, and takes this many iterations.
_TRACED_ITERATIONS = 4
# A new Jacobian costs several iterations, so it is made only when they shrink slower than this.
_SLOW_RATE = 0.05


class NonlinearIntegrator(SteppedSystem, kind="nonlinear integrator"):
    """Solves each stage by the chord method: Newton's, with a Jacobian that serves many steps.

    `weights` gives a first. The `mass` is (K + r, K), and the `operator` has K rows. The `sketch`
    is the same operator with the r further rows.
    """

    weights: Response
    mass: Tensor
    operator: ReducedOperator
    sketch: ReducedOperator | None

    def __init__(self, **parts: Any) -> None:
        super().__init__(parts["mass"].shape[1], **parts)

    @property
    def has_plain_form(self) -> bool:
        return False

    @property
    def width(self) -> int:
        return self.size * (4 * self.size + len(self.stages.lengths))

    @property
    def own_work(self) -> int:
        jacobian = self.operator.slopes.numel() // 2 + 2 * self.size**3
        return 2 * len(self.stages.lengths) * (jacobian + 4 * self.operator.table.numel())

    def weights_at(self, x: Tensor, z: Tensor) -> Tensor:
        return self.weights(x, z)

    def solve(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        stages = self.stages
        mass = self.mass[: self.size]
        a, rest = weights.tensor_split([stages.implicit.shape[1]], 1)
        amplitudes, starts = self._loads_and_starts(rest)
        loads = amplitudes[:, 1:] @ self.patterns[:, : self.size]
        states = [starts[:, 0, : self.size]]
        forces = []
        inverse = None
        for stage, changes in enumerate(stages.changes):
            h = stages.lengths[stage]
            implicit = a * stages.implicit[stage]
            known = stages.known_part(stage, states)
            target = known @ mass.T + h * loads[:, stage]
            if not stages.is_implicit:
                target = target - self.operator(h * (a - implicit), states[-1])
            if changes:
                inverse = None
            c, inverse = self._chord(h * implicit, target, self._guess(stage, states), inverse)
            if self.sketch is not None and stage in self._sketched:
                terms = self.sketch(implicit, c)
                if not stages.is_implicit:
                    terms = terms + self.sketch(a - implicit, states[-1])
                forces.append(((c - known) / h @ self.mass.T + terms)[:, None, self.size :])
            states.append(c)
        solution = torch.stack([states[stage] for stage in stages.stored], 1)
        return solution, self._residuals(forces, amplitudes, starts)

    def _guess(self, stage: int, states: list[Tensor]) -> Tensor:
        """Extrapolate by a cubic where the last steps were alike."""
        stages = self.stages
        if stage < 3 or not stages.is_multistep or any(stages.changes[stage - 2 : stage + 1]):
            return states[-1]
        return 4 * (states[-1] + states[-3]) - 6 * states[-2] - states[-4]

    def _chord(
        self, a: Tensor, target: Tensor, c: Tensor, inverse: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """Solve M c + F(a, c) = target. Return c, and the Jacobian's `inverse` if it serves."""
        mass = self.mass[: self.size]
        can_test = can_branch(a) and len(c) > 0
        tolerance = max(1e-10, 10 * torch.finfo(a.dtype).eps)
        before = None
        for _ in range(_MOST_ITERATIONS if can_test else _TRACED_ITERATIONS):
            if inverse is None:
                jacobian = mass + self.operator.jacobian(a.detach(), c.detach())
                inverse = torch.linalg.inv_ex(jacobian).inverse
            defect = c @ mass.T + self.operator(a, c) - target
            change = (inverse @ defect[..., None])[..., 0]
            c = c - change
            if not can_test:
                inverse = None
                continue
            step = float((change.norm(dim=1) / c.norm(dim=1)).nan_to_num(0.0).max().detach())
            if step == 0:
                break
            if before is not None:
                rate = step / before
                if step * min(rate, 1.0) <= tolerance:
                    break
                if rate > _SLOW_RATE:
                    inverse = None
            before = step
        return c, inverse
