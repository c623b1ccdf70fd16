"""Places solves where the posterior of the inputs lies, given measurements."""

import math
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.errors import InputError
from nippas_torch._base.tensors import CPU, seeded_generator
from nippas_torch._calibration.coverage import covered_posterior
from nippas_torch._calibration.inference import posterior_of
from nippas_torch._calibration.likelihood import Likelihood
from nippas_torch._calibration.measurements import Measurements, measurements_of
from nippas_torch._calibration.posterior import Posterior
from nippas_torch._calibration.prior import prior_of
from nippas_torch._calibration.problem import InverseProblem, Misfit
from nippas_torch._calibration.reading import MeasurementReader
from nippas_torch._calibration.smc import ROUGH, Particles
from nippas_torch._calibration.strata import Strata
from nippas_torch._fits.base import Criterion
from nippas_torch._outputs.fields.sharing import fields_of
from nippas_torch._outputs.layout import Layout
from nippas_torch._sampling.finishing.curves import have_fixed_ends
from nippas_torch._sampling.goals.base import Goal, Request, Stop
from nippas_torch._sampling.goals.predictor import Predictor
from nippas_torch._sampling.goals.ranking import ranked_choice
from nippas_torch._sampling.goals.state import State, Stopping
from nippas_torch._sampling.goals.view import View
from nippas_torch._solver.records import Role
from nippas_torch._surrogate.result import StopReason

# An exploring solve goes to a typical unsure place. The least sure ones are too wild to fit.
_EXPLORING_RANK = 0.5
# One solve in so many goes where only the fit's error allows a mode. More would find other modes
# sooner, and reach the first one later.
_EXPLORING = 4
# An error moves the posterior by its whole size only if it is the same all over it. Between solves
# in the posterior it changes sign. A smaller share would save solves, and leave less to spare.
_EFFECT = 0.5
# A stop needs so many solves whose own outputs lie in the posterior.
_FEWEST_INSIDE = 4
# Before it stops with a model that misses the measurements, a run makes so many solves an input.
_SOLVES_BEFORE_A_MISS = 12
# Without a tol, each solve is still made accurate enough for this one.
_USUAL_TOL = 0.1
_NOTEWORTHY_FAILURES = 0.05
_LATEST = 8


class Calibration(Goal):
    """Aims the solves at the posterior of the inputs. The study's space is the prior.

    measured: one value for each output (q,), values by name, or (R, q) for repeats. NaN is a gap.
    noise: its standard deviation; one for each measured output; a covariance matrix; or the
        distribution of an unknown deviation, for all outputs or in place of any one.

    `tol` is how far the surrogate's error may move the posterior, in its own deviations.

    >>> goal = nt.Calibration([1.5], noise=0.1)
    >>> posterior = study.run(30, tol=0.1, goal=goal, progress=False).posterior
    >>> posterior.mean().round(decimals=1).tolist()
    [0.5, 1.0]
    """

    _is_aimed = True

    def __init__(self, measured: Any, noise: Any) -> None:
        self._given = measurements_of(measured, noise)

    def _arguments(self) -> dict[str, Any]:
        return asdict(self._given)

    @classmethod
    def _from_arguments(cls, arguments: dict[str, Any]) -> "Calibration":
        goal = cls.__new__(cls)
        goal._given = Measurements(**arguments)
        return goal

    def _survey(self, state: State) -> "_PosteriorSurvey":
        return state.once(self._key, lambda: _PosteriorSurvey(self._given, state))

    def _check(self, state: State) -> None:
        if len(state.training):
            survey = self._survey(state)
            # Where the ends vary, a later solve may still reach the measured steps.
            if len(state.training) >= _FEWEST_INSIDE and have_fixed_ends(state.training):
                survey.reading.check_range()

    def error(self, view: View) -> float:
        """Return how far the errors of the fit and of the solver may move the posterior."""
        return math.hypot(*self._survey(view._state).shifts)

    def next(self, view: View, pending: Tensor) -> Request | Stop:
        """Return a solve in the posterior, or now and then one that looks for another mode."""
        survey = self._survey(view._state)
        return Request(_role=Role.AIMED, _search=lambda: survey.criterion(pending))

    def _judge(self, state: State) -> Stop | Request | None:
        survey = self._survey(state)
        if (tol := state.stopping.tol) is None:
            return None
        own, of_solver = survey.shifts
        is_met = self.error(View(state)) <= tol
        # The solves scatter by the solver's error, so the fit's own gets little smaller than that.
        is_floor = of_solver > tol and own <= 2 * of_solver
        if not (is_met or is_floor) or not survey.is_confirmed():
            return None
        if not is_met:
            return Stop._because(StopReason.NOISE_FLOOR)
        return Stop._because(
            StopReason.TOLERANCE,
            "the surrogate's error moves the posterior by less than tol, as judged by the solves "
            "in it",
        )

    def _answer(self, state: State, progress: bool) -> Posterior:
        self._survey(state).reading.check_range()

        def infer(given: Measurements) -> Posterior:
            survey = self._survey(state) if given is self._given else _PosteriorSurvey(given, state)
            errors = survey.solver_errors
            return posterior_of(survey.exact, state.seed, progress, errors, survey.known)

        def ends_at(z: Tensor) -> Tensor:
            return state.ends()._outputs_at(state.pool.domain.chart(z.to(state.pool.x)))

        posterior = covered_posterior(self._given, state.training.layout, infer, ends_at)
        return _with_failures(posterior, state)

    def _solve_tol(self, stopping: Stopping) -> float:
        given = self._given
        example = given.values(CPU)
        example = torch.complex(*example.chunk(2, -1)) if given.is_complex else example
        likelihood = Likelihood(replace(given, names=None), Layout.of_numbers(example), CPU)
        # An unknown level is taken to be at the low end of its prior.
        low = likelihood.log_levels(likelihood.target.new_full((1, likelihood.level_count), -1.0))
        size = float(likelihood.size(likelihood.target[None], low))
        return min((stopping.tol or _USUAL_TOL) / 2 / max(size, 1.0), 1e-2)

    def _bound(self, state: State) -> float:
        return 3 * self._solve_tol(state.stopping)


class _PosteriorSurvey:
    """A rough posterior after the solves so far. Each part is made when it is first needed."""

    def __init__(self, given: Measurements, state: State) -> None:
        self._state = state
        training = state.training
        self.reading = MeasurementReader(given, state.names, training.layout, training.x.device)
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
        return declared.hypot(self.reading.errors_between_steps(outputs))

    @property
    def known(self) -> tuple[Tensor, Tensor]:
        training = self._state.training
        return training.x, self.reading.values(training.outputs()[:, self.reading.entries])

    @cached_property
    def problem(self) -> InverseProblem:
        return self.exact.quick(self._generator("emulator"), self.known, is_final=False)

    @cached_property
    def exact(self) -> InverseProblem:
        prior = prior_of(self._state.pool.domain)
        fit = self._predictor
        reading = self.reading

        def predict(x: Tensor) -> tuple[Tensor, Tensor]:
            values, deviations = fit(x)
            return reading.values(values), reading.errors(deviations)

        alone = fit.values
        values = None if alone is None else lambda x: reading.values(alone(x))
        return InverseProblem(prior, self._likelihood, predict, fit.work, values, _EFFECT)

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
        likelihood = self._likelihood
        found = self._found
        outputs = self.known[1]
        misfits = likelihood.misfit(outputs, found.log_levels.median(0, keepdim=True).values)
        return int((misfits <= self.problem.bulk(found)).sum()) >= _FEWEST_INSIDE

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
        is_accurate = self.shifts[0] <= (self._state.stopping.tol or _USUAL_TOL)
        explores = turn % (2 if is_accurate else _EXPLORING) == 0
        u = problem.widened(self._hedged if explores else self._particles)
        x = problem.place(u)
        waiting = pool.domain.chart(pending)
        found = problem.assess(u)
        if not explores:
            return ranked_choice(pool, x, found.error, waiting)
        is_unseen = problem.is_unseen(self._found, found)
        rows = is_unseen | ~is_unseen.any()
        return ranked_choice(pool, x[rows], found.error[rows], waiting, _EXPLORING_RANK)


def _with_failures(posterior: Posterior, state: State) -> Posterior:
    """Say so if the posterior lies where the solver fails, since no solve can test it there."""
    pool = state.pool
    x = pool.domain.chart(posterior._found.draws[-1024:].to(pool.x.device))
    share = float((pool.distance(x, pool.failed) < pool.distance(x, pool.solved)).double().mean())
    if share < _NOTEWORTHY_FAILURES:
        return posterior
    posterior._add_note(
        f"about {share:.0%} of the posterior lies where the solver fails; the surrogate "
        "extrapolates there"
    )
    return posterior
