"""Affine decomposition: coefficients and source as a few fixed fields times functions of z.

    g_l(z) = sum over the parts p of term l of a_p(z) * field_p,    S(z) = sum_m b_m(z) * field_m

Then the residual is a combination of fixed vectors, and its norm needs no grid.
"""

from functools import cached_property

import torch
from torch import Tensor

from nippas_torch._base.tensors import identity, in_chunks
from nippas_torch._equation.declared import Equation
from nippas_torch._equation.rowspace import RowSpace
from nippas_torch._equation.stand_in import round_off, weight_model
from nippas_torch._responses.weights import WeightModel
from nippas_torch._spaces.domain import Domain

_MOST_FIELDS = 64
_BATCH = 16


class AffineDecomposition:
    """The affine decomposition, found from the equation at `probes` (P, k)."""

    def __init__(self, equation: Equation, domain: Domain, probes: Tensor) -> None:
        self._equation = equation
        self._domain = domain
        self._probes = probes
        z = domain.chart.inverse(probes)
        self._varies = equation.coefficients(z[:1]).shape[2] > 1
        self._round_off = round_off(equation.rows)
        self._spaces = [RowSpace(self._round_off) for _ in range(equation.term_count + 1)]
        #: False if so many fields are needed that the grid itself is cheaper.
        self.exists = self._find_fields(z)
        self.part_count = sum(space.rank for space in self._spaces[:-1])

    def _grid_values(self, z: Tensor) -> list[Tensor]:
        source = self._equation.source(z) if self._equation.has_source else z.new_zeros(len(z), 1)
        return [*self._equation.coefficients(z).unbind(1), source]

    def _find_fields(self, z: Tensor) -> bool:
        # Small grids are probed everywhere: a field may be active in a small region only.
        patience = max(3, 2**20 // (_BATCH * self._equation.rows * len(self._spaces)))
        quiet = 0
        for batch in z.split(_BATCH):
            before = sum(space.rank for space in self._spaces)
            for space, values in zip(self._spaces, self._grid_values(batch), strict=True):
                space.add(values)
            if max(space.rank for space in self._spaces) > _MOST_FIELDS:
                return False
            quiet = quiet + 1 if sum(space.rank for space in self._spaces) == before else 0
            if quiet >= patience:
                break
        return any(space.rank for space in self._spaces[:-1])

    def holds_at(self, point: Tensor) -> bool:
        """Tell whether the fields also describe the equation at this point (d,)."""
        for space, values in zip(self._spaces, self._grid_values(point[None]), strict=True):
            rest = values - space.combine(space.project(values)) if space.rank else values
            if rest.norm() > 500 * self._round_off * values.norm():
                return False
        return True

    def _fields(self, space: RowSpace) -> Tensor:
        if space.rank == 0:
            return self._probes.new_zeros(0, self._equation.rows)
        return space.combine(identity(space.rank, self._probes))

    def parts(self, terms: Tensor) -> Tensor:
        """Return field_p * L_l(v) for every part, shape (..., P, m), from terms (..., L, m)."""
        pairs = zip(self._spaces[:-1], terms.split(1, -2), strict=True)
        return torch.cat([self._fields(space) * term for space, term in pairs], -2)

    @property
    def part_terms(self) -> list[int]:
        """The term of each part."""
        return [term for term, space in enumerate(self._spaces[:-1]) for _ in range(space.rank)]

    def source_fields(self) -> Tensor:
        return self._fields(self._spaces[-1])

    def exact_weights(self, z: Tensor) -> Tensor:
        """Return a and b side by side, shape (B, P + M), from the model's own functions."""

        def project(part: Tensor) -> Tensor:
            pairs = zip(self._spaces, self._grid_values(part), strict=True)
            return torch.cat([space.project(values) for space, values in pairs], 1)

        return in_chunks(project, self._grid_width, z)

    @property
    def _grid_width(self) -> int:
        grids = self._varies * self._equation.term_count + self._equation.has_source
        return self._equation.term_count + grids * self._equation.rows

    def weights(self, x: Tensor, z: Tensor) -> Tensor:
        """Return `exact_weights`, without touching the grid where that is possible."""
        if self._grid_width > self._equation.term_count and self.has_exact_stand_in:
            return self.stand_in[0](x, z)
        return self.exact_weights(z)

    @property
    def has_exact_stand_in(self) -> bool:
        return self.stand_in[1] < 5 * self._round_off

    @cached_property
    def stand_in(self) -> tuple[WeightModel, float]:
        """A model of the weights, and its largest relative error at the probes."""
        ranks = [space.rank for space in self._spaces]
        return weight_model(
            self.exact_weights, self._domain, self._probes, ranks, self._grid_width, self._round_off
        )
