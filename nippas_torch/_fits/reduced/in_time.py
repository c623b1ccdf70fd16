"""Reduced models in time: whole trajectories span the basis, and the solver's scheme steps it."""

from dataclasses import asdict, replace
from typing import Any, cast

import torch
from torch import Tensor

from nippas_torch._base.tensors import fold, normal, pad, seeded_generator
from nippas_torch._equation.complex_form import times_i
from nippas_torch._fits.base import ContradictionError
from nippas_torch._fits.reduced.model import (
    LONGEST_RESIDUAL,
    ReducedModel,
    Reduction,
)
from nippas_torch._fits.reduced.pod import PODBasis, check_linearity
from nippas_torch._fits.reduced.snapshots import check_operators
from nippas_torch._fits.reduced.stepped import SKETCH_ROWS, TimeModel
from nippas_torch._fits.training_data import TrainingData
from nippas_torch._reduced.formulations.schemes import (
    MATCHED,
    Scheme,
    closest_scheme,
    scheme_of_stored_steps,
)
from nippas_torch._reduced.sources.tensors import ExactTensors, FittedTensors, tensors_for
from nippas_torch._reduced.sources.time_equation import Forcing, TimeEquation
from nippas_torch._reduced.systems.operator import ReducedOperator
from nippas_torch._solver.blackbox import defines
from nippas_torch._solver.equations import TimeDependent
from nippas_torch._solver.records import Record

# A scheme with steps between the stored times is sought on the first of them.
_SEARCHED_TIMES = 12
# Small directions still teach much about other inputs. A linear model can afford more of them.
_DEPTHS = {True: 1e-6, False: 1e-2}
_MOST_TENSOR_VALUES = 2**27
# The tensors grow with the cube of the basis, and an assembler's calls with its square.
_MOST_NONLINEAR_VECTORS = {True: 60, False: 100}


class TimeReduction(Reduction):
    def __init__(self, training: TrainingData, first: Record) -> None:
        model, pool = cast(TimeDependent, training.model), training.pool
        self._equation = equation = TimeEquation(model, first, training.has_complex_values)
        self._domain = pool.domain
        self._forcing = Forcing(equation, pool.domain, pool.probes())
        self._pod = PODBasis(equation.size, pool.x, _DEPTHS[equation.is_linear])
        self._basis = self._pod.directions
        self._tensors: ExactTensors | FittedTensors | None = None
        #: A few states of each trajectory, in the basis of that time.
        self._states: list[Tensor] = []
        self._scheme: Scheme | None = None
        self._solves = 0
        generator = seeded_generator(pool.x.device, "sketch")
        self._sketch = normal(generator, SKETCH_ROWS, equation.size) / SKETCH_ROWS**0.5

    @classmethod
    def needs_terms(cls, model: object) -> bool:
        return not defines(model, "operators")

    @property
    def size(self) -> int:
        return len(self._basis) if self._scheme else 0

    def add(self, x: Tensor, record: Record, state: Any) -> dict[str, Any]:
        equation, values, terms = self._equation, record.values, record.terms
        assert values is not None
        if state is None:
            self._check(record)
        if not values.any():
            return {}
        self._solves += 1
        if equation.is_linear:
            self._add_linear(values, terms)
        else:
            self._add_nonlinear(values)
        if state is not None:
            self._scheme, self.term_size = Scheme(**state["scheme"]), state["term_size"]
        elif self._scheme is None or (self._scheme.misfit > MATCHED and self._solves in (2, 4, 8)):
            self._scheme = self._found_scheme(record)
        return {"scheme": asdict(self._scheme), "term_size": self.term_size}

    def _check(self, record: Record) -> None:
        equation, values, terms = self._equation, record.values, record.terms
        assert values is not None
        start = equation.initial(record.point.expand(2, -1))[0, 0]
        if (start - values[0]).norm() > 1e-6 * values.norm(dim=1).max():
            raise ContradictionError(
                f"at z = {record.point.tolist()}, the first field of the trajectory differs from "
                "initial(z), which is zero unless it is defined; the values must include the start"
            )
        if self._solves < 2 and equation.has_operators:
            own = equation.operators(values[-1]) if terms is None else terms[-1]
            check_operators(equation, values[-1], own)
        elif self._solves < 4 and terms is not None and equation.is_linear and values.any():
            check_linearity(values, terms)

    def _add_linear(self, values: Tensor, terms: Tensor | None) -> None:
        if self._equation.is_complex:
            values = torch.cat([values, times_i(values)])
            terms = None if terms is None else torch.cat([terms, times_i(terms)])

        def combined(weights: Tensor) -> Tensor:
            if terms is None:
                return self._equation.operators(weights @ values)
            return torch.tensordot(weights, terms, 1)

        self._pod.add(values, combined)
        self._basis = self._pod.directions[: self._pod.count]

    def _add_nonlinear(self, values: Tensor) -> None:
        equation = self._equation
        self._pod.add(values, None)
        most = int((2 * _MOST_TENSOR_VALUES / equation.size) ** 0.5)
        most = min(most, _MOST_NONLINEAR_VECTORS[equation.has_costly_operators])
        # The basis only grows, so that the calls of the operators for earlier vectors stay valid.
        self._basis = torch.cat([self._basis, self._pod.completing(self._basis, most)])
        self._states.append(values[:: 1 + len(values) // 64] @ self._basis.T)
        largest = values[values.norm(dim=1).argmax()]
        terms = list(range(equation.term_count))
        self._tensors = self._tensors or tensors_for(equation, lambda rows: rows, terms, largest)
        samples = torch.cat([pad(states, len(self._basis)) for states in self._states])
        self._tensors.grow(self._basis, samples, self._solves)

    def _found_scheme(self, record: Record) -> Scheme:
        equation, values, z = self._equation, record.values, record.point[None]
        assert values is not None
        rows = slice(0, 64)
        terms = equation.operators(values[rows]) if record.terms is None else record.terms[rows]
        source = equation.source(z)[0].expand(len(values), -1)[rows, None]
        parts = fold(torch.cat([equation.coefficients(z) * terms, -source], 1), LONGEST_RESIDUAL)
        self.term_size = float(parts.norm(dim=2).sum(1).square().mean().sqrt())
        masses = fold(equation.mass(values[rows]), LONGEST_RESIDUAL)
        scheme = scheme_of_stored_steps(equation.times[rows], masses, parts)
        if scheme.misfit <= MATCHED:
            return scheme
        model, weights = self._model(scheme), self._forcing.exact_weights(z)
        truth = values[:_SEARCHED_TIMES] @ self._basis.T

        def misses(scheme: Scheme, count: int = _SEARCHED_TIMES) -> Tensor:
            stages = scheme.stages(equation.times, self._forcing.source_times).until(count)
            states = model.stepping(stages).states(weights)[0, stages.stored]
            return (states - values[:count] @ self._basis.T) / (
                values[:count] @ self._basis.T
            ).norm()

        scheme = closest_scheme(scheme, len(values) - 1, misses) if truth.any() else scheme
        scheme = replace(scheme, misfit=float(misses(scheme, len(values)).norm().nan_to_num(1e9)))
        if scheme.misfit > max(0.2, 10 * (record.error or 0.0)):
            raise ContradictionError(
                f"at z = {record.point.tolist()}, the trajectory differs by {scheme.misfit:.0%} "
                "from that of  M dv/dt + sum(coefficients * terms) = source  under every known "
                "time scheme; check the signs, the order of the terms, mass(v), source(z) and times"
            )
        return scheme

    def _model(self, scheme: Scheme) -> TimeModel:
        tests = torch.cat([self._basis, self._sketch])
        parts: Tensor | ReducedOperator
        if self._tensors is None:
            parts = (self._pod.terms() @ tests.T).permute(1, 2, 0)
        else:
            parts = self._tensors.operator(lambda rows: rows @ tests.T)
        return TimeModel(self._equation, self._forcing, self._domain, scheme, tests, parts)

    def model(self) -> ReducedModel:
        assert self._scheme is not None
        return self._model(self._scheme)

    def advice(self, error: float) -> list[str]:
        return self._scheme.advice(error, self._forcing.source_times > 1) if self._scheme else []
