"""The source of a steady equation with operator terms: sum_l g_l(z) L_l(v) = S(z).

Linear terms are known on the basis without any call, since the basis combines the solves. Nonlinear
ones become polynomials in the coordinates. Where that fails, the equation stays on the grid.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from nippas_torch._base.tensors import fold, pad, sobol_scores
from nippas_torch._equation.affine import AffineDecomposition
from nippas_torch._equation.complex_form import times_i
from nippas_torch._equation.residual import Residuals
from nippas_torch._polynomials.expansion import Response
from nippas_torch._reduced.basis import ReducedBasis
from nippas_torch._reduced.operators import (
    GridOperators,
    LinearOperators,
    Loads,
    Operators,
    PolynomialOperators,
    Projection,
    Solutions,
)
from nippas_torch._reduced.outputs import OutputReader
from nippas_torch._reduced.sources.base import Setting, Source
from nippas_torch._reduced.sources.called_weights import CalledWeights
from nippas_torch._reduced.sources.linearity import check_combination, check_operators
from nippas_torch._reduced.sources.tensors import ExactTensors, FittedTensors, Tensors, tensors_for
from nippas_torch._reduced.systems.pencil import Pencil
from nippas_torch._solver.records import Record

# Least squares on this many folded rows is nearly that on all, for up to a hundred vectors.
_ROWS = 512
# Stand-in operators are called as often as for three solves, and for three more if that is not
# close enough. The time of their fit grows with the cube of the calls.
_TURNS = (0, 3, 6)
# Symmetry is tested on the latest six solutions.
_TESTED = 6


class SteadyTerms(Source):
    def __init__(self, setting: Setting, first: Record) -> None:
        assert setting.residuals is not None
        self._setting = setting
        self._shared = setting.residuals
        self._equation = setting.residuals.equation
        # A complex solve v brings i v along, so that a real combination reaches every complex one.
        self._has_pairs = self._equation.is_complex and self._equation.is_linear
        self._residuals = setting.residuals
        if self._has_pairs:
            self._residuals = Residuals(self._equation, setting.domain, setting.probes)
        self._probes = setting.domain.chart.inverse(setting.probes[:32])
        self.basis = ReducedBasis(setting.probes.new_ones(self._equation.size))
        self.outputs = OutputReader(self._equation.readout, self.basis)
        #: The solves that added a vector: their places among the residuals' records, their points,
        #: and their coordinates, which make a lower triangle (K, K).
        self._rows: list[int] = []
        self._points: list[Tensor] = []
        self._triangle = setting.probes.new_zeros(0, 0)
        #: Whether the operator has proved symmetric and definite, so that Galerkin is optimal.
        self._is_definite = self._equation.is_linear

    def add(self, x: Tensor, record: Record) -> None:
        assert record.values is not None
        assert record.terms is not None
        records = self._residuals.records
        if self._has_pairs:
            twin = replace(record, values=times_i(record.values), terms=times_i(record.terms))
            records += [record, twin]
            self._add_record(x, len(records) - 2)
        self._add_record(x, len(records) - 1)
        self.term_size = self._shared.term_size(on_output=False)

    def _add_record(self, x: Tensor, row: int) -> None:
        record = self._residuals.records[row]
        assert record.values is not None
        assert record.terms is not None
        known = self.basis.size
        (coordinates,) = self.basis.add(record.values[None]).coordinates
        # The first solves suffice for this check, and a call may be costly.
        if self._equation.has_operators and known < 3:
            check_operators(self._equation, record.values, record.terms)
        elif known and self._equation.is_linear:
            weights = torch.linalg.solve_triangular(
                self._triangle, coordinates[None, :known], upper=False, left=False
            )
            share = coordinates[known:].norm() / record.values.norm().clamp_min(1e-300)
            # The basis leaves out a share of up to 1e-13.
            check_combination(record.terms, self._kept_terms(), weights[0], share.clamp_min(1e-13))
        if self.basis.size > known:
            self._triangle = torch.cat([pad(self._triangle, known + 1), coordinates[None]])
            self._rows.append(row)
            self._points.append(x)
            self._is_definite = self._is_definite and self._looks_definite()

    def _kept_terms(self) -> list[Tensor]:
        terms = (self._residuals.records[row].terms for row in self._rows)
        return [one for one in terms if one is not None]

    def _looks_definite(self) -> bool:
        """Test symmetry and definiteness on the latest solutions, at several inputs."""
        records = [self._residuals.records[row] for row in self._rows[-_TESTED:]]
        values = torch.stack([record.values for record in records if record.values is not None])
        lengths = torch.linalg.qr(values.T).R.diag().abs()
        signs = set()
        images = torch.empty_like(values)
        for z in (records[-1].point, *self._probes[self.basis.size % 8 :: 8]):
            coefficients = self._equation.coefficients(z[None])[0]
            for image, terms in zip(images, self._kept_terms()[-_TESTED:], strict=True):
                # In place: on a large grid, fresh memory costs more than the arithmetic.
                image.zero_()
                for coefficient, term in zip(coefficients, terms, strict=True):
                    image.addcmul_(coefficient, term)
            form = values @ images.T
            if (form - form.T).norm() > 1e-9 * values.norm() * images.norm():
                return False
            if lengths.min() > 1e-4 * lengths.max():
                eigenvalues = torch.linalg.eigvalsh(form)
                signs |= set(eigenvalues[eigenvalues.abs() > 1e-11 * form.norm()].sign().tolist())
        return len(signs) < 2

    def _on_basis(self, of_solves: Tensor) -> Tensor:
        """Turn what is linear in each kept solve, (K, ...), into the same for the basis."""
        solved = torch.linalg.solve_triangular(self._triangle, of_solves.flatten(1), upper=False)
        return solved.reshape(of_solves.shape)

    @property
    def _projection(self) -> Projection:
        return Projection.GALERKIN if self._is_definite else Projection.LEAST_SQUARES

    @property
    def _solutions(self) -> Solutions:
        return Solutions(torch.stack(self._points), self._triangle)

    def operators(self) -> Operators:
        affine = self._residuals.affine()
        if affine is None:
            return self._on_grid()
        weights = affine.stand_in[0] if affine.has_exact_stand_in else CalledWeights(affine.weights)
        if self._equation.is_linear:
            operators: Operators = self._linear(affine, weights)
        elif self._tensors is None:
            return self._on_grid()
        else:
            operators = self._polynomial(affine, self._grown(self._tensors), weights)
        return replace(operators, stand_alone=affine.has_exact_stand_in)

    def _on_grid(self) -> GridOperators:
        terms = None
        if self._equation.is_linear:
            terms = self._on_basis(torch.stack(self._kept_terms()))
        return GridOperators(
            equation=self._equation,
            vectors=self.basis.vectors(),
            solutions=self._solutions,
            terms=terms,
            projection=self._projection,
        )

    def _linear(self, affine: AffineDecomposition, weights: Response) -> LinearOperators:
        coordinates = self._residuals.coordinates(affine, on_output=False)
        # These rows hold the whole residual, and are no mere sketch.
        parts = self._on_basis(coordinates.parts[self._rows, :-1]).permute(1, 2, 0)
        patterns = coordinates.source
        if self._is_definite:
            tests = torch.cat(
                [coordinates.space.project(one) for one in self.basis.frame.vectors()]
            )
            parts = torch.cat([tests @ parts, parts], 1)
            patterns = torch.cat([patterns @ tests.T, patterns], 1)
        pencil = Pencil(
            weights=weights, parts=parts.contiguous(), counts=[len(parts)], passive=[False]
        )
        return LinearOperators(
            pencil=pencil, loads=Loads.steady(patterns), projection=self._projection
        )

    def _new_tensors(self, affine: AffineDecomposition, *, is_thorough: bool) -> Tensors:
        return tensors_for(
            self._equation,
            lambda terms: fold(affine.parts(terms), _ROWS),
            affine.part_terms,
            self.basis.fields(self._triangle[:1])[0],
            is_thorough=is_thorough,
        )

    @cached_property
    def _tensors(self) -> Tensors | None:
        """The operators as polynomials, unless calling them on the grid is cheap and more exact."""
        affine = self._residuals.affine()
        assert affine is not None
        tensors = self._new_tensors(affine, is_thorough=False)
        is_quadratic = isinstance(tensors, ExactTensors) and tensors.degree <= 2
        return tensors if is_quadratic or self._equation.has_costly_operators else None

    def _grown(self, tensors: Tensors) -> Tensors:
        vectors = self.basis.vectors()
        # Each size of the basis has its own calls, so that a resumed study makes the same ones.
        for size in range(tensors.size + 1, len(vectors) + 1):
            tensors.grow(vectors[:size], self._triangle[:size, :size], size)
        return tensors

    def _polynomial(
        self, affine: AffineDecomposition, tensors: Tensors, weights: Response
    ) -> PolynomialOperators:
        return PolynomialOperators(
            weights=weights,
            polynomial=tensors.operator(lambda rows: rows),
            loads=Loads.steady(fold(affine.source_fields(), _ROWS)),
            solutions=self._solutions,
            projection=Projection.LEAST_SQUARES,
            remark=f" on {tensors.method}",
        )

    @property
    def has_stand_ins(self) -> bool:
        return self._residuals.affine() is not None

    def stand_ins(self, solve: Callable[[Tensor], Tensor], count: int) -> Iterator[Operators]:
        affine = self._residuals.affine()
        assert affine is not None
        weights = affine.stand_in[0]
        if self._equation.is_linear:
            yield self._linear(affine, weights)
            return
        if self._tensors is not None:
            yield self._polynomial(affine, self._grown(self._tensors), weights)
            return
        # The samples reach the edges, and differ from the points at which a stand-in is judged.
        law = self._setting.domain.law
        scores = sobol_scores(count, law.dimension, 17, law.device)
        scores[::2] *= 2
        samples = torch.cat([solve(law.at_scores(scores)), self._triangle])
        tensors = self._new_tensors(affine, is_thorough=True)
        for done, last in itertools.pairwise(_TURNS):
            for turn in range(done + 1, last + 1):
                tensors.grow(self.basis.vectors(), samples, turn)
            yield self._polynomial(affine, tensors, weights)

    @property
    def is_costly(self) -> bool:
        is_called = not self._equation.is_linear and self._residuals.affine() is not None
        return is_called and isinstance(self._tensors, FittedTensors)

    def advice(self, error: float) -> list[str]:
        slow = (
            "operators(v) is no polynomial, and takes long to reduce; a NonlinearSystem takes the "
            "residual as it is, and is usually quicker and more accurate"
        )
        return [slow] * self.is_costly

    def notes(self) -> list[str]:
        if self._equation.is_linear or not self._equation.has_costly_operators:
            return []
        return [f"operators(v) was applied to {self._equation.calls} vectors"]
