"""Tunes the decay of polynomial coefficients by marginal likelihood."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from nippas_torch._base.tensors import CPU, identity, on_host
from nippas_torch._fits.polynomial.prior import Decay, factorise, scaled_weights

_ITERATIONS = 12
_ATTEMPTS = 3
# The priors are Student's t: most parameters stay near their means, and a few go far.
_FREEDOM = 3
# A fit that leaves this much of its largest weight unexplained is also tuned from a fresh start.
_ROUGH = 0.01
# How many polynomials of low degree may get a weight of their own, and how many at once.
_OWN_WEIGHT_CANDIDATES = 1500
_NEW_OWN_WEIGHTS = 4
_HIDDEN_GAIN = 3.0


@dataclass(frozen=True)
class CoefficientPrior:
    """A decay with its parameters."""

    decay: Decay
    parameters: Tensor

    def select(self, count: int) -> Tensor:
        return self.decay.select(self.parameters, count)

    def log_weights(self, indices: Tensor) -> Tensor:
        """Return the log weights (M + 1,) of multi-indices (M, k), with the noise last."""
        return torch.cat([self.decay.log_weights(indices, self.parameters), self.parameters[-1:]])

    @property
    def excesses(self) -> Tensor:
        """How far each own log weight lies above the trend."""
        return self.parameters[-1 - len(self.decay.own_weight_indices) : -1]

    def with_own_weights(self, own_weight_indices: Tensor, excesses: Tensor) -> "CoefficientPrior":
        trend = self.parameters[: -1 - len(self.decay.own_weight_indices)]
        decay = Decay(own_weight_indices, self.decay.lattice)
        return CoefficientPrior(decay, torch.cat([trend, excesses, self.parameters[-1:]]))


@dataclass(frozen=True)
class Tuner:
    """Fits a prior on `count` polynomials to `data` (N, r).

    `features` maps multi-indices (M, k) to their values (N, M) at the solves. Those and the data
    are on the study's device; multi-indices and parameters are on the host.
    """

    count: int
    features: Callable[[Tensor], Tensor]
    data: Tensor
    #: Whether the data rule out a false optimum, other than that all is noise.
    is_well_informed: bool = False

    def tuned(self, prior: CoefficientPrior) -> CoefficientPrior:
        loss, prior = self._improved(prior)
        weights = scaled_weights(prior.log_weights(prior.select(self.count)))
        unexplained = weights[:-1].sort(descending=True).values[len(self.data) :].norm()
        # "It is all noise", or all high degrees, is a local optimum that more data do not leave.
        if (unexplained * (not self.is_well_informed)).hypot(weights[-1]) > _ROUGH:
            fresh = prior.decay.start.clone()
            dimension = prior.decay.own_weight_indices.shape[1]
            fresh[0] = -5 / len(self.data) ** (1 / min(dimension, 3))
            other_loss, other = self._improved(CoefficientPrior(prior.decay, fresh))
            loss, prior = (other_loss, other) if other_loss < loss else (loss, prior)
        # With more parameters than solves, the trend can partly explain such a polynomial away.
        if len(self.data) < len(prior.parameters):
            other, gain, cost = self._best_own_weight(prior)
            if gain + _HIDDEN_GAIN > cost:
                other_loss, other = self._improved(other)
                prior = other if other_loss + cost < loss else prior
        prior = self._with_needed_own_weights(prior)
        is_needed = prior.excesses > 1
        if is_needed.all():
            return prior
        return prior.with_own_weights(
            prior.decay.own_weight_indices[is_needed], prior.excesses[is_needed]
        )

    def _likelihood(self, decay: Decay, indices: Tensor) -> "_Likelihood":
        return _Likelihood(decay, indices, self.features(indices), self.data)

    def _weighted(self, indices: Tensor, weights: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        return self.features(indices) * weights.to(self.data), noise.to(self.data)

    def _improved(self, prior: CoefficientPrior) -> tuple[float, CoefficientPrior]:
        """Descend from `prior`, and return the loss and the prior that were reached.

        New parameters select new polynomials, on which their trend may be absurd. So a step
        counts only if it holds with its own selection; if not, it is repeated with both.
        """
        decay = prior.decay
        indices = prior.select(self.count)
        likelihood = self._likelihood(decay, indices)
        best = before = (likelihood.assess(prior.parameters)[0], prior)
        for _ in range(_ATTEMPTS):
            trial, hoped = likelihood.descend(prior.parameters)
            own = decay.select(trial, self.count)
            reached = self._likelihood(decay, own).assess(trial)[0]
            best = (reached, CoefficientPrior(decay, trial)) if reached < best[0] else best
            if reached <= max(hoped + 1, (before[0] + hoped) / 2):
                break
            indices = decay.distinct(torch.cat([indices, own]))
            likelihood = self._likelihood(decay, indices)
        return best

    def _with_needed_own_weights(self, prior: CoefficientPrior) -> CoefficientPrior:
        for _ in range(_NEW_OWN_WEIGHTS):
            other, gain, cost = self._best_own_weight(prior)
            if not gain > cost:
                break
            prior = other
        return prior

    def _best_own_weight(self, prior: CoefficientPrior) -> tuple[CoefficientPrior, float, float]:
        """Return the prior with one more own weight, its gain in log likelihood, and its cost.

        The cost is that of picking one polynomial out of many.

        A symmetry can make a product of inputs matter that do not matter alone. Its weight is then
        so far below the truth that it has no gradient, and the fit takes its effect for noise.
        """
        decay = prior.decay
        solves = len(self.data)
        dimension = decay.own_weight_indices.shape[1]
        low = decay.lattice.first(min(_OWN_WEIGHT_CANDIDATES, 20 * solves))
        neighbours = decay.own_weight_indices[:, None] + identity(
            dimension, decay.own_weight_indices
        )
        candidates = torch.cat([neighbours.flatten(0, 1), decay.own_weight_indices.new_tensor(low)])
        exists = (candidates <= candidates.new_tensor(decay.lattice.highest)).all(1)
        candidates = candidates[exists & ~decay.matches(candidates).any(1)]
        if len(candidates) == 0:
            return prior, -math.inf, 0.0
        indices = prior.select(self.count)
        log_weights = prior.log_weights(indices)
        weights = scaled_weights(log_weights)
        order = weights[:-1].argsort(descending=True)
        r = factorise(*self._weighted(indices[order], weights[order], weights[-1]))[1]
        whitened, columns = (
            torch.linalg.solve_triangular(r.T, side, upper=False)
            for side in (self.data, self.features(candidates))
        )
        lengths = columns.square().sum(0)
        share = (whitened.T @ columns).square().sum(0) / (lengths * whitened.square().sum())
        lengths, share = on_host(lengths, share)
        share = share.clamp(1.001 / solves, 1 - 1e-9)
        # The weight that maximises the likelihood, and what it gains.
        growth = (solves - 1) * share / (1 - share)
        gains = -(solves * torch.log((1 - share) * solves / (solves - 1)) + growth.log()) / 2
        excesses = ((growth - 1) / lengths).log() / 2 + log_weights.max()
        excesses = excesses - prior.log_weights(candidates)[:-1]
        costs = torch.arange(len(candidates), dtype=r.dtype, device=CPU).add(solves).log()
        gains = torch.where((excesses > 1) & gains.isfinite(), gains, -math.inf)
        best = int((gains - costs).argmax())
        own_weight_indices = torch.cat([decay.own_weight_indices, candidates[best, None]])
        extended = torch.cat([prior.excesses, (excesses[best, None] * 256).round() / 256])
        return (
            prior.with_own_weights(own_weight_indices, extended),
            float(gains[best]),
            float(costs[best]),
        )


class _Likelihood:
    """The negative log posterior of the parameters, with the amplitude profiled out."""

    def __init__(self, decay: Decay, indices: Tensor, features: Tensor, data: Tensor) -> None:
        self._decay = decay
        self._features = features
        self._data = data
        self._index_features = decay.index_features(indices)
        self._headroom = decay.headroom(indices)

    def _log_weights(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """Return the log weights with the noise last, and which are below their ceiling."""
        free = self._index_features @ parameters[:-1]
        ceiling = self._decay.constant @ parameters[:-1] + self._headroom
        return torch.cat([free.minimum(ceiling), parameters[-1:]]), free < ceiling

    def assess(self, parameters: Tensor) -> tuple[float, Tensor, Callable[[], Tensor]]:
        """Return the loss, its gradient, and a way to get an upper bound of its curvature."""
        (count, size) = self._features.shape
        decay = self._decay
        log_weights, is_free = self._log_weights(parameters)
        weights = scaled_weights(log_weights)
        order = weights[:-1].argsort(descending=True)
        placed = weights.to(self._data)
        columns = order.to(self._data.device)
        q, r = factorise(self._features[:, columns] * placed[columns], placed[-1])
        whitened = torch.linalg.solve_triangular(r.T, self._data, upper=False)
        energy, log_determinant, row_squares, fitted_squares = on_host(
            whitened.square().sum(),
            r.diag().abs().log().sum(),
            q.square().sum(1),
            (q @ whitened).square().sum(1),
        )
        offset = parameters - decay.start
        stretch = 1 + offset**2 * decay.precision / _FREEDOM
        precision = (_FREEDOM + 1) / _FREEDOM * decay.precision / stretch
        loss = count / 2 * energy.log() + log_determinant
        loss = loss + (_FREEDOM + 1) / 2 * stretch.log().sum()

        def gathered(rows: Tensor) -> Tensor:
            return torch.cat([rows[:size][order.argsort()], rows[size:].sum()[None]])

        def curvature() -> Tensor:
            index_features = torch.where(is_free[:, None], self._index_features, decay.constant)
            index_features = torch.block_diag(index_features, index_features.new_ones(1, 1))
            centred = index_features - leverage @ index_features / count
            return centred.T @ (2 * leverage[:, None] * centred) + precision.diag()

        leverage = gathered(row_squares)
        pull = leverage - count * gathered(fitted_squares) / energy
        gradient = (pull[:-1] * is_free) @ self._index_features + pull[:-1][
            ~is_free
        ].sum() * decay.constant
        return float(loss), torch.cat([gradient, pull[-1:]]) + offset * precision, curvature

    def descend(self, parameters: Tensor) -> tuple[Tensor, float]:
        count, size = self._features.shape
        # A noise level far below the truncation error has no gradient, so it restarts from there.
        ranked = self._log_weights(parameters)[0][:-1].sort(descending=True).values
        parameters = parameters.clone()
        parameters[-1] = parameters[-1].maximum(ranked[min(count + count // 2, size - 1)])
        loss, gradient, curvature = self.assess(parameters)
        stride = 1.0
        for iteration in range(_ITERATIONS):
            if iteration % 4 == 0:
                factors = torch.linalg.lu_factor(curvature())
            step = -torch.linalg.lu_solve(*factors, gradient[:, None])[:, 0]
            step[-1] = step[-1].clamp(-3, 3)
            trial = parameters + stride * step
            outcome = self.assess(trial)
            if outcome[0] < loss:
                is_done = loss - outcome[0] < 0.05
                parameters = trial
                (loss, gradient, curvature) = outcome
                stride = min(1.5 * stride, 4.0)
                if is_done:
                    break
            else:
                stride /= 3
        # Rounded, so that round-off in the data does not steer the search.
        return (parameters * 256).round() / 256, loss
