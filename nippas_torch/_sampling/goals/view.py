"""What a goal may see of a study."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from nippas_torch._base.errors import EquationWarning, warn
from nippas_torch._sampling.budget import ErrorBudget
from nippas_torch._sampling.estimate import Estimator
from nippas_torch._sampling.gradients import are_checked
from nippas_torch._sampling.noise import Scatter
from nippas_torch._sampling.sampler import ReplayEntry, Sampler
from nippas_torch._solver.records import Role


@dataclass(frozen=True)
class Pending:
    """The points (B, d) that have no result yet, and the roles of those that a run is solving."""

    points: Tensor
    roles: Sequence[Role] = ()


class Predictor:
    """One fit's predictions, with deviations that held-out solves have calibrated."""

    def __init__(self, estimator: Estimator) -> None:
        self.name, self._fit = estimator.fit.name, estimator.fit
        self._factors = estimator.deviation_factors().to(estimator.fit.pool.x.device)

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and the deviation, both (B, s), at reference points (B, k)."""
        values, indicator = self._fit.predict(x)
        return values, (indicator[:, None] * self._factors).expand_as(values)


class View:
    """The space, the history and the predictions after the solves so far. It changes nothing."""

    def __init__(
        self, sampler: Sampler, entries: Sequence[ReplayEntry], output_names: list[str] | None
    ) -> None:
        self._sampler, self._entries, self.output_names = sampler, entries, output_names
        self.seed, self.pool, self.training = sampler.seed, sampler.pool, sampler.training
        #: The roles of all solves, failed ones included.
        self.roles = tuple(sampler.roles)

    @property
    def budget(self) -> ErrorBudget | None:
        """The selected fit's error budget, once there is a fit."""
        selected = self._sampler.selected()
        return None if selected is None else self._sampler.budget(selected)

    @property
    def error_estimate(self) -> float:
        return self._sampler.error_estimate()

    @property
    def size_over_spread(self) -> float:
        selected = self._sampler.selected()
        return 1.0 if selected is None else selected.size_over_spread()

    @property
    def predict(self) -> Predictor:
        """The selected fit. It needs a finite `error_estimate`."""
        selected = self._sampler.selected()
        assert selected is not None
        return Predictor(selected)

    def predictors(self) -> list[Predictor]:
        """Return every fit that is up to date and has an error estimate."""
        ready = self._sampler.selection.ready()
        return [Predictor(one) for one in ready if math.isfinite(one.estimate())]

    def scatter(self) -> Scatter:
        return self._sampler.scatter([entry.error_estimate for entry in self._entries])

    def has_unchecked_gradients(self) -> bool:
        return bool(self.training.gradients) and not are_checked(self.training)

    def residual(self) -> tuple[float, float] | None:
        """Return the largest residual and the size of the terms in it, or warn if there is none."""
        selected = self._sampler.selected()
        assert selected is not None
        if (residual := selected.fit.largest_residual()) is not None:
            return residual, selected.fit.term_size()
        if self.training.model is not None:
            cause = self.training.describe_guidance()
            warn(EquationWarning(f"residual_tol has no effect: {cause}; use tol"))
        return None

    def confirmations(self, bound: float) -> int:
        """Count the random solves made since the estimate was last above `bound`."""
        count = 0
        for role, entry in zip(reversed(self.roles), reversed(self._entries), strict=True):
            if entry.error_estimate > bound:
                break
            count += role is Role.CHECK and bool(entry.tests)
        return count
