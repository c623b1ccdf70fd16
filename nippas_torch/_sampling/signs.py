"""Keeps a surrogate from changing the sign of an output that never does."""

from dataclasses import replace

import torch
from torch import Tensor

from nippas_torch._fits.training_data import SKETCH_SIZE
from nippas_torch._polynomials.expansion import affordable
from nippas_torch._responses.export import Export
from nippas_torch._responses.limited import OneSigned
from nippas_torch._sampling.estimate import Estimator


def keeping_signs(export: Export, estimator: Estimator, errors: Tensor) -> Export:
    """Bend outputs away from zero where they cross it only by their own error (groups,).

    A safety margin is positive at most solves too, but a good fit crosses zero with confidence.
    """
    training, pool = estimator.fit.training, estimator.fit.pool
    if training.is_complex or training.output_count > SKETCH_SIZE or not errors.isfinite().all():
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
    response = OneSigned(export.response, export.offset, export.lift, signs, knees)
    return replace(export, response=response, offset=torch.zeros_like(signs), lift=None)
