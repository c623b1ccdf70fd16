"""The zone where a field such as a plastic strain is not zero.

Each point's signed distance from the zone's edge gets a fit of its own. Clipping the field would
fail, since a fit of zeros is above zero half of the time.
"""

import functools

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

# A point's cell is the mean distance to so many neighbours. A zone's edge is so many cells wide.
_NEIGHBOURS = 4
_EDGE_CELLS = 3
# A field that is zero all over lies at least this share of its usual peak below zero.
_LEAST_DEPTH = 0.1
_CONTINUATIONS = 30


def continued(x: Tensor, heights: Tensor) -> Tensor:
    """Return heights (N,) at x (N, k), with negative values where they are zero.

    A zero only says that a smooth quantity is negative. It gets the value of a plane, which is
    fitted to the positive heights and to those guesses in turn, and the lower ones count more.
    """
    is_zero = heights <= 0
    usual = heights[~is_zero].median()
    weights = 1 / (1 + heights[:, None] / usual)
    design = torch.cat([torch.ones_like(x[:, :1]), x], 1)
    projection = design @ torch.linalg.pinv(weights * design) * weights.T
    found = heights
    for _ in range(_CONTINUATIONS):
        found = torch.where(is_zero, (projection @ found).clamp_max(-_LEAST_DEPTH * usual), heights)
    return found


def depths_in(zones: list[np.ndarray], places: np.ndarray, x: Tensor) -> list[Tensor]:
    """Return how deep each point lies in each solve's zone, or less how far outside.

    The depth counts in the point's own cells, and grows slowly far from the edge, where it decides
    nothing. The solves are at x (N, k).
    """
    gaps = (
        KDTree(places).query(places, min(_NEIGHBOURS + 1, len(places)))[0].reshape(len(places), -1)
    )
    units = (_EDGE_CELLS * gaps[:, 1:].sum(1) / _NEIGHBOURS).clip(1e-9 * (np.ptp(places) or 1))
    usual = sum(zone.astype(int) for zone in zones)

    def distances(zone: np.ndarray, preferred: np.ndarray, asked: np.ndarray) -> np.ndarray:
        # An empty zone has shrunk to the points where it is most usual.
        members = zone if zone.any() else preferred == preferred.max()
        return KDTree(places[members], balanced_tree=False).query(places[asked])[0]

    found = []
    for zone in zones:
        depths = np.empty(len(places))
        depths[zone] = distances(~zone, -np.asarray(usual), zone)
        depths[~zone] = -distances(zone, np.asarray(usual), ~zone)
        found.append(torch.from_numpy(np.arcsinh(depths / units)))
    tops = continued(x, torch.stack([one.max() for one in found]))
    return [one + top.clamp_max(0) for one, top in zip(found, tops, strict=True)]


def with_unseen_points(errors: Tensor, zones: list[np.ndarray], depths: list[Tensor]) -> Tensor:
    """Give points that the zone has nearly reached the errors (n,) of those that it seldom has."""
    counts = torch.from_numpy(np.sum(zones, 0))
    seldom = errors[counts == counts[counts > 0].min()].mean()
    is_near = (counts == 0) & (functools.reduce(torch.maximum, depths) > -1)
    return torch.where(is_near, seldom, errors)
