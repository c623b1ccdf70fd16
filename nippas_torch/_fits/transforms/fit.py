"""The one wrapper that fits transformed outputs, and turns the predictions back."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from nippas_torch._fits.abilities import (
    EntryPrediction,
    HasResidual,
    IsGaussian,
    LeavesOneOut,
    PredictsEntries,
    left_out_errors,
    prediction_by_export,
)
from nippas_torch._fits.base import Criterion, FitDescription, Traits
from nippas_torch._fits.candidates import MONITOR
from nippas_torch._fits.error_sources import ErrorSource
from nippas_torch._fits.training_data import TrainingData
from nippas_torch._fits.transforms.derived import Derivation, DerivedData
from nippas_torch._responses.export import Export


class Transform(Derivation):
    """A derivation that can be undone."""

    def begin(self, *, is_new: bool) -> bool:
        """Look at the newest solve before the inner fit does. Tell whether that must be tuned."""
        return False

    #: JSON of what the inner fit's tuning has chosen.
    state: Any = None

    def restored(self, x: Tensor, sketches: Tensor, indicator: Tensor) -> tuple[Tensor, Tensor]:
        """Turn the inner fit's prediction at x into one of the source's outputs."""
        raise NotImplementedError

    def restored_errors(self, errors: Tensor) -> Tensor:
        """Turn the inner fit's errors at the solves into errors of the source's outputs."""
        raise NotImplementedError

    def export(self, inner: Export, left_out: Callable[[], Tensor | None]) -> Export:
        """Turn the inner fit's export into one of the source's outputs."""
        raise NotImplementedError

    def error_parts(self, sizes: Tensor) -> dict[ErrorSource, Tensor]:
        return {}

    @property
    def monitored(self) -> int:
        """At how many of the pool's points restoring is affordable."""
        return MONITOR

    def work(self, inner: int) -> int:
        """Return the products that a point takes, given those of the inner fit."""
        return inner


class TransformedFit(LeavesOneOut, IsGaussian, HasResidual, PredictsEntries):
    def __init__(
        self,
        inner: Callable[[TrainingData], IsGaussian],
        transform: Transform,
        name: str | None = None,
        family: str | None = None,
        traits: Traits | None = None,
    ) -> None:
        """The name, the family and the traits are the inner fit's, unless they are given."""
        super().__init__(transform.source)
        self._transform = transform
        self._inner = inner(DerivedData(transform))
        self.name = name or self._inner.name
        self.family = family or self._inner.family
        self.traits = traits or self._inner.traits

    def extend(self, state: Any) -> dict[str, Any] | None:
        self._inner.must_tune = self._transform.begin(is_new=state is None) or self.must_tune
        self.must_tune = False
        if state is not None:
            self._transform.state = state["transform"]
        found = self._inner.extend(state and state["inner"])
        return found and {"inner": found, "transform": self._transform.state}

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._transform.restored(x, *self._inner.predict(x))

    def monitor(self) -> tuple[Tensor, Tensor]:
        count = self._transform.monitored
        sketches, indicator = self._inner.monitor()
        return self._transform.restored(self.pool.x[:count], sketches[:count], indicator[:count])

    def criterion(self, pending: Tensor) -> Criterion:
        return self._inner.criterion(pending)

    def error_parts(self, sizes: Tensor) -> dict[ErrorSource, Tensor]:
        return self._transform.error_parts(sizes)

    def export(self, tolerance: float) -> Export:
        return self._transform.export(self._inner.export(tolerance), lambda: left_out_errors(self))

    def describe(self) -> FitDescription:
        description = self._inner.describe()
        return description if self._transform.is_pointwise else description._replace(notes=[])

    def left_out_errors(self, *, whole: bool) -> Tensor | None:
        errors = left_out_errors(self._inner, whole=whole)
        return None if errors is None else self._transform.restored_errors(errors)

    def covariance(self, x: Tensor) -> tuple[Tensor, Tensor | float]:
        return self._inner.covariance(x)

    def precision(self) -> tuple[Tensor, Tensor] | None:
        # Where a coarse level errs, a sound solve would stand out from what that level leaves.
        return self._inner.precision() if self._transform.is_pointwise else None

    def smoothed(self) -> tuple[Tensor, float] | None:
        # The same errors of a coarse level would pass for noise.
        smoothed = self._inner.smoothed() if self._transform.is_pointwise else None
        if smoothed is None:
            return None
        sketches, share = smoothed
        return self._transform.restored(self.training.x, sketches, sketches[:, 0])[0], share

    def largest_residual(self) -> tuple[float, float] | None:
        return self._inner.largest_residual() if isinstance(self._inner, HasResidual) else None

    def entry_prediction(self, entries: Tensor) -> EntryPrediction:
        prediction = prediction_by_export(self, entries)
        return prediction._replace(work=self._transform.work(prediction.work))
