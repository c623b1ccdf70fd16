"""What the five classes of matrices differ in: their real form, snapshots and outputs."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from scipy import linalg, sparse
from torch import Tensor

from nippas_torch._base.errors import ContradictionError, SolveError
from nippas_torch._equation.complex_form import times_i
from nippas_torch._equation.readout import Readout
from nippas_torch._reduced.basis import Cut, ReducedBasis
from nippas_torch._reduced.outputs import EigenvalueOutputs, OutputReader, RowOutputs
from nippas_torch._reduced.sources.base import Setting
from nippas_torch._reduced.sources.projector import LARGEST_FACTORISED
from nippas_torch._reduced.sources.sampled_matrices import SampledMatrices
from nippas_torch._solver.blackbox import defines
from nippas_torch._solver.dynamics import Vibration
from nippas_torch._solver.eigen import check_symmetry, lowest_modes
from nippas_torch._solver.equations import frequencies_of
from nippas_torch._solver.records import Record
from nippas_torch._solver.systems import System, off_diagonal, start_of

MOST_VECTORS = 400
# Each vector is projected with every fixed matrix, of which there may be hundreds. So the cut is
# less deep than that of linear terms.
_CUT = Cut(
    depth=1e-3, first=1e-7, highest=1e-7, lowest=1e-12, steepest=30, most_vectors=MOST_VECTORS
)
# Four higher modes of a typical system join the basis. At other inputs one of them may be among the
# lowest, which no residual of the others would show.
_GUARD_MODES = 4


class MatrixKind:
    """The defaults are those of solves with many rows: of times, of frequencies or of modes."""

    cut: Cut | None = _CUT
    #: The numbers of the stiffness, which has the unknowns' scales, and of the mass.
    stiffness = 0
    mass: int | None = None
    #: (stiffness + shift * mass)^-1 makes residuals look like errors.
    shift = 0.0
    #: The share of the shift that the lowest modes can bear in a factored form.
    bearable_shift = 1e-4
    #: Whether interpolation must not make a matrix indefinite.
    keeps_passive = True
    #: A solve of many steps or frequencies is worth more assemblies than one of a single system.
    assemblies_a_solve = 25
    #: What to check if a user's solver disagrees with the matrices. Empty if that is found
    #: otherwise.
    likely_slips = ""

    def __init__(self, setting: Setting, first: Record) -> None:
        assert first.values is not None
        self._model = setting.model
        self._shape = first.values.shape
        self._unknowns = self._shape[-1] // 2 if setting.is_complex else self._shape[-1]

    def real_form(self, system: System) -> System:
        """Return a system in the real form that is interpolated, or refuse one of a wrong size."""
        if system.size != self._unknowns:
            raise ContradictionError(
                f"system(z) has {system.size} unknowns at some inputs, but the solutions have "
                f"{self._unknowns}; keep one mesh and move its nodes, and return all unknowns from "
                "forward"
            )
        return system

    def sketch_rows(self, is_affine: bool) -> int:
        return 32

    def outputs(self, first: Record, basis: ReducedBasis) -> OutputReader:
        raise NotImplementedError

    def snapshots(
        self, record: Record, sampled: SampledMatrices, basis: ReducedBasis
    ) -> Iterator[Tensor]:
        """Yield blocks of fields (S, n) for the basis, each on its own scale."""
        raise NotImplementedError

    def learn(self, record: Record, sampled: SampledMatrices, basis: ReducedBasis) -> None:
        """Note what else a solve shows, once the basis holds it."""

    def _apart(self, block: Tensor, held: np.ndarray) -> Iterator[Tensor]:
        """Yield fields (S, n), with the unknowns that are `held` in a block of their own.

        The other equations then keep their symmetry, and are those of the condensed system.
        """
        is_held = torch.zeros(self._unknowns, dtype=torch.bool, device=block.device)
        is_held[held] = True
        is_held = is_held.repeat(block.shape[1] // self._unknowns)
        if block[:, is_held].any():
            yield block * is_held
            yield block * ~is_held
        else:
            yield block


class SteadyMatrices(MatrixKind):
    """A v = b. A complex system becomes a real one of twice the size."""

    cut = None
    keeps_passive = False
    assemblies_a_solve = 10

    def __init__(self, setting: Setting, first: Record) -> None:
        super().__init__(setting, first)
        self._is_complex = setting.is_complex

    def real_form(self, system: System) -> System:
        (matrix,) = super().real_form(system).matrices
        if not self._is_complex:
            return System([matrix.real], system.loads.real, system.starts)
        blocks = [[matrix.real, -matrix.imag], [matrix.imag, matrix.real]]
        loads = np.hstack([system.loads.real, system.loads.imag])
        return System([sparse.block_array(blocks, format="csr")], loads, loads[:0])

    def sketch_rows(self, is_affine: bool) -> int:
        """Least squares needs several rows a vector. Few fixed matrices can afford more."""
        return 512 if is_affine else 256

    def outputs(self, first: Record, basis: ReducedBasis) -> OutputReader:
        return OutputReader(Readout(self._model, first, self._is_complex), basis)

    def snapshots(
        self, record: Record, sampled: SampledMatrices, basis: ReducedBasis
    ) -> Iterator[Tensor]:
        v = record.values
        assert v is not None
        block = torch.stack([v, times_i(v)]) if self._is_complex else v[None]
        yield from self._apart(block, sampled.displaced_supports)


class MatricesInTime(MatrixKind):
    """M v' + A v = b, or M u'' + C u' + K u = f, which keeps a vibration symmetric and stable."""

    stiffness = -1
    mass = 0
    bearable_shift = 0.01

    def __init__(self, setting: Setting, first: Record) -> None:
        super().__init__(setting, first)
        self.times = self._model._steps().to(setting.probes, copy=True)
        self.order = 2 if isinstance(self._model, Vibration) else 1
        self.shift = (8 / float(self.times[-1] - self.times[0])) ** self.order
        self._held: np.ndarray | None = None

    def outputs(self, first: Record, basis: ReducedBasis) -> OutputReader:
        return RowOutputs(Readout(self._model, first, is_complex=False), basis, self._shape)

    def snapshots(
        self, record: Record, sampled: SampledMatrices, basis: ReducedBasis
    ) -> Iterator[Tensor]:
        values = record.values
        assert values is not None
        if self._held is None:
            self._held = np.union1d(_held_unknowns(sampled.typical()), sampled.displaced_supports)
        blocks = [values]
        if self.order == 2:
            velocity = start_of(self._model, "initial_velocity", record.point, values.shape[1])
            blocks.append(values.new_tensor(velocity)[None])
        for block in blocks:
            yield from self._apart(block, self._held)


def _held_unknowns(system: System) -> np.ndarray:
    """List the unknowns that have a row of their own, like boundary values, yet act on others."""
    whole = sum(abs(matrix) for matrix in system.matrices)
    beside = off_diagonal(whole)
    size = 1e-12 * whole.diagonal()
    return np.flatnonzero((beside.sum(1) <= size) & (beside.sum(0) > size))


class SweptMatrices(MatrixKind):
    """(K + i w C - w^2 M) u = f. One real basis holds the real and the imaginary parts."""

    stiffness = 2
    mass = 0
    keeps_passive = False
    likely_slips = (
        "check the order (M, C, K, f), that the frequencies are angular, and the sign of i w C"
    )

    def __init__(self, setting: Setting, first: Record) -> None:
        super().__init__(setting, first)
        self.frequencies = frequencies_of(self._model).to(setting.probes, copy=True)
        self.shift = float(self.frequencies.median()) ** 2

    def real_form(self, system: System) -> System:
        matrices = super().real_form(system).matrices
        empty = sparse.csr_array(matrices[0].shape)
        real = [matrix.real.copy() for matrix in matrices]
        imaginary = [matrix.imag if np.iscomplexobj(matrix) else empty for matrix in matrices]
        loads = np.stack([system.loads.real, system.loads.imag], 1).reshape(-1, system.size)
        return System(real + imaginary, loads, system.starts)

    def outputs(self, first: Record, basis: ReducedBasis) -> OutputReader:
        return RowOutputs(Readout(self._model, first, is_complex=True), basis, self._shape, parts=2)

    def snapshots(
        self, record: Record, sampled: SampledMatrices, basis: ReducedBasis
    ) -> Iterator[Tensor]:
        assert record.values is not None
        # Each frequency counts alike, however close it is to a resonance.
        scaled = (record.values / basis.scales.repeat(2)).unflatten(1, (2, -1))
        scaled[..., sampled.displaced_supports] = 0
        sizes = scaled.flatten(1).norm(dim=1, keepdim=True)
        block = (record.values / torch.where(sizes > 0, sizes, 1)).reshape(2 * len(sizes), -1)
        yield from self._apart(block, sampled.displaced_supports)


class ModalMatrices(MatrixKind):
    """K x = lambda M x. The basis holds the modes of all solves, so crossings cost nothing."""

    # A mode's error counts squared in its eigenvalue.
    cut = replace(_CUT, lowest=1e-8)
    mass = 1
    likely_slips = "check the order (K, M), and that the modes are the lowest ones"

    def __init__(self, setting: Setting, first: Record) -> None:
        super().__init__(setting, first)
        self.count = self._shape[0]
        #: How many rigid-body modes all solves have had.
        self.rigid: int | None = None
        #: An eigenvalue nearer to zero than this is a rigid body's.
        self.zero = 0.0
        self._has_checked_symmetry = False

    def real_form(self, system: System) -> System:
        if not self._has_checked_symmetry:
            check_symmetry(system)
            self._has_checked_symmetry = system.is_finite
        return super().real_form(system)

    def outputs(self, first: Record, basis: ReducedBasis) -> OutputReader:
        return EigenvalueOutputs(self._model, first, basis)

    def snapshots(
        self, record: Record, sampled: SampledMatrices, basis: ReducedBasis
    ) -> Iterator[Tensor]:
        modes = record.values
        assert modes is not None
        if basis.size == 0:
            modes = torch.cat([modes, modes.new_tensor(self._guard_modes(sampled.typical()))])
        yield modes / (modes / basis.scales).norm(dim=1, keepdim=True).clamp_min(1e-300)

    def _guard_modes(self, typical: System) -> np.ndarray:
        # The interpolation keeps symmetry only to round-off.
        typical = replace(typical, matrices=[(one + one.T) / 2 for one in typical.matrices])
        # A user's solver may exist because a factorisation does not fit.
        if typical.size <= LARGEST_FACTORISED or not defines(self._model, "forward"):
            with contextlib.suppress(SolveError):
                return lowest_modes(typical, min(self.count + _GUARD_MODES, typical.size))
        return np.zeros((0, typical.size))

    def learn(self, record: Record, sampled: SampledMatrices, basis: ReducedBasis) -> None:
        # Interpolated matrices move these off zero, and their roots far more.
        values = np.sort(record.info.get("eigenvalues", [1.0]))
        rigid = int(np.cumprod(abs(values) <= 1e-10 * abs(values).max()).sum())
        if self.rigid is None:
            # The first solve sets these, so that a resumed study has the same.
            self.shift, self.zero = self._shift_and_zero(sampled.typical(), basis)
            self.rigid = rigid
        self.rigid = min(self.rigid, rigid)

    def _shift_and_zero(self, typical: System, basis: ReducedBasis) -> tuple[float, float]:
        vectors = (basis.frame.columns(slice(None)) * basis.scales).cpu().numpy()
        stiffness, mass = (vectors @ (matrix @ vectors.T) for matrix in typical.matrices)
        masses = np.linalg.eigvalsh(mass)
        if masses[0] < -1e-6 * masses[-1]:
            # In buckling K is definite by itself, and a shift could only spoil that.
            return 0.0, 0.0
        values = np.sort(linalg.eigvals(stiffness, mass).real)[: self.count + 1]
        size = float(abs(values[np.isfinite(values)]).max())
        return size + 2 * max(-float(values[0]), 0.0), 1e-11 * size
