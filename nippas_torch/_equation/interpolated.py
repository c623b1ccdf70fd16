"""Assembled matrices as a few fixed ones times functions of z.

The fixed matrices are the singular vectors of a sample of assemblies. A few entries determine their
weights, as in the matrix interpolation of Negri, Manzoni and Amsallem, Efficient model reduction
of parametrized systems by matrix discrete empirical interpolation (2015). Those entries are then
fitted as functions of z. Whole matrices are combined, so zero row sums and symmetry are kept.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from nippas_torch._base.tensors import pad
from nippas_torch._polynomials.expansion import Expansion
from nippas_torch._polynomials.laws import Law
from nippas_torch._polynomials.regression import regression
from nippas_torch._responses.weights import EntryWeights
from nippas_torch._solver.equations import LinearSystem, assembled

_ROUND_OFF = 1e-13
# So many assemblies in a row that add no direction show that there are no more.
_CONFIRMING = 4


def real_system(
    model: LinearSystem, z: Tensor, is_complex: bool
) -> tuple[sparse.csr_array, np.ndarray]:
    matrix, side = assembled(model, z.clone())
    if not is_complex:
        return matrix.real, side.real
    blocks = [[matrix.real, -matrix.imag], [matrix.imag, matrix.real]]
    return sparse.block_array(blocks, format="csr"), np.concatenate([side.real, side.imag])


class Assemblies:
    """The stored entries of matrices and sides at points x, on the union of their patterns."""

    def __init__(self, size: int, device: torch.device) -> None:
        self.size, self._device = size, device
        self.points: list[Tensor] = []
        #: Each entry's place, row * size + column, in the order in which they appeared.
        self.places = np.zeros(0, dtype=np.int64)
        self._entries: list[Tensor] = []
        self._sides: list[Tensor] = []
        self._last: tuple[np.ndarray, np.ndarray] = (self.places, self.places)

    def add(self, x: Tensor, matrix: sparse.csr_array, side: np.ndarray) -> None:
        matrix.sum_duplicates()
        entries = matrix.tocoo()
        places = entries.row.astype(np.int64) * self.size + entries.col
        if not np.array_equal(places, self._last[0]):
            self.places = np.concatenate([self.places, np.setdiff1d(places, self.places)])
            order = self.places.argsort()
            self._last = (places, order[np.searchsorted(self.places, places, sorter=order)])
        values = np.zeros(len(self.places))
        values[self._last[1]] = entries.data
        self.points.append(x)
        self._entries.append(torch.from_numpy(values).to(self._device))
        self._sides.append(torch.from_numpy(side).to(self._device))

    def entries(self) -> Tensor:
        return torch.stack([pad(row, len(self.places)) for row in self._entries])

    def sides(self) -> Tensor:
        return torch.stack(self._sides)


@dataclass(frozen=True)
class Interpolation:
    """samples(z) = weights(z) @ modes, with orthonormal modes (R, m)."""

    modes: Tensor
    weights: EntryWeights
    #: Whether further samples would add no mode.
    is_affine: bool
    #: The relative leave-one-out error of the entries.
    error: float
    #: The mean of that error over its median, at least one. It is large if the tails dominate.
    mean_over_median: float


def interpolate(x: Tensor, samples: Tensor, law: Law) -> Interpolation:
    """Interpolate `samples` (S, m), whose entries should be of like size, between points (S, k)."""
    lengths = samples.norm(dim=1, keepdim=True)
    frame, triangle = torch.linalg.qr((samples / lengths.clamp_min(1e-300)).T)
    turn, sizes, _ = torch.linalg.svd(triangle, full_matrices=False)
    rank = max(1, int((sizes > _ROUND_OFF * sizes[0]).sum()))
    modes = (frame @ turn[:, :rank]).T
    entries = _telling_entries(modes)
    values = samples[:, entries]
    scales = values.square().mean(0).sqrt().clamp_min(1e-300)
    signs = (values > 0).all(0).double() - (values < 0).all(0).double()
    is_log = signs != 0
    plain, errors = regression(x, values / scales, law)
    logarithms = Expansion(plain.basis, plain.coefficients[:, :0])
    if is_log.any() and errors.abs().max() > 10 * _ROUND_OFF:
        logarithms, log_errors = regression(x, values[:, is_log].abs().log(), law)
        log_errors = log_errors * values[:, is_log] / scales[is_log]
        is_better = log_errors.norm(dim=0) < errors[:, is_log].norm(dim=0)
        is_log = is_log.masked_scatter(is_log, is_better)
        errors[:, is_log] = log_errors[:, is_better]
        logarithms = Expansion(logarithms.basis, logarithms.coefficients[:, is_better])
    else:
        is_log = is_log & False
    order = torch.cat([entries[~is_log], entries[is_log]])
    # The last modes are hardly known, and would only pass on the errors of the entries.
    misfit = (errors * scales / lengths.clamp_min(1e-300)).square().mean().sqrt()
    damping = misfit * len(x) ** 0.5 / sizes[:rank].clamp_min(1e-300) * (misfit > _ROUND_OFF)
    q, r = torch.linalg.qr(torch.cat([modes[:, order].T, (damping + 1e-15).diag()]))
    mixing = torch.linalg.solve_triangular(r, q[: len(order)].T, upper=True).T
    plain = Expansion(plain.basis, (plain.coefficients * scales)[:, ~is_log])
    return Interpolation(
        modes,
        EntryWeights(plain, logarithms, signs[is_log], mixing),
        rank + _CONFIRMING <= len(x),
        float(errors.square().mean().sqrt()),
        max(1.0, float(errors.norm(dim=1).mean() / errors.norm(dim=1).median().clamp_min(1e-300))),
    )


def _telling_entries(modes: Tensor) -> Tensor:
    """Return the entries that Gaussian elimination picks, and as many more to average over."""
    count, size = modes.shape
    order = list(range(size))
    for row, pivot in enumerate(torch.linalg.lu_factor_ex(modes.T).pivots.tolist()):
        order[row], order[pivot - 1] = order[pivot - 1], order[row]
    rest = modes.new_tensor(order[count:], dtype=torch.long)
    rest = rest[modes[:, rest].norm(dim=0) > 1e-8]
    return torch.cat([rest.new_tensor(order[:count]), rest[:: max(1, len(rest) // count)][:count]])
