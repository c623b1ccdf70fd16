"""Splits a space into the inputs that a test knows, such as its load, and the others."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.errors import InputError
from nippas_torch._polynomials.indices import Lattice
from nippas_torch._polynomials.laws import Law
from nippas_torch._spaces.chart import Chart, DiscreteChart
from nippas_torch._spaces.correlated import are_independent
from nippas_torch._spaces.domain import Domain
from nippas_torch._tables.labels import code_of, order_of

# A condition's range ends at this normal score, so that an unbounded one has a range too.
_RANGE_SCORE = 2.6
# In ranges. A model's errors for two labels, or for two outputs, have nothing in common.
UNRELATED = 1000.0


class _Marginal(Law):
    """Some `axes` of a law, which are independent of its others. It is never stored."""

    whole: Law
    axes: list[int]

    @property
    def dimension(self) -> int:
        return len(self.axes)

    @property
    def lattice(self) -> Lattice:
        whole = self.whole.lattice
        unordered = tuple(n for n, axis in enumerate(self.axes) if axis in whole.unordered)
        return Lattice(tuple(whole.counts[axis] for axis in self.axes), unordered)

    def thresholds(self, axis: int) -> Tensor:
        return self.whole.thresholds(self.axes[axis])

    def at_scores(self, scores: Tensor) -> Tensor:
        padded = scores.new_zeros(len(scores), self.whole.dimension)
        padded[:, self.axes] = scores
        return self.whole.at_scores(padded)[:, self.axes]


class Conditions:
    """The inputs with these `names` have the reference coordinates (c,). The rest are `free`."""

    def __init__(self, domain: Domain, names: Sequence[str]) -> None:
        self.domain = domain
        self._columns = order_of(names, domain.names, "at")
        self.names = [domain.names[column] for column in self._columns]
        outward = domain.chart.outward
        is_known = outward[:, self._columns].any(1)
        self.axes: list[int] = is_known.nonzero().flatten().tolist()
        self._free_axes: list[int] = (~is_known).nonzero().flatten().tolist()
        self._free_columns = [n for n in range(len(domain.names)) if n not in self._columns]
        self.free = domain
        if not names:
            return
        for name, column in zip(self.names, self._columns, strict=True):
            if name not in domain.notation.groups or not outward[:, column].any():
                raise InputError(f"at: {name!r} needs a range in the space that holds all tests")
        if not self._free_axes:
            raise InputError("at names every uncertain input, which leaves none to calibrate")
        if not are_independent(domain.law, is_known):
            raise InputError(
                f"at: the conditions {self.names} must be independent of the other inputs; use "
                "Box, Independent or GaussianCopula, without where()"
            )
        self.free = self._free_domain()

    def _free_domain(self) -> Domain:
        domain = self.domain
        whole = domain.chart
        kept = self._free_columns
        chart = Chart.spanning(
            whole.centre[kept],
            whole.outward[self._free_axes][:, kept],
            whole.bounds[:, kept],
            [whole._warps[column] for column in kept],
        )
        if isinstance(whole, DiscreteChart):
            pairs = zip(whole.columns, whole.values, strict=True)
            chart = chart.with_values({kept.index(n): own for n, own in pairs if n in kept})
        found = Domain(
            [domain.names[column] for column in kept],
            chart,
            _Marginal(whole=domain.law, axes=self._free_axes),
            domain.independent,
            [one for one in domain.special or () if one["name"] not in self.names],
        )
        found.fields = domain.fields
        return found

    def coded(self, at: Mapping[str, Sequence[Any]]) -> Tensor:
        """Return the coordinates (C, c) of some conditions. The others follow their laws."""
        domain = self.domain
        count = max(map(len, at.values()), default=1)
        z = domain.chart.inverse(domain.spread_evenly(count, 0))
        for place, values in zip(order_of([*at], self.names, "at"), at.values(), strict=True):
            name = self.names[place]
            if labels := domain.notation.labels.get(name):
                values = [code_of(one, labels, f"at: {name!r}") for one in values]
            if any(isinstance(one, str) for one in values):
                raise InputError(f"at: {name!r} needs numbers, got {values!r:.80}")
            z[:, self._columns[place]] = z.new_tensor(values)
            if self.names and not (is_inside := domain.contains(z)).all():
                value = float(z[~is_inside][0, self._columns[place]])
                raise InputError(
                    f"at: {name} = {value:g} lies outside the space; check its unit, or widen the "
                    "range of that input"
                )
        return domain.chart(z)[:, self.axes]

    def paired(self, free: Tensor, known: Tensor) -> Tensor:
        """Return the domain's points (..., k) for coordinates of both kinds, which broadcast."""
        shape = torch.broadcast_shapes(free.shape[:-1], known.shape[:-1])
        x = free.new_empty(*shape, self.domain.law.dimension)
        x[..., self._free_axes] = free
        x[..., self.axes] = known
        return x

    def joined(self, free: Tensor, known: Tensor) -> Tensor:
        """Return the domain's points (B C, k) for each free point at each of C conditions."""
        return self.paired(free[:, None], known).flatten(0, 1) if self.names else free

    def free_part(self, x: Tensor) -> Tensor:
        return x[:, self._free_axes]

    def in_ranges(self, known: Tensor) -> Tensor:
        """Return coordinates (..., c) in which each condition's range is one."""
        if not self.names:
            return known
        law = self.domain.law
        marginals = law.marginal_law
        ends = known.new_tensor([[-_RANGE_SCORE], [_RANGE_SCORE]]).expand(2, law.dimension)
        ranges = marginals.at_scores(ends).diff(dim=0)[0].abs().clamp_min(1e-3)
        ranges[[*law.lattice.unordered]] = 1 / UNRELATED
        return known / ranges[self.axes]
