"""Reductions whose solves are many fields each: of times, of frequencies or of modes.

One real basis serves them all. On the grid it only grows, so that each vector is projected once.
Its proper orthogonal decomposition is made in its own coordinates.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.parts import replaced
from nippas_torch._base.tensors import identity, pad
from nippas_torch._equation.readout import Readout
from nippas_torch._equation.rowspace import RowSpace
from nippas_torch._fits.base import ContradictionError
from nippas_torch._fits.reduced.choosing import ChoosingReduction
from nippas_torch._fits.reduced.interpolating import Misses
from nippas_torch._fits.reduced.system_model import SystemModel, Truncations
from nippas_torch._fits.training_data import TrainingData
from nippas_torch._reduced.output_table import RowTable
from nippas_torch._reduced.sources.assemblies import Assemblies, InterpolatedSystem
from nippas_torch._reduced.sources.factored import FACTORED, MOST_FACTORED_VECTORS, Factoring, Roles
from nippas_torch._reduced.sources.projector import Projector, Sketch
from nippas_torch._reduced.systems.pencil import Pencil, ProjectedSystem
from nippas_torch._solver.records import Record
from nippas_torch._solver.systems import System

_SKETCH_ROWS = 32
# The basis reaches down to this share of what it missed of a new solve, within these bounds. Small
# directions teach much about other inputs, and make each prediction slower.
_DEPTH, _HIGHEST_CUT, _LOWEST_CUT = 1e-3, 1e-7, 1e-12
_MOST_VECTORS = 400
_MOST_CHECKED_SAMPLES = 100
#: A solve that the reduced model misses by more than this, from its own fields, is no solution.
CONTRADICTION = 0.2


@dataclass(frozen=True)
class Projected:
    """A system on the basis. The rows of the matrices and loads go on with their sketches."""

    pencil: Pencil
    #: The loads' signals (Q, T or 1, L) and patterns (L, K + r), and the starts (I, 0 to 2, K).
    signals: Tensor
    patterns: Tensor
    starts: Tensor

    def first(self, size: int, *, has_sketch: bool) -> "Projected":
        """Keep the leading vectors. A factored pencil can only lose its sketch."""
        pencil = self.pencil
        rows = torch.arange(pencil.parts.shape[1], device=self.starts.device)
        rows = rows[(rows < size) | (has_sketch & (rows >= pencil.size))]
        own = replaced(pencil, parts=pencil.parts[:, rows, :size])
        return Projected(
            own, self.signals, self.patterns[:, rows], self.starts[..., :size].contiguous()
        )


class RowsReduction(ChoosingReduction):
    # A solve of many steps or frequencies is worth more assemblies than one of a single system.
    _assemblies_a_solve = 25
    #: Whether interpolation must not make a matrix indefinite, and how many parts a value has.
    _keeps_passive, _parts = True, 1
    #: The number of the mass matrix, and the share of `_shift` that its lowest modes can bear.
    _mass, _bearable_shift = 0, 1e-4
    #: The shares of a solve that it may miss at best; a mode's error counts squared.
    _lowest_cut = _LOWEST_CUT

    def __init__(self, training: TrainingData, first: Record) -> None:
        super().__init__(training, first)
        assert first.values is not None
        self._shape = (first.values.shape[0], first.values.shape[1])
        self._readout = self._readout_for(first)
        self._space, self._cut = RowSpace(0.0), _HIGHEST_CUT
        #: The solves' singular vectors (A, K) in the basis, and their values (A,).
        self._directions, self._sizes = first.values.new_zeros(0, 0), first.values.new_zeros(0)
        self._projector: Projector | None = None
        self._sketch: Sketch | None = None
        self._table: RowTable | None = None
        self._built: tuple[InterpolatedSystem, Projected, SystemModel] | None = None

    def _readout_for(self, first: Record) -> Readout:
        return Readout(self._model, first, self._parts == 2)

    def _snapshots(self, x: Tensor, record: Record) -> Iterator[Tensor]:
        """Yield blocks of fields (S, n) that the basis should hold, each on its own scale."""
        raise NotImplementedError

    @property
    def _shift(self) -> float:
        """With so much of the mass, the stiffness's inverse makes residuals look like errors."""
        raise NotImplementedError

    def _reduced(self, projected: Projected) -> ProjectedSystem:
        raise NotImplementedError

    def _match(self, x: Tensor, record: Record, state: Any) -> Any:
        """Learn how the solver works from a solve in the basis. Return JSON for a later `state`."""
        if state is None and self._has_own_solver and not self._solve_seconds:
            self._check(x, record)
        return True

    @property
    def _method(self) -> str:
        return "Galerkin projection"

    def _real_form(self, system: System) -> System:
        self._check_size(system, self._shape[1] // self._parts)
        return system

    @property
    def size(self) -> int:
        return min(int((self._sizes > self._cut).sum()), _MOST_VECTORS)

    @property
    def _scales(self) -> Tensor:
        return self._sizes.new_tensor(self._assemblies.column_scales)

    def _typical(self) -> System:
        system, x = self._system, self._assemblies.points[0]
        z = self._pool.domain.chart.inverse(x[None])[0]
        matrices = [one.first_sample() for one in system.matrices]
        return System(matrices, system.loads.at(x, z), system.starts.at(x, z))

    def _take_in(self, x: Tensor, record: Record, state: Any) -> tuple[Misses | None, Any]:
        assert record.output is not None
        before = self._outputs(x) if state is None else []
        for fields in self._snapshots(x, record):
            self._grow(fields)
        if not self.size:
            return None, None
        own = self._match(x, record, state)
        self._built = self._kept = None
        return self._misses_at(x, record.output, before) if state is None else None, own

    def _grow(self, fields: Tensor) -> None:
        scales, known = 1 / self._scales, self._space.rank
        length = math.hypot(*(float((part * scales).norm()) for part in fields.split(8)))
        if not length:
            return
        room = max(2 * _MOST_VECTORS - known, 0)
        found = self._space.add_leading(fields, self._cut * length, scales, room) / length
        if known:
            self._cut = max(min(self._cut, _DEPTH * float(found[:, known:].norm())), self._cut / 30)
            self._cut = max(self._cut, self._lowest_cut)
        earlier = pad(self._sizes[:, None] * self._directions, self._space.rank)
        _, self._sizes, self._directions = torch.linalg.svd(torch.cat([earlier, found]), False)

    def _projector_of(self, system: InterpolatedSystem) -> Projector:
        if self._sketch is None:
            typical = self._typical()
            matrix = typical.matrices[self._leading] + self._shift * typical.matrices[self._mass]
            self._sketch = Sketch(matrix, self._assemblies, _SKETCH_ROWS, self._sizes)
            forces = self._sizes.new_tensor(typical.loads[:: 1 + len(typical.loads) // 16])
            self.term_size = float(self._sketch(forces).norm()) / max(len(forces), 1) ** 0.5 or 1.0
        if self._projector is None or self._projector.system is not system:
            return Projector(system, self._sketch, self._space, self._scales)
        return self._projector

    def _projected(self, system: InterpolatedSystem | None = None) -> Projected:
        """Project the interpolated system, or another one, on the leading directions."""
        projector = self._projector_of(system or self._system)
        self._projector = self._projector if system else projector
        system, turn, rank = projector.system, self._directions[: self.size], self._space.rank
        whole, patterns = projector.parts() @ turn.T, projector.tested(system.loads.patterns)
        parts = torch.cat([turn @ whole[:, :rank], whole[:, rank:]], 1)
        counts = [len(one.fit.modes) for one in system.matrices]
        passive = [
            self._keeps_passive and not one.fit.is_exact and _is_passive(one.fit.samples, own)
            for one, own in zip(system.matrices, parts[:, : self.size].split(counts), strict=True)
        ]
        starts = self._space.project(system.starts.patterns / self._scales) @ turn.T
        return Projected(
            Pencil(weights=system.weights, parts=parts, counts=counts, passive=passive),
            system.loads.signals,
            torch.cat([patterns[:, :rank] @ turn.T, patterns[:, rank:]], 1),
            system.starts.signals @ starts,
        )

    def _at_a_solve(self, x: Tensor, record: Record) -> Projected:
        """Project a system that is true at a solve's point."""
        if self._system.is_exact:
            return self._projected()
        system = self._true_system(x, record)
        sample = Assemblies(system, self._leading, x.device)
        sample.add(x, system)
        return self._projected(sample.interpolated(self._pool.domain, self._pool.law))

    def _check(self, x: Tensor, record: Record) -> None:
        assert record.output is not None
        truth, allowed = record.output, max(CONTRADICTION, 10 * (record.error or 0.0))

        def miss(projected: Projected) -> float:
            found = self._output(self._model_of(projected), x)
            return float(((found - truth).norm() / (truth.norm() + 1e-300)).nan_to_num(1e9, 1e9))

        if miss(self._projected()) > allowed and miss(self._at_a_solve(x, record)) > allowed:
            raise ContradictionError(
                f"at z = {record.point.tolist()}, the values of forward do not solve system(z): "
                f"{self._likely_slips}"
            )

    _likely_slips = ""

    def _table_of(self, size: int) -> tuple[Tensor, Tensor]:
        self._table = self._table or RowTable(self._readout, self._shape, self._parts, self._sizes)
        table = self._table.table(self._space, self._scales)
        return self._table.rows, (table @ self._directions[:size].T).flatten(2)

    def _values(self, solution: Tensor) -> Tensor:
        parts = solution.reshape(len(solution) * self._parts, -1)
        fields = self._space.combine(parts @ self._directions[: parts.shape[1]])
        return fields.mul_(self._scales).reshape(len(solution), -1)

    def _model_of(self, projected: Projected) -> SystemModel:
        def system(size: int, has_sketch: bool) -> ProjectedSystem:
            return self._reduced(projected.first(size, has_sketch=has_sketch))

        forms = Truncations(self.size, system, self._table_of, self._values)
        return SystemModel(forms, self._readout, self._pool.domain, self._method)

    def _current(self) -> tuple[Projected, SystemModel]:
        """Return the projection that both forms start from, and its plain model."""
        if self._built is None or self._built[0] is not self._system:
            projected = self._projected()
            self._built = self._system, projected, self._model_of(projected)
        return self._built[1:]

    def _plain(self) -> SystemModel:
        return self._current()[1]

    def _build_factored(self) -> SystemModel | None:
        roles = Roles(self._leading, self._mass, self._bearable_shift * self._shift)
        points, plain = torch.stack(self._assemblies.points), self._current()[0]
        factoring = Factoring(self._system, roles, points, self._pool.law)

        def factored(size: int, has_sketch: bool) -> Projected | None:
            part = plain.first(size, has_sketch=has_sketch)
            pencil = factoring.of(part.pencil)
            return None if pencil is None else replace(part, pencil=pencil)

        most = min(self.size, MOST_FACTORED_VECTORS)
        if (whole := factored(most, True)) is None:
            return None

        def system(size: int, has_sketch: bool) -> ProjectedSystem:
            if size == most:
                return self._reduced(whole.first(size, has_sketch=has_sketch))
            found = factored(size, has_sketch)
            return self._reduced(found or plain.first(size, has_sketch=has_sketch))

        forms = Truncations(most, system, self._table_of, self._values)
        method = self._method + FACTORED
        return SystemModel(forms, self._readout, self._pool.domain, method)

    def advice(self, error: float) -> list[str]:
        left_out = float(self._sizes[_MOST_VECTORS:].norm())
        note = (
            f"the solves span more than the {_MOST_VECTORS} vectors that a reduced model may have, "
            "as waves and loads that travel far do; more solves will help little"
        )
        return super().advice(error) + [note] * (left_out > error / 100)


def _is_passive(samples: Tensor, parts: Tensor) -> bool:
    """Tell whether the true matrices' symmetric parts are free of negative eigenvalues."""
    matrices = torch.tensordot(samples[:_MOST_CHECKED_SAMPLES], parts + parts.mT, 1)
    slack = 1e-10 * matrices.norm(dim=(1, 2), keepdim=True) * identity(parts.shape[1], parts)
    return not torch.linalg.cholesky_ex(matrices + slack).info.any()
