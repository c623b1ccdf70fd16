"""Which triangle each pixel sees. A picture then costs the same for any size of mesh."""

from typing import NamedTuple

import numpy as np

_PIXELS_AT_ONCE = 2**20


class Raster(NamedTuple):
    """The pixels (P,) that see the body, with their triangles (P,) and its corners' weights."""

    shape: tuple[int, int]
    pixels: np.ndarray
    triangles: np.ndarray
    weights: np.ndarray


def _cross(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def rasterised(points: np.ndarray, triangles: np.ndarray, shape: tuple[int, int]) -> Raster:
    """`points` (n, 3) are a column, a row, and the nearness to the eye."""
    nearest = np.full(shape[0] * shape[1], -np.inf)
    seen = np.full(len(nearest), -1)
    weights = np.zeros((len(nearest), 3))
    flat = points[:, :2].astype(np.float32)[triangles]
    firsts = np.ceil(flat.min(1)).astype(int).clip(0)
    lasts = np.floor(flat.max(1)).astype(int).clip(None, [shape[1] - 1, shape[0] - 1])
    sizes = (lasts - firsts + 1).clip(0)
    counts = sizes.prod(1)
    drawn = np.flatnonzero(counts)
    batches = counts[drawn].cumsum() // _PIXELS_AT_ONCE
    for batch in np.split(drawn, np.flatnonzero(np.diff(batches)) + 1):
        # Each triangle is tried at all pixels of its bounding box.
        own = batch.repeat(counts[batch])
        number = np.arange(len(own)) - (counts[batch].cumsum() - counts[batch]).repeat(
            counts[batch]
        )
        places = firsts[own] + np.stack(np.divmod(number, sizes[own, 0])[::-1], 1)
        corners = points[triangles[own]]
        arms = corners[:, :, :2] - places[:, None]
        areas = _cross(np.roll(arms, -1, 1), np.roll(arms, -2, 1))
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = areas / areas.sum(1, keepdims=True)
        inside = np.flatnonzero((shares >= -1e-9).all(1) & np.isfinite(shares).all(1))
        nearness = (shares[inside] * corners[inside, :, 2]).sum(1)
        pixels = places[inside] @ [1, shape[1]]
        np.maximum.at(nearest, pixels, nearness)
        wins = nearness == nearest[pixels]
        seen[pixels[wins]] = own[inside[wins]]
        weights[pixels[wins]] = shares[inside[wins]]
    pixels = np.flatnonzero(seen >= 0)
    return Raster(shape, pixels, seen[pixels], weights[pixels])
