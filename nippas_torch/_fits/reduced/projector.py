"""Projects an interpolated system on a reduced basis."""

import contextlib

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import splu
from torch import Tensor

from nippas_torch._base.tensors import fold, identity, normal, pad, seeded_generator
from nippas_torch._equation.interpolated import Assemblies, interpolate
from nippas_torch._polynomials.laws import Law
from nippas_torch._responses.projection import (
    solve_affine,
)
from nippas_torch._responses.weights import Joined

# Beyond this size, factorising one more matrix may cost more than the study's own solver does.
_LARGEST_FACTORISED = 50_000


def equilibrated(sizes: sparse.csr_array, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return factors of the rows and the columns that bring their largest entries near one."""
    rows, columns = np.ones(sizes.shape[0]), np.ones(sizes.shape[0])
    for _ in range(6):
        scaled = sparse.diags_array(rows) @ sizes @ sparse.diags_array(columns)
        largest = (scaled.max(axis).toarray().ravel() for axis in (1, 0))
        rows, columns = (
            old / np.sqrt(np.where(new > 0, new, 1))
            for old, new in zip((rows, columns), largest, strict=True)
        )
    return like.new_tensor(rows), like.new_tensor(columns)


class Projector:
    """The interpolated system, and its projections on a basis that grows."""

    def __init__(self, assemblies: Assemblies, law: Law) -> None:
        x, entries, size = torch.stack(assemblies.points), assemblies.entries(), assemblies.size
        self._places = np.divmod(assemblies.places, size)
        self._rows, self._columns = (x.new_tensor(part, dtype=torch.long) for part in self._places)
        self._size = size
        row_scales, column_scales = equilibrated(self._matrix(entries.abs().mean(0)), x)
        scales = row_scales[self._rows] * column_scales[self._columns]
        self.matrices = interpolate(x, entries * scales, law)
        self._sides = interpolate(x, assemblies.sides() * row_scales, law)
        self.weights = Joined(self.matrices.weights, self._sides.weights)
        self.is_exact = all(
            one.is_affine and one.error < 1e-12 for one in (self.matrices, self._sides)
        )
        self._modes, self.side_modes = self.matrices.modes / scales, self._sides.modes / row_scales
        typical = self._matrix(entries[x.norm(dim=1).argmin()])
        self._sketch = self._preconditioned_sketch(typical, row_scales, column_scales)
        self.side_size = float(self.sketch(assemblies.sides()).norm(dim=1).mean())
        #: The sketches (K, R, r) of each matrix times each basis vector, and Galerkin's (R, K, K).
        self._images: list[Tensor] = []
        self._galerkin = x.new_zeros(len(self._modes), 0, 0)

    def _matrix(self, entries: Tensor) -> sparse.csr_array:
        return sparse.csr_array((entries.cpu().numpy(), self._places), (self._size, self._size))

    def _preconditioned_sketch(
        self, typical: sparse.csr_array, rows: Tensor, columns: Tensor
    ) -> Tensor:
        """Return S (r, n), such that S times a residual is about as large as the error.

        Least squares in that norm suits saddle points and resonances, where Galerkin may fail.
        If the matrix is too large to factorise, return just the rows' scales (n,).
        """
        size = self._size
        count = 512 if self.matrices.is_affine else 256
        if size <= _LARGEST_FACTORISED:
            with contextlib.suppress(RuntimeError):
                generator = seeded_generator(rows.device, "sketch")
                probes = (
                    identity(size, rows)
                    if size <= count
                    else normal(generator, size, count) / count**0.5
                )
                solved = splu(typical.tocsc()).solve((probes / columns[:, None]).cpu().numpy(), "T")
                return rows.new_tensor(solved.T)
        return rows

    def sketch(self, residuals: Tensor) -> Tensor:
        return (
            residuals @ self._sketch.T
            if self._sketch.ndim == 2
            else fold(residuals * self._sketch, 512)
        )

    def projections(self, basis: Tensor) -> tuple[Tensor, Tensor]:
        """Return the sketched matrices (R, r, K), and Galerkin's (R, K, K)."""
        known = len(self._images)
        self._galerkin = pad(self._galerkin, len(basis), len(basis))
        for number, vector in enumerate(basis[known:], known):
            right, left = (
                self._modes.new_zeros(len(self._modes), self._size).index_add_(
                    1, to, self._modes * vector[of]
                )
                for to, of in ((self._rows, self._columns), (self._columns, self._rows))
            )
            self._images.append(self.sketch(right))
            self._galerkin[:, : number + 1, number] = right @ basis[: number + 1].T
            self._galerkin[:, number, : number + 1] = left @ basis[: number + 1].T
        return torch.stack(self._images, 2), self._galerkin

    def solve_exactly(
        self, basis: Tensor, matrix: sparse.csr_array, side: np.ndarray
    ) -> tuple[Tensor, bool]:
        """Return the solutions (2, n) of a true assembly, by least squares and by Galerkin.

        Also tell whether Galerkin's matrix is symmetric and definite, which makes it optimal.
        """
        images, b = (
            basis.new_tensor((matrix @ basis.cpu().numpy().T).T),
            basis.new_tensor(side)[None],
        )
        square = basis @ images.T
        solutions = [
            solve_affine(basis.new_ones(1, 2), projected[None], right)
            for projected, right in ((self.sketch(images).T, self.sketch(b)), (square, b @ basis.T))
        ]
        signs = torch.linalg.eigvalsh(square).sign()
        is_definite = (
            square - square.T
        ).norm() <= 1e-8 * square.norm() and signs.sum().abs() == len(signs)
        return torch.cat(solutions) @ basis, bool(is_definite)
