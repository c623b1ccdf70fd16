"""Turns a reduced model into a response that needs no solver, and measures what that loses."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from nippas_torch._base.progress import count_step
from nippas_torch._base.tensors import sobol_scores, thin_svd
from nippas_torch._fits.candidates import MONITOR
from nippas_torch._fits.training_data import TrainingData
from nippas_torch._fits.transforms.powers import power_of, untransformed
from nippas_torch._outputs.block import SKETCH_SIZE
from nippas_torch._polynomials.approximate import approximate
from nippas_torch._polynomials.regression import regression
from nippas_torch._processes.process import fitted_process
from nippas_torch._reduced.forms import is_its_own_form, linear_forms, recognised_form
from nippas_torch._reduced.model import ReducedModel
from nippas_torch._responses.export import Export

# An export may touch this many values on the grid, and solve at this many points at most.
_WORK = 2**30
_MANY_POINTS = 30_000
# A nonlinear output is copied from this many reduced solves, in turn, until the copy is close.
_COPY_POINTS = (256, 768, 2048)
# No further form is tried after one that is this close. Recognised outputs come from differences.
_ROUND_OFF = 1e-12
_RECOGNISED = 1e-7


def sketched_outputs(
    model: ReducedModel, training: TrainingData, x: Tensor, solutions: Tensor
) -> Tensor:
    if model.output_basis is not None:
        return solutions[:, 0] @ training.sketch(model.output_basis)
    pairs = zip(x.split(16), solutions.split(16), strict=True)
    return torch.cat([training.sketch(model.outputs(*pair)) for pair in pairs]).nan_to_num(0.0)


def stand_alone(model: ReducedModel, training: TrainingData, tolerance: float) -> Export:
    """Return the first form that is within `tolerance` of the model, or else the closest."""
    budget = min(max(_WORK // model.work, 500), _MANY_POINTS)
    x = _test_points(model, training)
    if is_its_own_form(model):
        return next(linear_forms(model, x, tolerance, budget))
    exact = sketched_outputs(model, training, x, model.solve(x)[0])
    sizes = training.sizes(exact).mean(0).clamp_min(1e-300)

    def judged(export: Export) -> Export:
        count_step()
        values = training.sketch_of(export, x, model.domain.chart.inverse(x))
        misses = training.sizes(values - exact).mean(0) / sizes
        return replace(export, error=float(misses.nan_to_num(math.inf, math.inf).max()))

    tried = []
    if model.readout.is_linear:
        own = linear_forms(model, x, tolerance, budget)
        forms: Iterator[Export] = itertools.chain(
            own,
            _linear_copy(
                model, training.layout.by_entry(sizes), len(sizes) == 1, tolerance, budget
            ),
        )
    else:
        if (recognised := recognised_form(model, tolerance)) is not None:
            tried.append(judged(recognised))
            if tried[-1].error <= max(tolerance, _RECOGNISED):
                return tried[-1]
        forms = _copies(model, training, sizes)
    for export in forms:
        tried.append(judged(export))
        if tried[-1].error <= max(tolerance, _ROUND_OFF):
            break
    return min(tried, key=lambda export: export.error)


def _test_points(model: ReducedModel, training: TrainingData) -> Tensor:
    count = min(MONITOR // 4, max(16, _WORK // 256 // model.work))
    is_sound = training.pool.is_sound[:count]
    x = training.pool.x[:count][is_sound | ~is_sound.any()]
    if model.output_basis is not None:
        return x
    # A table keeps the errors smooth, so fewer points judge them.
    return x[:32] if model.is_read_quickly else x[:96]


def _counted(function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    def call(x: Tensor) -> Tensor:
        parts = []
        for part in x.split(256):
            parts.append(function(part))
            count_step(len(part))
        return torch.cat(parts)

    return call


def _linear_copy(
    model: ReducedModel, sizes: Tensor, is_one_group: bool, tolerance: float, budget: int
) -> Iterator[Export]:
    """Yield a polynomial in the inputs, fitted to a steady model's outputs."""
    outputs = model.output_basis
    if outputs is None:
        return
    zero = torch.zeros_like(outputs[0])
    if is_one_group and len(zero) > len(outputs):
        frame, triangle = torch.linalg.qr(outputs.T)
        mixing = triangle.T
        output_basis = frame.T
    else:
        mixing = outputs / sizes
        output_basis = sizes.diag()
    copied = _counted(lambda x: model.solve(x)[0][:, 0] @ mixing)
    yield Export(approximate(copied, model.domain.law, tolerance, budget), zero, output_basis, None)


def _copies(model: ReducedModel, training: TrainingData, sizes: Tensor) -> Iterator[Export]:
    """Fit a user's nonlinear output, which is code, to its values at many reduced solutions."""
    law = model.domain.law
    scores = sobol_scores(_COPY_POINTS[-1], law.dimension, 13, law.device)
    # Wider draws reach the edges, where a fit would otherwise swing.
    scores[::3] *= 1.5
    points = law.at_scores(scores)
    read = _counted(lambda x: model.outputs(x, model.solve(x)[0]))
    found = points.new_zeros(0, training.layout.length)
    for count in _COPY_POINTS:
        found = torch.cat([found, read(points[len(found) : count])])
        is_sound = found.isfinite().all(1)
        x = points[:count][is_sound]
        outputs = found[is_sound]
        zero = 0 * outputs[0]
        is_long = len(zero) > SKETCH_SIZE
        if is_long:
            _, singular_values, directions = thin_svd(outputs)
            output_basis = directions[singular_values > 1e-9 * singular_values[0]]
        else:
            output_basis = training.layout.by_entry(sizes).diag()
        values = outputs @ output_basis.T / output_basis.square().sum(1)
        yield Export(regression(x, values, law)[0], zero, output_basis, None)
        keeps_sign = (outputs > 0).all(0) | (outputs < 0).all(0)
        if not is_long and (power := power_of(keeps_sign, 0.0, values[0])) is not None:
            logarithms = Export(regression(x, power(values), law)[0], zero, None, None)
            yield replace(untransformed(logarithms, power), output_basis=output_basis)
        if count > _COPY_POINTS[0]:
            # A largest value has kinks, which a local fit follows better.
            process = fitted_process(training.pool.metric, x, values, slice(None))
            yield Export(process.mean(values), zero, output_basis, None)
