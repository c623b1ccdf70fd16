"""Projects an interpolated system on a reduced basis."""

import contextlib

import torch
from scipy import sparse
from scipy.sparse.linalg import splu
from torch import Tensor

from nippas_torch._base.tensors import fold, identity, normal, seeded_generator
from nippas_torch._reduced.basis import ReducedBasis
from nippas_torch._reduced.operators import LinearOperators, Loads
from nippas_torch._reduced.sources.assemblies import Assemblies, InterpolatedSystem
from nippas_torch._reduced.systems.pencil import Pencil

# Beyond this size, factorising one more matrix may cost more than the study's own solver does.
LARGEST_FACTORISED = 50_000
_MOST_CHECKED_SAMPLES = 100


class Sketch:
    """Shortens residuals (B, n) to `count` values, about as large as the error that they cause.

    Least squares in that norm suits saddle points and resonances, where Galerkin may fail. If the
    `typical` matrix is too large to factorise, the residual's rows are only scaled.
    """

    def __init__(
        self, typical: sparse.csr_array, sample: Assemblies, count: int, like: Tensor
    ) -> None:
        size = typical.shape[0]
        self._count = count
        self._rows = like.new_tensor(sample.row_scales)
        self._matrix: Tensor | None = None
        if size > LARGEST_FACTORISED:
            return
        if size <= count:
            probes = identity(size, like)
        else:
            probes = normal(seeded_generator(like.device, "sketch"), size, count) / count**0.5
        scaled = probes.cpu().numpy() / sample.column_scales[:, None]
        with contextlib.suppress(RuntimeError):
            self._matrix = like.new_tensor(splu(typical.tocsc()).solve(scaled, "T"))

    def __call__(self, residuals: Tensor) -> Tensor:
        if self._matrix is None:
            return fold(residuals * self._rows, self._count)
        return residuals @ self._matrix


class Projector:
    """Projects each fixed matrix once on each vector of a frame that only grows."""

    def __init__(
        self, system: InterpolatedSystem, sketch: Sketch, basis: ReducedBasis, keeps_passive: bool
    ) -> None:
        self.system = system
        self._sketch = sketch
        self._basis = basis
        self._keeps_passive = keeps_passive
        #: Each fixed matrix times the frame, tested and sketched: (P, rank + r, rank).
        self._parts = basis.scales.new_zeros(0, 0, 0)

    def operators(self) -> LinearOperators:
        system = self.system
        basis = self._basis
        self._catch_up()
        parts = self._with_rotated_tests(basis.rotated(self._parts).mT).mT
        counts = [len(matrix.fit.modes) for matrix in system.matrices]
        squares = parts[:, : basis.size].split(counts)
        passive = [
            self._keeps_passive and not matrix.fit.is_exact and _is_passive(matrix.fit.samples, own)
            for matrix, own in zip(system.matrices, squares, strict=True)
        ]
        starts = basis.rotated(basis.frame.project(system.starts.patterns / basis.scales))
        loads = Loads(
            signals=system.loads.signals,
            patterns=self._with_rotated_tests(self._tested(system.loads.patterns)),
            starts=system.starts.signals @ starts,
        )
        pencil = Pencil(
            weights=system.weights, parts=parts.contiguous(), counts=counts, passive=passive
        )
        return LinearOperators(pencil=pencil, loads=loads)

    def _with_rotated_tests(self, tested: Tensor) -> Tensor:
        """Turn (..., rank + r) into (..., K + r)."""
        in_frame, sketch = tested.tensor_split([self._basis.frame.rank], -1)
        return torch.cat([self._basis.rotated(in_frame), sketch], -1)

    def _tested(self, residuals: Tensor) -> Tensor:
        """Return residuals (B, n) tested with the frame, and then sketched: (B, rank + r)."""
        tested = self._basis.frame.project(residuals * self._basis.scales)
        return torch.cat([tested, self._sketch(residuals)], 1)

    def _catch_up(self) -> None:
        known = self._parts.shape[2]
        rank = self._basis.frame.rank
        if known == rank:
            return
        fixed = (part for matrix in self.system.matrices for part in matrix.parts())
        whole = torch.stack([self._new_entries(part, known) for part in fixed])
        if known:
            whole[:, :known, :known] = self._parts[:, :known]
            whole[:, rank:, :known] = self._parts[:, known:]
        self._parts = whole

    def _new_entries(self, matrix: sparse.csr_array, known: int) -> Tensor:
        """Return one matrix tested (rank + r, rank). Its `known` columns lack their old rows."""
        frame = self._basis.frame
        scales = self._basis.scales
        columns = []
        rows = []
        for block in frame.vectors(known):
            vectors = (block * scales).cpu().numpy().T
            columns.append(self._tested(block.new_tensor((matrix @ vectors).T)))
            if known:
                images = block.new_tensor((matrix.T @ vectors).T)
                rows.append(frame.project(images * scales)[:, :known])
        whole = torch.nn.functional.pad(torch.cat(columns).T, (known, 0))
        if known:
            whole[known : frame.rank, :known] = torch.cat(rows)
        return whole


def _is_passive(samples: Tensor, parts: Tensor) -> bool:
    """Tell whether the true matrices' symmetric parts are free of negative eigenvalues."""
    matrices = torch.tensordot(samples[:_MOST_CHECKED_SAMPLES], parts + parts.mT, 1)
    margin = 1e-10 * matrices.norm(dim=(1, 2), keepdim=True) * identity(parts.shape[1], parts)
    return not torch.linalg.cholesky_ex(matrices + margin).info.any()
