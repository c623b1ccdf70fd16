"""Jets: a function's values and derivatives, stacked as (C, P, ...), one channel a derivative."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import cache

import torch
from torch import Tensor

#: The coordinate axes of a derivative, in rising order; () is the value itself.
Channel = tuple[int, ...]
#: A term of the chain rule: how often it occurs, and the channels that it multiplies.
Term = tuple[int, tuple[int, ...]]


def with_lower_orders(wanted: Iterable[Channel]) -> list[Channel]:
    """Return the channels and all that they are derivatives of, lowest order first."""
    found: set[Channel] = {()}
    for channel in wanted:
        found.update(part for part, _ in splits(channel))
    return sorted(found, key=lambda channel: (len(channel), channel))


@cache
def splits(channel: Channel) -> list[tuple[Channel, Channel]]:
    """Return the terms of Leibniz's rule: each way to share the derivatives between two factors."""
    return [
        (
            tuple(itertools.compress(channel, mask)),
            tuple(itertools.compress(channel, [not m for m in mask])),
        )
        for mask in itertools.product((False, True), repeat=len(channel))
    ]


def _partitions(channel: Channel) -> Iterator[list[Channel]]:
    if not channel:
        yield []
        return
    for joined, rest in splits(channel[1:]):
        for blocks in _partitions(rest):
            yield [channel[:1] + joined, *blocks]


@cache
def chain_rule(channels: tuple[Channel, ...]) -> list[tuple[int, Term]]:
    """Return the terms of Faa di Bruno's formula that have several factors, with their channels."""
    counts = Counter(
        (number, tuple(sorted(map(channels.index, blocks))))
        for number, channel in enumerate(channels)
        for blocks in _partitions(channel)
        if len(blocks) > 1
    )
    return [(number, (count, factors)) for (number, factors), count in counts.items()]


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


def fixed_jets(
    function: Callable[[Tensor], Tensor], points: Tensor, channels: list[Channel]
) -> Tensor:
    """The same for a function to (P, I), at less cost, but with no gradient for its weights."""
    with torch.enable_grad():
        leaf = points.detach().clone().requires_grad_()
        found = {channels[0]: list(function(leaf).unbind(1))}
        slopes: dict[Channel, list[Tensor]] = {}
        for channel in channels[1:]:
            if channel[:-1] not in slopes:
                slopes[channel[:-1]] = [
                    torch.autograd.grad(
                        column.sum(), leaf, create_graph=True, materialize_grads=True
                    )[0]
                    if column.requires_grad
                    else torch.zeros_like(points)
                    for column in found[channel[:-1]]
                ]
            found[channel] = [slope[:, channel[-1]] for slope in slopes[channel[:-1]]]
    return torch.stack([torch.stack(found[channel], 1) for channel in channels]).detach()


def slope_of(residual: Tensor, jets: Tensor) -> Tensor:
    """Return each point's derivative (C, P, F) of a pointwise residual by the jets."""
    if not residual.requires_grad:
        return torch.zeros_like(jets)
    return torch.autograd.grad(residual.sum(), jets, retain_graph=True, materialize_grads=True)[0]
