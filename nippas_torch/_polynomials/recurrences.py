"""Three-term recurrences of orthonormal polynomials on [-1, 1].

A recurrence is a (2, degree) tensor of a_n and b_n in
b_n p_{n+1}(x) = (x - a_n) p_n(x) - b_{n-1} p_{n-1}(x), with p_0 = 1.
"""

import torch
from torch import Tensor


def jacobi(left: Tensor, right: Tensor, degree: int) -> Tensor:
    """Return the recurrences (2, degree, ...) of Beta(left, right) laws stretched to [-1, 1]."""
    left, right = torch.broadcast_tensors(left, right)
    n = torch.arange(degree, dtype=left.dtype, device=left.device).reshape(-1, *[1] * left.ndim)
    total = left + right
    s = 2 * n + total
    # The general formulas are 0/0 at n = 0 for some laws; there they are the mean and variance.
    first = n == 0
    centre = (left - right) / s * torch.where(first, 1.0, (total - 2) / (s - 2))
    square = 4 * (n + 1) * (n + left) * (n + right) / (s**2 * (s + 1))
    square = square * torch.where(first, 1.0, (n + total - 1) / (s - 1))
    return torch.stack([centre, square.sqrt()])


def lanczos(nodes: Tensor, weights: Tensor, degree: int) -> tuple[Tensor, Tensor]:
    """Return the recurrence (2, degree) of a discrete law, and its polynomials at the nodes."""
    vectors = nodes.new_zeros(degree + 1, len(nodes))
    vectors[0] = weights.sqrt()
    recurrence = nodes.new_zeros(2, degree)
    for n in range(degree):
        step = nodes * vectors[n]
        recurrence[0, n] = step @ vectors[n]
        # The plain recurrence loses orthogonality once a far tail node is resolved.
        for _ in range(2):
            step = step - (vectors[: n + 1] @ step) @ vectors[: n + 1]
        recurrence[1, n] = step.norm()
        vectors[n + 1] = step / recurrence[1, n]
    return recurrence, vectors / vectors[0]


def factors_of(recurrence: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return s, t and c (degree, ..., 1) in p_{n+1} = (s_n x + t_n) p_n + c_{n-1} p_{n-1}."""
    centres, steps = recurrence[..., None]
    return 1 / steps, -centres / steps, -steps[:-1] / steps[1:]


def evaluate(
    factors: tuple[Tensor, Tensor, Tensor], x: Tensor, width: Tensor | None = None
) -> Tensor:
    """Return p_0..p_degree, stacked in front, at x (..., B).

    With `width` the result is width^n p_n(x / width), computed without the division.
    """
    scales, shifts, carries = factors
    if width is not None:
        shifts = shifts * width
        carries = carries * width**2
    first, *slopes = torch.addcmul(shifts, x, scales).unbind()
    rows = [torch.ones_like(first), first]
    for slope, carry in zip(slopes, carries.unbind(), strict=True):
        rows.append(torch.addcmul(slope * rows[-1], carry, rows[-2]))
    return torch.stack(rows)
