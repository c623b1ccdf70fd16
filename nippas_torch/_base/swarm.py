"""A batched particle swarm. With r and s uniform on (0, 1), each step is

    velocity = inertia * velocity + pull * (r (own best - x) + s (swarm's best - x)),
    x = x + velocity.

The constants are those of Clerc and Kennedy, The particle swarm: explosion, stability, and
convergence in a multidimensional complex space (2002).
"""

from collections.abc import Callable

import torch
from torch import Tensor

from nippas_torch._base.tensors import normal, uniform

PARTICLES = 32
_STEPS = 8
_INERTIA = 0.7298
_PULL = 1.4962


def maximise(
    objective: Callable[[Tensor], Tensor],
    seeds: Tensor,
    clamp: Callable[[Tensor], Tensor],
    generator: torch.Generator,
    effort: float = 1.0,
) -> tuple[Tensor, float]:
    """Return the best point (k,) found from the best `seeds` (S, k), and its value.

    The objective maps (B, k) to (B,), and is negative where a point is not allowed.
    """
    values = objective(seeds)
    chosen = values.argsort(descending=True, stable=True)[:PARTICLES]
    chosen = chosen[torch.arange(PARTICLES, device=seeds.device) % len(chosen)]
    best = seeds[chosen]
    best_values = values[chosen]
    # Speeds span three decades: some particles polish their seed while others roam.
    speeds = 0.2 * 1e-3 ** uniform(generator, PARTICLES, 1)
    position = best
    velocity = speeds * normal(generator, *best.shape)
    for _ in range(int(effort * _STEPS)):
        own, social = _PULL * uniform(generator, 2, *best.shape)
        leader = best[best_values.argmax(0, keepdim=True)]
        velocity = _INERTIA * velocity + own * (best - position) + social * (leader - position)
        position = clamp(position + velocity)
        values = objective(position)
        # Gains at round-off would make the path depend on the outputs' scale.
        improved = values > best_values + 1e-6 * best_values.abs()
        best = torch.where(improved[:, None], position, best)
        best_values = torch.where(improved, values, best_values)
    winner = best_values.argmax(0, keepdim=True)
    return best[winner][0], float(best_values[winner])
