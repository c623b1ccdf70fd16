"""The model's own error: real = model (1 + e), where e is a smooth Gaussian process.

The form is that of Kennedy and O'Hagan, Bayesian calibration of computer models (2001). Each output
has an e of its own, over the conditions and along its curve. With e = size * root @ a, the standard
normal a is integrated out, so the sampler sees only the inputs.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from nippas_torch._base.tensors import identity
from nippas_torch._calibration.conditions import UNRELATED
from nippas_torch._outputs.curves.block import CurveBlock
from nippas_torch._outputs.layout import Layout

# In ranges. Twice this length makes bands miss a wavy error, and shorter ones make them wide.
_LENGTH = 0.5
# A direction of e is dropped if it is at most this share of the noise, or round-off.
_NEGLIGIBLE = 0.03
_ROUND_OFF = 1e-12
#: The range of the log-uniform prior of a size that is estimated.
SIZES = (1e-3, 0.2)


def correlation(a: Tensor, b: Tensor) -> Tensor:
    """Return Matern's 5/2 kernel between sites (..., A, s) and (B, s)."""
    r = 5**0.5 / _LENGTH * (a[..., None, :] - b).norm(dim=-1)
    return (1 + r * (1 + r / 3)) * (-r).exp()


def sites_of(first: int, curve: CurveBlock | None, steps: Tensor) -> Tensor:
    """Return the sites (n, 2) along a curve, or that of a number. `first` is its first entry."""
    along = torch.zeros_like(steps)
    if curve is not None:
        low, high = curve.scaled(curve.steps[[0, -1]])
        along = (curve.scaled(steps) - low) / (high - low).clamp_min(1e-300)
    return torch.stack([torch.full_like(steps, UNRELATED * first), along], 1)


def entry_sites(layout: Layout, like: Tensor) -> Tensor:
    """Return the sites (q, 2) of all entries."""
    sites = torch.stack([UNRELATED * torch.arange(len(like), device=like.device), 0 * like], 1)
    for output, curve in layout.curves.items():
        span = layout.spans[output]
        sites[span] = sites_of(span.start, curve, curve.steps)
    return sites


class Explained(NamedTuple):
    """The likeliest a (B, p), its error (B, m), and the Cholesky factor of its precision.

    That is (B, p) where it is diagonal.
    """

    coefficients: Tensor
    errors: Tensor
    lower: Tensor

    @property
    def log_volume(self) -> Tensor:
        return (self.lower if self.lower.ndim == 2 else self.lower.diagonal(0, 1, 2)).log().sum(1)

    def drawn(self, scores: Tensor) -> Tensor:
        """Return a draw of a for standard normal scores (B, p)."""
        if self.lower.ndim == 2:
            return self.coefficients + scores / self.lower
        steps = torch.linalg.solve_triangular(self.lower.mT, scores[..., None], upper=True)
        return self.coefficients + steps[..., 0]


class ModelError:
    """The error at the `sites` (m, s) of measured `values` (m,), of a size up to `largest`.

    `whitening` (m,) or (m, m) makes the usual noise standard normal.
    """

    def __init__(self, sites: Tensor, values: Tensor, whitening: Tensor, largest: float) -> None:
        self.sites = sites
        squares, axes = torch.linalg.eigh(correlation(sites, sites))
        kept = squares > _ROUND_OFF * squares[-1]
        roots = squares[kept].sqrt()
        shapes = values[:, None] * axes[:, kept] * roots
        white = whitening[:, None] * shapes if whitening.ndim == 1 else whitening @ shapes
        left, gains, turn = torch.linalg.svd(white, full_matrices=False)
        count = max(int((largest * gains > _NEGLIGIBLE).sum()), 1)
        self._gains = gains[:count]
        self._left = left[:, :count]
        self._shapes = shapes @ turn[:count].T
        self._whitening = whitening
        #: The correlations of any site with the `sites`, times this (m, p), are its own shapes.
        self.extension = axes[:, kept] / roots @ turn[:count].T

    @property
    def work(self) -> int:
        """About how many products `explained` takes for one point with precisions of its own."""
        return self._shapes.numel() * len(self._gains)

    def explained(self, misses: Tensor, sizes: Tensor, precisions: Tensor | None) -> Explained:
        """Fit misses (B, m) with sizes (B, 1), under the usual noise or other precisions (B, m)."""
        if precisions is None:
            whitening = self._whitening
            white = misses * whitening if whitening.ndim == 1 else misses @ whitening.T
            gains = sizes * self._gains
            lower = (1 + gains.square()).sqrt()
            coefficients = gains * (white @ self._left) / lower.square()
        else:
            weighted = self._shapes.T * (sizes * precisions)[:, None]
            gram = sizes[..., None] * (weighted @ self._shapes)
            lower = torch.linalg.cholesky_ex(gram + identity(len(self._gains), gram)).L
            coefficients = torch.cholesky_solve(weighted @ misses[..., None], lower)[..., 0]
        return Explained(coefficients, self.errors(coefficients, sizes), lower)

    def errors(self, coefficients: Tensor, sizes: Tensor) -> Tensor:
        return sizes * coefficients @ self._shapes.T

    def precisions(self, sizes: Tensor) -> Tensor:
        """Return the diagonal (B, m) of the inverse covariance of the usual noise and the error."""
        whitening = self._whitening
        is_diagonal = whitening.ndim == 1
        own = whitening.square() if is_diagonal else whitening.square().sum(0)
        along = self._left * whitening[:, None] if is_diagonal else whitening.T @ self._left
        taken = 1 - 1 / (1 + (sizes * self._gains).square())
        return (own - taken @ along.square().T).maximum(1e-14 * own)
