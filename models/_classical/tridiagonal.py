"""Batched tridiagonal solves without a loop over the rows."""

import torch
from torch import Tensor


def solve_tridiagonal(lower: Tensor, diagonal: Tensor, upper: Tensor, right: Tensor) -> Tensor:
    """Solve by cyclic reduction, which is stable for diagonally dominant systems.

    All arguments broadcast to (..., n). `lower[..., 0]` and `upper[..., -1]` are ignored.
    """
    lower, diagonal, upper, right = torch.broadcast_tensors(lower, diagonal, upper, right)
    size = right.shape[-1]
    if size == 1:
        return right / diagonal
    pad = torch.nn.functional.pad
    # An odd length gives every odd row two even neighbours.
    extra = 1 - size % 2
    lower = pad(lower[..., 1:], (1, extra))
    upper = pad(upper[..., :-1], (0, 1 + extra))
    diagonal = pad(diagonal, (0, extra), value=1.0)
    right = pad(right, (0, extra))
    before = -lower[..., 1::2] / diagonal[..., :-1:2]
    after = -upper[..., 1::2] / diagonal[..., 2::2]
    odd = solve_tridiagonal(
        before * lower[..., :-1:2],
        diagonal[..., 1::2] + before * upper[..., :-1:2] + after * lower[..., 2::2],
        after * upper[..., 2::2],
        right[..., 1::2] + before * right[..., :-1:2] + after * right[..., 2::2],
    )
    even = right[..., ::2] - lower[..., ::2] * pad(odd, (1, 0)) - upper[..., ::2] * pad(odd, (0, 1))
    return torch.stack([even / diagonal[..., ::2], pad(odd, (0, 1))], -1).flatten(-2)[..., :size]
