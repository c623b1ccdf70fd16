"""Carries a field from one mesh to another of about the same body."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from nippas_torch._outputs.fields.mesh import Mesh

# So many simplices are tried for each point.
_CANDIDATES = 24
_AT_ONCE = 2**13
# Straight sides cut off a curved boundary, so a point is outside only beyond this share of a side.
_SLACK = 0.25


class Transfer(NamedTuple):
    #: Maps values at the source's places to those at the target's.
    matrix: sparse.csr_array
    #: How many of those lie outside the source. They get the values of its nearest boundary.
    outside: int


def _located(corners: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return weights (P, C, D + 1) of the simplices' corners for places (P, 3), and the gaps."""
    sides = corners[:, :, 1:] - corners[:, :, :1]
    gram = sides @ sides.mT
    gram += 1e-12 * np.einsum("...ii", gram)[..., None, None] * np.eye(gram.shape[-1]) + 1e-300
    shares = np.linalg.solve(gram, sides @ (places[:, None] - corners[:, :, 0])[..., None])[..., 0]
    weights = np.concatenate([1 - shares.sum(2, keepdims=True), shares], 2).clip(0)
    weights /= weights.sum(2, keepdims=True)
    nearest = (weights[..., None] * corners).sum(2)
    return weights, np.linalg.norm(nearest - places[:, None], axis=2)


def transfer(source: Mesh, target: Mesh, on: str) -> Transfer:
    """Values on points are interpolated linearly, and those on cells are constant in each."""
    simplices, cells = source._simplices()
    points, places = (
        np.pad(one, ((0, 0), (0, 3 - one.shape[1])))
        for one in (source._places("points"), target._places(on))
    )
    tree = KDTree(points[simplices].mean(1))
    ranks = [*range(1, 1 + min(_CANDIDATES, len(simplices)))]
    columns = []
    entries = []
    outside = 0
    for part in np.array_split(places, 1 + len(places) // _AT_ONCE):
        near = tree.query(part, ranks)[1]
        weights, gaps = _located(points[simplices[near]], part)
        best = np.arange(len(part)), gaps.argmin(1)
        own = simplices[near[best]]
        lengths = np.linalg.norm(points[own[:, 1:]] - points[own[:, :1]], axis=2).max(1)
        outside += int((gaps[best] > _SLACK * lengths).sum())
        columns.append(own if on == "points" else cells[near[best], None])
        entries.append(weights[best] if on == "points" else np.ones((len(part), 1)))
    data = np.vstack(entries)
    starts = np.arange(len(places) + 1) * data.shape[1]
    shape = len(places), source._count(on)
    return Transfer(
        sparse.csr_array((data.ravel(), np.vstack(columns).ravel(), starts), shape), outside
    )
