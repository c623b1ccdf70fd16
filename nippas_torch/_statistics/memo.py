"""Remembers a slow function's values, as statistics ask for the same points again and again."""

from collections.abc import Callable

import torch
from torch import Tensor

from nippas_torch._base.tensors import can_branch

# Looking a point up takes as long as some 20,000 products.
_WORTH_REMEMBERING = 10**6
_MOST_VALUES = 2**23


def remembering(function: Callable[[Tensor], Tensor], work: int) -> Callable[[Tensor], Tensor]:
    """Return `function`, (B, k) -> (B, r), which takes `work` products a point, with a memory."""
    if work < _WORTH_REMEMBERING:
        return function
    known: dict[tuple[float, ...], Tensor] = {}

    def remembered(x: Tensor) -> Tensor:
        if x.requires_grad or not can_branch(x) or not len(x):
            return function(x)
        keys = [tuple(row) for row in x.tolist()]
        found = {key: known[key] for key in keys if key in known}
        if new := [row for row, key in enumerate(keys) if key not in found]:
            values = function(x[new])
            found |= zip((keys[row] for row in new), values, strict=True)
            if (len(known) + len(new)) * values.shape[1] <= _MOST_VALUES:
                known.update(found)
        return torch.stack([found[key] for key in keys])

    return remembered
