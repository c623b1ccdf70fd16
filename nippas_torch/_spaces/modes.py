"""The Karhunen-Loeve modes of a stationary covariance on scattered points, by Nystrom's method."""

import heapq
from collections.abc import Callable

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

from nippas_torch._base.tensors import CPU, normal, seeded_generator

Correlation = Callable[[Tensor], Tensor]

# More cells resolve the last modes of a rough field better, at a cubic cost.
_CELLS = 4096
# Eigenvalues this close are one, as in a square, and any turn of their modes would do.
_SAME = 1e-7


def _matern52(r: Tensor) -> Tensor:
    scaled = 5**0.5 * r
    return (1 + scaled * (1 + scaled / 3)) * (-scaled).exp()


#: The correlation at a distance r, in correlation lengths.
KERNELS: dict[str, Correlation] = {
    "exponential": lambda r: (-r).exp(),
    "matern32": lambda r: (1 + 3**0.5 * r) * (-(3**0.5) * r).exp(),
    "matern52": _matern52,
    "gaussian": lambda r: (-r.square() / 2).exp(),
}


def _cells(points: np.ndarray, weights: np.ndarray, count: int) -> tuple[Tensor, Tensor]:
    """Return the centres and the weights of cells, halving the heaviest and widest in turn."""

    def entry(rows: np.ndarray) -> tuple[float, int, np.ndarray]:
        width = np.ptp(points[rows], axis=0).max()
        # Rounded, so that round-off does not decide between the cells of a regular grid.
        return -float(f"{weights[rows].sum() * width**2:.9e}"), int(rows[0]), rows

    heap = [entry(np.arange(len(points)))]
    while len(heap) < count and heap[0][0] < 0:
        rows = heapq.heappop(heap)[2]
        along = points[rows, np.argmax(np.ptp(points[rows], axis=0).astype(np.float32))]
        is_low = along <= along.min() + 0.500001 * np.ptp(along)
        is_low = is_low if not is_low.all() else along < along.max()
        for part in (rows[is_low], rows[~is_low]):
            heapq.heappush(heap, entry(part))
    centres = [np.average(points[rows], 0, weights[rows]) for *_, rows in heap]
    sums = [weights[rows].sum() for *_, rows in heap]
    return torch.from_numpy(np.stack(centres)), torch.from_numpy(np.array(sums))


def _between(kernel: Correlation, a: Tensor, b: Tensor) -> Tensor:
    return kernel(torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist"))


def _covariance_of_cells(
    points: Tensor, weights: Tensor, kernel: Correlation, count: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the cells' centres, the roots of their weights, and their weighted covariance."""
    centres, sums = _cells(points[weights > 0].numpy(), weights[weights > 0].numpy(), count)
    roots = sums.sqrt()
    matrix = torch.cat([_between(kernel, part, centres) for part in centres.split(512)])
    return centres, roots, matrix.mul_(roots).mul_(roots[:, None])


def most_kept(points: Tensor, weights: Tensor, kernel: Correlation, count: int) -> float:
    """Bound the share of the variance that `count` modes keep, from fewer cells.

    A cell's points count as one, which hides the variance between them and so overrates the share.
    """
    matrix = _covariance_of_cells(points, weights, kernel, _CELLS // 4)[2]
    return float(torch.linalg.eigvalsh(matrix)[-count:].sum() / weights.sum())


def leading_modes(
    points: Tensor, weights: Tensor, kernel: Correlation, count: int
) -> tuple[Tensor, Tensor]:
    """Return up to `count` eigenvalues, and their modes (N, m) times the eigenvalues' roots.

    The modes are those of the field's expectation given its values at the cells' centres. So their
    variance never exceeds the field's, and what they leave out is known exactly.
    """
    centres, roots, matrix = _covariance_of_cells(points, weights, kernel, _CELLS)
    size = len(centres)
    found = linalg.eigh(matrix.numpy(), subset_by_index=(max(0, size - count), size - 1))
    values, vectors = map(torch.from_numpy, found)
    kept = values > 1e-12 * values[-1]
    extension = roots[:, None] * vectors[:, kept] / values[kept].sqrt()
    # Filled in place: small results between large temporaries would fragment the memory.
    modes = points.new_empty(len(points), extension.shape[1])
    for part, rows in zip(points.split(64), modes.split(64), strict=True):
        torch.mm(_between(kernel, part, centres), extension, out=rows)
    values, turn = torch.linalg.eigh(modes.T @ (weights[:, None] * modes))
    return values.flip(0), modes @ turn.flip(1)


def runs_of(values: Tensor) -> list[int]:
    """Return the lengths of the runs of equal eigenvalues."""
    before = torch.cat([values[:1], values[:-1]])
    return (values < (1 - _SAME) * before).cumsum(0).bincount().tolist()


def probes(count: int, size: int) -> Tensor:
    return normal(seeded_generator(CPU, "field"), count, size)


def repeatable(values: Tensor, modes: Tensor) -> Tensor:
    """Fix the modes' signs and turns, so that a point means the same field on every machine."""
    runs = runs_of(values)
    parts = []
    fixed = probes(max(runs), len(modes))
    for part in modes.split(runs, 1):
        turn, triangle = torch.linalg.qr((fixed[: part.shape[1]] @ part).T)
        parts.append(part @ (turn * triangle.diag().sign()))
    return torch.cat(parts, 1)
