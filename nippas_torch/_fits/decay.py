"""How fast polynomial coefficients decay, learned by marginal likelihood.

Coefficient m is a priori normal with log standard deviation traits(m) @ parameters. The traits
describe a multi-index: its degree in each input, how many inputs it couples, and so on.
"""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor

from nippas_torch._polynomials.indices import graded_indices
from nippas_torch._polynomials.sparse import MAX_DEGREE
from nippas_torch._tensors import generator, identity

_MOST_INPUTS_WITH_PAIRS = 24
_LOG_FLOOR = -36.0
_ITERATIONS, _ATTEMPTS = 12, 3
# The traits of an input's degree n, with the prior's mean, its deviation for all inputs
# together, and its deviation for each input.
_PER_INPUT = (
    (-1.0, 1.5, 0.7),  # n: geometric decay
    (0.0, 0.7, 0.3),  # log n!: the faster decay of entire functions
    (0.0, 1.5, 1.0),  # n > 0: the input's importance
    (0.0, 0.3, 0.7),  # n is odd: symmetry
    (0.0, 1.5, 1.0),  # no other input appears: additive structure
    (0.0, 1.0, 2.5),  # it is the linear term, which may vanish while all others stay
)
# The log factorial of the total degree (sum-like responses), the constant, and high interactions.
_WHOLE = ((0.3, 0.7), (1.0, 2.0), (0.0, 0.5))
_PAIR_DEVIATION = 1.2
# The prior leans towards little noise, which would otherwise excuse a poor choice of the rest.
_NOISE = (-12.0, 3.0)
# The priors are Student's t: most parameters stay near their means, and a few go far.
_FREEDOM = 3
# Whatever the traits say, a log weight is at most the constant's plus 2 - 0.1 * total degree.
_HEADROOM, _SLOWEST_DECAY = 2.0, 0.1
# A fit that leaves this much of its largest weight unexplained is also tuned from a fresh start.
_ROUGH = 0.01


class Decay:
    """The traits of multi-indices in k inputs, and a normal prior on their parameters.

    The last parameter is the log of the noise level.
    """

    def __init__(self, dimension: int, like: Tensor) -> None:
        self._dimension = dimension
        has_pairs = 2 < dimension <= _MOST_INPUTS_WITH_PAIRS
        self._pairs = torch.triu_indices(dimension, dimension, 1, device=like.device)
        self._pairs = self._pairs if has_pairs else self._pairs[:, :0]
        each = [(0.0, deviation) for _, _, deviation in _PER_INPUT for _ in range(dimension)]
        shared = [(mean, deviation) for mean, deviation, _ in _PER_INPUT]
        pairs = [(0.0, _PAIR_DEVIATION)] * self._pairs.shape[1]
        self.start, deviations = like.new_tensor([*shared, *each, *_WHOLE, *pairs, _NOISE]).T
        self.precision = deviations**-2
        self._hash = torch.randint(
            2**55, (dimension,), generator=generator(like.device, "hash"), device=like.device
        )
        n = torch.arange(MAX_DEGREE + 1, dtype=like.dtype, device=like.device)
        coupled = torch.stack([n, torch.lgamma(n + 1), n.sign(), n % 2, 0 * n, 0 * n], 1)
        alone = torch.cat([coupled[:, :4], n.sign()[:, None], (n == 1)[:, None]], 1)
        #: The traits of one input, by whether it appears alone and by its degree.
        self._table = torch.stack([coupled, alone])
        self._selected: tuple[object, Tensor] | None = None
        self.constant = self.traits(0 * self._hash[None])[0]

    def _whole(self, indices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the active inputs, whether one is alone, and the traits of the whole index."""
        active = indices.sign().double()
        order = active.sum(1)
        whole = [
            torch.lgamma(indices.sum(1).double() + 1),
            (order == 0).double(),
            (order - 2).clamp_min(0),
        ]
        return active, (order == 1).long()[:, None], torch.stack(whole, 1)

    def traits(self, indices: Tensor) -> Tensor:
        """Return (M, parameters - 1) for multi-indices (M, k)."""
        active, is_alone, whole = self._whole(indices)
        each = self._table[is_alone, indices]
        pairs = active[:, self._pairs[0]] * active[:, self._pairs[1]]
        return torch.cat([each.sum(1), each.mT.flatten(1), whole, pairs], 1)

    def log_weights(self, indices: Tensor, parameters: Tensor) -> Tensor:
        """Return traits(indices) @ parameters[:-1], capped, without forming the traits."""
        count, dimension = len(_PER_INPUT), self._dimension
        shared, each, overall, pairs = parameters[:-1].split(
            [count, count * dimension, len(_WHOLE), self._pairs.shape[1]]
        )
        table = self._table @ (shared[:, None] + each.reshape(count, dimension))
        coupling = parameters.new_zeros(dimension, dimension).index_put(tuple(self._pairs), pairs)
        active, is_alone, whole = self._whole(indices)
        own = table.flatten(0, 1).gather(0, indices + is_alone * table.shape[1]).sum(1)
        free = own + whole @ overall + (active @ coupling * active).sum(1)
        return free.minimum(self.constant @ parameters[:-1] + _headroom(indices))

    def select(self, parameters: Tensor, count: int) -> Tensor:
        """Return the `count` multi-indices of largest weight, and some of low degree.

        Without the latter, an input that looked unimportant early could never recover.
        """
        key = (parameters.tolist(), count)
        if self._selected is None or self._selected[0] != key:
            low = list(itertools.islice(graded_indices(self._dimension), count // 6))
            both = torch.cat([self._largest(parameters, count), self._hash.new_tensor(low)])
            self._selected = (key, self._distinct(both))
        return self._selected[1]

    def _distinct(self, indices: Tensor) -> Tensor:
        keys, group = (indices * self._hash).sum(1).unique(return_inverse=True)
        rows = torch.arange(len(indices), device=keys.device)
        return indices[torch.empty_like(keys).scatter_(0, group, rows)]

    def _largest(self, parameters: Tensor, count: int) -> Tensor:
        unit = identity(self._dimension, self._hash)
        # Steps of two pass over vanishing odd terms; with few inputs, longer ones save rounds.
        steps = torch.cat([length * unit for length in range(1, max(3, 17 // self._dimension))])
        chosen = fresh = 0 * unit[:1]
        ranks = self.log_weights(chosen, parameters)
        seen = (chosen * self._hash).sum(1)
        while len(fresh):
            children = (fresh[:, None] + steps).flatten(0, 1)
            children = self._distinct(children[children.amax(1) <= MAX_DEGREE])
            keys = (children * self._hash).sum(1)
            is_new = ~torch.isin(keys, seen)
            children, seen = children[is_new], torch.cat([seen, keys[is_new]])
            known = len(chosen)
            chosen = torch.cat([chosen, children])
            ranks = torch.cat([ranks, self.log_weights(children, parameters)])
            kept = ranks.argsort(descending=True, stable=True)[:count]
            fresh = chosen[kept[kept >= known]]
            chosen, ranks = chosen[kept], ranks[kept]
        return chosen

    def tuned(
        self, parameters: Tensor, count: int, features: Callable[[Tensor], Tensor], data: Tensor
    ) -> Tensor:
        """Improve the parameters for data (N, r); `features` maps multi-indices to (N, M)."""
        loss, tuned = self._improved(parameters, count, features, data)
        weights = scaled_weights(
            torch.cat([self.log_weights(self.select(tuned, count), tuned), tuned[-1:]])
        )
        # "It is all noise", or all high degrees, is a local optimum that more data do not leave.
        if (
            weights[:-1].sort(descending=True).values[len(data) :].norm().hypot(weights[-1])
            > _ROUGH
        ):
            fresh = self.start.clone()
            fresh[0] = -5 / len(data) ** (1 / min(self._dimension, 3))
            other_loss, other = self._improved(fresh, count, features, data)
            tuned = other if other_loss < loss else tuned
        return tuned

    def _improved(
        self, parameters: Tensor, count: int, features: Callable[[Tensor], Tensor], data: Tensor
    ) -> tuple[float, Tensor]:
        """Descend from `parameters`, and return the loss and the parameters that were reached.

        New parameters select new polynomials, on which their trend may be absurd. So a step
        counts only if it holds with its own selection; if not, it is repeated with both.
        """
        indices = self.select(parameters, count)
        likelihood = _Likelihood(self, indices, features(indices), data)
        best = before = (likelihood.assess(parameters)[0], parameters)
        for _ in range(_ATTEMPTS):
            trial, hoped = likelihood.descend(parameters)
            own = self.select(trial, count)
            reached = _Likelihood(self, own, features(own), data).assess(trial)[0]
            best = (reached, trial) if reached < best[0] else best
            if reached <= max(hoped + 1, (before[0] + hoped) / 2):
                break
            indices = self._distinct(torch.cat([indices, own]))
            likelihood = _Likelihood(self, indices, features(indices), data)
        return best


class _Likelihood:
    """The negative log posterior of the parameters, with the amplitude profiled out."""

    def __init__(self, decay: Decay, indices: Tensor, features: Tensor, data: Tensor) -> None:
        self._decay, self._features, self._data = decay, features, data
        self._traits, self._headroom = decay.traits(indices), _headroom(indices)

    def _log_weights(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """Return the log weights with the noise last, and which are below their ceiling."""
        free = self._traits @ parameters[:-1]
        ceiling = self._decay.constant @ parameters[:-1] + self._headroom
        return torch.cat([free.minimum(ceiling), parameters[-1:]]), free < ceiling

    def assess(self, parameters: Tensor) -> tuple[float, Tensor, Callable[[], Tensor]]:
        """Return the loss, its gradient, and a way to get an upper bound of its curvature."""
        (count, size), decay = self._features.shape, self._decay
        log_weights, is_free = self._log_weights(parameters)
        weights = scaled_weights(log_weights)
        order = weights[:-1].argsort(descending=True)
        q, r = factorise(self._features[:, order] * weights[order], weights[-1])
        whitened = torch.linalg.solve_triangular(r.T, self._data, upper=False)
        energy, offset = whitened.square().sum(), parameters - decay.start
        stretch = 1 + offset**2 * decay.precision / _FREEDOM
        precision = (_FREEDOM + 1) / _FREEDOM * decay.precision / stretch
        loss = count / 2 * energy.log() + r.diag().abs().log().sum()
        loss = loss + (_FREEDOM + 1) / 2 * stretch.log().sum()

        def gathered(rows: Tensor) -> Tensor:
            return torch.cat([rows[:size][order.argsort()], rows[size:].sum()[None]])

        def curvature() -> Tensor:
            traits = torch.where(is_free[:, None], self._traits, decay.constant)
            traits = torch.block_diag(traits, traits.new_ones(1, 1))
            centred = traits - leverage @ traits / count
            return centred.T @ (2 * leverage[:, None] * centred) + precision.diag()

        leverage = gathered(q.square().sum(1))
        pull = leverage - count * gathered((q @ whitened).square().sum(1)) / energy
        gradient = (pull[:-1] * is_free) @ self._traits + pull[:-1][~is_free].sum() * decay.constant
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
                parameters, (loss, gradient, curvature) = trial, outcome
                stride = min(1.5 * stride, 4.0)
                if is_done:
                    break
            else:
                stride /= 3
        # Rounded, so that round-off in the data does not steer the search.
        return (parameters * 256).round() / 256, loss


def _headroom(indices: Tensor) -> Tensor:
    return _HEADROOM - _SLOWEST_DECAY * indices.sum(1).double()


def scaled_weights(log_weights: Tensor) -> Tensor:
    """Return the weights relative to the largest, and no smaller than round-off allows."""
    return (log_weights - log_weights.max()).clamp_min(_LOG_FLOOR).exp()


def factorise(weighted: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Return Q (M + N, N) and R with R^T R = F F^T + noise^2 I, for weighted features F (N, M).

    QR keeps the digits that forming F F^T would lose, if the heaviest features come first.
    """
    return torch.linalg.qr(torch.cat([weighted, noise * identity(len(weighted), weighted)], 1).T)
