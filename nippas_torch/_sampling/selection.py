"""Model selection by held-out error. Fits that are far worse are paused, to save their time."""

import math
import statistics
from collections.abc import Callable

from nippas_torch._base.errors import UnsuitableFitError
from nippas_torch._sampling.budget import relative
from nippas_torch._sampling.estimate import Estimator

Score = Callable[[Estimator], float]

# Early estimates are rough, so the first fit stays selected for this many solves.
_FIRST_SOLVES = 10
# Another fit is selected once its error is smaller by this factor. A smaller factor reacts sooner,
# and switches more often by chance.
_MARGIN_OVER_PREFERRED = 2.0
_MARGIN = 1.2
# A fit is judged after this many held-out solves.
_TRIAL = 6
# Pairs (lag, growth): a fit whose error is `lag` times the selected one's is paused until the study
# has `growth` times as many solves. Longer pauses save time, and notice a recovery later.
_PAUSES = ((1e3, 3.0), (30.0, 1.6), (3.0, 1.25))
_FOR_GOOD = 1e18


class ModelSelection:
    """Fits that run side by side, the preferred one first.

    A study of levels may end after a few solves. So at first it `selects_by_leave_one_out`.
    """

    def __init__(
        self, estimators: list[Estimator], *, selects_by_leave_one_out: bool = False
    ) -> None:
        self.estimators = estimators
        self._selects_by_leave_one_out = selects_by_leave_one_out
        self.selected_name: str | None = None
        #: For each fit that is not kept up to date: its last estimate, and from and until when.
        self.paused: dict[str, list[float]] = {}
        #: Why fits were given up.
        self.dropped: dict[str, str] = {}
        self._outdated: set[str] = set()

    def drop(self, estimator: Estimator, error: UnsuitableFitError) -> None:
        if len(self.estimators) == 1:
            raise error
        self.estimators.remove(estimator)
        self.dropped[estimator.fit.name] = str(error)

    def settle(self, estimator: Estimator) -> None:
        """Keep this fit alone from now on."""
        self.estimators = [estimator]
        self.restore(estimator.fit.name, {})

    def active(self) -> list[Estimator]:
        """Return the fits that take in the next solve. If the selected fit was dropped, all do."""
        if self.selected_name in self.dropped:
            self.restore(None, {})
        return [one for one in self.estimators if one.fit.name not in self.paused]

    def mark_current(self, estimator: Estimator) -> None:
        self._outdated.discard(estimator.fit.name)
        if not estimator.fit.is_ready:
            estimator.tests = []

    def ready(self) -> list[Estimator]:
        return [e for e in self.active() if e.fit.is_ready and e.fit.name not in self._outdated]

    def selected(self) -> Estimator | None:
        ready = self.ready()
        return next(
            (one for one in ready if one.fit.name == self.selected_name),
            ready[0] if ready else None,
        )

    def restore(self, selected_name: str | None, paused: dict[str, list[float]]) -> None:
        for estimator in self.estimators:
            if estimator.fit.name in paused:
                estimator.tests = []
                self._outdated.add(estimator.fit.name)
        self.selected_name = selected_name
        self.paused = paused

    def review(self, count: int, score: Score) -> None:
        """Select the fit with the least score after `count` solves, and pause or resume others."""
        ready = self.ready()
        if (
            self._selects_by_leave_one_out
            and _TRIAL <= count < _FIRST_SOLVES
            and ready
            and not ready[0].fit.traits.is_preferred
        ):
            errors = [
                relative(one.means().left_out, one.means().sizes) or math.inf for one in ready
            ]
            is_clear = _MARGIN_OVER_PREFERRED * min(errors) < errors[0]
            self.selected_name = ready[errors.index(min(errors)) * is_clear].fit.name
        if len(self.estimators) == 1 or count < _FIRST_SOLVES or not ready:
            return
        scores = {one.fit.name: score(one) for one in ready if len(one.tests) >= _TRIAL}
        selected = ready[0] if ready[0].fit.traits.is_preferred else self.selected()
        assert selected is not None
        selected_name = selected.fit.name
        if scores:
            best = min(scores, key=lambda name: scores[name])
            margin = _MARGIN_OVER_PREFERRED if selected.fit.traits.is_preferred else _MARGIN
            own = scores.get(selected_name, 0.0 if selected.fit.traits.is_preferred else math.inf)
            # At round-off the preferred fit is as good, and simpler.
            exact = [one.fit.name for one in ready if one.estimate() < 1e-11]
            selected_name = (
                exact[0] if exact else best if margin * scores[best] < own else selected_name
            )
        paused = {name: rest for name, rest in self.paused.items() if count < rest[2]}
        for one in ready:
            lag = scores.get(one.fit.name, 0.0) / max(scores.get(selected_name, math.inf), 1e-300)
            growth = next((growth for factor, growth in _PAUSES if lag > factor), None)
            if growth and one.fit.traits.may_be_paused and count >= _FIRST_SOLVES + _TRIAL:
                paused[one.fit.name] = [one.estimate(), count, growth * count]
            elif lag > _MARGIN_OVER_PREFERRED and one.fit.is_costly:
                paused[one.fit.name] = [one.estimate(), count, _FOR_GOOD]
        self.restore(selected_name, paused)


def latest_errors(estimator: Estimator) -> float:
    """Near a threshold, what counts is the error there and not its mean over the density."""
    return statistics.fmean(max(test.errors) for test in estimator.tests[-2 * _TRIAL :])


def typical_latest_error(estimator: Estimator) -> float:
    """The same where some solves explore, and have errors far above those that count."""
    training = estimator.fit.training
    sizes = training.sizes(training.sketches).mean(0).tolist()
    return statistics.geometric_mean(
        min(max(e / (size or 1) for e, size in zip(test.errors, sizes, strict=True)), 1e300) + 1e-17
        for test in estimator.tests[-_TRIAL:]
    )
