"""The reduced equations in time, their residual, and their stand-alone form."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.tensors import fold, in_chunks, normal, seeded_generator
from nippas_torch._fits.reduced.model import (
    LONGEST_RESIDUAL,
    PRODUCTS_PER_VALUE,
    ReducedModel,
)
from nippas_torch._fits.reduced.pod import thin_svd
from nippas_torch._reduced.formulations.schemes import Scheme
from nippas_torch._reduced.sources.time_equation import Forcing, TimeEquation
from nippas_torch._reduced.systems.operator import ReducedOperator
from nippas_torch._reduced.systems.stages import (
    MEMORY,
    LinearStepping,
    NonlinearStepping,
    Stages,
    Stepping,
)
from nippas_torch._responses.export import Export
from nippas_torch._spaces.domain import Domain

#: The residual is seen through this many random rows, at this many of the stages.
SKETCH_ROWS, _SKETCH_STAGES = 32, 48
_MOST_READOUT_VALUES = 2**23
# A larger linear model is first tried with fewer vectors, which makes the surrogate quicker.
_SMALL_BASIS = 40


class TimeModel(ReducedModel):
    """Galerkin's equations, tested with the first K `tests`. The others sketch the residual."""

    suits_swarms = False

    def __init__(
        self,
        equation: TimeEquation,
        forcing: Forcing,
        domain: Domain,
        scheme: Scheme,
        tests: Tensor,
        parts: Tensor | ReducedOperator,
    ) -> None:
        super().__init__(tests[:-SKETCH_ROWS], equation.readout, domain)
        self.method = f"Galerkin projection in time, by {scheme.describe()}"
        self._forcing, self._times, size = forcing, len(equation.times), len(self.basis)
        self._stages = scheme.stages(equation.times, forcing.source_times)
        self._mass = tests @ equation.mass(self.basis).T
        self._sides, self._starts = (fields @ tests.T for fields in forcing.fields)
        self._start_sketch = (
            self._starts[:, size:] - self._starts[:, :size] @ self.basis @ tests[size:].T
        )
        self._parts = parts
        self._own = parts[:, :size] if isinstance(parts, Tensor) else parts.on_rows(slice(size))
        self._stepping = self.stepping(self._stages)
        self.lift = None

    def stepping(self, stages: Stages, size: int | None = None, **reading: Any) -> Stepping:
        """Return the equations of the first `size` vectors. Only linear ones can be cut short."""
        kept = slice(size or len(self.basis))
        shared = {
            "weights": self._forcing.stand_in,
            "stages": stages,
            "mass": self._mass[kept, kept].contiguous(),
            "sides": self._sides[:, kept].contiguous(),
            "starts": self._starts[:, kept].contiguous(),
            "read": [],
            "readout": None,
        } | reading
        if isinstance(self._own, Tensor):
            return LinearStepping(**shared, matrices=self._own[:, kept, kept].contiguous())
        return NonlinearStepping(**shared, operator=self._own)

    @property
    def work(self) -> int:
        return 1 + self._stepping.own_work // PRODUCTS_PER_VALUE

    def _sketched_parts(self, a: Tensor, states: Tensor) -> Tensor:
        size, flat, weights = len(self.basis), states.flatten(0, 1), a.flatten(0, 1)
        if isinstance(self._parts, Tensor):
            found = torch.einsum("prk,bk,bp->br", self._parts[:, size:], flat, weights)
        else:
            found = self._parts(weights, flat)[:, size:]
        return found.unflatten(0, states.shape[:2])

    def _solve(self, x: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        stages, size = self._stages, len(self.basis)
        rows = torch.arange(
            0, len(stages.lengths), 1 + len(stages.lengths) // _SKETCH_STAGES, device=x.device
        )
        back = (rows[:, None] - torch.arange(MEMORY, device=x.device)).clamp_min(0)

        def solve(weights: Tensor) -> Tensor:
            states, (a, sources, start) = (
                self._stepping.states(weights),
                self._stepping.split(weights),
            )
            change = states[:, rows + 1] - (stages.history[rows, :, None] * states[:, back]).sum(2)
            residual = change @ self._mass[size:].T / stages.lengths[rows, None]
            residual -= sources[:, rows] @ self._sides[:, size:]
            implicit = a[:, None] * stages.implicit[rows]
            residual += self._sketched_parts(implicit, states[:, rows + 1])
            if not stages.is_implicit:
                residual += self._sketched_parts(a[:, None] - implicit, states[:, rows])
            # What the basis lacks of the start acts like a kick in the first step.
            residual[:, 0] += (
                start
                @ self._start_sketch
                * self._mass[:size].diag().abs().mean()
                / stages.lengths[0]
            )
            residual = fold(residual.flatten(1) / len(rows) ** 0.5, LONGEST_RESIDUAL)
            return torch.cat([states[:, stages.stored].flatten(1), residual], 1)

        found = in_chunks(solve, self._stepping.width, self._forcing.stand_in(x, z))
        solution, residual = found.tensor_split([self._times * size], 1)
        return solution.unflatten(1, (self._times, size)), residual

    def exact_export(self) -> Export | None:
        is_short = self._times * len(self.basis) * self.readout.count <= _MOST_READOUT_VALUES
        can_shrink = isinstance(self._own, Tensor) and len(self.basis) > _SMALL_BASIS
        return next(self.exports(self.basis, 0.0, 0)) if is_short and not can_shrink else None

    def exports(self, x: Tensor, tolerance: float, budget: int) -> Iterator[Export]:
        read, table, lift = self._linear_readout(budget)
        zero, size = self.basis.new_zeros(self.readout.count), len(self.basis)
        for count in (
            (size // 2, size * 3 // 4, size)
            if isinstance(self._own, Tensor) and size > _SMALL_BASIS
            else (size,)
        ):
            rows = table.unflatten(0, (len(read), size))[:, :count].flatten(0, 1)
            if lift is None and len(rows) < rows.shape[1]:
                yield Export(self.stepping(self._stages, count, read=read), zero, rows, None)
            else:
                yield Export(
                    self.stepping(self._stages, count, read=read, readout=rows), zero, lift, None
                )

    def _linear_readout(self, budget: int) -> tuple[list[int], Tensor, Tensor | None]:
        """Return the times that the output reads, and the matrix and the lift that give it."""
        size = len(self.basis)
        probe = normal(seeded_generator(self.basis.device, "readout"), size) @ self.basis
        read = self.readout.rows_read(self._times, probe)
        if len(read) * size * self.readout.count > _MOST_READOUT_VALUES:
            # So long an output, such as the whole trajectory, is written in its own main
            # directions.
            x = self.domain.spread_evenly(min(256, budget, 2**25 // self.readout.count + 8), 5)
            _, sizes, turn = thin_svd(self.solve(x)[0].flatten(1))
            turn = turn[sizes > 1e-12 * sizes[0]]
            lift = self.outputs(x[: len(turn)], turn.unflatten(1, (self._times, size)))
            return list(range(self._times)), turn.T.contiguous(), lift
        rows = self._adjoint() if self.readout.count < len(read) * size / 8 else None
        if rows is not None:
            return read, rows[read].flatten(0, 1), None
        return read, self.readout.in_rows(read, self._times, self.basis).flatten(0, 1), None

    def _adjoint(self) -> Tensor | None:
        """Return the outputs' derivatives (T, K, q) by autograd, if qoi is written in torch."""
        with torch.inference_mode(False), torch.enable_grad():
            v = self.basis.new_zeros(1, self._times, self.basis.shape[1]).clone().requires_grad_()
            outputs = self.readout.differentiable(v)
            if outputs is None:
                return None
            return torch.stack(
                [
                    torch.autograd.grad(one, v, retain_graph=True)[0][0].detach() @ self.basis.T
                    for one in outputs[0]
                ],
                2,
            )
