"""Keeps a surrogate to the sign of an output, or the range of a curve, that all solves share."""

from dataclasses import replace

import torch
from torch import Tensor

from nippas_torch._fits.training_data import TrainingData
from nippas_torch._outputs.block import SKETCH_SIZE
from nippas_torch._polynomials.expansion import affordable
from nippas_torch._responses.export import Export
from nippas_torch._responses.joined import Lifted
from nippas_torch._responses.limited import Bounded, OneSigned
from nippas_torch._sampling.estimate import Estimator

# A curve has a bound if half of the solves come within this share of its range of the extreme one.
_FIRM = 0.005
# Below this share of the range, crossing a bound does not justify slower statistics.
_HARMLESS = 2e-3
_FEWEST_SOLVES = 8


def within_bounds(export: Export, estimator: Estimator, errors: Tensor) -> Export:
    """Return the export within what the solves show, given its mean errors (groups,)."""
    training = estimator.fit.training
    if training.layout.is_resampled:
        return _keeping_range(export, training)
    return _keeping_signs(export, estimator, errors)


def _keeping_range(export: Export, training: TrainingData) -> Export:
    """Cut off what curves reach beyond a level that all solves share, such as a cut-off voltage."""
    layout = training.layout
    outputs = training.outputs()
    pool = training.pool
    if export.is_exact or len(training) < _FEWEST_SOLVES:
        return export
    peaks = torch.stack([layout.peaks(-outputs), layout.peaks(outputs)])
    highest = peaks.amax(1)
    scatter = peaks.amax(1) - peaks.median(1).values
    span = highest.sum(0)
    limits = torch.where(scatter < _FIRM * span, highest + 2 * scatter, 1e30)
    x = pool.probes()[: affordable(export.response.work, 0.1, 8, 1024)]
    values = export.outputs(x, pool.domain.chart.inverse(x))
    found = torch.stack([layout.peaks(-values), layout.peaks(values)]).amax(1)
    if not (found > limits + _HARMLESS * span).any():
        return export
    low, high = layout.by_entry(limits)
    inner = Lifted.of([export])
    response = Bounded(inner=inner, limits=torch.stack([-low, high]))
    return replace(export, response=response, offset=torch.zeros_like(low), output_basis=None)


def _keeping_signs(export: Export, estimator: Estimator, errors: Tensor) -> Export:
    """Bend outputs away from zero where they cross it only by their own error (groups,).

    A safety margin is positive at most solves too, but a good fit crosses zero with confidence.
    """
    training = estimator.fit.training
    pool = estimator.fit.pool
    if (
        training.layout.is_complex
        or training.layout.length > SKETCH_SIZE
        or not errors.isfinite().all()
    ):
        return export
    solved = training.sketches
    signs = (solved >= 0).all(0).double() - (solved <= 0).all(0).double()
    if export.is_exact or not signs.any():
        return export
    x = pool.probes()[: affordable(export.response.work, 0.1, 8, len(pool.x))]
    values = signs * export.outputs(x, pool.domain.chart.inverse(x))
    # A fit that is exact to round-off stays a polynomial, whose statistics are exact too.
    signs = signs * (values < 5 * errors).any(0) * (errors > 1e-13 * solved.abs().mean(0))
    if not signs.any():
        return export
    rows = values.amin(1).argsort()[:256]
    deviations = estimator.fit.predict(x[rows])[1][:, None] * errors / estimator.means().indicator
    signs = signs * (2 * (values[rows] < -4 * deviations).sum(0) <= (values[rows] < 0).sum(0))
    if not signs.any():
        return export
    # Low knees leave alone the small values that are right.
    knees = solved.abs().amin(0).minimum(errors) / 100
    response = OneSigned(export.response, export.offset, export.output_basis, signs, knees)
    return replace(export, response=response, offset=torch.zeros_like(signs), output_basis=None)
