"""A rough posterior after the solves so far, and where the next solve should go."""

import statistics
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from nippas_torch._base.errors import InputError
from nippas_torch._base.tensors import nearest_distance, seeded_generator
from nippas_torch._calibration.measurements import Measurements
from nippas_torch._calibration.near import NearFit
from nippas_torch._calibration.problem import InverseProblem, Misfit
from nippas_torch._calibration.reading import MeasurementReader
from nippas_torch._calibration.smc import ROUGH, Particles
from nippas_torch._calibration.strata import Strata
from nippas_torch._fits.base import Criterion
from nippas_torch._outputs.fields.sharing import fields_of
from nippas_torch._sampling.goals.predictor import Predictor
from nippas_torch._sampling.goals.ranking import ranked_choice
from nippas_torch._sampling.goals.state import State

# An exploring solve goes to a typical unsure place. The least sure ones are too wild to fit.
_EXPLORING_RANK = 0.5
# One solve in so many goes where only the fit's error allows a mode. More would find other modes
# sooner, and reach the first one later.
_EXPLORING = 4
# An error moves the posterior by its whole size only if it is the same all over it. Between solves
# in the posterior it changes sign. A smaller share would save solves, and leave less to spare.
_EFFECT = 0.5
# A stop needs so many solves whose own outputs lie in the posterior.
FEWEST_INSIDE = 4
# Before it stops with a model that misses the measurements, a run makes so many solves an input.
_SOLVES_BEFORE_A_MISS = 12
# Without a tol, each solve is still made accurate enough for this one.
USUAL_TOL = 0.1
_LATEST = 8
# One solve in so many goes to any condition, so that predictions hold between and beyond the tests.
_ANYWHERE = 4
_OTHER_CONDITIONS = 64
# The fit of the nearest solves is tried from so many solves an input on, once the fit of all of
# them errs by this many deviations of the noise. It is used if it errs less on the same solves.
_SOLVES_BEFORE_NEAR = 4
_NEEDS_NEAR = 1.0
_DISTRUST = 0.3


class PosteriorSurvey:
    """A rough posterior after the solves so far. Each part is made when it is first needed."""

    def __init__(self, given: Measurements, state: State) -> None:
        self._state = state
        training = state.training
        self.reading = MeasurementReader(given, state.names, training.layout, state.pool.domain)
        self._likelihood = self.reading.likelihood
        for output in fields_of(training.records[0]):
            if training.layout.spans[output].start in self.reading.entries:
                raise InputError(
                    f"{training.layout.names[output]!r} is a field, and a calibration compares "
                    "numbers and curves; return its values at the sensors as outputs of their own"
                )

    def _generator(self, purpose: str) -> torch.Generator:
        state = self._state
        return seeded_generator(state.pool.x.device, purpose, state.seed, len(state.roles))

    @cached_property
    def _predictor(self) -> Predictor:
        return self._state.predictor(self.reading.entries, self._state.pool.metric)

    @cached_property
    def solver_errors(self) -> Tensor:
        """The error (m,) that more solves leave as it is."""
        outputs = self._state.training.outputs()[-_LATEST:]
        declared = self.reading.errors(self._predictor.solver_errors[None])[0]
        errors = declared.hypot(self.reading.errors_between_steps(outputs))
        return errors[self._likelihood.own_entries]

    @property
    def known(self) -> tuple[Tensor, Tensor] | None:
        """The solves' points and measured outputs, unless each solve shows only one test."""
        training = self._state.training
        if self.reading.conditions.names:
            return None
        return training.x, self.reading.values(training.outputs()[:, self.reading.entries])

    @cached_property
    def problem(self) -> InverseProblem:
        exact = self.exact
        if exact.distrust and self.known:
            best = float(self._misfits(self.known[1], self._usual_levels).min())
            return replace(exact, heat=max(best / self._likelihood.count / 2, 1.0))
        return exact.quick(self._generator("emulator"), self.known, is_final=False)

    @property
    def _usual_levels(self) -> Tensor:
        likelihood = self._likelihood
        return likelihood.log_levels(likelihood.target.new_zeros(1, likelihood.level_count))

    def _misfits(self, values: Tensor, log_levels: Tensor) -> Tensor:
        return self._likelihood.misfit(values, log_levels.expand(len(values), -1))

    def _predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        values, deviations = self._predictor(x)
        return self.reading.values(values), self.reading.errors(deviations)

    @cached_property
    def exact(self) -> InverseProblem:
        alone = self._predictor.values
        values = None if alone is None else lambda x: self.reading.values(alone(x))
        whole = self.reading.problem(self._predict, values, self._predictor.work, _EFFECT)
        return self._with_near_fit(whole) or whole

    def _with_near_fit(self, whole: InverseProblem) -> InverseProblem | None:
        pool = self._state.pool
        likelihood = self._likelihood
        held_out = self._predictor.held_out
        is_early = len(self._state.training) < _SOLVES_BEFORE_NEAR * (pool.law.dimension + 1)
        if is_early or self.known is None or pool.law.lattice.discrete or not held_out:
            return None
        errors = self.reading.errors(torch.stack([*held_out.values()]))
        sizes = dict(
            zip(held_out, likelihood.size(errors, self._usual_levels).tolist(), strict=True)
        )
        if statistics.median(sizes.values()) < _NEEDS_NEAR:
            return None
        near = NearFit(likelihood, *self.known, pool.metric.units)
        pairs = zip(near.rows.tolist(), near.held_out.tolist(), strict=True)
        own = {row: error for row, error in pairs if row in sizes}
        if len(own) < FEWEST_INSIDE:
            return None
        if statistics.median(own.values()) > statistics.median(sizes[row] for row in own):
            return None
        least = statistics.median(own.values())
        return replace(
            whole, predict=near, values=None, work=near.work, distrust=_DISTRUST, least_error=least
        )

    @cached_property
    def _particles(self) -> Particles:
        return self.problem.sample(self.problem.rough_count, ROUGH, self._generator("posterior"))

    @cached_property
    def _found(self) -> Misfit:
        return self.problem.assess(self._particles.points)

    @cached_property
    def _hedged(self) -> Particles | Strata:
        return self.problem.hedged(self._found, self._generator("hedged"))

    @property
    def shifts(self) -> tuple[float, float]:
        """How far the fit's error may move the posterior, and how far the solver's."""
        return self.problem.shift(self._found), self.problem.shift(self._found, self.solver_errors)

    def _has_solves_inside(self) -> bool:
        found = self._found
        if self.known is None:
            outputs = self.exact.predict(self.reading.conditions.free_part(self._state.training.x))[
                0
            ]
        else:
            outputs = self.known[1]
        misfits = self._misfits(outputs, found.log_levels.median(0, keepdim=True).values)
        fewest = FEWEST_INSIDE + min(self._likelihood.test_count - 1, 2 * FEWEST_INSIDE)
        return int((misfits <= self.problem.bulk(found)).sum()) >= fewest

    def is_confirmed(self) -> bool:
        """Tell whether solves have tested the posterior, and leave no room for another mode."""
        if not self._has_solves_inside():
            return False
        if self.problem.excess(self._found):
            inputs = self.problem.prior.dimension
            return len(self._state.training) >= _SOLVES_BEFORE_A_MISS * (inputs + 2)
        return (
            self.problem.unseen(self._particles, self._found, self._hedged)
            <= self.problem.most_unseen
        )

    def criterion(self, pending: Tensor) -> Criterion:
        problem = self.problem
        pool = self._state.pool
        turn = len(self._state.roles) + len(pending)
        # Once the known modes are accurate, every second solve is free to look for others.
        is_accurate = self.shifts[0] <= (self._state.stopping.tol or USUAL_TOL)
        explores = turn % (2 if is_accurate else _EXPLORING) == 0
        u = problem.widened(self._hedged if explores else self._particles)
        x = problem.place(u)
        waiting = pool.domain.chart(pending)
        found = problem.assess(u)
        errors = found.error
        if explores:
            is_unseen = problem.is_unseen(self._found, found)
            rows = is_unseen | ~is_unseen.any()
            x = x[rows]
            errors = errors[rows]
        if self.reading.conditions.names:
            x, errors = self._at_a_condition(x, waiting, is_anywhere=turn % _ANYWHERE == 1)
        return ranked_choice(pool, x, errors, waiting, *[_EXPLORING_RANK] * explores)

    def _at_a_condition(
        self, free: Tensor, waiting: Tensor, *, is_anywhere: bool
    ) -> tuple[Tensor, Tensor]:
        """Return free points at the condition where the fit errs most, with their errors there."""
        reading = self.reading
        conditions = reading.conditions
        likelihood = self._likelihood
        free = free[:_OTHER_CONDITIONS]
        known = reading.tests
        if is_anywhere:
            others = conditions.domain.spread_evenly(_OTHER_CONDITIONS, len(self._state.roles))
            known = others[:, conditions.axes]
        x = conditions.joined(free, known)
        errors = self._predict(x)[1].unflatten(0, (len(free), -1))
        # Each entry counts in the noise that it has in each test, or else in its usual one.
        weights = errors.new_zeros(likelihood.test_count * errors.shape[2])
        weights[likelihood.columns] = likelihood.precisions(self._usual_levels)[0]
        weights = weights.view(likelihood.test_count, -1)
        sizes = (errors.square() * (weights.mean(0) if is_anywhere else weights)).sum(2).sqrt()
        usual = sizes.median(0).values
        if len(waiting):
            # A pending solve will remove most of the error at its own condition.
            usual = usual * (nearest_distance(known, waiting[:, conditions.axes]) + 0.01).clamp_max(
                0.5
            )
        worst = int(usual.argmax())
        return x[worst :: len(known)], sizes[:, worst]
