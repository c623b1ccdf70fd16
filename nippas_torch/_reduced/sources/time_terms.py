"""The source of an equation in time with operator terms: M v' + sum_l g_l(z) L_l(v) = S(z, t)."""

from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.tensors import fold, identity, normal, pad, seeded_generator
from nippas_torch._equation.complex_form import times_i
from nippas_torch._polynomials.expansion import Response
from nippas_torch._reduced.basis import ROUND_OFF, Cut, ReducedBasis
from nippas_torch._reduced.operators import LinearOperators, Loads, Operators, PolynomialOperators
from nippas_torch._reduced.outputs import RowOutputs
from nippas_torch._reduced.sources.base import Setting, TimeSource, Trial
from nippas_torch._reduced.sources.called_weights import CalledWeights
from nippas_torch._reduced.sources.carried_terms import CarriedTerms
from nippas_torch._reduced.sources.linearity import check_operators, check_trajectory
from nippas_torch._reduced.sources.tensors import Tensors, tensors_for
from nippas_torch._reduced.sources.time_equation import Forcing, TimeEquation
from nippas_torch._reduced.systems.base import LONGEST_RESIDUAL
from nippas_torch._reduced.systems.pencil import Pencil
from nippas_torch._responses.weights import Joined, constant_weight
from nippas_torch._solver.records import Record

# Linear terms cost nothing on a further vector, so their cut is deep. Nonlinear ones cost calls.
_LINEAR_CUT = Cut(depth=1e-6, first=1e-7, highest=1e-6, lowest=1e-11, steepest=1e4, reserve=1e-15)
_NONLINEAR_CUT = Cut(
    depth=1e-2, first=1e-6, highest=1e-2, lowest=1e-10, steepest=1e4, reserve=ROUND_OFF
)
# The tensors grow with the cube of the basis, and an assembler's calls with its square.
_MOST_TENSOR_VALUES = 2**27
_MOST_VECTORS_IN_TORCH = 100
_MOST_VECTORS_OF_AN_ASSEMBLER = 60
# The residual is seen through this many random rows.
_SKETCH_ROWS = 32
# The first 64 times show the scheme and the size of the terms.
_EXAMINED_TIMES = 64


class TimeTerms(TimeSource):
    """What the linear and the nonlinear terms share."""

    equation_text = " M dv/dt + sum(coefficients * terms) = source "
    likely_slips = "the signs, the order of the terms, mass(v), source(z) and times"

    def __init__(self, setting: Setting, first: Record, cut: Cut | None) -> None:
        assert first.values is not None
        self._equation = TimeEquation(setting.model, first, setting.is_complex)
        self._forcing = Forcing(self._equation, setting.domain, setting.probes)
        self.times = self._equation.times
        self.term_count = self._equation.term_count
        self.basis = ReducedBasis(setting.probes.new_ones(self._equation.size), cut)
        self.outputs = RowOutputs(self._equation.readout, self.basis, first.values.shape)
        #: How many solves were not zero.
        self._solves = 0
        generator = seeded_generator(setting.probes.device, "sketch")
        self._sketch = normal(generator, _SKETCH_ROWS, self._equation.size) / _SKETCH_ROWS**0.5

    @property
    def has_varying_load(self) -> bool:
        return self._forcing.source_times > 1

    def initial(self, record: Record) -> Tensor:
        # Two points, so that a function which ignores the batch axis is caught now.
        return self._equation.initial(record.point.expand(2, -1))[0, 0]

    def examine(self, trial: Trial) -> None:
        equation = self._equation
        values = trial.record.values
        terms = trial.record.terms
        assert values is not None
        if self._solves < 2 and equation.has_operators:
            last = equation.operators(values[-1]) if terms is None else terms[-1]
            check_operators(equation, values[-1], last)
        elif self._solves < 4 and terms is not None and equation.is_linear and values.any():
            check_trajectory(values, terms)

    def add(self, x: Tensor, record: Record) -> None:
        assert record.values is not None
        if record.values.any():
            self._solves += 1
            self._add_trajectory(record.values, record.terms)

    def _add_trajectory(self, values: Tensor, terms: Tensor | None) -> None:
        raise NotImplementedError

    def review(self, trial: Trial, floor: float) -> float:
        return self.term_size

    def restore(self, state: Any) -> None:
        self.term_size = state

    def terms_in_time(self, record: Record) -> tuple[Tensor, Tensor]:
        """They also set the `term_size`, which spares further calls of the operators."""
        assert record.values is not None
        equation = self._equation
        values = record.values[:_EXAMINED_TIMES]
        z = record.point[None]
        terms = equation.operators(values) if record.terms is None else record.terms[: len(values)]
        load = equation.source(z)[0].expand(len(self.times), -1)[: len(values), None]
        parts = fold(torch.cat([equation.coefficients(z) * terms, -load], 1), LONGEST_RESIDUAL)
        self.term_size = float(parts.norm(dim=2).sum(1).square().mean().sqrt())
        return fold(equation.mass(values), LONGEST_RESIDUAL), parts

    def operators(self) -> Operators:
        return self._projected(self._forcing.stand_in)

    def operators_at(self, x: Tensor, record: Record) -> Operators:
        return self._projected(CalledWeights(lambda x, z: self._forcing.exact_weights(z)))

    def _projected(self, weights: Response) -> Operators:
        vectors = self.basis.vectors()
        size = len(vectors)
        tests = torch.cat([vectors, self._sketch])
        mass = tests @ self._equation.mass(vectors).T
        patterns, starts = (fields @ tests.T for fields in self._forcing.fields)
        lacking = starts[:, size:] - starts[:, :size] @ (vectors @ self._sketch.T)
        starts = torch.cat([starts[:, :size], lacking * mass.diag().abs().mean()], 1)
        # Each field of the source has a weight for each time.
        signals = identity(self._forcing.source_times, mass)[..., None]
        if len(patterns) == 0:
            signals = mass.new_zeros(0, 1, 0)
        loads = Loads(signals=signals, patterns=patterns, starts=starts[:, None])
        return self._with_terms(weights, tests, mass, loads)

    def _with_terms(
        self, weights: Response, tests: Tensor, mass: Tensor, loads: Loads
    ) -> Operators:
        """Complete the operators with the terms, tested with the rows of `tests` (K + r, n)."""
        raise NotImplementedError


class LinearTimeTerms(TimeTerms):
    def __init__(self, setting: Setting, first: Record) -> None:
        super().__init__(setting, first, _LINEAR_CUT)
        self._carried = CarriedTerms(self.basis)
        self._mass_weight = constant_weight(first.point)

    def _add_trajectory(self, values: Tensor, terms: Tensor | None) -> None:
        if self._equation.is_complex:
            values = torch.cat([values, times_i(values)])
            terms = None if terms is None else torch.cat([terms, times_i(terms)])

        def terms_of(combinations: Tensor) -> Tensor:
            if terms is None:
                return self._equation.operators(combinations @ values)
            return torch.tensordot(combinations, terms, 1)

        self._carried.add(values, terms_of)

    def _with_terms(
        self, weights: Response, tests: Tensor, mass: Tensor, loads: Loads
    ) -> Operators:
        terms = (self._carried.of_basis() @ tests.T).permute(1, 2, 0)
        pencil = Pencil(
            weights=Joined(self._mass_weight, weights),
            parts=torch.cat([mass[None], terms]),
            counts=[1, len(terms)],
            passive=[False, False],
        )
        return LinearOperators(pencil=pencil, loads=loads)


class NonlinearTimeTerms(TimeTerms):
    """Its basis only grows, so that the calls of the operators for earlier vectors stay valid."""

    def __init__(self, setting: Setting, first: Record) -> None:
        super().__init__(setting, first, None)
        self._decomposition = ReducedBasis(self.basis.scales, _NONLINEAR_CUT)
        self._tensors: Tensors | None = None
        #: A few states of each trajectory, in the basis of that time.
        self._states: list[Tensor] = []

    def _add_trajectory(self, values: Tensor, terms: Tensor | None) -> None:
        equation = self._equation
        most = _MOST_VECTORS_IN_TORCH
        if equation.has_costly_operators:
            most = _MOST_VECTORS_OF_AN_ASSEMBLER
        self._decomposition.add(values)
        affordable = int((2 * _MOST_TENSOR_VALUES / equation.size) ** 0.5)
        self.basis.follow(self._decomposition, min(most, affordable))
        self._states.append(self.basis.coordinates(values[:: 1 + len(values) // 64]))
        if self._tensors is None:
            largest = values[values.norm(dim=1).argmax()]
            each_term = list(range(equation.term_count))
            self._tensors = tensors_for(equation, lambda rows: rows, each_term, largest)
        samples = torch.cat([pad(states, self.basis.size) for states in self._states])
        self._tensors.grow(self.basis.vectors(), samples, self._solves)

    def _with_terms(
        self, weights: Response, tests: Tensor, mass: Tensor, loads: Loads
    ) -> Operators:
        assert self._tensors is not None
        polynomial = self._tensors.operator(lambda rows: rows @ tests.T)
        return PolynomialOperators(weights=weights, polynomial=polynomial, loads=loads, mass=mass)
