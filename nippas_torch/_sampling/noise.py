"""Tells noise from roughness. Both leave misfits, but only noise differs between close solves."""

from dataclasses import dataclass

import torch

from nippas_torch._sampling.sampler import REPEAT_DISTANCE, Sampler
from nippas_torch._solver.records import Role

_PAIRS = 3
_ROUND_OFF = 1e-13


@dataclass(frozen=True)
class Floor:
    """The relative `level` of scatter that the fits cannot get below.

    `kind` is "noise", "rough", or "unknown" while solves next to earlier ones are needed to tell.
    """

    level: float
    kind: str


def error_floor(sampler: Sampler) -> Floor | None:
    """Return the floor, if the selected fit has reached one."""
    selected, training = sampler.selected(), sampler.training
    if selected is None or len(training) < 20:
        return None
    estimate = selected.estimate()
    if estimate <= (declared := sampler.solver_error()):
        return Floor(declared, "noise")
    levels = ((one.fit, one.fit.noise()) for one in [selected, *sampler.selection.ready()])
    fit, level = next(
        ((fit, level) for fit, level in levels if level and level / 3 <= estimate <= 1.5 * level),
        (selected.fit, None),
    )
    if level is None:
        return None
    if level < _ROUND_OFF:
        return Floor(level, "noise")
    x = training.x / sampler.pool.units
    distances, twins = (torch.cdist(x, x) + x.new_ones(len(x), len(x)).triu()).min(1)
    # The search itself puts solves close together on both sides of a jump.
    is_free = x.new_tensor(
        [r.role in (Role.REPEAT, Role.TOLD) for r in training.records], dtype=torch.bool
    )
    rows = (is_free & (distances < 3 * REPEAT_DISTANCE)).nonzero().flatten()
    repeats = sampler.roles.count(Role.REPEAT)
    if len(rows) < _PAIRS:
        return Floor(level, "unknown" if repeats < 2 * _PAIRS else "rough")
    misfits = training.sketches - fit.predict(training.x)[0]
    sizes = training.sizes(training.sketches).mean(0).clamp_min(1e-300)
    gaps = training.sizes(misfits[rows] - misfits[twins[rows]]) / sizes
    share = float((gaps.square().mean(0) / 2).sqrt().max()) / level
    if share > 1 / 3:
        return Floor(level, "noise")
    # Three draws of true noise are this small one time in twenty; roughness leaves far less.
    return Floor(level, "unknown" if share > 0.03 and repeats < 3 * _PAIRS else "rough")
