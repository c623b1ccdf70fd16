"""The kinds of cell, by meshio's names and in its order of nodes, cut into simplices."""

from functools import cache

import numpy as np
from scipy.spatial import ConvexHull, Delaunay

_LINE = [(0,), (1,)]
_TRIANGLE = [(0, 0), (1, 0), (0, 1)]
_QUAD = [(0, 0), (1, 0), (1, 1), (0, 1)]
_TETRA = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)]
_HEXAHEDRON = [(*corner, z) for z in (0, 1) for corner in _QUAD]
_WEDGE = [(*corner, z) for z in (0, 1) for corner in _TRIANGLE]
_HEXAHEDRON_EDGES = "01 12 23 30 45 56 67 74 04 15 26 37"

# Each kind's corners, and for each further node the corners that it lies between. Stored meshes
# name a kind by its place here, so new ones go last.
_KINDS: dict[str, tuple[list, str]] = {
    "line": (_LINE, ""),
    "line3": (_LINE, "01"),
    "triangle": (_TRIANGLE, ""),
    "triangle6": (_TRIANGLE, "01 12 20"),
    "quad": (_QUAD, ""),
    "quad8": (_QUAD, "01 12 23 30"),
    "quad9": (_QUAD, "01 12 23 30 0123"),
    "tetra": (_TETRA, ""),
    "tetra10": (_TETRA, "01 12 20 03 13 23"),
    "hexahedron": (_HEXAHEDRON, ""),
    "hexahedron20": (_HEXAHEDRON, _HEXAHEDRON_EDGES),
    "hexahedron27": (_HEXAHEDRON, _HEXAHEDRON_EDGES + " 0374 1265 0154 3267 0123 4567 01234567"),
    "wedge": (_WEDGE, ""),
    "wedge15": (_WEDGE, "01 12 20 34 45 53 03 14 25"),
    "pyramid": ([*((*corner, 0) for corner in _QUAD), (0.5, 0.5, 1)], ""),
}
KINDS = list(_KINDS)


@cache
def nodes_of(kind: str) -> np.ndarray:
    """Return the nodes (K, D) of the reference cell."""
    corners = np.array(_KINDS[kind][0], float)
    between = [corners[[*map(int, word)]].mean(0) for word in _KINDS[kind][1].split()]
    return np.vstack([corners, *between])


def _filling(nodes: np.ndarray) -> np.ndarray:
    """Return simplices (S, D + 1) that fill the hull of nodes (K, D)."""
    if nodes.shape[1] == 1:
        order = nodes[:, 0].argsort()
        return np.stack([order[:-1], order[1:]], 1)
    if len(nodes) == nodes.shape[1] + 1:
        return np.arange(len(nodes))[None]
    found = Delaunay(nodes, qhull_options="QJ").simplices
    return found[abs(np.linalg.det(nodes[found[:, 1:]] - nodes[found[:, :1]])) > 1e-9]


@cache
def simplices_of(kind: str) -> np.ndarray:
    return _filling(nodes_of(kind))


@cache
def faces_of(kind: str) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return a solid's faces, each as its corners and as triangles (T, 3) of all its nodes."""
    nodes = nodes_of(kind)
    corners = len(_KINDS[kind][0])
    found = []
    for plane in np.unique(ConvexHull(nodes[:corners]).equations.round(9) + 0.0, axis=0):
        own = np.flatnonzero(abs(nodes @ plane[:3] + plane[3]) < 1e-6)
        flat = np.delete(nodes[own], abs(plane[:3]).argmax(), 1)
        found.append((own[own < corners], own[_filling(flat)]))
    return found
