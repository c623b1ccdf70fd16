"""Least squares on scattered points, with the polynomials that the values turn out to need."""

import torch
from torch import Tensor

from nippas_torch._base.tensors import fold
from nippas_torch._polynomials.expansion import Expansion
from nippas_torch._polynomials.indices import Index, Lattice, shifted
from nippas_torch._polynomials.laws import Law

_MOST_TERMS = 600
_MOST_CANDIDATES = 1500
_SKETCH_SIZE = 48


def left_out_errors(frame: Tensor, values: Tensor) -> Tensor:
    """Return the leave-one-out errors (S, r) of least squares on an orthonormal `frame` (S, M)."""
    leverage = frame.square().sum(1, keepdim=True)
    return (values - frame @ (frame.T @ values)) / (1 - leverage).clamp_min(1e-6)


def regression(x: Tensor, values: Tensor, law: Law) -> tuple[Expansion, Tensor]:
    """Fit values (S, r) at x (S, k). Return the expansion, and its leave-one-out errors (S, r).

    Polynomials join in rounds: of those next to the present ones, the ones that explain the most.
    """
    sketch = fold(values - values[0], _SKETCH_SIZE)
    indices: list[Index] = [(0,) * law.dimension]
    frame = x.new_full((len(x), 1), len(x) ** -0.5)
    best = (float(left_out_errors(frame, sketch).norm()), 1)
    most = min(_MOST_TERMS, len(x) * 2 // 3)
    while (
        len(indices) < min(most, 2 * best[1] + law.dimension + 4)
        and best[0] > 1e-14 * sketch.norm()
    ):
        candidates = _next_to(indices, law.lattice)
        if not candidates:
            break
        columns = law.basis(x.new_tensor(candidates, dtype=torch.long))(x)
        lengths = columns.norm(dim=0)
        columns = columns - frame @ (frame.T @ columns)
        is_new = columns.norm(dim=0) > 1e-6 * lengths
        rest = sketch - frame @ (frame.T @ sketch)
        gains = (columns.T @ rest).norm(dim=1) / columns.norm(dim=0).clamp_min(1e-300) * is_new
        count = min(int(is_new.sum()), most - len(indices), max(3, len(indices) // 4))
        if count == 0:
            break
        chosen = gains.topk(count).indices
        fresh = torch.linalg.qr(columns[:, chosen]).Q
        frame = torch.cat([frame, torch.linalg.qr(fresh - frame @ (frame.T @ fresh)).Q], 1)
        indices += [candidates[place] for place in chosen.tolist()]
        best = min(best, (float(left_out_errors(frame, sketch).norm()), len(indices)))
    basis = law.basis(x.new_tensor(indices[: best[1]], dtype=torch.long))
    frame = frame[:, : best[1]]
    coefficients = torch.linalg.solve_triangular(frame.T @ basis(x), frame.T @ values, upper=True)
    return Expansion(basis, coefficients), left_out_errors(frame, values)


def _next_to(indices: list[Index], lattice: Lattice) -> list[Index]:
    """Return new multi-indices one step beyond the known ones, or two where a term may vanish."""
    known = set(indices)
    axes = range(len(indices[0]))
    found = dict.fromkeys(
        shifted(index, axis, step)
        for index in indices
        for axis in axes
        for step in range(
            1,
            lattice.counts[axis] if axis in lattice.unordered else 2 + (sum(index) == index[axis]),
        )
        if index[axis] + step <= lattice.highest[axis]
    )
    return sorted((index for index in found if index not in known), key=sum)[:_MOST_CANDIDATES]
