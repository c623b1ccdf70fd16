"""Nonlinear operators as polynomials in the reduced coordinates, from few calls.

Once they are made, no step of a reduced model calls `operators` or touches the grid.
"""

import heapq
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from nippas_torch._base.tensors import in_chunks, integers, normal, pad, seeded_generator
from nippas_torch._equation.declared import Equation
from nippas_torch._polynomials.regression import left_out_errors
from nippas_torch._reduced.systems.operator import ReducedOperator

#: The coordinates that a monomial multiplies, in rising order.
Monomial = tuple[int, ...]
#: Maps terms (..., L, m) to the rows (..., P, r) that are kept of each part.
Rows = Callable[[Tensor], Tensor]

_HIGHEST_EXACT_DEGREE = 3
# The calls that one solve may add: for an assembler, and for operators in torch.
_CALLS_A_SOLVE = {True: 100, False: 800}
_MOST_CUBIC_TERMS = 6000
# A product of coordinates that is this small changes no solution.
_NEGLIGIBLE = 1e-12


class _Effort(NamedTuple):
    """A fit's highest degree, the calls that it keeps, and how far it looks beyond the samples."""

    degree: int
    samples: float
    margin: float


# A fit that is repeated at each solve knows only the solves, and must be quick. One that is made
# once, from samples of the whole space, can stay closer to them and afford a higher degree.
_QUICK = _Effort(7, 2400, 1 / 4)
_THOROUGH = _Effort(16, math.inf, 1 / 32)


def degrees_of(equation: Equation, v: Tensor) -> list[int] | None:
    """Return each term's degree, or None unless all are polynomials of at most the third.

    Along a line, a polynomial's higher differences vanish. The line crosses zero, as v |v| needs.
    """
    wiggle = normal(seeded_generator(v.device, "line"), len(v)) * v.abs().mean() / 2
    steps = v.new_tensor([-1.3, -0.7, -0.1, 0.5, 1.1, 1.7])[:, None]
    try:
        terms = equation.operators(steps * (v + wiggle) + wiggle.flip(0))
    except (ArithmeticError, ValueError):
        return None
    sizes = terms.norm(dim=2).amax(0)
    degrees = torch.zeros_like(sizes, dtype=torch.long)
    for order in range(1, _HIGHEST_EXACT_DEGREE + 2):
        degrees[~(terms.diff(order, 0).norm(dim=2).amax(0) <= 1e-11 * sizes)] = order
    return degrees.clamp_min(1).tolist() if degrees.max() <= _HIGHEST_EXACT_DEGREE else None


def _largest_monomials(sizes: list[float], degree: int, count: int) -> list[Monomial]:
    """Return the `count` largest products of two or more of the sizes, which are below one."""
    order = sorted(range(len(sizes)), key=lambda axis: -sizes[axis])
    found: list[Monomial] = []
    heap: list[tuple[float, Monomial]] = [(-(sizes[order[0]] ** 2), (0, 0))]
    while heap and len(found) < count and -heap[0][0] > _NEGLIGIBLE:
        ranks = heapq.heappop(heap)[1]
        found.append(tuple(sorted(order[rank] for rank in ranks)))
        # Ranks fall along a tuple, and each tuple has one parent.
        children = []
        if ranks[-1] < ranks[-2]:
            children.append((*ranks[:-1], ranks[-1] + 1))
        if len(ranks) < degree:
            children.append((*ranks, 0))
        if ranks[1:] == (0,) and ranks[0] + 1 < len(sizes):
            children.append((ranks[0] + 1, 0))
        for child in children:
            heapq.heappush(heap, (-math.prod(sizes[order[rank]] for rank in child), child))
    return found


def _operator(
    monomials: list[Monomial], parts: list[int], table: Tensor, centre: Tensor, axes: Tensor | None
) -> ReducedOperator:
    degree = max(map(len, monomials))
    factors = [[axis + 1 for axis in one] + [0] * (degree - len(one)) for one in monomials]
    owners, columns = (table.new_tensor(one, dtype=torch.long) for one in (parts, factors))
    return ReducedOperator(owners, columns, table, centre, axes)


class ExactTensors:
    """The coefficients of polynomial operators. Each costs one call, once.

    A quadratic operator gets all K (K + 1) / 2 of them. Of a cubic one's, the largest are taken.
    """

    method = "exact tensors"

    def __init__(self, equation: Equation, rows: Rows, degrees: list[int], scale: float) -> None:
        """`degrees` are those of the parts, and `scale` the norm of a typical solution."""
        self._equation = equation
        self._rows = rows
        self._degrees = degrees
        self._scale = scale
        self.degree = max(degrees)
        self._higher = [part for part, degree in enumerate(degrees) if degree > 1]
        #: In u = c / scale. Those of higher degree are kept for the nonlinear parts only.
        self._coefficients: dict[Monomial, Tensor] = {}
        self.size = 0

    def grow(self, basis: Tensor, samples: Tensor, solves: int) -> None:
        """Cover `basis` (K, n), in which the solutions have the coordinates `samples` (S, K)."""
        size = self.size = len(basis)
        degree = self.degree
        # The monomials in one set of coordinates are found together, after those of its subsets.
        supports = [
            s for n in range(min(degree, 2) + 1) for s in itertools.combinations(range(size), n)
        ]
        if degree > 2:
            sizes = (samples.abs().amax(0) / samples.norm(dim=1).max()).clamp_max(0.99).tolist()
            count = 4 * _CALLS_A_SOLVE[self._equation.has_costly_operators] * solves
            largest = _largest_monomials(sizes, 3, min(count, _MOST_CUBIC_TERMS) + size**2)
            supports += [one for one in largest if len(set(one)) == 3]
        fresh = [support for support in supports if support not in self._coefficients]
        for start in range(0, len(fresh), 64):
            self._determine(basis, fresh[start : start + 64])

    def _determine(self, basis: Tensor, supports: list[Monomial]) -> None:
        degree = self.degree
        points = [_points(support, degree) for support in supports]
        u = [[point.get(axis, 0) for axis in range(len(basis))] for one in points for point in one]
        values = in_chunks(
            lambda part: self._rows(self._equation.operators(self._scale * part @ basis)),
            self._equation.term_count * self._equation.rows,
            basis.new_tensor(u),
        ).split([*map(len, points)])
        for support, own, found in zip(supports, points, values, strict=True):
            subsets = (s for n in range(len(support)) for s in itertools.combinations(support, n))
            lower = [m for s in subsets for m in _monomials(s, degree)]
            unknown = _monomials(support, degree)
            known = [self._coefficients[one] for one in lower]
            if len(support) > 1:
                found = found[:, self._higher]
                known = [
                    part if len(part) == len(self._higher) else part[self._higher] for part in known
                ]
            matrix = basis.new_tensor([[_value(one, p) for one in unknown + lower] for p in own])
            if lower:
                found = found - torch.tensordot(matrix[:, len(unknown) :], torch.stack(known), 1)
            solved = torch.tensordot(matrix[:, : len(unknown)].inverse(), found, 1)
            self._coefficients |= dict(zip(unknown, solved, strict=True))

    def operator(self, project: Callable[[Tensor], Tensor]) -> ReducedOperator:
        """Return the operator, with its rows mapped by `project`."""
        monomials = []
        parts = []
        rows = []
        for monomial, coefficients in self._coefficients.items():
            owners = self._higher if len(set(monomial)) > 1 else range(len(self._degrees))
            for part, row in zip(owners, coefficients, strict=True):
                if len(monomial) <= self._degrees[part]:
                    monomials.append(monomial)
                    parts.append(part)
                    rows.append(row)
        table = torch.cat(
            [project(torch.stack(rows[at : at + 256])) for at in range(0, len(rows), 256)]
        )
        scales = table.new_tensor([self._scale ** -len(one) for one in monomials])
        return _operator(
            monomials, parts, table * scales[:, None], table.new_zeros(self.size), None
        )


def _monomials(support: Monomial, degree: int) -> list[Monomial]:
    """Return the monomials in exactly these coordinates."""
    extras = range(degree - len(support) + 1) if support else [0]
    return [
        tuple(sorted(support + extra))
        for count in extras
        for extra in itertools.combinations_with_replacement(support, count)
    ]


def _points(support: Monomial, degree: int) -> list[dict[int, float]]:
    """Return points that determine `_monomials`: a coordinate's power picks its value."""
    values = (1.0, -1.0, 0.5)
    return [
        {axis: values[one.count(axis) - 1] for axis in support}
        for one in _monomials(support, degree)
    ]


def _value(monomial: Monomial, point: dict[int, float]) -> float:
    return math.prod(point[axis] for axis in monomial)


class FittedTensors:
    """A polynomial that is fitted to any smooth operator, near the solutions, with bounded calls.

    It converges quickly, because the coordinates fall in size by orders of magnitude.
    """

    method = "fitted operators"

    def __init__(self, equation: Equation, rows: Rows, is_thorough: bool) -> None:
        self._equation = equation
        self._rows = rows
        self._effort = _THOROUGH if is_thorough else _QUICK
        self._states: list[Tensor] = []
        self._values: list[Tensor] = []
        self.size = 0

    def grow(self, basis: Tensor, samples: Tensor, solves: int) -> None:
        generator = seeded_generator(basis.device, "operators", solves)
        size = len(basis)
        self.size = size
        count = max(_CALLS_A_SOLVE[self._equation.has_costly_operators], 2 * size)
        picks = integers(generator, len(samples), 3, count)
        one, two, three = samples[picks]
        # Around the solutions, and a little way along every vector, so that its slope is known.
        states = one + normal(generator, count, 1) * self._effort.margin * (two - three)
        reach = samples.std(0, correction=0) / 20 + 1e-4 * samples.norm(dim=1).mean()
        states = states + reach * normal(generator, count, size) / size**0.5
        values = in_chunks(
            lambda part: self._rows(self._equation.operators(part @ basis)),
            self._equation.term_count * self._equation.rows,
            states,
        )
        is_sound = values.flatten(1).isfinite().all(1)
        self._states.append(states[is_sound])
        self._values.append(values[is_sound])
        while sum(map(len, self._states[1:])) >= self._effort.samples:
            del self._states[0], self._values[0]

    def operator(self, project: Callable[[Tensor], Tensor]) -> ReducedOperator:
        states = torch.cat([pad(part, self._states[-1].shape[1]) for part in self._states])
        values = torch.cat([project(part) for part in self._values])
        centre = states.mean(0)
        _, spreads, turn = torch.linalg.svd(states - centre, full_matrices=False)
        axes = turn.T / ((states - centre) @ turn.T).abs().amax(0).clamp_min(1e-300)
        u = torch.cat([torch.ones_like(states[:, :1]), (states - centre) @ axes], 1)
        monomials: list[Monomial] = [(), *((axis,) for axis in range(len(spreads)))]
        least = len(monomials)
        sizes = (spreads / spreads[0] / 2).tolist()
        degree = self._effort.degree
        monomials += _largest_monomials(sizes, degree, (len(u) - least) // 3)
        factors = [[a + 1 for a in one] + [0] * (degree - len(one)) for one in monomials]
        frame, triangle = torch.linalg.qr(u[:, factors].prod(2))
        flat = (values / values.abs().amax((0, 2), keepdim=True).clamp_min(1e-300)).flatten(1)
        counts = {least + (len(monomials) - least) // share for share in (1, 2, 4, 16)}
        count = min(
            counts, key=lambda n: float(left_out_errors(frame[:, :n], flat).norm(dim=1).mean())
        )
        table = torch.linalg.solve_triangular(
            triangle[:count, :count], frame[:, :count].T @ values.flatten(1), upper=True
        ).unflatten(1, values.shape[1:])
        # A linear part needs no rows beyond the first.
        lengths = table.norm(dim=2)
        rows, parts = (lengths > 1e-10 * lengths.amax(0)).nonzero().T
        return _operator(
            [monomials[row] for row in rows], parts.tolist(), table[rows, parts], centre, axes
        )


Tensors = ExactTensors | FittedTensors


def tensors_for(
    equation: Equation,
    rows: Rows,
    part_terms: list[int],
    v: Tensor,
    *,
    is_thorough: bool = False,
) -> Tensors:
    """Return the form that suits the operators, as calls around the solution v (n,) show them."""
    degrees = degrees_of(equation, v)
    if degrees is None:
        return FittedTensors(equation, rows, is_thorough)
    return ExactTensors(equation, rows, [degrees[term] for term in part_terms], float(v.norm()))
