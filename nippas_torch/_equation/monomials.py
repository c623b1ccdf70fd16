"""Finds weights that are products of powers of the inputs, as E t^3 / L is.

Polynomials in the reference coordinates only come close to these, and slowly where an input is
log-normal.
"""

import itertools
import math

import torch
from torch import Tensor

from nippas_torch._responses.weights import Monomials

# The powers that are tried in products of one, two, three and four inputs.
_POWERS = ((1, 2, 3, 4, 5), (1, 2, 3, 4), (1, 2, 3), (1, 3))
_MOST_CANDIDATES = 60_000
# With fewer samples to spare, one of so many candidates might fit by chance.
_SPARE_SAMPLES = 4


def _candidates(z: Tensor) -> Tensor:
    """Return powers (M, d), the simplest first."""
    varying = (z.amax(0) > z.amin(0)).nonzero().flatten().tolist()
    keeps_sign = ((z > 0).all(0) | (z < 0).all(0)).tolist()
    found = [[0] * z.shape[1]]
    for count, powers in enumerate(_POWERS, 1):
        if math.comb(len(varying), count) * (2 * len(powers)) ** count > _MOST_CANDIDATES:
            break
        for axes in itertools.combinations(varying, count):
            choices = ([*powers, *(-p for p in powers if keeps_sign[axis])] for axis in axes)
            for own in itertools.product(*choices):
                by_axis = dict(zip(axes, own, strict=True))
                found.append([by_axis.get(axis, 0) for axis in range(z.shape[1])])
    table = z.new_tensor(found)
    return table[table.abs().sum(1).argsort(stable=True)]


def _rest(columns: Tensor, known: Tensor) -> Tensor:
    """Return the share (M,) of each column (S, M) that lies outside the span of `known`."""
    turn, sizes, _ = torch.linalg.svd(known / known.norm(dim=0), full_matrices=False)
    frame = turn[:, sizes > 1e-10 * sizes[0]]
    return (columns - frame @ (frame.T @ columns)).norm(dim=0) / columns.norm(dim=0)


def exact_monomials(z: Tensor, weights: Tensor) -> Monomials | None:
    """Return the function that gives weights (S, R) at z (S, d) to round-off, if there is one."""
    units, powers = z.abs().mean(0).clamp_min(1e-300), _candidates(z)
    scaled, columns = z / units, z.new_ones(len(z), len(powers))
    for axis in range(z.shape[1]):
        columns *= scaled[:, axis, None] ** powers[:, axis]
    is_linear = (powers >= 0).all(1) & (powers.sum(1) <= 1)
    # Where the matrices have a part for each product, those products lie in the weights' span.
    for extra in powers.abs().sum(1) == 0, is_linear:
        known = torch.cat([weights, columns[:, extra]], 1)
        if known.shape[1] + _SPARE_SAMPLES > len(z):
            return None
        chosen: list[int] = []
        for number in (_rest(columns, known) < 1e-9).nonzero().flatten().tolist()[:200]:
            if not chosen or _rest(columns[:, [number]], columns[:, chosen]) > 1e-7:
                chosen.append(number)
        frame, triangle = torch.linalg.qr(columns[:, chosen])
        if (weights - frame @ (frame.T @ weights)).norm() < 1e-12 * weights.norm():
            coefficients = torch.linalg.solve_triangular(triangle, frame.T @ weights, upper=True)
            return Monomials(units=units, powers=powers[chosen], coefficients=coefficients)
    return None
