"""Equations in time. The reduced model takes the solver's own steps, and so has its errors too.

The default solvers control their steps, and the model is then solved by its exponential. The scheme
of any other solver is found from its trajectories: the one whose reduced trajectory is closest.
"""

import math
import statistics
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from scipy.interpolate import make_interp_spline
from torch import Tensor

from nippas_torch._base.errors import ContradictionError
from nippas_torch._base.parts import replaced
from nippas_torch._reduced.formulations.base import Formulation
from nippas_torch._reduced.formulations.newmark import (
    AVERAGE_ACCELERATION,
    CENTRAL_DIFFERENCES,
    closest_newmark,
)
from nippas_torch._reduced.formulations.schemes import (
    MATCHED,
    Scheme,
    closest_scheme,
    scheme_of_stored_steps,
)
from nippas_torch._reduced.operators import LinearOperators, Operators, PolynomialOperators
from nippas_torch._reduced.sources.base import CONTRADICTION, TimeSource
from nippas_torch._reduced.systems.flow import Flow
from nippas_torch._reduced.systems.integrator import TimeIntegrator
from nippas_torch._reduced.systems.nonlinear_integrator import NonlinearIntegrator
from nippas_torch._reduced.systems.stages import SteppedSystem
from nippas_torch._solver.records import Record

# The scheme is sought on 16 times after the solution has begun to move.
_SEARCHED_TIMES = 16
# Until a scheme matches, it is sought again at these solves, whose basis is deeper.
_SEARCHED_SOLVES = (1, 2, 4, 8)
# One step of the default solver is as accurate as two to this power of a flow's small ones.
_HALVINGS_A_STEP = 6


def stepped_system(
    operators: Operators,
    scheme: Scheme,
    times: Tensor,
    *,
    has_sketch: bool,
    count: int | None = None,
) -> SteppedSystem:
    """Return the system that follows a scheme, up to the last of the first `count` times."""
    assert isinstance(operators, LinearOperators | PolynomialOperators)
    if isinstance(operators, LinearOperators) and not has_sketch:
        operators = operators.leading(operators.size, has_sketch=False)
    loads = operators.loads
    stages, signals = scheme.stages(times, loads.signals)
    if count is not None:
        stages = stages.until(count)
        signals = signals[:, : 1 + len(stages.lengths)]
    if isinstance(operators, LinearOperators):
        pencil = operators.pencil
        if len(set(scheme.thetas[:-1])) > 1:
            # Each term has an implicit share of its own, and so is a matrix of its own.
            parts = len(pencil.parts)
            pencil = replaced(pencil, counts=[1] * parts, passive=[False] * parts)
        return TimeIntegrator(
            pencil=pencil,
            stages=stages,
            signals=signals,
            patterns=loads.patterns,
            starts=loads.starts,
            newmark=scheme.newmark,
        )
    mass = operators.mass
    assert mass is not None
    size = mass.shape[1]
    if not has_sketch:
        mass = mass[:size]
        loads = loads.on_rows(slice(size), size)
    return NonlinearIntegrator(
        weights=operators.weights,
        mass=mass.contiguous(),
        operator=operators.polynomial.on_rows(slice(size)),
        sketch=operators.polynomial if has_sketch else None,
        stages=stages,
        signals=signals,
        patterns=loads.patterns,
        starts=loads.starts,
    )


class Stepped(Formulation):
    """The steps of a user's solver, or a default one's single steps between stored times."""

    def __init__(self, source: TimeSource) -> None:
        self._source = source
        self._scheme = Scheme("bdf2", [1.0] * (source.term_count + 1))
        if source.order == 2:
            self._scheme = AVERAGE_ACCELERATION
        #: How many solves could show the scheme.
        self._solves = 0
        self.floor = math.inf

    def system(self, operators: Operators, *, has_sketch: bool) -> SteppedSystem:
        return stepped_system(operators, self._scheme, self._source.times, has_sketch=has_sketch)

    def method(self, operators: Operators) -> str:
        name = self._scheme.describe()
        if self._source.order == 2:
            name = name.replace("Crank-Nicolson", "Newmark's average acceleration")
        return f"Galerkin projection in time, by {name}"

    def match(self, x: Tensor, record: Record) -> dict[str, Any]:
        assert record.values is not None
        start = self._source.initial(record)
        if (start - record.values[0]).norm() > 1e-6 * record.values.norm(dim=1).max():
            raise ContradictionError(
                f"at z = {record.point.tolist()}, the first field of the trajectory differs from "
                "initial(z), which is zero unless it is defined; the values must include the start"
            )
        solves = self._solves
        scheme = self._scheme
        if record.values.any():
            solves += 1
            if scheme.misfit > MATCHED and solves in _SEARCHED_SOLVES:
                scheme = self._found_scheme(x, record)
        state = {"scheme": asdict(scheme), "solves": solves}
        self.restore(record, state)
        return state

    def restore(self, record: Record, state: Any) -> None:
        self._scheme = Scheme(**state["scheme"])
        self._solves = state["solves"]
        self.floor = self._scheme.misfit

    def _found_scheme(self, x: Tensor, record: Record) -> Scheme:
        source = self._source
        values = record.values
        assert values is not None
        scheme = None
        on_grid = source.terms_in_time(record)
        if on_grid is not None:
            scheme = scheme_of_stored_steps(source.times[: len(on_grid[0])], *on_grid)
            if scheme.misfit <= MATCHED:
                return scheme
        operators = source.operators_at(x, record)
        truth = source.basis.coordinates(values)
        sizes = truth.norm(dim=1)
        searched = int((sizes > 1e-3 * sizes.max()).int().argmax()) + _SEARCHED_TIMES

        def misses(scheme: Scheme, count: int = searched) -> Tensor:
            system = stepped_system(operators, scheme, source.times, has_sketch=False, count=count)
            states = system.solutions(x[None], record.point[None])[0]
            return (states - truth[:count]) / truth[:count].norm()

        explicit = []
        if source.order == 2:
            scheme = closest_newmark(misses)
            if scheme.misfit > MATCHED and source.has_varying_load:
                other = closest_newmark(lambda one: misses(replace(one, has_midpoint_source=True)))
                if other.misfit < scheme.misfit / 1.5:
                    scheme = replace(other, has_midpoint_source=True)
            explicit = CENTRAL_DIFFERENCES[:1]
        elif scheme is None:
            assert isinstance(operators, LinearOperators)
            projected = _projected_terms(operators, truth, x, record.point)
            scheme = scheme_of_stored_steps(source.times, *projected)
        if not misses(scheme).norm() <= MATCHED:
            scheme = closest_scheme(scheme, len(values) - 1, misses, explicit)
        misfit = float(misses(scheme, len(values)).norm().nan_to_num(1e9, 1e9))
        if misfit > max(CONTRADICTION, 10 * (record.error or 0.0)):
            raise ContradictionError(
                f"at z = {record.point.tolist()}, the trajectory differs by {misfit:.0%} from that "
                f"of {source.equation_text} under every known time scheme; check "
                f"{source.likely_slips}"
            )
        left_out = max(source.basis.truncation_error(values), source.basis.cut)
        if misfit < source.truncation_allowance * left_out:
            misfit = min(misfit, MATCHED)
        return replace(scheme, misfit=misfit)

    def advice(self, error: float) -> list[str]:
        if self._scheme.misfit == math.inf:
            return []
        return self._scheme.advice(error, self._source.has_varying_load)


def _projected_terms(
    operators: LinearOperators, states: Tensor, x: Tensor, z: Tensor
) -> tuple[Tensor, Tensor]:
    """Return what `TimeSource.terms_in_time` does, on the basis, for the states (T, K)."""
    operators = operators.leading(operators.size, has_sketch=False)
    signals = operators.loads.signals
    (mass, matrix), weights = operators.pencil.matrices(operators.pencil.weights(x[None], z[None]))
    loads = torch.tensordot(weights[0, : len(signals)], signals, 1) @ operators.loads.patterns
    return states @ mass[0].T, torch.stack([states @ matrix[0].T, -loads.expand_as(states)], 1)


class Exponential(Formulation):
    """The limit of small steps, which the default solvers reach to their `time_tol`."""

    def __init__(self, times: Tensor, first: Record) -> None:
        self._times = times.cpu().numpy()
        #: What the solver has said of each solve.
        self._infos = [first.info]

    @staticmethod
    def suits(record: Record) -> bool:
        return "time_steps" in record.info

    def match(self, x: Tensor, record: Record) -> None:
        self.restore(record, None)

    def restore(self, record: Record, state: Any) -> None:
        if self.suits(record) and record.info is not self._infos[0]:
            self._infos.append(record.info)

    def system(self, operators: Operators, *, has_sketch: bool) -> Flow:
        assert isinstance(operators, LinearOperators)
        if not has_sketch:
            operators = operators.leading(operators.size, has_sketch=False)
        steps = max(info["time_steps"] for info in self._infos)
        return Flow(
            pencil=operators.pencil,
            lengths=np.diff(self._times).tolist(),
            signals=self._polynomials(operators.loads.signals).contiguous(),
            patterns=operators.loads.patterns,
            starts=operators.loads.starts,
            halvings=_HALVINGS_A_STEP + int(math.log2(steps)),
        )

    def _polynomials(self, signals: Tensor) -> Tensor:
        """Return the coefficients (Q, intervals or 1, J, L) of signals (Q, T or 1, L)."""
        degree = max(info["load_degree"] for info in self._infos)
        if signals.shape[1] == 1 or signals.numel() == 0 or degree == 0:
            return signals[:, :1, None]
        spline = make_interp_spline(self._times, signals.cpu().numpy(), degree, axis=1)
        lengths = np.diff(self._times)[:, None]
        terms = [
            spline(self._times[:-1], power) * lengths**power / math.factorial(power)
            for power in range(degree + 1)
        ]
        return signals.new_tensor(np.stack(terms, 2))

    def method(self, operators: Operators) -> str:
        return "Galerkin projection in time, by its exponential"

    def advice(self, error: float) -> list[str]:
        ways_out = {
            "step_error": "the solver's steps in time leave an error of about {:.0e}; for more "
            "digits, lower the model's `time_tol`",
            "load_error": "the load is known only at the `times`, and its course between them "
            "leaves an error of about {:.0e}; for more digits, store more times",
        }
        advice = []
        for key, way_out in ways_out.items():
            size = statistics.median(info[key] for info in self._infos)
            if size > max(error / 3, 1e-8):
                advice.append(way_out.format(size))
        return advice
