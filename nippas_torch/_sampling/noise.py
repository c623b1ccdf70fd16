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
    """Return the floor, if the leading fit has reached one."""
    leader, evidence = sampler.leader(), sampler.evidence
    if leader is None or len(evidence) < 20:
        return None
    estimate = leader.estimate()
    if estimate <= (declared := sampler.solver_error()):
        return Floor(declared, "noise")
    levels = ((one.fit, one.fit.noise()) for one in [leader, *sampler.contest.ready()])
    fit, level = next(
        ((fit, level) for fit, level in levels if level and level / 3 <= estimate <= 1.5 * level),
        (leader.fit, None),
    )
    if level is None:
        return None
    if level < _ROUND_OFF:
        return Floor(level, "noise")
    x = evidence.x / sampler.pool.units
    distances, twins = (torch.cdist(x, x) + x.new_ones(len(x), len(x)).triu()).min(1)
    # The search itself puts solves close together on both sides of a jump.
    is_free = x.new_tensor(
        [r.role in (Role.REPEAT, Role.TOLD) for r in evidence.records], dtype=torch.bool
    )
    rows = (is_free & (distances < 3 * REPEAT_DISTANCE)).nonzero().flatten()
    repeats = sampler.roles.count(Role.REPEAT)
    if len(rows) < _PAIRS:
        return Floor(level, "unknown" if repeats < 2 * _PAIRS else "rough")
    misfits = evidence.sketches - fit.predict(evidence.x)[0]
    sizes = evidence.sizes(evidence.sketches).mean(0).clamp_min(1e-300)
    gaps = evidence.sizes(misfits[rows] - misfits[twins[rows]]) / sizes
    share = float((gaps.square().mean(0) / 2).sqrt().max()) / level
    if share > 1 / 3:
        return Floor(level, "noise")
    # Three draws of true noise are this small one time in twenty; roughness leaves far less.
    return Floor(level, "unknown" if share > 0.03 and repeats < 3 * _PAIRS else "rough")
