"""Trains a solution in time window by window, and chooses the windows' lengths."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch

from nippas_torch._base.errors import SolveError
from nippas_torch.trainers._estimates.assessment import ErrorEstimate
from nippas_torch.trainers._networks.perceptron import Perceptron
from nippas_torch.trainers._time.windows import Windows
from nippas_torch.trainers._training.lightning import PINNModule
from nippas_torch.trainers._training.recipe import Stage
from nippas_torch.trainers._training.rules import SHAPED, Pace
from nippas_torch.trainers._training.training import Aim

# Without a tol, windows are trained to this error. Training each while it pays would take minutes.
_DEFAULT_TOL = 1e-6
_SWEEPS = 3
_MOST_WINDOWS = 300
# No window is shorter than this share of the time before it, nor than its square of all time.
_SHORTEST = 1e-6
# Without space a shorter window always helps and costs little, so a slow one is soon given up,
# unless its loss is near round-off. With space the detail may lie there, where only a wider network
# helps. A window is then kept once its loss shows that it has found the solution's shape.
_IMPATIENT = Pace(rounds=2, loss=1e-13)
_PATIENT = Pace(rounds=8, loss=SHAPED)
# With space, a quarter of a window must cut the loss by this factor, and is at least so long.
_WORTH_SHORTENING = 30.0
_SHORTEST_WITH_SPACE = 1 / 100


@dataclass(frozen=True)
class Trained:
    """A network after its training."""

    network: torch.nn.Module
    estimate: ErrorEstimate
    reason: str
    loss: float


def _loss_of(module: PINNModule) -> float:
    """A small loss is worth nothing if it does not hold the fields."""
    is_void = module.stop_reason == "diverged" or module._run.is_undetermined
    return math.inf if is_void else module.held_out_loss


@dataclass
class March:
    """Fills `windows`, which has none yet."""

    windows: Windows
    cold: Sequence[Stage]
    warm: Sequence[Stage]
    aim: Aim
    #: Whether the problem has coordinates beside time.
    has_space: bool
    #: Trains the last of the windows.
    train: Callable[[Sequence[Stage], Aim], PINNModule]
    blank: Callable[[int], Perceptron]
    #: Assesses all windows. A single one may have been assessed by the module that trained it.
    assess: Callable[[PINNModule | None], ErrorEstimate]
    #: Names the time at a share of the whole.
    moment: Callable[[float], str]
    #: The shares of the time at which the equations jump. No window reaches across one.
    switches: Sequence[float]

    def __post_init__(self) -> None:
        self._modules: list[PINNModule] = []
        self._draws = itertools.count()

    def run(self, parent: Windows | None) -> Trained:
        """Start from the `parent`'s windows, and train again more finely if errors have grown."""
        windows = self.windows
        tol = self.aim.tol or _DEFAULT_TOL
        # Without space, a finer window costs a step or two, and saves a second sweep.
        largest = 0.7 if self.has_space else 0.1
        windows.share = (parent or windows).share.clamp_max(largest)
        for _ in range(_SWEEPS):
            self._sweep(parent)
            estimate = self.assess(self._modules[0] if len(windows) == 1 else None)
            reasons = {module.stop_reason for module in self._modules}
            reason = next(iter(sorted(reasons - {"target"})), "target")
            if len(windows) == 1 or reason in ("diverged", "stopped"):
                break
            error = self.aim.error(estimate)
            windows.share = (windows.share * tol / (2 * error + 1e-300)).clamp(1e-6, largest)
            is_stuck = reason != "target"
            reason = "target" if error <= tol else "plateau"
            if error <= tol or is_stuck or not math.isfinite(error):
                break
            parent = windows
        loss = max(module.held_out_loss for module in self._modules)
        return Trained(windows, estimate, reason, loss)

    def _sweep(self, parent: Windows | None) -> None:
        stored = [] if parent is None else [parent.pop() for _ in range(len(parent))][::-1]
        self._modules = []
        for end, network in stored:
            if self._next_end(end) < end:
                self._cover(end, 1.0)
            elif self.windows.reached < end:
                self._try(end, network, is_cold=False)
                self._cover(end, self._settle())
        self._cover(1.0, 1.0)

    def _next_end(self, end: float) -> float:
        start = self.windows.reached
        return min((one for one in self.switches if start + 1e-12 < one < end - 1e-12), default=end)

    def _cover(self, end: float, length: float) -> None:
        """Add windows up to `end`. The first is tried with this length."""
        while (start := self.windows.reached) < end:
            if len(self.windows) >= _MOST_WINDOWS or length < _SHORTEST * max(start, _SHORTEST):
                raise SolveError(
                    f"the solution cannot be followed beyond {self.moment(start)}, after "
                    f"{len(self.windows)} windows. It may blow up or leave the range of the terms "
                    "there; otherwise shorten the span of time"
                )
            stop = self._next_end(end)
            stop = stop if start + 1.3 * length > stop else start + length
            self._try(stop, self.blank(next(self._draws)), is_cold=True)
            length = self._settle()
            length = 1.0 if self.windows.reached == stop and stop in self.switches else length

    def _try(
        self, end: float, network: torch.nn.Module, *, is_cold: bool, gives_up: bool = True
    ) -> None:
        """Add a window and train it."""
        windows = self.windows
        aim = self.aim
        windows.append(end, network)
        if end < 1 or len(windows) > 1:
            tol = max(float(windows.share) * (aim.tol or _DEFAULT_TOL), 1e-8)
            label = f"{aim.label}, up to {self.moment(end)}"
            aim = replace(aim, tol=tol, output_size=None, label=label)
        if gives_up:
            aim = replace(aim, pace=self._pace, widest=aim.widest if self.has_space else 1)
        stages = self.cold if is_cold else self.warm
        self._modules.append(self.train(stages, replace(aim, is_cold=is_cold)))

    @property
    def _pace(self) -> Pace:
        return _PATIENT if self.has_space else _IMPATIENT

    def _drop(self) -> tuple[float, torch.nn.Module]:
        self._modules.pop()
        return self.windows.pop()

    def _settle(self) -> float:
        """Keep the last window, or take it back. Return the length to try next."""
        module = self._modules[-1]
        length = float(self.windows.edges[-2:].diff())
        if module.stop_reason == "stopped":
            return 1.0
        loss = _loss_of(module)
        if module.stop_reason == "target" or loss <= self._pace.loss:
            # The steps that it took tell how much longer it could have been.
            return length * (1.0 if self.has_space else min(max(40 / module.steps, 1.0), 4.0))
        end, network = self._drop()
        if not self.has_space:
            # The first window may have to shrink by decades, to meet a stiff start.
            return length / (8 if loss > 1e-3 or not len(self.windows) and end < 1 else 3)
        if length / 4 > _SHORTEST_WITH_SPACE:
            self._try(end - 0.75 * length, self.blank(next(self._draws)), is_cold=True)
            shorter = self._modules[-1]
            if shorter.stop_reason == "target" or _WORTH_SHORTENING * _loss_of(shorter) < loss:
                return self._settle()
            self._drop()
        self._try(end, network, is_cold=False, gives_up=False)
        return length
