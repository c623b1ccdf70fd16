"""A quadrature rule for a density with jumps, kinks or gaps, as a histogram or a mixture has."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from nippas_torch._polynomials.laws import table_scores

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_TOLERANCE = 1e-13
_MOST_HALVINGS = 40
_MOST_CELLS = 20_000


def table_suffices(quantiles: Tensor) -> bool:
    """Tell whether the trapezoidal rule on the quantile table agrees with coarser ones."""
    scores = table_scores()
    centre = quantiles[len(quantiles) // 2]
    moments = []
    for step in (1, 2, 3):
        weights = torch.softmax(-(scores[::step] ** 2) / 2, 0)
        values = quantiles[::step] - centre
        moments.append(torch.stack([weights @ values, (weights @ values**2).sqrt()]))
    return bool((torch.stack(moments).diff(dim=0).abs() < 1e-10 * moments[0][1]).all())


def adaptive_rule(
    quantiles: Tensor,
    density: Callable[[np.ndarray], np.ndarray],
    cdf: Callable[[np.ndarray], np.ndarray],
) -> Tensor:
    """Return nodes and weights (2, Q) on [-1, 1].

    Cells are halved until Gauss's rule on the density gives their probability.
    """
    table = quantiles.numpy()
    edges = np.unique(np.concatenate([table[::8], np.linspace(table[0], table[-1], 129)]))
    lower = edges[:-1]
    upper = edges[1:]
    nodes = []
    weights = []
    for halving in range(_MOST_HALVINGS):
        middle = (lower + upper) / 2
        radius = (upper - lower) / 2
        x = middle[:, None] + radius[:, None] * _NODES
        shares = (
            np.nan_to_num(density(x.ravel()).reshape(x.shape), posinf=0)
            * radius[:, None]
            * _WEIGHTS
        )
        # A step at a cell's centre cancels in its probability, so each half is checked.
        marks = [cdf(edge) for edge in (lower, middle, upper)]
        heights = density((middle[:, None] + radius[:, None] * (_NODES - 1) / 2).ravel())
        half = np.nan_to_num(heights, posinf=0).reshape(x.shape) @ _WEIGHTS * radius / 2
        misses = abs(shares.sum(1) - marks[2] + marks[0]) + abs(half - marks[1] + marks[0])
        is_done = ~(misses > _TOLERANCE)
        is_done |= halving == _MOST_HALVINGS - 1 or len(lower) > _MOST_CELLS
        nodes.append(x[is_done].ravel())
        weights.append(shares[is_done].ravel())
        if is_done.all():
            break
        lower = lower[~is_done]
        middle = middle[~is_done]
        upper = upper[~is_done]
        lower = np.concatenate([lower, middle])
        upper = np.concatenate([middle, upper])
    rule = np.stack([np.concatenate(nodes), np.concatenate(weights)])
    rule = rule[:, rule[1] > 0]
    return torch.from_numpy(rule[:, rule[0].argsort()] / [[1], [rule[1].sum()]])
