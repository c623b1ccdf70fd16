"""The part of a space that is stored."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.errors import InputError
from nippas_torch._base.labels import by_name
from nippas_torch._base.parts import Part
from nippas_torch._base.tensors import sobol_scores
from nippas_torch._polynomials.laws import Law
from nippas_torch._spaces.chart import Chart

Predicate = Callable[[Tensor], Any]


class Domain(Part, kind="domain"):
    """Named inputs, their chart, and their law in the chart's coordinates."""

    names: list[str]
    chart: Chart
    law: Law
    independent: bool
    _code_attributes = ("predicate", "origin")

    def __init__(self, names: list[str], chart: Chart, law: Law, independent: bool) -> None:
        super().__init__(names=names, chart=chart, law=law, independent=independent)
        #: The exact test of a region. It is code, so a stored domain has only its law's points.
        self.predicate: Predicate | None = None
        #: The domain that the predicate cuts, and the probability that it keeps.
        self.origin: tuple[Domain, float] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "predicate": None, "origin": None}

    def as_points(
        self, z: Any, device: torch.device | None = None, dtype: torch.dtype = torch.float64
    ) -> Tensor:
        points = by_name(z, self.names, "points", device, dtype)
        if points.ndim == 0 or points.shape[-1] != len(self.names):
            raise InputError(
                f"points have shape {tuple(points.shape)}, but the last axis must hold the "
                f"{len(self.names)} input(s) {', '.join(self.names)}"
            )
        return points

    def allows(self, x: Tensor) -> Tensor:
        """Tell which points (B, k) of the reference domain belong to the region."""
        if self.predicate is None:
            return self.law.covers(x)
        return self.law.hull.covers(x) & self.predicate(self.chart.inverse(x))

    def contains(self, z: Tensor) -> Tensor:
        """Tell which inputs (B, d) belong to the space."""
        x = self.law.clamp(self.chart(z))
        inside = self.chart.reaches(z, x)
        if self.predicate is None:
            return inside & self.law.covers(x.nan_to_num())
        return inside & self.predicate(z) & self.law.hull.covers(x.nan_to_num())

    def spread_evenly(self, count: int, seed: int) -> Tensor:
        """Return quasi-random reference points (count, k) that follow the law."""
        return self.law.at_scores(sobol_scores(count, self.law.dimension, seed, self.law.device))
