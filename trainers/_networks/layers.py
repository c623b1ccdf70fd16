"""Carries derivatives of any order through dense layers in one pass, forwards and backwards."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import Any

import torch
from numpy.polynomial import Polynomial
from torch import Tensor, nn

from nippas_torch._base.tensors import can_branch
from nippas_torch.trainers._networks.derivatives import Channel, Term, chain_rule, splits
from nippas_torch.trainers._networks.unknowns import PARAMETER

#: For each layer: its inputs' jets, and unless it is the last, its sums' jets and its slopes.
_Pass = list[tuple[Tensor, Tensor, list[Tensor]]]
#: Maps sums to an activation's value and its derivatives, up to an order. It may overwrite them.
Slopes = Callable[[Tensor, int], list[Tensor]]

# These act on each entry alone, and have no state.
_ACTIVATIONS = (nn.Tanh, nn.Sigmoid, nn.SiLU, nn.GELU, nn.Softplus, nn.Mish, nn.ELU, nn.ReLU)


class Layers:
    """Matrices whose last column is the bias, with an activation between each two."""

    def __init__(self, matrices: Sequence[Tensor], activations: Sequence[Slopes]) -> None:
        self.matrices = matrices
        self.activations = activations

    def jets(self, inputs: Tensor, channels: list[Channel]) -> Tensor:
        """Map the jets of the inputs (C, P, I) to those of the outputs (C, P, F)."""
        if torch.is_grad_enabled():
            return _Jets.apply(inputs, tuple(channels), self.activations, *self.matrices)
        return _forward(inputs, tuple(channels), self.matrices, self.activations, extra=0)[-1][1]

    def tangent_jets(
        self, inputs: Tensor, channels: list[Channel], steps: Sequence[Tensor]
    ) -> Tensor:
        """Return `jets` plus their first-order change, if the matrices move by `steps`."""
        change = None
        for number, (matrix, step) in enumerate(zip(self.matrices, steps, strict=True), 1):
            sums = inputs @ matrix[:, :-1].T
            sums[0].add_(matrix[:, -1].contiguous())
            moves = inputs @ step[:, :-1].T
            moves[0].add_(step[:, -1].contiguous())
            if change is not None:
                moves += change @ matrix[:, :-1].T
            if number < len(steps):
                slopes = self.activations[number - 1](sums[0], len(channels[-1]) + 1)
                inputs = _activated(sums, tuple(channels), slopes)
                # The change is the product of the activation's slope with that of the sums.
                change = product(_activated(sums, tuple(channels), slopes[1:]), moves, channels)
        return sums + moves

    def jacobian(
        self,
        inputs: Tensor,
        channels: list[Channel],
        weights: Tensor,
        out: Tensor,
        factors: Sequence[Tensor | float | None] | None = None,
    ) -> None:
        """Write each point's gradients of weights (E, C, P, F) dotted with `jets` into `out`.

        That has shape (parameters, E, P): with the points last, these products are quickest. With
        `factors`, a parameter is a whole matrix over its factor. Without, a layer has its weights
        and then its bias, as in `torch.nn.Linear`.
        """
        matrices = self.matrices
        passes = _forward(inputs, tuple(channels), matrices, self.activations, extra=1)
        befores = [one[0].mT.contiguous() for one in reversed(passes)]
        for own_weights, result in zip(weights, out.unbind(1), strict=True):
            steps = zip(
                _backward(own_weights, tuple(channels), matrices, passes),
                befores,
                result.split([matrix.numel() for matrix in matrices])[::-1],
                [None] * len(matrices) if factors is None else factors[::-1],
                strict=True,
            )
            for (deltas, _), before, block, factor in steps:
                deltas = (deltas if factor is None else deltas * factor).mT.contiguous()
                rows = deltas.shape[1]
                if factors is None:
                    own = block[:-rows].unflatten(0, (rows, -1))
                    bias = block[-rows:]
                else:
                    whole = block.unflatten(0, (rows, -1))
                    own = whole[:, :-1]
                    bias = whole[:, -1]
                bias.copy_(deltas[0])
                _write_products(own, deltas[:, :, None], before)


def _write_products(out: Tensor, lefts: Tensor, rights: Tensor) -> None:
    """Write the sum of the channels' products. vmap cannot do that in place, which is quicker."""
    if can_branch(out):
        torch.mul(lefts[0], rights[0], out=out)
        for left, right in zip(lefts[1:], rights[1:], strict=True):
            out.addcmul_(left, right)
        return
    total = lefts[0] * rights[0]
    for left, right in zip(lefts[1:], rights[1:], strict=True):
        total = total.addcmul(left, right)
    out.copy_(total)


def _add_scaled(total: Tensor, left: Tensor, right: Tensor, factor: int = 1) -> None:
    if can_branch(total):
        total.addcmul_(left, right, value=factor)
    else:
        total.add_(left * right, alpha=factor)


def plain_layers(network: nn.Module) -> Layers | None:
    """Return a user's `Sequential` as layers, if it only alternates `Linear` and an activation."""
    if type(network) is not nn.Sequential or len(network) % 2 == 0:
        return None
    modules = list(network)
    dense: list[Any] = modules[::2]
    is_plain = (
        all(type(one) is nn.Linear and one.bias is not None for one in dense)
        and all(type(one) in _ACTIVATIONS for one in modules[1::2])
        and not any(one._forward_hooks or one._forward_pre_hooks for one in (network, *modules))
        # Frozen and shared weights would change the Jacobian's columns.
        and len({one for layer in dense for one in layer.parameters() if one.requires_grad})
        == 2 * len(dense)
        and all(name == PARAMETER for name, _ in network.named_parameters(recurse=False))
    )
    if not is_plain:
        return None
    return Layers(
        [torch.cat([one.weight, one.bias[:, None]], 1) for one in dense],
        [
            tanh_slopes if type(one) is nn.Tanh else partial(_slopes_by_autograd, one)
            for one in modules[1::2]
        ],
    )


def _slopes_by_autograd(activation: nn.Module, sums: Tensor, highest: int) -> list[Tensor]:
    with torch.enable_grad():
        leaf = sums.detach().requires_grad_()
        found = [activation(leaf.clone())]
        for _ in range(highest):
            found.append(
                torch.autograd.grad(
                    found[-1].sum(), leaf, create_graph=True, materialize_grads=True
                )[0]
                if found[-1].requires_grad
                else torch.zeros_like(sums)
            )
    return [one.detach() for one in found]


@cache
def _slope_factor(order: int) -> list[float]:
    """Return the coefficients, highest first, of a derivative of t = tanh over 1 - t^2."""
    derivative = Polynomial([0, 1])
    first = Polynomial([1, 0, -1])
    for _ in range(order - 1):
        derivative = derivative.deriv() * first
    return derivative.deriv().coef[::-1].tolist()


def tanh_slopes(sums: Tensor, highest: int) -> list[Tensor]:
    # This is tanh, several times faster on CPUs.
    t = sums.mul_(2).sigmoid_().mul_(2).sub_(1)
    found = [t, *([1 - t * t] if highest else [])]
    for order in range(2, highest + 1):
        lead, *others = _slope_factor(order)
        factor = lead * t
        for number, coefficient in enumerate(others, 1):
            factor = factor.add_(coefficient) if coefficient else factor
            factor = factor.mul_(t) if number < len(others) else factor
        found.append(factor.mul_(found[1]))
    return found


def _add_product(total: Tensor, lead: Tensor, sums: Tensor, term: Term) -> None:
    count, factors = term
    for factor in factors[:-1]:
        lead = lead * sums[factor]
    _add_scaled(total, lead, sums[factors[-1]], count)


def _forward(
    inputs: Tensor,
    channels: tuple[Channel, ...],
    matrices: Sequence[Tensor],
    activations: Sequence[Slopes],
    extra: int,
) -> _Pass:
    """`extra` is one if a backward pass will follow, which needs one more derivative."""
    passes: _Pass = []
    for number, matrix in enumerate(matrices, 1):
        sums = inputs @ matrix[:, :-1].T
        sums[0].add_(matrix[:, -1].contiguous())
        if number == len(matrices):
            return [*passes, (inputs, sums, [])]
        slopes = activations[number - 1](sums[0], len(channels[-1]) + extra)
        passes.append((inputs, sums, slopes))
        inputs = _activated(sums, channels, slopes)
    return passes


def _activated(sums: Tensor, channels: tuple[Channel, ...], slopes: list[Tensor]) -> Tensor:
    """Return the jets of a function of the sums, from its value and its derivatives there."""
    if len(channels) == 1:
        return slopes[0][None]
    jets = sums * slopes[1]
    jets[0] = slopes[0]
    for channel, term in chain_rule(channels):
        _add_product(jets[channel], slopes[len(term[1])], sums, term)
    return jets


def product(left: Tensor, right: Tensor, channels: list[Channel]) -> Tensor:
    """Return the jets of a product, by Leibniz's rule."""
    jets = left[0] * right
    for number, channel in enumerate(channels):
        for (one, other), count in Counter(splits(channel)).items():
            if one:
                factors = left[channels.index(one)], right[channels.index(other)]
                _add_scaled(jets[number], *factors, count)
    return jets


def _backward(
    deltas: Tensor, channels: tuple[Channel, ...], matrices: Sequence[Tensor], passes: _Pass
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield, from the last layer on, the gradient of its sums, and its inputs."""
    for number in reversed(range(len(matrices))):
        yield deltas, passes[number][0]
        if number == 0:
            return
        (_, sums, slopes) = passes[number - 1]
        outer = deltas @ matrices[number][:, :-1]
        deltas = outer * slopes[1]
        if len(channels) > 1:
            _add_scaled(deltas[0], (outer[1:] * sums[1:]).sum(0), slopes[2])
        for channel, (count, factors) in chain_rule(channels):
            _add_product(
                deltas[0], outer[channel] * slopes[len(factors) + 1], sums, (count, factors)
            )
            lead = outer[channel] * slopes[len(factors)]
            for factor in set(factors):
                place = factors.index(factor)
                others = factors[:place] + factors[place + 1 :]
                _add_product(deltas[factor], lead, sums, (count * factors.count(factor), others))


class _Jets(torch.autograd.Function):
    """Written out, the backward pass needs none of the copies that autograd would make."""

    @staticmethod
    def forward(
        context: Any,
        inputs: Tensor,
        channels: tuple[Channel, ...],
        activations: Sequence[Slopes],
        *matrices: Tensor,
    ) -> Tensor:
        *passes, (last, outputs, _) = _forward(inputs, channels, matrices, activations, extra=1)
        context.saved = (channels, matrices, [*passes, (last, last, [])])
        return outputs

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        gradients = [
            torch.cat([deltas.flatten(0, 1).T @ before.flatten(0, 1), deltas[0].sum(0)[:, None]], 1)
            for deltas, before in _backward(gradient.contiguous(), *context.saved)
        ]
        return None, None, None, *gradients[::-1]
