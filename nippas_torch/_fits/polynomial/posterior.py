"""A Gaussian process on polynomial features, conditioned on a set of points."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from nippas_torch._base.tensors import in_chunks, pad
from nippas_torch._fits.candidates import MONITOR, Pool
from nippas_torch._fits.polynomial.prior import factorise
from nippas_torch._polynomials.bases import Basis

_BLOCK = 32
# Mixed rows have no leave-one-out errors, which a short table needs.
_FEWEST_TO_MIX = 2000


@dataclass(frozen=True)
class CoefficientPosterior:
    """The prior conditioned on a point set.

    A point's row is its weighted features, then one column for each solve's noise. `frame`
    (N, M + N) is an orthonormal basis of the solves' rows, which are `triangle`^T @ `frame`.

    A table with more solves than features is first replaced by M mixtures of its rows, which give
    the same posterior. Memory then grows with the solves, and not with their square.
    """

    pool: Pool
    basis: Basis
    weights: Tensor
    noise: Tensor
    frame: Tensor
    triangle: Tensor
    #: What the solves leave unexplained of the candidates' rows, shape (P, M + N).
    at_pool: Tensor
    #: The orthonormal mixtures (solves, M) that stand for the first solves, if there are any.
    mixing: Tensor | None = None

    @classmethod
    def given(
        cls, pool: Pool, basis: Basis, weights: Tensor, noise: Tensor, features: Tensor
    ) -> "CoefficientPosterior":
        mixing = None
        if len(features) > max(len(weights), _FEWEST_TO_MIX):
            mixing, features = torch.linalg.qr(features)
        frame, triangle = factorise(features * weights, noise)
        frame = frame.T.contiguous()
        posterior = cls(pool, basis, weights, noise, frame, triangle, weights[:0], mixing)
        at_pool = torch.cat([posterior.split(basis(part))[1] for part in pool.x.split(256)])
        return replace(posterior, at_pool=at_pool)

    @cached_property
    def _is_well_conditioned(self) -> bool:
        return bool(self.triangle.diag().abs().min() > 1e-6)

    @cached_property
    def unexplained(self) -> Tensor:
        """The norms (P,) of `at_pool`."""
        return self.at_pool.norm(dim=1)

    def split(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """Return the coordinates (B, N) of features (B, M) in the frame, and what remains."""
        rows = features * self.weights
        coordinates = rows @ self.frame[:, : len(self.weights)].T
        rest = -coordinates @ self.frame
        rest[:, : len(self.weights)] += rows
        if self._is_well_conditioned:
            return coordinates, rest
        # The remainder is so small a part of the row that it needs a second pass.
        again = rest @ self.frame.T
        return coordinates + again, rest.addmm_(again, self.frame, alpha=-1)

    def with_point(self, x: Tensor) -> "CoefficientPosterior":
        return self.with_rows(self.basis(x[None]))

    def with_rows(self, features: Tensor, *, consume: bool = False) -> "CoefficientPosterior":
        """Condition on more rows (K, M). With `consume`, this posterior is no longer usable."""
        grown = self
        for row in features:
            grown = grown._with_frame_row(row)
        # The candidates take all new rows in one pass, as a solve with derivatives has many.
        rows = grown.frame[len(self.frame) :]
        width = rows.shape[1]
        at_pool = self.at_pool if width == self.at_pool.shape[1] else pad(self.at_pool, width)
        update = Tensor.addmm_ if consume else Tensor.addmm
        return replace(grown, at_pool=update(at_pool, at_pool @ rows.T, rows, alpha=-1))

    def _with_frame_row(self, features: Tensor) -> "CoefficientPosterior":
        count = len(self.frame)
        coordinates, rest = self.split(features[None])
        # Where the solves explain a row to round-off, as next to an earlier one, two passes leave
        # it leaning on the frame. Each such row would then spoil the next one more.
        for _ in range(4):
            again = rest @ self.frame.T
            if again.norm() <= 1e-13 * rest.norm().hypot(self.noise):
                break
            coordinates = coordinates + again
            rest = rest - again @ self.frame
        column = len(self.weights) + count
        # Columns are added in blocks, which spares most steps a copy of the candidates' rows.
        row = pad(rest[0], rest.shape[1] + _BLOCK * (column == rest.shape[1]))
        row[column] = self.noise
        length = row.norm()
        row = row / length
        triangle = pad(self.triangle, count + 1, count + 1)
        triangle[:, count] = torch.cat([coordinates[0], length[None]])
        frame = pad(self.frame, count + 1, len(row))
        frame[count] = row
        return replace(self, frame=frame, triangle=triangle)

    def deviation(self, rest: Tensor | None = None) -> Tensor:
        """Return the deviation of new solves, by default the candidates, over the prior's."""
        return (self.unexplained if rest is None else rest.norm(dim=1)).hypot(self.noise)

    def gain(self, x: Tensor | None = None) -> Tensor:
        """Return the square root of the integrated variance that a solve would remove.

        The variance itself is largest in the corners, where little probability lies.
        """
        rest = self.at_pool if x is None else self.split(self.basis(x))[1]
        if self.pool.law.is_orthonormal and len(self.pool.failed) == 0:
            size = len(self.weights)
            spread = in_chunks(
                lambda part: (part[:, :size] * self.weights).norm(dim=1), 16 * size, rest
            )
        else:
            targets = self.pool.is_sound[:MONITOR].nonzero().flatten()[:512]
            spread = (rest @ self.at_pool[targets].T).norm(dim=1)
        return spread / self.deviation(None if x is None else rest)

    def whiten(self, data: Tensor) -> Tensor:
        """Return data (rows, s) in the frame's coordinates, in which the prior is white."""
        if self.mixing is not None:
            first, later = data.tensor_split([len(self.mixing)])
            data = torch.cat([self.mixing.T @ first, later])
        return torch.linalg.solve_triangular(self.triangle.T, data, upper=False)

    def amplitude(self, data: Tensor) -> Tensor:
        """Return the size of the prior that makes the data (rows, s) likeliest."""
        norm = self.whiten(data).norm()
        if self.mixing is not None:
            # What no mixture holds is noise, unless it is round-off.
            first = data[: len(self.mixing)]
            rest = (first - self.mixing @ (self.mixing.T @ first)).norm()
            norm = norm.hypot((rest - 1e-14 * first.norm()).clamp_min(0) / self.noise)
        return norm / len(data) ** 0.5

    def coefficients(self, data: Tensor) -> Tensor:
        return self.weights[:, None] * (self.frame[:, : len(self.weights)].T @ self.whiten(data))

    def lagrange(self, x: Tensor) -> Tensor:
        """Return the weights (B, rows) with which the data enter the prediction at x (B, k)."""
        coordinates = (self.basis(x) * self.weights) @ self.frame[:, : len(self.weights)].T
        weights = torch.linalg.solve_triangular(
            self.triangle.T, coordinates, upper=False, left=False
        )
        if self.mixing is None:
            return weights
        mixed, later = weights.tensor_split([self.mixing.shape[1]], 1)
        return torch.cat([mixed @ self.mixing.T, later], 1)

    @property
    def row_count(self) -> int:
        return len(self.frame) + self._unmixed

    @property
    def _unmixed(self) -> int:
        return 0 if self.mixing is None else len(self.mixing) - self.mixing.shape[1]

    def freedom(self) -> Tensor:
        """Return the share of the noise's variance that the fit leaves in its misfits."""
        size = len(self.weights)
        of_noise = self.frame[:, size : size + len(self.frame)].square().sum()
        return (of_noise + self._unmixed) / self.row_count
