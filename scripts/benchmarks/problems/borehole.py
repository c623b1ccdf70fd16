"""The flow through a borehole, whose solves cost nothing."""

import math

from torch import Tensor

import nippas_torch as nt

WELL = nt.Box(
    {
        "well": (0.05, 0.15),
        "influence": (100, 5e4),
        "upper": (63070, 115600),
        "upper head": (990, 1110),
        "lower": (63.1, 116),
        "lower head": (700, 820),
        "length": (1120, 1680),
        "conductivity": (9855, 12045),
    }
)


def flow(z: Tensor) -> float:
    well, influence, upper, high, lower, low, length, conductivity = z.tolist()
    spread = math.log(influence / well)
    losses = spread * (1 / upper + 1 / lower) + 2 * length / (well**2 * conductivity)
    return 2 * math.pi * (high - low) / losses
