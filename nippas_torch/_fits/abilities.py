"""What only some fits can do. Each function here serves any fit, with a default for the others."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from nippas_torch._fits.base import Fit
from nippas_torch._processes.emulator import kernel_work


class LeavesOneOut(Fit):
    """A fit that can cheaply predict each solve from the others."""

    def left_out_errors(self, *, whole: bool) -> Tensor | None:
        """Return those errors, of the sketches (N, s) or of the `whole` outputs (N, q)."""
        raise NotImplementedError


class IsGaussian(Fit):
    """A fit that is the mean of a Gaussian process."""

    def covariance(self, x: Tensor) -> tuple[Tensor, Tensor | float]:
        """Return the covariance (B, B) of its errors at x, and a solve's noise, in any one unit."""
        raise NotImplementedError

    def precision(self) -> tuple[Tensor, Tensor] | None:
        """Return R (N, N) and the balanced data (N, s), if R^T R is their inverse covariance."""
        raise NotImplementedError

    def smoothed(self) -> tuple[Tensor, float] | None:
        """Return its values (N, s) at the solves, once it takes their misfits for noise.

        The number is the share of the noise's variance that those misfits hold.
        """
        raise NotImplementedError


class HasResidual(Fit):
    def largest_residual(self) -> tuple[float, float] | None:
        """Return the largest residual over the candidates, and the size of the terms in it."""
        raise NotImplementedError


class GrowsByDirections(Fit):
    def latest_changes(self) -> Tensor | None:
        """Return the directions (r, q) in which the last solves changed the outputs' fit."""
        raise NotImplementedError


class UsesTheModel(Fit):
    """A fit that calls the model's own code, beside the solves."""

    @property
    def assemblies(self) -> int:
        """How often it has called the model's `system`."""
        raise NotImplementedError

    def advice(self, error: float) -> list[str]:
        """Say what the user could do about the relative `error`, beyond more solves."""
        raise NotImplementedError


class EntryPrediction(NamedTuple):
    #: As `Fit.predict`. A fit that knows where in a curve its error lies gives indicators (B, m).
    predict: Callable[[Tensor], tuple[Tensor, Tensor]]
    #: The same without the indicator, if that is cheaper.
    values: Callable[[Tensor], Tensor] | None
    #: About how many products one point takes.
    work: int


class PredictsEntries(Fit):
    def entry_prediction(self, entries: Tensor) -> EntryPrediction:
        raise NotImplementedError


def entry_prediction(fit: Fit, entries: Tensor) -> EntryPrediction:
    """Return the prediction of these entries (m,) of the whole outputs, in place of the sketch."""
    if isinstance(fit, PredictsEntries):
        return fit.entry_prediction(entries)
    return prediction_by_export(fit, entries)


def prediction_by_export(fit: Fit, entries: Tensor) -> EntryPrediction:
    export = fit.export(0.0) if fit.training.layout.is_sketched else None

    def predict(x: Tensor) -> tuple[Tensor, Tensor]:
        values, indicator = fit.predict(x)
        if export is None:
            return values[:, entries], indicator
        return export.outputs(x, fit.pool.domain.chart.inverse(x), entries), indicator

    return EntryPrediction(predict, None, kernel_work(len(fit.training), len(entries)))


def left_out_errors(fit: Fit, *, whole: bool = False) -> Tensor | None:
    return fit.left_out_errors(whole=whole) if isinstance(fit, LeavesOneOut) else None


def entry_errors(fit: Fit) -> Tensor | None:
    """Return evidence (q,) of where among the entries the error lies, in any unit."""
    errors = left_out_errors(fit, whole=True)
    if errors is None and isinstance(fit, GrowsByDirections):
        errors = fit.latest_changes()
    return None if errors is None else errors.abs().mean(0)


def noise_level(fit: Fit) -> float | None:
    """Return the scatter that a fit takes for noise, relative to the outputs' size."""
    smoothed = fit.smoothed() if isinstance(fit, IsGaussian) else None
    if smoothed is None:
        return None
    values, share = smoothed
    training = fit.training
    misfits = training.sizes(values - training.sketches) / training.mean_sizes()
    return float((misfits.square().mean(0) / share).sqrt().max())
