"""A fit of the solves that nearly explain the measurements, for a narrow and curved posterior.

A fit of the whole prior errs along such a ridge. That raises the misfit there, so its posterior
avoids the places where it is wrong, and so do the solves. This one drops solves that miss by far,
trusts the others less the more they miss, and chooses its metric between the prior's and the
posterior's.
"""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from nippas_torch._base.tensors import identity
from nippas_torch._calibration.likelihood import Likelihood
from nippas_torch._processes.kernel import squared_distances

# Solves that miss by more than this many times the best one are left out, as are all but so many.
_REACH = 40.0
_MOST_SOLVES = 200
# The powers of the posterior's precision in the metric, the lengths in the solves' own spread, and
# the share of its squared miss by which a solve may be off. The likeliest of each is taken.
_POWERS = (0.0, 0.25, 0.5)
_LENGTHS = (2.0, 4.0, 8.0, 16.0, 32.0)
_SLACKS = (1e-3, 1e-5, 1e-7)
_ROUND_OFF = 1e-13


class _Tuned(NamedTuple):
    cost: float
    metric: Tensor
    lower: Tensor
    #: The whitened misses, solved by `lower`.
    scores: Tensor


class NearFit:
    """Fits the measured `values` (N, m) of solves at x (N, k). `units` (k,) are the prior's."""

    def __init__(self, likelihood: Likelihood, x: Tensor, values: Tensor, units: Tensor) -> None:
        misses = likelihood.whitened(values - likelihood.target)
        # Noise alone misses by this much, so no solve is better.
        sizes = misses.norm(dim=1).clamp_min(max(likelihood.width**0.5 / 2, 1))
        count = max(3 * x.shape[1], int((sizes < _REACH * sizes.min()).sum()))
        best = misses.norm(dim=1).argsort(stable=True)[: min(count, _MOST_SOLVES)]
        #: The solves that are fitted, in their order.
        self.rows = best.sort().values
        self._centre = x[best[0]]
        self._origin = values[best[0]]
        self._x = x[self.rows] - self._centre
        self._misses = misses[self.rows] - misses[best[0]]
        self._ratios = sizes[self.rows] / sizes.min()
        changes = values[self.rows] - self._origin
        first = self._tuned([(1 / units).diag()])
        slopes = self._slopes(first) * units[:, None]
        precisions, axes = torch.linalg.eigh(identity(len(units), x) + slopes @ slopes.T)
        metrics = [axes * precisions**power / units[:, None] for power in _POWERS]
        found = min(first, self._tuned(metrics[1:]), key=lambda one: one.cost)
        self._metric = found.metric
        self._lower = found.lower
        self._weights = torch.cholesky_solve(changes, found.lower)
        self._scale = found.scores.square().sum() / len(self.rows)
        #: The error (n,) of each fitted solve's prediction from the earlier ones, in noises.
        self.held_out = found.lower.diag() * found.scores.norm(dim=1)
        self._whitening = metrics[-1]
        self._solved = (x - self._centre) @ self._whitening
        fitted = self._origin + self._links(x) @ self._weights
        self._unfitted = likelihood.whitened(fitted - values).square().sum(1)
        self._shares = likelihood.deviations / likelihood.whitened(likelihood.deviations).norm()
        self.work = 100 * len(x) + len(self.rows) * (len(self.rows) + values.shape[1])

    def _tuned(self, metrics: list[Tensor]) -> _Tuned:
        found = []
        for metric in metrics:
            spread = (self._x @ metric).std(0).max()
            scaled = self._x @ metric / spread
            gaps = torch.cdist(scaled, scaled, compute_mode="donot_use_mm_for_euclid_dist").square()
            for length, slack in itertools.product(_LENGTHS, _SLACKS):
                nuggets = (slack * self._ratios.square()).square() + _ROUND_OFF
                lower, failed = torch.linalg.cholesky_ex(
                    (-gaps / 2 / length**2).exp() + nuggets.diag()
                )
                scores = torch.linalg.solve_triangular(lower, self._misses, upper=False)
                cost = len(gaps) / 2 * scores.square().sum().log() + lower.diag().log().sum()
                cost = cost.nan_to_num(math.inf).where(failed == 0, math.inf)
                found.append(_Tuned(float(cost), metric / spread / length, lower, scores))
        return min(found, key=lambda one: one.cost)

    def _slopes(self, tuned: _Tuned) -> Tensor:
        """Return the slopes (k, m) of the whitened misses at the best solve."""
        scaled = self._x @ tuned.metric
        links = (-scaled.square().sum(1, True) / 2).exp()
        return tuned.metric @ (scaled * links).T @ torch.cholesky_solve(self._misses, tuned.lower)

    def _links(self, x: Tensor) -> Tensor:
        scaled = (x - self._centre) @ self._metric
        return (-squared_distances(scaled, self._x @ self._metric) / 2).exp()

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the values and their deviations, both (B, m)."""
        links = self._links(x)
        known = torch.linalg.solve_triangular(self._lower, links.T, upper=False).square().sum(0)
        variance = self._scale * (1 - known).clamp_min(1e-15)
        # Beside a solve that the fit does not follow, it errs at least as much as there.
        nearest = squared_distances((x - self._centre) @ self._whitening, self._solved).argmin(1)
        errors = (variance + self._unfitted[nearest]).sqrt()
        return self._origin + links @ self._weights, errors[:, None] * self._shares
