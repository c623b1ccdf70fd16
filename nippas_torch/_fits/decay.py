"""How fast polynomial coefficients decay, learned by marginal likelihood.

Coefficient m is a priori normal with log standard deviation traits(m) @ parameters. The traits
describe a multi-index: its degree in each input, how many inputs it couples, and so on.
"""

import torch
from torch import Tensor

from nippas_torch._polynomials.sparse import MAX_DEGREE
from nippas_torch._tensors import generator, identity

_MOST_INPUTS_WITH_PAIRS = 24
_LOG_FLOOR = -36.0
_ITERATIONS = 12


class Decay:
    """The traits of multi-indices in k inputs, and a normal prior on their parameters.

    The last parameter is the log of the noise level.
    """

    def __init__(self, dimension: int, like: Tensor) -> None:
        self._dimension = dimension
        has_pairs = 2 < dimension <= _MOST_INPUTS_WITH_PAIRS
        self._pairs = torch.triu_indices(dimension, dimension, 1, device=like.device)
        self._pairs = self._pairs if has_pairs else self._pairs[:, :0]
        # (mean, deviation) in the order of `traits`.
        shared = [(-1.0, 1.5), (0.0, 0.7), (0.0, 1.5), (0.0, 0.5), (0.0, 0.5), (0.0, 0.7), (0.0, 1.5), (1.0, 2.0)]
        each = [(0.0, size) for size in (0.7, 0.3, 1.5, 1.0, 1.0) for _ in range(dimension)]
        pairs = [(0.0, 1.0)] * self._pairs.shape[1]
        self.start, deviations = like.new_tensor([*shared, *each, *pairs, (-8.0, 50.0)]).T
        self._precision = deviations**-2
        self._hash = torch.randint(2**55, (dimension,), generator=generator(like.device, "hash"), device=like.device)

    def traits(self, indices: Tensor) -> Tensor:
        """Return (M, parameters - 1) for multi-indices (M, k)."""
        degrees = indices.double()
        active = degrees.sign()
        # Factorials give the faster than geometric decay of entire functions; parity, symmetry.
        each = [degrees, torch.lgamma(degrees + 1), active, degrees % 2, (indices == 1).double()]
        order = active.sum(1)
        shared = [trait.sum(1) for trait in each]
        shared += [torch.lgamma(degrees.sum(1) + 1), (order > 1).double(), (order == 0).double()]
        pairs = active[:, self._pairs[0]] * active[:, self._pairs[1]]
        return torch.cat([torch.stack(shared, 1), *each, pairs], 1)

    def log_weights(self, indices: Tensor, parameters: Tensor) -> Tensor:
        return self.traits(indices) @ parameters[:-1]

    def select(self, parameters: Tensor, count: int) -> Tensor:
        """Return the `count` multi-indices of largest weight, and some that the prior favours.

        Without the latter, an input that looked unimportant early could never recover.
        """
        both = torch.cat([self._largest(parameters, count), self._largest(self.start, count // 6)])
        return self._distinct(both)

    def _distinct(self, indices: Tensor) -> Tensor:
        keys, group = (indices * self._hash).sum(1).unique(return_inverse=True)
        first = torch.empty_like(keys).scatter_(0, group, torch.arange(len(indices), device=keys.device))
        return indices[first]

    def _largest(self, parameters: Tensor, count: int) -> Tensor:
        unit = identity(self._dimension, self._hash)
        steps = torch.cat([unit, 2 * unit])
        chosen = fresh = 0 * unit[:1]
        ranks = self.log_weights(chosen, parameters)
        seen = (chosen * self._hash).sum(1)
        ceiling = ranks + 3
        while len(fresh):
            children = (fresh[:, None] + steps).flatten(0, 1)
            children = self._distinct(children[children.amax(1) <= MAX_DEGREE])
            keys = (children * self._hash).sum(1)
            children, seen = children[~torch.isin(keys, seen)], torch.cat([seen, keys])
            # Far from the data a fitted trend may turn upwards; degree must never pay.
            fresh_ranks = self.log_weights(children, parameters)
            fresh_ranks = fresh_ranks.minimum(ceiling - 0.02 * children.sum(1))
            known = len(chosen)
            chosen, ranks = torch.cat([chosen, children]), torch.cat([ranks, fresh_ranks])
            kept = ranks.argsort(descending=True, stable=True)[:count]
            fresh = chosen[kept[kept >= known]]
            chosen, ranks = chosen[kept], ranks[kept]
        return chosen

    def tuned(self, parameters: Tensor, indices: Tensor, features: Tensor, data: Tensor) -> Tensor:
        """Improve the posterior density of the parameters, given features (N, M) and data (N, r)."""
        count, size = features.shape
        traits = torch.block_diag(self.traits(indices), features.new_ones(1, 1))

        def assess(parameters: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            weights = scaled_weights(traits @ parameters)
            order = weights[:-1].argsort(descending=True)
            q, r = factorise(features[:, order] * weights[order], weights[-1])
            whitened = torch.linalg.solve_triangular(r.T, data, upper=False)
            energy = whitened.square().sum()
            offset = parameters - self.start
            loss = count / 2 * energy.log() + r.diag().abs().log().sum()
            loss = loss + offset**2 @ self._precision / 2

            def gathered(rows: Tensor) -> Tensor:
                return torch.cat([rows[:size][order.argsort()], rows[size:].sum()[None]])

            leverage = gathered(q.square().sum(1))
            pull = leverage - count * gathered((q @ whitened).square().sum(1)) / energy
            # 2 * leverage bounds the Fisher information of the log weights from above.
            centred = traits - leverage @ traits / count
            curvature = centred.T @ (2 * leverage[:, None] * centred) + self._precision.diag()
            return loss, pull @ traits + offset * self._precision, curvature

        # A noise level far below the truncation error has no gradient, so it restarts from there.
        ranked = (traits @ parameters)[:-1].sort(descending=True).values
        parameters = parameters.clone()
        parameters[-1] = parameters[-1].maximum(ranked[min(count + count // 2, size - 1)])
        loss, gradient, curvature = assess(parameters)
        stride = 1.0
        for _ in range(_ITERATIONS):
            step = -torch.linalg.solve(curvature, gradient)
            step[-1] = step[-1].clamp(-3, 3)
            trial = parameters + stride * step
            outcome = assess(trial)
            if outcome[0] < loss:
                is_done = loss - outcome[0] < 0.05
                parameters, (loss, gradient, curvature) = trial, outcome
                stride = min(1.5 * stride, 4.0)
                if is_done:
                    break
            else:
                stride /= 3
        # Rounded, so that round-off in the data does not steer the search.
        return (parameters * 256).round() / 256


def scaled_weights(log_weights: Tensor) -> Tensor:
    """Return the weights relative to the largest, and no smaller than round-off allows."""
    return (log_weights - log_weights.max()).clamp_min(_LOG_FLOOR).exp()


def factorise(weighted: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Return Q (M + N, N) and R with R^T R = F F^T + noise^2 I, for weighted features F (N, M).

    QR keeps the digits that forming F F^T would lose, if the heaviest features come first.
    """
    return torch.linalg.qr(torch.cat([weighted, noise * identity(len(weighted), weighted)], 1).T)
