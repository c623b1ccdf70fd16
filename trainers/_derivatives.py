"""Jets: a function's values and derivatives, stacked as (C, P, ...), one channel a derivative."""

import itertools
from collections.abc import Callable, Iterable

import torch
from torch import Tensor

#: The coordinate axes of a derivative, in rising order; () is the value itself.
Channel = tuple[int, ...]


def with_lower_orders(wanted: Iterable[Channel]) -> list[Channel]:
    """Return the channels and all that they are derivatives of, lowest order first."""
    found: set[Channel] = {()}
    for channel in wanted:
        found.update(part for part, _ in splits(channel))
    return sorted(found, key=lambda channel: (len(channel), channel))


def splits(channel: Channel) -> list[tuple[Channel, Channel]]:
    """Return the terms of Leibniz's rule: each way to share the derivatives between two factors."""
    return [
        (
            tuple(itertools.compress(channel, mask)),
            tuple(itertools.compress(channel, [not m for m in mask])),
        )
        for mask in itertools.product((False, True), repeat=len(channel))
    ]


def jets(function: Callable[[Tensor], Tensor], points: Tensor, channels: list[Channel]) -> Tensor:
    """Differentiate a pointwise function of points (P, D) in forward mode."""

    def derivative(points: Tensor, channel: Channel) -> Tensor:
        if not channel:
            return function(points)
        axes = torch.arange(points.shape[1], device=points.device)
        direction = torch.zeros_like(points) + (axes == channel[0])
        return torch.func.jvp(
            lambda moved: derivative(moved, channel[1:]), (points,), (direction,)
        )[1]

    return torch.stack([derivative(points, channel) for channel in channels])
