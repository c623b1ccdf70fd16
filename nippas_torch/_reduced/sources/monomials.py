"""Finds weights that are products of powers of the inputs, as E t^3 / L is.

    a(z) = sum_m c_m prod_i z_i^(n_mi),   with few terms m and whole powers n.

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
    units = z.abs().mean(0).clamp_min(1e-300)
    powers = _candidates(z)
    scaled = z / units
    columns = z.new_ones(len(z), len(powers))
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


def monomials_by_choice(
    z: Tensor, weights: Tensor, categories: list[list[int]]
) -> Monomials | None:
    """The same, where each combination of `categories` has its own products and factors.

    A polynomial in the labels' numbers picks the combination, so the result is one sum of products.
    """
    axes = [axis for axis, _ in categories]
    counts = [count for _, count in categories]
    if math.prod(counts) * _SPARE_SAMPLES > len(z):
        return None
    codes = z.new_tensor([*itertools.product(*map(range, counts))])
    units = z.abs().mean(0).clamp_min(1e-300)
    parts = []
    for code in codes:
        rows = (z[:, axes] == code).all(1)
        if rows.sum() <= _SPARE_SAMPLES:
            return None
        # One choice may leave out some of the fixed matrices, or tie them together.
        turn, sizes, mixing = torch.linalg.svd(weights[rows], full_matrices=False)
        rank = int((sizes > 1e-13 * sizes[0]).sum())
        if rank == 0:
            parts.append((z[:0], weights[:0]))
            continue
        found = exact_monomials(z[rows], turn[:, :rank] * sizes[:rank])
        if found is None:
            return None
        factors = ((units / found.units) ** found.powers).prod(1, True)
        parts.append((found.powers, factors * found.coefficients @ mixing[:rank]))
    powers, places = torch.cat([own for own, _ in parts]).unique(dim=0, return_inverse=True)
    table = z.new_zeros(len(codes), len(powers), weights.shape[1])
    for number, own in enumerate(places.split([len(own) for own, _ in parts])):
        table[number, own] = parts[number][1]
    vandermonde = ((codes / units[axes])[:, None] ** codes).prod(2)
    coefficients = torch.linalg.solve(vandermonde, table.flatten(1)).reshape(-1, weights.shape[1])
    powers = powers.repeat(len(codes), 1, 1)
    powers[..., axes] = codes[:, None]
    whole = Monomials(units=units, powers=powers.flatten(0, 1), coefficients=coefficients)
    return whole if (whole(z, z) - weights).norm() < 1e-11 * weights.norm() else None
