"""The part of a space that is stored."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.errors import InputError
from nippas_torch._base.parts import Part
from nippas_torch._base.tensors import sobol_scores
from nippas_torch._polynomials.laws import Law, ProductLaw
from nippas_torch._spaces.chart import Chart
from nippas_torch._spaces.cloud import CloudLaw
from nippas_torch._spaces.notation import Notation, Special
from nippas_torch._tables.labels import by_name

Predicate = Callable[[Tensor], Any]


class Domain(Part, kind="domain"):
    """Named inputs, their chart, and their law in the chart's coordinates."""

    names: list[str]
    chart: Chart
    law: Law
    independent: bool
    special: list[Special] | None = None
    #: The random fields by name. They are large, so a stored domain has only their marks.
    fields: Mapping[str, Any] = {}
    _code_attributes = ("predicate", "origin", "fields")

    def __init__(
        self,
        names: list[str],
        chart: Chart,
        law: Law,
        independent: bool,
        special: list[Special] | None = None,
    ) -> None:
        more = {"special": special} if special else {}
        super().__init__(names=names, chart=chart, law=law, independent=independent, **more)
        #: The exact test of a region. It is code, so a stored domain has only its law's points.
        self.predicate: Predicate | None = None
        #: The domain that the predicate cuts, and the probability that it keeps.
        self.origin: tuple[Domain, float] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "predicate": None, "origin": None}

    @cached_property
    def notation(self) -> Notation:
        return Notation(self.names, self.special)

    def with_law(self, chart: Chart, law: Law) -> "Domain":
        """Return the same inputs under a law in which they depend on each other."""
        domain = Domain(self.names, chart, law, False, self.special)
        domain.fields = self.fields
        return domain

    def as_points(
        self, z: Any, device: torch.device | None = None, dtype: torch.dtype = torch.float64
    ) -> Tensor:
        z = z if isinstance(z, Tensor) else self.notation.coded(z)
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

    @cached_property
    def _is_a_box(self) -> bool:
        law = self.law
        return type(law) is ProductLaw and law.dimension == len(self.names) and not law.rule_axes

    def surely_contains(self, x: Tensor) -> bool:
        """Tell whether all reference points (B, k) lie in a box. That is far quicker to see."""
        return (
            self._is_a_box
            and self.predicate is None
            and len(x) > 0
            and float(x.detach().abs().max()) <= 1
        )

    def every_point(self, most: int) -> Tensor | None:
        """Return all reference points (N, k), if the space is finite and has at most so many."""
        law = self.law
        if law.lattice.continuous:
            return None
        if isinstance(law, CloudLaw) and self.predicate is None:
            x = law.snapped(law.points).unique(dim=0)
        elif law.lattice.size > 100 * most:
            return None
        else:
            x = torch.cartesian_prod(*map(law.nodes, law.lattice.discrete)).reshape(
                -1, law.dimension
            )
            x = x[self.allows(x)]
        return x if len(x) <= most else None

    def spread_evenly(self, count: int, seed: int) -> Tensor:
        """Return quasi-random reference points (count, k) that follow the law."""
        return self.law.at_scores(sobol_scores(count, self.law.dimension, seed, self.law.device))
