"""Assembled matrices as a few fixed ones times functions of z.

The fixed matrices are the singular vectors of a sample of assemblies. A few entries determine their
weights, as in the matrix interpolation of Negri, Manzoni and Amsallem, Efficient model reduction
of parametrized systems by matrix discrete empirical interpolation (2015). Those entries are then
fitted as functions of z. Whole matrices are combined, so zero row sums and symmetry are kept.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from nippas_torch._polynomials.expansion import Expansion, Response
from nippas_torch._polynomials.laws import Law
from nippas_torch._polynomials.regression import regression
from nippas_torch._reduced.sources.monomials import exact_monomials, monomials_by_choice
from nippas_torch._responses.weights import EntryWeights, Monomials
from nippas_torch._spaces.domain import Domain

_ROUND_OFF = 1e-13
# So many assemblies in a row that add no direction show that there are no more.
_CONFIRMING = 4


@dataclass(frozen=True)
class Interpolation:
    """samples(z) = weights(z) @ modes, with orthonormal modes (R, m). R is zero if all vanish."""

    modes: Tensor
    weights: Response
    #: The weights (S, R) of the samples themselves.
    samples: Tensor
    #: Whether further samples would add no mode.
    is_affine: bool
    #: The relative leave-one-out error of the entries.
    error: float
    #: The mean of that error over its median, at least one. It is large if the tails dominate.
    mean_over_median: float

    @property
    def is_exact(self) -> bool:
        return self.is_affine and self.error < 10 * _ROUND_OFF


def interpolate(
    x: Tensor, samples: Tensor, basis: Tensor | None, domain: Domain, law: Law
) -> Interpolation:
    """Interpolate samples, whose entries should be of like size, between points (S, k).

    They are `samples` (S, m), or else their coordinates (S, A) in an orthonormal `basis` (A, m).
    """
    if not samples.any():
        nothing = Monomials(
            units=domain.chart.centre**0,
            powers=domain.chart.centre[None][:0],
            coefficients=x.new_zeros(0, 0),
        )
        return Interpolation(
            (samples if basis is None else basis)[:0], nothing, x[:, :0], True, 0.0, 1.0
        )
    lengths = samples.norm(dim=1, keepdim=True)
    frame, triangle = torch.linalg.qr((samples / lengths.clamp_min(1e-300)).T)
    turn, sizes, _ = torch.linalg.svd(triangle, full_matrices=False)
    rank = int((sizes > _ROUND_OFF * sizes[0]).sum())
    modes = (frame @ turn[:, :rank]).T
    is_affine = rank + _CONFIRMING <= len(x)
    weights = samples @ modes.T
    exact = _exact_weights(domain.chart.inverse(x), weights, law) if is_affine else None
    modes = modes if basis is None else modes @ basis
    if exact is not None:
        return Interpolation(modes, exact, weights, True, 0.0, 1.0)
    entries = telling_entries(modes)
    values = samples[:, entries] if basis is None else samples @ basis[:, entries]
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
        weights,
        is_affine,
        float(errors.square().mean().sqrt()),
        max(1.0, float(errors.norm(dim=1).mean() / errors.norm(dim=1).median().clamp_min(1e-300))),
    )


def _exact_weights(z: Tensor, weights: Tensor, law: Law) -> Monomials | None:
    found = exact_monomials(z, weights)
    categories = law.lattice.categories
    return monomials_by_choice(z, weights, categories) if found is None and categories else found


def telling_entries(modes: Tensor) -> Tensor:
    """Return the entries that Gaussian elimination picks, and as many more to average over."""
    count, size = modes.shape
    swapped = np.arange(size)
    for row, pivot in enumerate(torch.linalg.lu_factor_ex(modes.T).pivots.tolist()):
        swapped[[row, pivot - 1]] = swapped[[pivot - 1, row]]
    picked, rest = torch.from_numpy(swapped).to(modes.device).tensor_split([count])
    rest = rest[modes.norm(dim=0)[rest] > 1e-8]
    return torch.cat([picked, rest[:: max(1, len(rest) // count)][:count]])
