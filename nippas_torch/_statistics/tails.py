"""One output as a function of independent normal scores, for sampling its far tails."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from nippas_torch._base.parts import rebuilt
from nippas_torch._base.tensors import in_chunks
from nippas_torch._spaces.cloud import CloudLaw
from nippas_torch._statistics.quantity import Quantity

_MOST_OUTPUTS = 64
_MOST_SAMPLES = 2**16


def has_law(quantity: Quantity) -> bool:
    """Rows of data, and the points of a loaded region, have no law between them to sample."""
    domain = quantity.domain
    return not isinstance((domain.origin[0] if domain.origin else domain).law, CloudLaw)


def has_tails(quantity: Quantity) -> bool:
    return quantity.count <= _MOST_OUTPUTS and has_law(quantity)


class Tail:
    """An output's upper (`side` 1) or lower (-1) tail. A region is sampled in its parent."""

    def __init__(self, quantity: Quantity, output: int, side: int) -> None:
        self._quantity = quantity
        self._output = output
        self._side = side
        domain = quantity.domain
        self.device = quantity.offset.device
        #: The probability of the region within its parent.
        self.share = domain.origin[1] if domain.origin else 1.0
        self._parent = rebuilt(domain.origin[0], self.device) if domain.origin else domain
        self.dimension = self._parent.law.dimension
        #: How many samples are affordable.
        self.count = max(2**10, quantity.points(4 / quantity.count, _MOST_SAMPLES))

    def values(self, scores: Tensor, shift: float = 0.0) -> Tensor:
        """Return side * output + shift * error (B,), and minus infinity outside the region."""
        quantity = self._quantity

        def shifted(x: Tensor) -> Tensor:
            found = self._side * quantity.layout.ordered(quantity.outputs(x))[:, self._output]
            if shift:
                found = found + shift * quantity.layout.moduli(quantity.error(x))[:, self._output]
            return found

        return in_chunks(partial(self._in_the_region, shifted), 64, scores)

    def failing_depths(self, scores: Tensor) -> Tensor:
        """Return how deep (B,) the points lie where the solver may fail."""
        assert self._quantity.failing is not None
        return self._in_the_region(self._quantity.failing, scores)

    def _in_the_region(self, function: Callable[[Tensor], Tensor], scores: Tensor) -> Tensor:
        domain = self._quantity.domain
        x = self._parent.law.at_scores(scores)
        values = scores.new_full((len(scores),), -torch.inf)
        inside = values < 0
        if domain.origin and domain.predicate:
            z = self._parent.chart.inverse(x)
            x = domain.chart(z)
            inside = domain.predicate(z)
        values[inside] = function(x[inside])
        return values
