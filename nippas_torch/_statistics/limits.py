"""Limits by the outputs' names. That of a curve or a field is on its peak."""

import math
from collections.abc import Mapping

from nippas_torch._base.errors import InputError
from nippas_torch._statistics.statistics import Statistics


def by_peak(limits: Mapping[str, float], peaks: Statistics) -> list[float]:
    """Return the limit of each of the `peaks`, or infinity, from limits by the outputs' names."""
    names = peaks.output_names
    found = dict.fromkeys(names, math.inf)
    for name, limit in limits.items():
        title = name if name in found else f"peak of {name}"
        if title not in found:
            raise InputError(f"a threshold is for {name!r}, which is none of {names!r:.300}")
        found[title] = limit
    return [*found.values()]
