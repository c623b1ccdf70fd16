"""Dimension-adaptive sparse interpolation on weighted Leja nodes, for cheap functions.

It turns reduced models into stand-alone polynomials and integrates what is not a polynomial.
"""

import operator
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from nippas_torch._base.tensors import pad, sobol_scores
from nippas_torch._polynomials.bases import Basis
from nippas_torch._polynomials.expansion import Expansion
from nippas_torch._polynomials.indices import MAX_DEGREE, Index, shifted
from nippas_torch._polynomials.laws import ProductLaw

_CHECK_POINTS = 256
# The error is checked whenever the nodes have grown by this factor.
_GROWTH = 1.15


def interpolate_adaptively(
    function: Callable[[Tensor], Tensor],
    law: ProductLaw,
    tolerance: float,
    budget: int,
    start: Tensor | None = None,
    *,
    is_patient: bool = True,
    enough: tuple[int, float] = (0, 0.0),
) -> Expansion:
    """Expand `function`, (B, k) -> (B, r), in the law's orthonormal polynomials.

    Stops when the relative root-mean-square error at independent points is below `tolerance`,
    or after about `budget` evaluations, and returns the best expansion seen. A polynomial with
    the multi-indices `start` is reproduced exactly. Unless `is_patient`, it also stops when
    progress is slow, as it is for a kink. `enough` is a number of evaluations, and a looser
    tolerance that holds from there on.
    """
    grid = _SparseGrid(law)
    checks = law.at_scores(sobol_scores(_CHECK_POINTS, law.dimension, 11, law.device))
    truth = function(checks)
    # Subtracting a value keeps constant outputs free of round-off.
    origin = truth[0]
    values = truth[:0]
    fresh: list[Index] = []
    for index in [[0] * law.dimension] if start is None else start.tolist():
        grid.admit(tuple(index), fresh)
    best: tuple[float, Basis, Tensor] | None = None
    errors: dict[int, float] = {}
    while True:
        values = torch.cat([values, function(grid.add(fresh)) - origin])
        surpluses = grid.surpluses(values)
        fresh = grid.refine(surpluses, min(max(8, len(values) // 3), budget - len(values)))
        is_last = not fresh or len(values) >= budget
        # In few inputs a round adds only a thin rim of nodes, and costs far less than a check.
        if not is_last and len(values) < _GROWTH * max(errors, default=0):
            continue
        coefficients = grid.coefficients(surpluses)
        coefficients[0] += origin
        basis = law.basis(grid.indices)
        error = float((basis(checks) @ coefficients - truth).norm())
        if best is None or error < best[0]:
            best = (error, basis, coefficients)
        errors[len(values)] = best[0]
        earlier = [
            old for count, old in errors.items() if 100 * law.dimension <= count <= len(values) / 4
        ]
        is_slow = not is_patient and bool(earlier) and best[0] > earlier[-1] / 10
        wanted = max(tolerance, enough[1] * (len(values) >= enough[0]))
        if error <= wanted * float(truth.norm()) or is_last or is_slow:
            return Expansion(*best[1:])


class _SparseGrid:
    """A downward-closed set of multi-indices, each with one node."""

    def __init__(self, law: ProductLaw) -> None:
        self._dimension = law.dimension
        self._lattice = law.lattice
        recurrence = law.recurrence(MAX_DEGREE)
        axes: list[tuple[Tensor, Tensor, Tensor]] = []
        for axis in range(law.dimension):
            # Neighbours often have one law, and finding its nodes takes longer than a small fit.
            is_alike = (
                axis
                and not law.lattice.discrete
                and not law.rule_axes
                and law.quantiles[axis].equal(law.quantiles[axis - 1])
            )
            axes.append(
                axes[-1] if is_alike else _leja(*law.candidates(axis, recurrence[..., axis]))
            )
        self._nodes, self._to_newton, self._to_basis = map(torch.stack, zip(*axes, strict=True))
        self._sizes = self._to_basis.norm(dim=1)
        self.indices = torch.zeros(0, law.dimension, dtype=torch.long, device=law.device)
        self._order: list[Index] = []
        self._known: set[Index] = set()
        self._refined: set[int] = set()
        self._by_degree = self._lattice.graded()

    def add(self, fresh: list[Index]) -> Tensor:
        """Add multi-indices and return their nodes."""
        rows = torch.tensor(fresh, device=self.indices.device)
        self._order += fresh
        self.indices = torch.cat([self.indices, rows])
        self._lines = [self._line_numbers(axis) for axis in range(self._dimension)]
        return self._nodes.T.gather(0, rows)

    def _line_numbers(self, axis: int) -> Tensor:
        """Number the grid lines along `axis`."""
        number = torch.zeros_like(self.indices[:, 0])
        for other in range(self._dimension):
            if other != axis:
                if int(number.max()) > 2**62 // (MAX_DEGREE + 1):
                    number = number.unique(return_inverse=True)[1]
                column = self.indices[:, other]
                number = number * (int(column.max()) + 1) + column
        return number.unique(return_inverse=True)[1]

    def surpluses(self, values: Tensor) -> Tensor:
        return self._along_lines(self._to_newton, values)

    def coefficients(self, surpluses: Tensor) -> Tensor:
        return self._along_lines(self._to_basis, surpluses)

    def _along_lines(self, matrices: Tensor, values: Tensor) -> Tensor:
        """Apply a tensor product of triangular matrices, which a downward-closed set allows."""
        for axis, lines in enumerate(self._lines):
            degrees = self.indices[:, axis]
            size = int(degrees.max()) + 1
            dense = values.new_zeros(size, int(lines.max()) + 1, values.shape[1])
            dense[degrees, lines] = values
            values = torch.tensordot(matrices[axis, :size, :size], dense, 1)[degrees, lines]
        return values

    def refine(self, surpluses: Tensor, count: int) -> list[Index]:
        """Return about `count` new multi-indices, next to those that contribute most."""
        gain = surpluses.norm(dim=1) * self._sizes.T.gather(0, self.indices).prod(1)
        fresh: list[Index] = []
        # A share goes by degree alone: symmetry can hide an input or an interaction for a while.
        while len(fresh) <= count // 10 and (index := next(self._by_degree, None)):
            self.admit(index, fresh)
        ranked = gain.argsort(descending=True, stable=True).tolist()
        for row in [row for row in ranked if row not in self._refined]:
            if len(fresh) >= count:
                break
            self._refined.add(row)
            for axis in range(self._dimension):
                # With many inputs, far more neighbours exist than can be afforded.
                child = shifted(self._order[row], axis, 1)
                if child not in self._known and (self._dimension <= 4 or self._has_parents(child)):
                    self.admit(child, fresh)
        return fresh

    def _parents(self, index: Index) -> Iterator[Index]:
        return (shifted(index, axis, -1) for axis, degree in enumerate(index) if degree)

    def _has_parents(self, index: Index) -> bool:
        return all(parent in self._known for parent in self._parents(index))

    def admit(self, index: Index, fresh: list[Index]) -> None:
        """Append `index` to `fresh`, after all that lies below it and is not known yet."""
        if index not in self._known and all(map(operator.le, index, self._lattice.highest)):
            for parent in self._parents(index):
                self.admit(parent, fresh)
            # Its parents may have brought it along.
            if index not in self._known:
                self._known.add(index)
                fresh.append(index)
            # One contrast of categories says nothing of the size of the next.
            for axis in (axis for axis in self._lattice.unordered if index[axis]):
                self.admit(shifted(index, axis, 1), fresh)


def _leja(candidates: Tensor, weights: Tensor, table: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return Leja nodes, and the maps from values to Newton surpluses to coefficients."""
    # Partial pivoting on the weighted Vandermonde matrix is Leja's rule.
    factors, pivots = torch.linalg.lu_factor(table * weights[:, None])
    order = list(range(len(candidates)))
    for row, pivot in enumerate(pivots.tolist()):
        order[row], order[pivot - 1] = order[pivot - 1], order[row]
    chosen = order[: table.shape[1]]
    square = factors[: len(chosen)]
    scale = weights[chosen]
    lower = torch.linalg.solve_triangular(square, scale.diag(), upper=False, unitriangular=True)
    upper = torch.linalg.solve_triangular(square, torch.ones_like(scale).diag(), upper=True)
    size = MAX_DEGREE + 1
    return pad(candidates[chosen], size), pad(lower, size, size), pad(upper, size, size)
