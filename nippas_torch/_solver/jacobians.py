"""Sparse Jacobians of a residual: made by autograd, and checked against differences."""

from collections.abc import Callable

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from nippas_torch._base.errors import ModelError

_ROWS_AT_ONCE = 256
# A row is wrong if it misses its differences by this share of its entries' sizes.
_WRONG = 1e-4

#: Maps weights (K, n) of the rows to their sums of the Jacobian's rows (K, n).
_PullBack = Callable[[np.ndarray], np.ndarray]


def _pull_back(residual: Callable[[Tensor], object], values: Tensor) -> _PullBack:
    advice = "define jacobian(z, v), or write residual(z, v) in torch alone"
    with torch.inference_mode(False), torch.enable_grad():
        leaf = values.clone().requires_grad_()
        try:
            found = residual(leaf.clone())
        except (RuntimeError, TypeError) as error:
            raise ModelError(f"autograd cannot follow the residual ({error}); {advice}") from error
    if not (isinstance(found, Tensor) and found.requires_grad):
        raise ModelError(f"autograd cannot follow the residual; {advice}")

    def pulled(weights: np.ndarray) -> np.ndarray:
        seeds = torch.from_numpy(weights).to(found)
        rows = torch.autograd.grad(found, leaf, seeds, retain_graph=True, is_grads_batched=True)
        return rows[0].cpu().numpy()

    return pulled


def _colours(pattern: sparse.csr_array) -> np.ndarray:
    """Number the rows (n,) so that two with an entry in one column differ."""
    clashes = pattern @ pattern.T
    colours = np.full(pattern.shape[0], -1)
    for row, others in enumerate(np.split(clashes.indices, clashes.indptr[1:-1])):
        taken = set(colours[others].tolist())
        colours[row] = next(one for one in range(len(taken) + 1) if one not in taken)
    return colours


class AutogradJacobian:
    """Rows that share no column take one backward pass together, once their pattern is known."""

    def __init__(self) -> None:
        self._known: tuple[sparse.csr_array, np.ndarray] | None = None

    def __call__(self, residual: Callable[[Tensor], object], values: Tensor) -> sparse.csr_array:
        pulled = _pull_back(residual, values)
        size = len(values)
        if self._known is not None and len(self._known[1]) == size:
            pattern, colours = self._known
            entries = pattern.tocoo()
            probe = np.random.default_rng(0).uniform(1, 2, size)
            sums = pulled(np.vstack([colours == np.arange(colours.max() + 1)[:, None], probe]))
            data = sums[colours[entries.row], entries.col]
            found = sparse.csr_array((data, entries.coords), shape=pattern.shape)
            # An entry that was zero so far, as at rest, is not in the pattern.
            if (abs(probe @ found - sums[-1]) <= 1e-9 * (probe @ abs(found))).all():
                return found
        blocks = (
            np.eye(min(_ROWS_AT_ONCE, size - start), size, start)
            for start in range(0, size, _ROWS_AT_ONCE)
        )
        found = sparse.vstack([sparse.csr_array(pulled(one)) for one in blocks], "csr")
        pattern = (found != 0).astype(float)
        if self._known is not None and len(self._known[1]) == size:
            pattern = pattern + self._known[0]
        self._known = pattern, _colours(pattern)
        return found


def check_jacobian(
    residual: Callable[[np.ndarray], np.ndarray],
    jacobian: Callable[[np.ndarray], sparse.csr_array],
    values: np.ndarray,
) -> None:
    """Raise an error that names a wrong row. Each unknown moves in proportion to its own size."""
    generator = np.random.default_rng(0)
    # A solution may lie on a kink, as in contact.
    values = values * (1 + 1e-3 * generator.uniform(-1, 1, len(values)))
    direction = values * generator.normal(size=len(values))
    matrix = jacobian(values)
    short, long = (
        (residual(values + step * direction) - residual(values - step * direction)) / (2 * step)
        for step in (1e-6, 1e-5)
    )
    given = matrix @ direction
    sizes = abs(matrix) @ abs(direction) + abs(long)
    # Where the two differences disagree, they show round-off or a kink, and not the slope.
    misses = abs(given - long) - 30 * abs(long - short)
    shares = np.nan_to_num(misses / (sizes + 1e-300)) * (short != 0)
    if (count := int((shares > _WRONG).sum())) > 0:
        row = int(shares.argmax())
        raise ModelError(
            f"jacobian(z, v) is not the derivative of residual(z, v) in {count} of {len(values)} "
            f"rows. Along a random direction, the row with the index {row} gives {given[row]:.6g}, "
            f"but the residual changes by {long[row]:.6g}. Look for a missing term, and for rows "
            "of boundary values that only one of the two has"
        )
