"""Each output as one number: a curve or a field counts by its peak."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from nippas_torch._statistics.limits import by_peak
from nippas_torch._statistics.statistics import Statistics
from nippas_torch._surrogate.fields import WHOLE
from nippas_torch._surrogate.surrogate import Surrogate


class Chance(NamedTuple):
    """That of the peak with this name to exceed its limit."""

    name: str
    limit: float
    probability: float
    lower: float
    upper: float


def peaks_of(surrogate: Surrogate) -> Statistics:
    return surrogate[WHOLE].maximum() if hasattr(surrogate, "mesh_vector") else surrogate.peak


def chances_of(statistics: Statistics, limits: list[float]) -> list[Chance]:
    """`limits` has one for each peak, and infinity for none."""
    columns = (part.tolist() for part in vars(statistics.exceedance(limits)).values())
    found = map(Chance, statistics.peak.output_names, limits, *columns)
    return [one for one in found if one.limit < math.inf]


def chances(surrogate: Surrogate, limits: Mapping[str, float]) -> list[Chance]:
    """Return the chances of the outputs that have a limit, the largest first."""
    if not limits:
        return []
    peaks = peaks_of(surrogate)
    found = chances_of(
        peaks if hasattr(surrogate, "mesh_vector") else surrogate, by_peak(limits, peaks)
    )
    return sorted(found, key=lambda one: -one.probability)
