"""Projects an interpolated system on a reduced basis."""

import contextlib

import torch
from scipy import sparse
from scipy.sparse.linalg import splu
from torch import Tensor

from nippas_torch._base.tensors import fold, identity, normal, seeded_generator
from nippas_torch._equation.rowspace import RowSpace
from nippas_torch._reduced.sources.assemblies import Assemblies, InterpolatedSystem

# Beyond this size, factorising one more matrix may cost more than the study's own solver does.
LARGEST_FACTORISED = 50_000


class Sketch:
    """Shortens residuals (B, n) to `count` values, about as large as the error that they cause.

    Least squares in that norm suits saddle points and resonances, where Galerkin may fail. If the
    `typical` matrix is too large to factorise, the residual's rows are only scaled.
    """

    def __init__(
        self, typical: sparse.csr_array, sample: Assemblies, count: int, like: Tensor
    ) -> None:
        size, self._count, self._rows = typical.shape[0], count, like.new_tensor(sample.row_scales)
        self._matrix: Tensor | None = None
        if size <= LARGEST_FACTORISED:
            with contextlib.suppress(RuntimeError):
                generator = seeded_generator(like.device, "sketch")
                probes = (
                    identity(size, like)
                    if size <= count
                    else normal(generator, size, count) / count**0.5
                )
                scaled = probes.cpu().numpy() / sample.column_scales[:, None]
                self._matrix = like.new_tensor(splu(typical.tocsc()).solve(scaled, "T"))

    def __call__(self, residuals: Tensor) -> Tensor:
        if self._matrix is None:
            return fold(residuals * self._rows, self._count)
        return residuals @ self._matrix


class Projector:
    """The fixed matrices, projected on a basis that only grows: `space` times the `scales` (n,)."""

    def __init__(
        self, system: InterpolatedSystem, sketch: Sketch, space: RowSpace, scales: Tensor
    ) -> None:
        self.system, self.sketch, self._space, self._scales = system, sketch, space, scales
        self._parts = scales.new_zeros(0, 0, 0)

    def tested(self, fields: Tensor) -> Tensor:
        """Return residuals (B, n) tested with the basis, and then sketched: (B, K + r)."""
        return torch.cat([self._space.project(fields * self._scales), self.sketch(fields)], 1)

    def _project(self, matrix: sparse.csr_array, known: int) -> Tensor:
        """Return one matrix tested (K + r, K). Its `known` columns lack their old rows."""
        size, columns, rows = self._space.rank, [], []
        for block in self._space.vectors(known):
            vectors = (block * self._scales).cpu().numpy().T
            columns.append(self.tested(block.new_tensor((matrix @ vectors).T)))
            if known:
                images = block.new_tensor((matrix.T @ vectors).T)
                rows.append(self._space.project(images * self._scales)[:, :known])
        whole = torch.nn.functional.pad(torch.cat(columns).T, (known, 0))
        if known:
            whole[known:size, :known] = torch.cat(rows)
        return whole

    def parts(self) -> Tensor:
        """Return each fixed matrix times the basis, tested in the same way: (P, K + r, K)."""
        known, size = self._parts.shape[2], self._space.rank
        if known < size:
            fixed = (part for one in self.system.matrices for part in one.parts())
            whole = torch.stack([self._project(part, known) for part in fixed])
            if known:
                whole[:, :known, :known] = self._parts[:, :known]
                whole[:, size:, :known] = self._parts[:, known:]
            self._parts = whole
        return self._parts
