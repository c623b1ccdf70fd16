"""Places solves where the posterior of the inputs lies, given measurements."""

import math
from dataclasses import asdict, replace
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.tensors import CPU
from nippas_torch._calibration.conditions import Conditions
from nippas_torch._calibration.coverage import covered_posterior
from nippas_torch._calibration.inference import posterior_of
from nippas_torch._calibration.likelihood import Likelihood
from nippas_torch._calibration.measurements import Measurements, measurements_of
from nippas_torch._calibration.posterior import Posterior
from nippas_torch._calibration.reading import MeasurementReader
from nippas_torch._outputs.layout import Layout
from nippas_torch._sampling.finishing.curves import have_fixed_ends
from nippas_torch._sampling.goals.base import Goal, Request, Stop
from nippas_torch._sampling.goals.posterior_survey import FEWEST_INSIDE, USUAL_TOL, PosteriorSurvey
from nippas_torch._sampling.goals.state import State, Stopping
from nippas_torch._sampling.goals.view import View
from nippas_torch._solver.records import Role
from nippas_torch._surrogate.result import StopReason

_NOTEWORTHY_FAILURES = 0.05
# A posterior keeps the fit's deviations at so many points, unless the output is longer than this.
_TESTED_POINTS = 64
_MOST_TESTED_ENTRIES = 2048


class Calibration(Goal):
    """Aims the solves at the posterior of the inputs. The study's space is the prior.

    measured: one value for each output (q,), values by name, or (R, q) for repeats. NaN is a gap.
    noise: its standard deviation; one for each measured output; a covariance matrix; the
        distribution of an unknown deviation, for all outputs or in place of any one; or a `Noise`.
    at: the inputs that are known in each row, by name. The posterior is that of the others.
    model_error: the share by which the model may be off, smoothly over the conditions and along
        curves. True estimates it.

    `tol` is how far the surrogate's error may move the posterior, in its own deviations.

    >>> goal = nt.Calibration([1.5], noise=0.1)
    >>> posterior = study.run(30, tol=0.1, goal=goal, progress=False).posterior
    >>> posterior.mean().round(decimals=1).tolist()
    [0.5, 1.0]
    """

    _is_aimed = True

    def __init__(
        self, measured: Any, noise: Any, at: Any = None, model_error: float | bool | None = None
    ) -> None:
        self._given = measurements_of(measured, noise, at, model_error)

    def _arguments(self) -> dict[str, Any]:
        return asdict(self._given)

    @classmethod
    def _from_arguments(cls, arguments: dict[str, Any]) -> "Calibration":
        goal = cls.__new__(cls)
        goal._given = Measurements(**arguments)
        return goal

    def _survey(self, state: State) -> "PosteriorSurvey":
        return state.once(self._key, lambda: PosteriorSurvey(self._given, state))

    def _check(self, state: State) -> None:
        if self._given.at and not len(state.training):
            Conditions(state.pool.domain, [*self._given.at]).coded(self._given.at_tests)
        if len(state.training):
            survey = self._survey(state)
            # Where the ends vary, a later solve may still reach the measured steps.
            if len(state.training) >= FEWEST_INSIDE and have_fixed_ends(state.training):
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
            survey = self._survey(state) if given is self._given else PosteriorSurvey(given, state)
            errors = survey.solver_errors
            return posterior_of(survey.exact, state.seed, progress, errors, survey.known)

        def ends_at(z: Tensor) -> Tensor:
            return state.ends()._outputs_at(state.pool.domain.chart(z.to(state.pool.x)))

        layout = state.training.layout
        posterior = covered_posterior(self._given, layout, state.pool.domain, infer, ends_at)
        reading = self._survey(state).reading
        _add_tested_errors(posterior, reading, state)
        return _with_failures(posterior, reading, state)

    def _solve_tol(self, stopping: Stopping) -> float:
        given = self._given
        example = given.values(CPU)
        example = torch.complex(*example.chunk(2, -1)) if given.is_complex else example
        likelihood = Likelihood(replace(given, names=None), Layout.of_numbers(example), CPU)
        # An unknown level is taken to be at the low end of its prior.
        low = likelihood.log_levels(likelihood.target.new_full((1, likelihood.level_count), -1.0))
        size = float(likelihood.size(likelihood.target[None], low))
        return min((stopping.tol or USUAL_TOL) / 2 / max(size, 1.0), 1e-2)

    def _bound(self, state: State) -> float:
        return 3 * self._solve_tol(state.stopping)


def _add_tested_errors(posterior: Posterior, reading: MeasurementReader, state: State) -> None:
    if state.training.layout.length > _MOST_TESTED_ENTRIES:
        return
    pool = state.pool
    conditions = reading.conditions
    free = conditions.free.chart(posterior._found.draws[-_TESTED_POINTS:].to(pool.x))
    x = conditions.paired(free, pool.domain.spread_evenly(len(free), 0)[:, conditions.axes])
    predict = state.predictor(position=pool.metric)
    errors = predict(x)[1].hypot(predict.solver_errors)
    posterior._found = replace(posterior._found, tested_points=x.cpu(), tested_errors=errors.cpu())


def _with_failures(posterior: Posterior, reading: MeasurementReader, state: State) -> Posterior:
    """Say so if the posterior lies where the solver fails, since no solve can test it there."""
    pool = state.pool
    conditions = reading.conditions
    free = conditions.free.chart(posterior._found.draws[-1024:].to(pool.x.device))
    x = conditions.joined(free, reading.tests)
    share = float((pool.distance(x, pool.failed) < pool.distance(x, pool.solved)).double().mean())
    if share < _NOTEWORTHY_FAILURES:
        return posterior
    posterior._add_note(
        f"about {share:.0%} of the posterior lies where the solver fails; the surrogate "
        "extrapolates there"
    )
    return posterior
