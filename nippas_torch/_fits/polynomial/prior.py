"""A prior for how fast polynomial coefficients decay.

Coefficient m is a priori normal with log standard deviation features(m) @ parameters. The features
describe a multi-index: its degree in each input, how many inputs it couples, and so on.
"""

import itertools
import math

import torch
from torch import Tensor

from nippas_torch._base.tensors import identity, integers, seeded_generator
from nippas_torch._polynomials.indices import MAX_DEGREE, Index, Lattice

_MOST_INPUTS_WITH_PAIRS = 24
_MOST_STEPS = 48
_LOG_FLOOR = -36.0
# The features of an input's degree n, with the prior's mean, its deviation for all inputs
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
_PAIR_DEVIATION = 0.5
_COMPONENT_DEVIATION = 1.0
_OWN_WEIGHT_DEVIATION = 4.0
# The prior leans towards little noise, which would otherwise excuse a poor choice of the rest.
_NOISE = (-12.0, 3.0)
# Whatever the features say, a log weight is at most the constant's plus 2 - 0.1 * total degree.
_HEADROOM = 2.0
_SLOWEST_DECAY = 0.1
# Factorial trends can turn upwards far beyond the degrees that the data show. So, above a low
# degree, the search for large weights does not climb again once they have fallen this far.
_LOW_DEGREE = 4
_VALLEY = 6.0


class Decay:
    """The features of multi-indices in k inputs, and a normal prior on their parameters.

    The polynomials `own_weight_indices` (E, k) have a parameter each. These come just
    before the last parameter, the log of the noise level.

    It lives on the host. Its search is a chain of small steps whose sizes depend on the data, and
    on an accelerator each of them would wait.
    """

    def __init__(self, own_weight_indices: Tensor, lattice: Lattice) -> None:
        self.own_weight_indices = lattice.degrees(own_weight_indices)
        self.lattice = lattice
        dimension = self._dimension = own_weight_indices.shape[1]
        like = own_weight_indices.double()
        has_pairs = 2 < dimension <= _MOST_INPUTS_WITH_PAIRS
        self._pairs = torch.triu_indices(dimension, dimension, 1, device=like.device)
        self._pairs = self._pairs if has_pairs else self._pairs[:, :0]
        each = [(0.0, deviation) for _, _, deviation in _PER_INPUT for _ in range(dimension)]
        shared = [(mean, deviation) for mean, deviation, _ in _PER_INPUT]
        pairs = [(0.0, _PAIR_DEVIATION)] * self._pairs.shape[1]
        own = [(0.0, _OWN_WEIGHT_DEVIATION)] * len(own_weight_indices)
        components = [(a, n) for a in lattice.rotated for n in range(1, lattice.counts[a])]
        #: The axis and the number of each component of categories, other than the first ones.
        self._components = own_weight_indices.new_tensor(components).reshape(-1, 2).T
        sizes = [(0.0, _COMPONENT_DEVIATION)] * len(components)
        priors = [*shared, *each, *_WHOLE, *pairs, *sizes, *own, _NOISE]
        self.start, deviations = like.new_tensor(priors).T
        self.precision = deviations**-2
        self._hash = integers(seeded_generator(like.device, "hash"), 2**55, dimension)
        n = torch.arange(MAX_DEGREE + 1, dtype=like.dtype, device=like.device)
        coupled = torch.stack([n, torch.lgamma(n + 1), n.sign(), n % 2, 0 * n, 0 * n], 1)
        alone = torch.cat([coupled[:, :4], n.sign()[:, None], (n == 1)[:, None]], 1)
        #: The features of one input, by whether it appears alone and by its degree.
        self._table = torch.stack([coupled, alone])
        self._selected: tuple[object, Tensor] | None = None
        self.constant = self.index_features(0 * self._hash[None])[0]

    def _whole(self, indices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the active inputs, whether one is alone, and the features of the whole index.

        The first are scaled so that their pairs add up in proportion to the number of inputs. If
        they grew with its square, polynomials in many inputs would outweigh all others.
        """
        active = indices.sign().double()
        order = active.sum(1)
        whole = [
            torch.lgamma(indices.sum(1).double() + 1),
            (order == 0).double(),
            (order - 2).clamp_min(0),
        ]
        active = active / (order - 1).clamp_min(1).sqrt()[:, None]
        return active, (order == 1).long()[:, None], torch.stack(whole, 1)

    def _owners(self, indices: Tensor) -> Tensor:
        """Return (M, C): one where a multi-index holds a component."""
        axes, numbers = self._components
        return ((indices[:, axes] == numbers) & self.lattice.is_rotated(indices)[:, None]).double()

    def matches(self, indices: Tensor) -> Tensor:
        """Return (M, E): one where a multi-index is that of an own weight."""
        keys = self._keys(self.lattice.degrees(indices))
        return (keys[:, None] == self._keys(self.own_weight_indices)).double()

    def _keys(self, indices: Tensor) -> Tensor:
        return (indices * self._hash).sum(1)

    def index_features(self, indices: Tensor) -> Tensor:
        """Return (M, parameters - 1) for multi-indices (M, k)."""
        owners = self._owners(indices)
        indices = self.lattice.degrees(indices)
        active, is_alone, whole = self._whole(indices)
        each = self._table[is_alone, indices]
        pairs = active[:, self._pairs[0]] * active[:, self._pairs[1]]
        return torch.cat(
            [each.sum(1), each.mT.flatten(1), whole, pairs, owners, self.matches(indices)], 1
        )

    def log_weights(self, indices: Tensor, parameters: Tensor) -> Tensor:
        """Return index_features(indices) @ parameters[:-1], capped, without forming the former."""
        given = indices
        indices = self.lattice.degrees(indices)
        count = len(_PER_INPUT)
        dimension = self._dimension
        shared, each, overall, pairs, sizes, excesses = parameters[:-1].split(
            [
                count,
                count * dimension,
                len(_WHOLE),
                self._pairs.shape[1],
                self._components.shape[1],
                len(self.own_weight_indices),
            ]
        )
        table = self._table @ (shared[:, None] + each.reshape(count, dimension))
        active, is_alone, whole = self._whole(indices)
        own = table.flatten(0, 1).gather(0, indices + is_alone * table.shape[1]).sum(1)
        free = own + whole @ overall
        if len(pairs):
            coupling = pairs.new_zeros(dimension, dimension).index_put(tuple(self._pairs), pairs)
            free = free + (active @ coupling * active).sum(1)
        if len(sizes):
            free = free + self._owners(given) @ sizes
        if len(excesses):
            free = free + self.matches(indices) @ excesses
        return free.minimum(self.constant @ parameters[:-1] + self.headroom(indices))

    def select(self, parameters: Tensor, count: int) -> Tensor:
        """Return the `count` multi-indices of largest weight, and some of low degree.

        Without the latter, an input that looked unimportant early could never recover.
        """
        key = (parameters.tolist(), count)
        if self._selected is None or self._selected[0] != key:
            low = self.lattice.degrees(self._hash.new_tensor(self.lattice.first(count // 6)))
            largest = self._heaviest_alike(self._largest(parameters, count), parameters, count)
            own = self._alike(self.own_weight_indices, count)
            both = torch.cat([largest, self._alike(self.distinct(low), count), own])
            self._selected = (key, self.distinct(both))
        return self._selected[1]

    def _alike(self, degrees: Tensor, count: int) -> Tensor:
        """Return about `count` multi-indices of the first degrees, with all contrasts of each."""
        if not self.lattice.unordered:
            return degrees
        found: list[Index] = []
        for row in degrees.tolist():
            if len(found) >= count:
                break
            found += itertools.islice(self.lattice.alike(row), count)
        return degrees.new_tensor(found).reshape(-1, self._dimension)

    def _heaviest_alike(self, degrees: Tensor, parameters: Tensor, count: int) -> Tensor:
        """The same, where the components of a rotated axis have weights of their own."""
        if not self.lattice.rotated:
            return self._alike(degrees, count)
        every = self._alike(
            degrees, count * math.prod(self.lattice.counts[a] for a in self.lattice.rotated)
        )
        ranks = self.log_weights(every, parameters)
        return every[ranks >= ranks.topk(min(count, len(ranks))).values[-1]]

    def _ranks(self, degrees: Tensor, parameters: Tensor) -> Tensor:
        """Return the log weights of degrees, each with its heaviest components."""
        if not self.lattice.rotated:
            return self.log_weights(degrees, parameters)
        axes, numbers = self._components
        sizes = parameters[: -1 - len(self.own_weight_indices)][-len(axes) :]
        heaviest = degrees.new_ones(self._dimension)
        for axis in self.lattice.rotated:
            heaviest[axis] = numbers[axes == axis][sizes[axes == axis].argmax()]
        return self.log_weights(degrees * heaviest, parameters)

    def headroom(self, indices: Tensor) -> Tensor:
        return _HEADROOM - _SLOWEST_DECAY * self.lattice.degrees(indices).sum(1).double()

    def distinct(self, indices: Tensor) -> Tensor:
        keys, group = self._keys(indices).unique(return_inverse=True)
        rows = torch.arange(len(indices), device=keys.device)
        return indices[torch.empty_like(keys).scatter_(0, group, rows)]

    def _largest(self, parameters: Tensor, count: int) -> Tensor:
        unit = identity(self._dimension, self._hash)
        # Steps of two pass over vanishing odd terms; with few inputs, longer ones save rounds.
        steps = torch.cat([length * unit for length in range(1, max(3, 17 // self._dimension))])
        highest = unit.new_tensor(self.lattice.highest_degrees)
        steps = steps[(steps <= highest).all(1)]
        chosen = fresh = 0 * unit[:1]
        ranks = fresh_ranks = self._ranks(chosen, parameters)
        seen = self._keys(chosen)
        valley = ranks[0] - _VALLEY
        while len(fresh):
            if self._dimension > _MOST_INPUTS_WITH_PAIRS and len(chosen) > 1:
                # With many inputs, far more neighbours exist than can be weighed. The heaviest
                # come from heavy polynomials and heavy steps.
                steps = steps[
                    self._ranks(steps, parameters).topk(min(_MOST_STEPS, len(steps))).indices
                ]
                fresh = fresh[: 2 * _MOST_STEPS]
                fresh_ranks = fresh_ranks[: 2 * _MOST_STEPS]
            keys, group = (self._keys(fresh)[:, None] + self._keys(steps)).unique(
                return_inverse=True
            )
            # The parents are sorted, so the first origin of a child is its heaviest parent.
            origins = torch.arange(group.numel(), device=keys.device)
            first = torch.empty_like(keys).scatter_reduce(
                0, group.flatten(), origins, "amin", include_self=False
            )[~torch.isin(keys, seen, assume_unique=True)]
            children = fresh[first // len(steps)] + steps[first % len(steps)]
            is_valid = (children <= highest).all(1)
            children = children[is_valid]
            above = fresh_ranks[first[is_valid] // len(steps)]
            weights = self._ranks(children, parameters)
            is_reached = (weights <= above) | (above > valley) | (children.sum(1) <= _LOW_DEGREE)
            known = len(chosen)
            reached = children[is_reached]
            seen = torch.cat([seen, self._keys(reached)])
            chosen = torch.cat([chosen, reached])
            ranks = torch.cat([ranks, weights[is_reached]])
            kept = ranks.argsort(descending=True, stable=True)[:count]
            new = kept[kept >= known]
            fresh = chosen[new]
            fresh_ranks = ranks[new]
            chosen = chosen[kept]
            ranks = ranks[kept]
        return chosen


def scaled_weights(log_weights: Tensor) -> Tensor:
    """Return the weights relative to the largest, and no smaller than round-off allows."""
    return (log_weights - log_weights.max()).clamp_min(_LOG_FLOOR).exp()


def factorise(weighted: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Return Q (M + N, N) and R with R^T R = F F^T + noise^2 I, for weighted features F (N, M).

    QR keeps the digits that forming F F^T would lose, if the heaviest features come first.
    """
    return torch.linalg.qr(torch.cat([weighted, noise * identity(len(weighted), weighted)], 1).T)
