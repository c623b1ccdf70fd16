"""Independent axes of which some are discrete."""

from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.parts import arguments_of
from nippas_torch._base.tensors import nearest, pad, stacked
from nippas_torch._polynomials import recurrences
from nippas_torch._polynomials.bases import Basis, MixedBasis
from nippas_torch._polynomials.indices import Lattice
from nippas_torch._polynomials.laws import ProductLaw


class MixedLaw(ProductLaw, kind="mixed law"):
    """The a discrete axes have `atoms` (a, 2, n): their nodes, and the probability of each.

    `counts` and `unordered` are those of a `Lattice`. The quantile table of a discrete axis is a
    uniform one, and is not used.
    """

    atoms: Tensor
    counts: list[int]
    unordered: list[int]

    def __init__(self, **parts: Any) -> None:
        super().__init__(**parts)
        self._lattice = Lattice(tuple(self.counts), tuple(self.unordered))
        self._discrete = self._lattice.discrete
        self._tables = dict[int, Tensor]()

    @classmethod
    def of(cls, law: ProductLaw, atoms: dict[int, Tensor], unordered: list[int]) -> ProductLaw:
        """Return the law with these atoms (2, n), by axis."""
        if not atoms:
            return law
        counts = [atoms[axis].shape[1] if axis in atoms else 0 for axis in range(law.dimension)]
        parts = arguments_of(law)
        return cls(**parts, atoms=stacked([*atoms.values()]), counts=counts, unordered=unordered)

    @property
    def lattice(self) -> Lattice:
        return self._lattice

    def _atoms(self, axis: int) -> Tensor:
        return self.atoms[self._discrete.index(axis), :, : self.counts[axis]]

    def nodes(self, axis: int) -> Tensor:
        return self._atoms(axis)[0]

    def snapped(self, x: Tensor) -> Tensor:
        columns = list(x.unbind(1))
        for axis in self._discrete:
            columns[axis] = self.nodes(axis)[nearest(self.nodes(axis), x[:, axis])].to(x)
        return torch.stack(columns, 1)

    def _scores(self, axis: int, share: float) -> Tensor:
        """Return the normal score at this share of the way through each atom."""
        weights = self._atoms(axis)[1]
        below = weights.cumsum(0) - (1 - share) * weights
        # The upper tail is summed from its own end, or it would drown in round-off.
        above = weights.flip(0).cumsum(0).flip(0) - share * weights
        return torch.where(below < 0.5, 1, -1) * torch.special.ndtri(below.minimum(above))

    def thresholds(self, axis: int) -> Tensor:
        return self._scores(axis, 1.0)[:-1]

    def at_scores(self, scores: Tensor) -> Tensor:
        x = super().at_scores(scores)
        for axis in self._discrete:
            places = torch.searchsorted(self.thresholds(axis), scores[:, axis].contiguous())
            x[:, axis] = self.nodes(axis)[places]
        return x

    def locate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        scores, log_densities = super().locate(x)
        for axis in self._discrete:
            places = nearest(self.nodes(axis), x[:, axis])
            scores[:, axis] = self._scores(axis, 0.5)[places]
            log_densities[:, axis] = self._atoms(axis)[1, places].log()
        return scores, log_densities

    def log_density(self, x: Tensor) -> Tensor:
        return self.locate(x)[1].sum(1)

    def _table(self, axis: int, degree: int) -> Tensor:
        """Return the polynomials (up to degree + 1, n) at the nodes."""
        last = self._lattice.highest[axis]
        if len(self._tables.get(axis, ())) <= min(degree, last):
            ahead = min(max(16, degree + degree // 4), last)
            nodes, weights = self._atoms(axis)
            self._tables[axis] = recurrences.lanczos(nodes, weights, ahead)[1]
        return self._tables[axis][: degree + 1]

    def candidates(self, axis: int, recurrence: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if axis not in self._discrete:
            return super().candidates(axis, recurrence)
        nodes, weights = self._atoms(axis)
        return nodes, weights.sqrt(), self._table(axis, recurrence.shape[1]).T

    def basis(self, indices: Tensor, *, chebyshev: bool = False) -> Basis:
        degree = max(1, int(indices.max()))
        discrete = self._discrete
        tables = [pad(self._table(axis, degree).T, degree + 1).T for axis in discrete]
        own: dict[str, Any] = {
            "axes": discrete,
            "nodes": self.atoms[:, 0].clone(),
            "values": stacked(tables),
        }
        basis = MixedBasis(indices, self.recurrence(degree, chebyshev=chebyshev), **own)
        return basis if indices.device == self.device else basis.to(self.device)
