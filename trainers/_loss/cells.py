"""A k-d tree of cells of equal mass, which warps evenly spread points towards that mass."""

from dataclasses import dataclass

import torch
from torch import Tensor

# A cell's mass is known from at least so many points.
_POINTS_A_CELL = 16
# A cut leaves at least this share on either side, so that no part of a cell is left without points.
_THINNEST = 0.08


@dataclass(frozen=True)
class Cells:
    """Level l cuts each of its 2^l cells along axis l mod D, at the share `cuts[l]` of its side."""

    cuts: tuple[Tensor, ...] = ()

    @classmethod
    def fitted(cls, points: Tensor, masses: Tensor) -> "Cells":
        """Return the cells of points (P, D) in the unit cube, which have these masses (P,)."""
        within = points.clone()
        masses = masses / masses.sum()
        cuts = []
        cell = torch.zeros(len(points), dtype=torch.long, device=points.device)
        for level in range((len(points) // _POINTS_A_CELL).bit_length() - 1):
            along = within[:, level % points.shape[1]]
            order = (cell + along.clamp(0, 1 - 1e-9)).argsort()
            totals = masses.new_zeros(2**level).index_add_(0, cell, masses)
            rows = torch.searchsorted(masses[order].cumsum(0), totals.cumsum(0) - totals / 2)
            medians = along[order[rows.clamp_max(len(order) - 1)]].where(totals > 0, 0.5)
            cuts.append(medians.clamp(_THINNEST, 1 - _THINNEST))
            cut = cuts[-1][cell]
            is_upper = along > cut
            along.copy_(torch.where(is_upper, (along - cut) / (1 - cut), along / cut))
            cell = 2 * cell + is_upper
        return cls(tuple(cuts))

    def warp(self, levels: Tensor) -> tuple[Tensor, Tensor]:
        """Map levels (P, D) to points of the unit cube, with the inverse of their density (P,)."""
        within = levels.clone()
        corner = torch.zeros_like(levels)
        sides = torch.ones_like(levels)
        cell = torch.zeros(len(levels), dtype=torch.long, device=levels.device)
        for level, cuts in enumerate(self.cuts):
            axis = level % levels.shape[1]
            cut = cuts[cell]
            is_upper = within[:, axis] >= 0.5
            within[:, axis] = 2 * within[:, axis] - is_upper.double()
            corner[:, axis] += is_upper * cut * sides[:, axis]
            sides[:, axis] *= torch.where(is_upper, 1 - cut, cut)
            cell = 2 * cell + is_upper
        return corner + within * sides, sides.prod(1) * 2 ** len(self.cuts)
