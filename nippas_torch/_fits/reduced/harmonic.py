"""Reduced models of frequency sweeps and of eigenproblems."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import linalg, sparse
from torch import Tensor

from nippas_torch._base.errors import SolveError
from nippas_torch._base.tensors import identity
from nippas_torch._equation.readout import Readout
from nippas_torch._fits.reduced.rows import Projected, RowsReduction
from nippas_torch._fits.reduced.system_model import SystemModel
from nippas_torch._reduced.sources.projector import LARGEST_FACTORISED
from nippas_torch._reduced.systems.pencil import Ritz, Sweep
from nippas_torch._solver.eigen import check_symmetry, lowest_modes
from nippas_torch._solver.equations import frequencies_of
from nippas_torch._solver.records import Record
from nippas_torch._solver.systems import System

# So many higher modes of a typical system join the basis. At other inputs one of them may be among
# the lowest, which no residual of the others would show.
_GUARD_MODES = 4


class SweptReduction(RowsReduction):
    _leading, _keeps_passive, _parts = 2, False, 2
    _likely_slips = (
        "check the order (M, C, K, f), that the frequencies are angular, and the sign of i w C"
    )

    @cached_property
    def _frequencies(self) -> Tensor:
        return frequencies_of(self._model).to(self._sizes, copy=True)

    def _real_form(self, system: System) -> System:
        system, empty = super()._real_form(system), sparse.csr_array(system.matrices[0].shape)
        real = [one.real if np.iscomplexobj(one) else one for one in system.matrices]
        imaginary = [one.imag if np.iscomplexobj(one) else empty for one in system.matrices]
        loads = np.stack([system.loads.real, system.loads.imag], 1).reshape(-1, system.size)
        return System([one.copy() for one in real] + imaginary, loads, system.starts)

    def _snapshots(self, x: Tensor, record: Record) -> Iterator[Tensor]:
        assert record.values is not None
        # Each frequency counts alike, however close it is to a resonance.
        sizes = (record.values / self._scales.repeat(2)).norm(dim=1, keepdim=True)
        yield (record.values / sizes.clamp_min(1e-300)).reshape(2 * len(sizes), -1)

    @property
    def _shift(self) -> float:
        return float(self._frequencies.median()) ** 2

    def _reduced(self, projected: Projected) -> Sweep:
        signals = projected.signals
        signals = signals.unflatten(1, (signals.shape[1] // 2, 2)).transpose(1, 2).contiguous()
        return Sweep(
            pencil=projected.pencil,
            frequencies=self._frequencies,
            signals=signals,
            patterns=projected.patterns,
        )

    def advice(self, error: float) -> list[str]:
        counts = [len(one.fit.modes) for one in self._system.matrices]
        if not self.size or counts[1] or any(counts[3:]):
            return super().advice(error)
        model, x = self.model(), self._pool.x[:32]
        assert isinstance(model, SystemModel)
        pencil = model.forms.system(model.size, False).pencil
        mass, _, stiffness, *_ = pencil.matrices(
            pencil.weights(x, self._pool.domain.chart.inverse(x))
        )[0]
        omega = self._frequencies.square()
        below = [
            torch.linalg.eigvalsh(stiffness - one * mass).lt(0).sum(1) for one in omega.aminmax()
        ]
        note = (
            "without damping the response is unbounded at the resonances within the sweep, so its "
            "mean and deviation do not exist there; use quantiles, or add damping"
        )
        return super().advice(error) + [note] * bool(below[1].max() > below[0].min())


class ModalReduction(RowsReduction):
    """Rayleigh-Ritz on the modes of all solves, for which crossings cost nothing."""

    _mass, _lowest_cut = 1, 1e-8
    #: How many rigid-body modes all solves have had.
    _rigid: int | None = None
    #: The shift for `Ritz`, and the size below which an eigenvalue is zero. The first solve sets
    #: them, so that a resumed study has the same.
    _spectrum: tuple[float, float]
    _likely_slips = "check the order (K, M), and that the modes are the lowest ones"

    @property
    def _method(self) -> str:
        return "Rayleigh-Ritz"

    def _readout_for(self, first: Record) -> Readout:
        assert first.values is not None
        return Readout(
            self._model, replace(first, values=torch.ones_like(first.values[:, 0])), False
        )

    def _real_form(self, system: System) -> System:
        if self._sample is None:
            check_symmetry(system)
        return super()._real_form(system)

    def _snapshots(self, x: Tensor, record: Record) -> Iterator[Tensor]:
        modes = record.values
        assert modes is not None
        if not self.size:
            typical = self._typical()
            # The interpolation keeps symmetry only to round-off.
            typical = replace(typical, matrices=[(one + one.T) / 2 for one in typical.matrices])
            # A user's solver may exist because a factorisation does not fit.
            if typical.size <= LARGEST_FACTORISED or not self._has_own_solver:
                with contextlib.suppress(SolveError):
                    guards = lowest_modes(typical, min(len(modes) + _GUARD_MODES, typical.size))
                    modes = torch.cat([modes, modes.new_tensor(guards)])
        yield modes / (modes / self._scales).norm(dim=1, keepdim=True).clamp_min(1e-300)

    def _match(self, x: Tensor, record: Record, state: Any) -> Any:
        # Interpolated matrices move these off zero, and their roots far more.
        values = np.sort(record.info.get("eigenvalues", [1.0]))
        rigid = int(np.cumprod(abs(values) <= 1e-10 * abs(values).max()).sum())
        if self._rigid is None:
            self._spectrum = self._first_spectrum()
        self._rigid = rigid if self._rigid is None else min(self._rigid, rigid)
        return super()._match(x, record, state)

    def _first_spectrum(self) -> tuple[float, float]:
        basis = (self._space.columns(slice(None)) * self._scales).cpu().numpy()
        stiffness, mass = (basis @ (one @ basis.T) for one in self._typical().matrices)
        masses = np.linalg.eigvalsh(mass)
        if masses[0] < -1e-6 * masses[-1]:
            # In buckling K is definite by itself, and a shift could only spoil that.
            return 0.0, 0.0
        values = np.sort(linalg.eigvals(stiffness, mass).real)[: self._shape[0] + 1]
        size = float(abs(values[np.isfinite(values)]).max())
        return size + 2 * max(-float(values[0]), 0.0), 1e-11 * size

    @property
    def _shift(self) -> float:
        return self._spectrum[0]

    def _reduced(self, projected: Projected) -> Ritz:
        shift, zero = self._spectrum
        return Ritz(
            pencil=projected.pencil,
            count=self._shape[0],
            shift=shift,
            rigid=self._rigid or 0,
            zero=zero,
        )

    def _table_of(self, size: int) -> tuple[Tensor, Tensor]:
        count = self._shape[0]
        table = self._readout.linear(identity(count, self._sizes))
        return torch.arange(count, device=table.device)[:, None], table[..., None].contiguous()

    def _values(self, solution: Tensor) -> Tensor:
        return solution[:, 0]
