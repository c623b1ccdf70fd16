"""Which of the fits leads, and which are too far behind to be worth their time."""

import math
import statistics

from nippas_torch._fits.base import UnsuitableFitError
from nippas_torch._sampling.estimate import Estimator

# Early estimates are rough, so the first fit leads for this many solves.
_FIRST_SOLVES = 10
# A fit takes the lead from a reduced model only with clear evidence, and from others with less.
_LEAD_OVER_REDUCED, _LEAD = 2.0, 1.2
# A fit is judged after this many held-out solves.
_TRIAL = 6
# A fit that trails by a factor rests until the solves have grown by the other.
_RESTS = ((1e3, 3.0), (30.0, 1.6), (3.0, 1.25))


class Contest:
    """Fits that run side by side, the preferred one first."""

    def __init__(self, estimators: list[Estimator]) -> None:
        self.estimators = estimators
        self.leading: str | None = None
        #: For each fit that is not kept up to date: its last estimate, and from and until when.
        self.resting: dict[str, list[float]] = {}
        #: Why fits were given up.
        self.dropped: dict[str, str] = {}
        self._outdated: set[str] = set()

    def drop(self, estimator: Estimator, error: UnsuitableFitError) -> None:
        if len(self.estimators) == 1:
            raise error
        self.estimators.remove(estimator)
        self.dropped[estimator.fit.name] = str(error)

    def awake(self) -> list[Estimator]:
        """Return the fits that take in the next solve. If the leader is gone, all do."""
        if self.leading in self.dropped:
            self.restore(None, {})
        return [one for one in self.estimators if one.fit.name not in self.resting]

    def mark_current(self, estimator: Estimator) -> None:
        self._outdated.discard(estimator.fit.name)
        if not estimator.fit.is_ready:
            estimator.tests = []

    def ready(self) -> list[Estimator]:
        return [e for e in self.awake() if e.fit.is_ready and e.fit.name not in self._outdated]

    def leader(self) -> Estimator | None:
        ready = self.ready()
        return next(
            (one for one in ready if one.fit.name == self.leading), ready[0] if ready else None
        )

    def restore(self, leading: str | None, resting: dict[str, list[float]]) -> None:
        for estimator in self.estimators:
            if estimator.fit.name in resting:
                estimator.tests = []
                self._outdated.add(estimator.fit.name)
        self.leading, self.resting = leading, resting

    def review(self, count: int, *, by_latest_errors: bool) -> None:
        """Choose the leader after `count` solves, and send fits to rest or wake them."""
        ready = self.ready()
        if len(self.estimators) == 1 or count < _FIRST_SOLVES or not ready:
            return
        # Near a threshold, what counts is the error there and not its mean over the density.
        scores = {
            one.fit.name: statistics.fmean(max(test.errors) for test in one.tests[-2 * _TRIAL :])
            if by_latest_errors
            else one.estimate()
            for one in ready
            if len(one.tests) >= _TRIAL
        }
        leader = ready[0] if ready[0].fit.is_preferred else self.leader()
        assert leader is not None
        leading = leader.fit.name
        if scores:
            best = min(scores, key=lambda name: scores[name])
            margin = _LEAD_OVER_REDUCED if leader.fit.is_preferred else _LEAD
            own = scores.get(leading, 0.0 if leader.fit.is_preferred else math.inf)
            # At round-off the preferred fit is as good, and simpler.
            exact = [one.fit.name for one in ready if one.estimate() < 1e-11]
            leading = exact[0] if exact else best if margin * scores[best] < own else leading
        resting = {name: rest for name, rest in self.resting.items() if count < rest[2]}
        for one in ready:
            lag = scores.get(one.fit.name, 0.0) / max(scores.get(leading, math.inf), 1e-300)
            growth = next((growth for factor, growth in _RESTS if lag > factor), None)
            if growth and one.fit.may_be_paused and count >= _FIRST_SOLVES + _TRIAL:
                resting[one.fit.name] = [one.estimate(), count, growth * count]
        self.restore(leading, resting)
