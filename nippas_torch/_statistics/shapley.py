"""Shapley effects, from Owen, Sobol' indices and Shapley value (2014).

An input's effect is what knowing it adds to Var E[u | known inputs], averaged over all orders
in which the inputs could become known.
"""

import itertools
import math
from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

from nippas_torch._base.tensors import in_chunks, normal, seeded_generator, sobol_scores
from nippas_torch._polynomials.approximate import total_degree
from nippas_torch._polynomials.laws import ProductLaw
from nippas_torch._spaces.correlated import CopulaLaw
from nippas_torch._statistics.quantity import Quantity

# With more inputs than these, random orders stand in for all subsets.
_MOST_EXACT_INPUTS = 9
_SUBSETS = 1024
_MOST_FEATURES = 200

#: Maps the known inputs to the share (q,) of the variance that they explain.
_Explained = Callable[[tuple[int, ...]], Tensor]


def shapley_effects(quantity: Quantity) -> Tensor:
    """Return the shares (d, q) of the variance."""
    domain = quantity.domain
    has_axis = domain.chart.outward != 0
    groups = list(domain.notation.groups.values())
    terms = quantity.integrator.terms() if domain.independent else None
    if terms is not None:
        # Each term's variance goes in equal parts to the inputs in it.
        active, coefficients = terms
        active = torch.stack([active[:, has_axis[:, own].any(1)].any(1) for own in groups], 1)
        shared = coefficients / active.sum(1, keepdim=True).double().sqrt()
        parts = torch.stack([quantity.squares(shared[rows]) for rows in active.T])
        return parts / quantity.squares(coefficients)
    inputs = [number for number, own in enumerate(groups) if has_axis[:, own].any()]
    count = min(2**15, max(2**8, quantity.points(30, 2**22) // min(2 ** len(inputs), _SUBSETS)))
    if isinstance(domain.law, CopulaLaw):
        explained = _by_conditioning(quantity, domain.law.root @ has_axis.double(), count)
    elif isinstance(domain.law, ProductLaw):
        explained = _by_conditioning(quantity, domain.chart.outward, count)
    else:
        explained = _by_regression(quantity, count)

    @cache
    def share(known: tuple[int, ...]) -> Tensor:
        return explained(tuple(column for number in known for column in groups[number]))

    effects = quantity.offset.new_zeros(len(groups), quantity.count)
    for weight, known, new in _steps(inputs, effects.device):
        effects[new] += weight * (share(tuple(sorted([*known, new]))) - share(known))
    return effects


def _steps(inputs: list[int], device: torch.device) -> list[tuple[float, tuple[int, ...], int]]:
    """Return the steps to average: each one's weight, the known inputs, and the new one."""
    size = len(inputs)
    if size <= _MOST_EXACT_INPUTS:
        return [
            (1 / (size * math.comb(size - 1, count)), known, new)
            for new, count in itertools.product(inputs, range(size))
            for known in itertools.combinations([one for one in inputs if one != new], count)
        ]
    draws = normal(seeded_generator(device, "orders"), max(8, _SUBSETS // size), size).argsort(1)
    orders = [[inputs[place] for place in order] for order in torch.cat([draws, draws.flip(1)])]
    return [
        (1 / len(orders), tuple(sorted(order[:place])), order[place])
        for order, place in itertools.product(orders, range(size))
    ]


def _by_conditioning(quantity: Quantity, loadings: Tensor, count: int) -> _Explained:
    """Input i depends on the normal scores w only through w @ loadings[:, i]."""
    law = quantity.domain.law
    one, other = sobol_scores(count, 2 * law.dimension, 0, law.device).chunk(2, 1)

    def core(scores: Tensor) -> Tensor:
        return in_chunks(quantity.core, 64, law.at_scores(scores))

    at_one = core(one)
    whole = quantity.squares(at_one - core(other))

    def explained(known: tuple[int, ...]) -> Tensor:
        directions = loadings[:, known] / loadings[:, known].norm(dim=0)
        kept = directions @ torch.linalg.pinv(directions, rtol=1e-9)
        return 1 - quantity.squares(at_one - core(other + (one - other) @ kept)) / whole

    return explained


def _by_regression(quantity: Quantity, count: int) -> _Explained:
    """Where no conditional law is at hand, fit E[u | known inputs] by least squares."""
    chart = quantity.domain.chart
    law = quantity.domain.law
    x = quantity.integrator.points[:count]
    z = chart.inverse(x)
    values = in_chunks(quantity.core, 64, x)
    z = (z - z.mean(0)) / z.std(0)
    values = values - values.mean(0)
    names = quantity.domain.names
    labels = quantity.domain.notation.labels
    whole = quantity.squares(values)
    room = min(_MOST_FEATURES, len(x) // 20)

    def explained(known: tuple[int, ...]) -> Tensor:
        axes = chart.outward[:, known] / chart.outward[:, known].norm(dim=0)
        if not known or torch.linalg.matrix_rank(axes, rtol=1e-9) == law.dimension:
            return torch.full_like(whole, float(bool(known)))
        degree = max(n for n in range(1, 9) if n == 1 or math.comb(len(known) + n, n) <= room)
        basis = total_degree(
            ProductLaw.uniform(len(known), x.device), degree, room + len(known) + 1
        )
        assert basis is not None
        columns = basis(z[:, known] / z[:, known].abs().amax(0))
        for column in (one for one in known if names[one] in labels):
            # Each category gets a mean and slopes of its own.
            members = (z[:, column, None] == z[:, column].unique()).double()
            columns = torch.cat(
                [columns, (members[..., None] * columns[:, None, : 1 + len(known)]).flatten(1)], 1
            )
        frame = _frame(columns)
        # The output at the expected values of the other inputs holds what is too wiggly for that.
        guess = in_chunks(quantity.core, 64, law.clamp(frame @ (frame.T @ x)))
        frame = _frame(torch.cat([frame, _frame(guess - guess.mean(0))[:, : room // 4 + 1]], 1))
        left = quantity.squares(values - frame @ (frame.T @ values))
        return 1 - left / whole * (len(x) - 1) / max(len(x) - frame.shape[1], 1)

    return explained


def _frame(columns: Tensor) -> Tensor:
    """Return an orthonormal basis of the columns, the most important direction first."""
    sizes, turn = torch.linalg.eigh(columns.T @ columns)
    kept = sizes > 1e-12 * sizes[-1]
    return (columns @ (turn[:, kept] / sizes[kept].sqrt())).flip(1)
