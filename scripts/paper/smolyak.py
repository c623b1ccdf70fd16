"""The Clenshaw-Curtis Smolyak grid on a square. Tasmanian has one, but needs a compiler."""

import functools
from collections.abc import Callable

import numpy as np
from scipy.interpolate import BarycentricInterpolator


def _nodes(level: int) -> np.ndarray:
    # As sines, so that the levels share their nodes to the last bit.
    return np.sin(np.pi * (np.arange(2**level + 1) / 2**level - 0.5)) if level else np.zeros(1)


def _lagrange(level: int, x: np.ndarray) -> np.ndarray:
    if level == 0:
        return np.ones((len(x), 1))
    return BarycentricInterpolator(_nodes(level), np.eye(2**level + 1), rng=0)(x)


def smolyak(
    function: Callable[[float, float], float], level: int, x: np.ndarray
) -> tuple[int, np.ndarray]:
    """Return the number of nodes, and the interpolant (B,) at x (B, 2) in [-1, 1]^2."""
    solve, total = functools.cache(function), np.zeros(len(x))
    for sign, levels in ((1, level), (-1, level - 1)):
        for first in range(levels + 1):
            second = levels - first
            values = np.array([[solve(a, b) for b in _nodes(second)] for a in _nodes(first)])
            total += sign * (_lagrange(first, x[:, 0]) @ values * _lagrange(second, x[:, 1])).sum(1)
    return solve.cache_info().currsize, total
