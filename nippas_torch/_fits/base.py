"""What the sampler asks of a fit."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from nippas_torch._fits.batches import prior_covariance
from nippas_torch._fits.training_data import TrainingData
from nippas_torch._processes.emulator import kernel_work
from nippas_torch._responses.export import Export


@dataclass(frozen=True)
class Criterion:
    """Where to solve next: the maximum of `objective`, (B, k) -> (B,), near the `seeds`."""

    seeds: Tensor
    objective: Callable[[Tensor], Tensor]
    #: The share of the swarm's steps that the objective is worth.
    effort: float = 1.0


class Fit:
    """A model of the sketched outputs that grows with the shared `training` data."""

    #: A result names the `family`; the `name` tells fits of one family apart.
    name: ClassVar[str]
    family: ClassVar[str]
    #: Whether the fit catches up by itself after calls of `extend` were left out.
    catches_up: ClassVar[bool] = False
    #: Whether model selection may pause the fit while it is far worse than the selected one.
    may_be_paused: ClassVar[bool] = False
    #: Whether it has parameters, whose tuning can shrink its error indicator at one stroke.
    is_tuned: ClassVar[bool] = False
    #: Whether it needs solves in the far tails, as the nodes of an interpolation of high degree.
    needs_tails: ClassVar[bool] = False
    #: Whether it uses the equation, and so is selected unless another fit is clearly better.
    is_preferred: ClassVar[bool] = False
    #: Whether it has no error of its own, and so needs no held-out solves.
    is_exact: ClassVar[bool] = False
    #: Where the indicator is p times its mean, the error is taken to be p to this power times its
    #: own. At 1, errors that the indicator does not foresee go uncounted; at 0, the worst points
    #: stand for the mean.
    indicator_exponent: ClassVar[float] = 0.5
    #: Scatter below this share of the output may be the fit's own round-off, and is no noise.
    round_off: ClassVar[float] = 1e-11

    def __init__(self, training: TrainingData) -> None:
        self.training = training
        self.pool = training.pool
        #: Set to have the next `extend` tune the fit, whether or not that is due.
        self.must_tune = False

    @classmethod
    def require(cls, model: object) -> None:
        """Refuse, before any solve, a model that this fit cannot work with."""

    def extend(self, state: Any) -> Any:
        """Take in the newest solve. Return JSON that spares work if it comes back on resume."""
        raise NotImplementedError

    @property
    def is_ready(self) -> bool:
        """Whether the fit can predict yet."""
        return len(self.training) > 0

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the sketched outputs (B, s), and an indicator (B,) proportional to their error."""
        raise NotImplementedError

    def predictor(self, entries: Tensor) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        """Return `predict` for these entries (m,) of the whole outputs, in place of the sketch.

        A fit that knows where in a curve its error lies gives an indicator (B, m).
        """
        training, inputs = self.training, self.pool.domain.chart.inverse
        is_sketched = training.sketches.shape[1] < training.output_count
        export = self.export(0.0) if is_sketched else None

        def predict(x: Tensor) -> tuple[Tensor, Tensor]:
            values, indicator = self.predict(x)
            if export is None:
                return values[:, entries], indicator
            return export.outputs(x, inputs(x), entries), indicator

        return predict

    def values(self, entries: Tensor) -> Callable[[Tensor], Tensor] | None:
        """Return the same without the indicator, if that is cheaper."""
        return None

    def work(self, entries: int) -> int:
        """Return about how many products it takes to predict so many entries at one point."""
        return kernel_work(len(self.training), entries)

    def entry_errors(self) -> Tensor | None:
        """Return evidence (q,) of where in a field the error lies, in any unit."""
        errors = self.left_out_errors(self.training.outputs())
        errors = self.latest_changes() if errors is None else errors
        return None if errors is None else errors.abs().mean(0)

    def monitor(self) -> tuple[Tensor, Tensor]:
        """Return `predict` at the pool's first points, which follow the density.

        There may be fewer values than indicators.
        """
        raise NotImplementedError

    def criterion(self, pending: Tensor) -> Criterion:
        """Return what the next point should maximise, given points (B, k) still being solved."""
        raise NotImplementedError

    def boundary_errors(self) -> Tensor | None:
        """Return the mean error (groups,) that is expected from doubt about where a jump lies."""
        return None

    def interpolation_error(self) -> float:
        """Return the mean relative error from interpolated matrices, which no residual shows."""
        return 0.0

    def inherited_errors(self, sizes: Tensor) -> Tensor | None:
        """Return the mean errors (groups,) of a coarser level in it, given the outputs' sizes."""
        return None

    def covariance(self, x: Tensor) -> tuple[Tensor, Tensor | float]:
        """Return the covariance (B, B) of its errors at x, and a solve's noise, in any one unit."""
        return prior_covariance(self.pool, x)

    def left_out_errors(self, outputs: Tensor) -> Tensor | None:
        """Return the errors of predicting each solve from the others, if that is cheap.

        `outputs` are the solves' own (N, q), or their sketches (N, s).
        """
        return None

    def latest_changes(self) -> Tensor | None:
        """Return the directions (r, q) in which the last solves changed the outputs' fit."""
        return None

    def largest_residual(self) -> float | None:
        """Return the largest residual over the candidates, or None if there is none."""
        return None

    def term_size(self) -> float:
        """Return the size of the terms that cancel in that residual."""
        residuals = self.training.residuals
        assert residuals is not None
        return residuals.term_size(on_output=self.training.measure.on_output(residuals))

    def window(self) -> int:
        """Return how many of the latest held-out errors still describe the fit."""
        return max(6, len(self.training) // 8)

    def noise(self) -> float | None:
        """Return the scatter that the fit takes for noise, once more solves can do little."""
        return None

    def precision(self) -> tuple[Tensor, Tensor] | None:
        """Return R (N, N) and the balanced data (N, s), if R^T R is their inverse covariance."""
        return None

    def describe(self) -> str:
        """Return what the fit is, for the result's notes."""
        return f"the {self.family} fit"

    def notes(self) -> list[str]:
        return [self.training.describe_guidance()]

    def advice(self, error: float) -> list[str]:
        """Say what the user could do about the relative `error`, beyond more solves."""
        return []

    @property
    def assemblies(self) -> int:
        """How often the fit has called a model's `system`."""
        return 0

    def export(self, tolerance: float) -> Export:
        raise NotImplementedError


def next_tuning(count: int) -> int:
    """Return when to tune again. Tuning is cubic in the solves, so it gets rarer as they grow."""
    return math.ceil(count * min(max(1 + count / 1500, 1.1), 1.3)) + (count > 4)
