"""When training stops, widens its network, takes more points or rescales its loss.

Each rule is a function of the held-out losses. L_0 is the best one so far, and L_n the best one n
rounds ago.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

#: A network with a loss below this has found the solution's shape.
SHAPED = 1e-4
#: Training that ends short of its aim, with an error above this, may have found a wrong solution.
#: Another start is then tried. A smaller value would repeat the slow end of more trainings.
DOUBTFUL = 3e-3
# A round counts as stale unless it cuts the best loss by a tenth.
_PROGRESS = 0.9
# A step's cost rises with the sixth power of the width. So a network grows by a modest factor, and
# only when four rounds have cut its loss by less than `_SLOW_GAIN`.
_GROWTH = 1.35
_SLOW_ROUNDS = 4
_SLOW_GAIN = 2.5
#: Few points a weight make cheap steps, but the network may fit the points and not the equation.
FEWEST_POINTS_A_WEIGHT = 1.5
MOST_POINTS_A_WEIGHT = 3.3
_OVERFITTED = 2.5
# The scales follow the solution in steps of about a factor of two, so that losses compare.
_RESCALING_LOG = 0.7
_MOST_SOLVES = 2


@dataclass(frozen=True)
class Pace:
    """Training gives up if it would need more than this many `rounds` to its aim, or to `loss`."""

    rounds: int
    loss: float


@dataclass
class LossHistory:
    latest: float = math.inf
    best: float = math.inf
    #: The best loss after each round, since the network last changed its width.
    bests: list[float] = field(default_factory=list)
    stale_rounds: int = 0
    #: The latest loss on the training points.
    trained: float = math.inf

    def add(self, loss: float) -> bool:
        """Note a round's held-out loss, and tell whether it is the best so far."""
        self.latest = loss
        self.stale_rounds = 0 if loss < _PROGRESS * self.best else self.stale_rounds + 1
        is_best = loss < self.best
        if is_best:
            self.best = loss
        self.bests.append(self.best)
        return is_best

    def rescale(self, factor: float) -> None:
        self.best *= factor
        self.bests = [loss * factor for loss in self.bests]

    def best_before(self, rounds: int) -> float | None:
        """Return L_n, if there were that many rounds."""
        return self.bests[-1 - rounds] if len(self.bests) > rounds else None


def is_too_slow(history: LossHistory, pace: Pace, wanted_loss: float) -> bool:
    """With n = rounds / 2, tell whether L_0 (L_0 / L_n)^2 is still above the wanted loss."""
    half = pace.rounds // 2
    if not history.best > 0 or len(history.bests) <= half + 1:
        return False
    gain = 2 * math.log(history.bests[-1 - half] / history.best)
    return gain < math.log(history.best / max(wanted_loss, pace.loss))


def is_trapped(history: LossHistory) -> bool:
    """Tell whether five rounds have gained less than a factor of 1.2, without finding the shape."""
    return len(history.bests) > _SLOW_ROUNDS and SHAPED < history.bests[0] < 1.2 * history.best


def should_widen(history: LossHistory, wanted_loss: float) -> bool:
    """Tell whether L_4 < 2.5 L_0, unless four more such rounds would reach the wanted loss."""
    before = history.best_before(_SLOW_ROUNDS)
    if before is None or not before < _SLOW_GAIN * history.best:
        return False
    return history.best**2 / before >= wanted_loss


def next_width(width: int, widest: int) -> int:
    """Return 1.35 times the width, or the widest if that is within a tenth of it."""
    wider = math.ceil(_GROWTH * width)
    return wider if 1.1 * wider < widest else widest


def next_points_a_weight(points: float, held_out_loss: float, trained_loss: float) -> float:
    """Return 1.3 times as many if the held-out loss is 2.5 times that on the training points."""
    if held_out_loss > _OVERFITTED * trained_loss:
        return min(1.3 * points, MOST_POINTS_A_WEIGHT)
    return points


def should_rescale(scales: Sequence[float], new_scales: Sequence[float]) -> bool:
    """Tell whether any |log(new / old)| exceeds 0.7."""
    changes = (abs(math.log(new / old)) for old, new in zip(scales, new_scales, strict=True))
    return max(changes) > _RESCALING_LOG


def is_taking_shape(history: LossHistory) -> bool:
    """Tell whether one of the first rounds has just cut the loss by a third."""
    return 1 < len(history.bests) < 5 and history.bests[-2] > 1.5 * history.latest


def enough_trained_loss(history: LossHistory, wanted_loss: float) -> float:
    """Return the loss on the training points at which a round may end early.

    That loss runs ahead of the held-out one, by about as much as in the last round.
    """
    return wanted_loss / 2 * min(1.0, history.trained / max(history.latest, 1e-300))


def may_solve_again(history: LossHistory, wanted_loss: float) -> bool:
    """Tell whether a child may yet reach the wanted loss, on new points that follow its shape.

    It cannot if it misses that on its own points.
    """
    return history.trained < wanted_loss and len(history.bests) < _MOST_SOLVES


def learning_rate_share(step: int, steps: int) -> float:
    """Rise over the first 50 steps or eighth, stay at one, and fall to zero over the last 70%."""
    rise = (step + 1) / min(50, steps / 8)
    fall = (1 - step / steps) / 0.7
    return min(1.0, rise, fall)


@dataclass
class ErrorModel:
    """Predicts the error as amplification * sqrt(loss), to decide when to pay for an estimate."""

    amplification: float = 0.5
    is_measured: bool = False
    #: For how many estimates in a row the solution could change without changing the residual.
    undetermined_rounds: int = 0

    def wanted_loss(self, tol: float) -> float:
        return (tol / self.amplification) ** 2

    def worth_an_estimate(self, wanted_loss: float) -> float:
        """Return the loss below which to estimate. That costs a third of a round, so look early."""
        return wanted_loss * (1.5 if self.is_measured else 10)

    def skip(self) -> None:
        """One unlucky estimate must not put off the next for long."""
        if self.is_measured:
            self.amplification *= 0.85

    def measure(self, error: float, loss: float, *, is_undetermined: bool) -> None:
        self.is_measured = True
        if is_undetermined:
            self.undetermined_rounds += 1
        else:
            self.undetermined_rounds = 0
            self.amplification = max(error / math.sqrt(loss + 1e-300), 0.1)
