"""A tanh network that carries derivatives of any order through its layers in one pass."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache
from typing import Any

import torch
from numpy.polynomial import Polynomial
from torch import Tensor

from nippas_torch._base.tensors import normal, pad, uniform
from nippas_torch.trainers._derivatives import Channel, Term, chain_rule

#: For each layer: its inputs' jets, and unless it is the last, its sums' jets and tanh's slopes.
_Pass = list[tuple[Tensor, Tensor, list[Tensor]]]


def weight_count(parameters: Iterable[Tensor]) -> int:
    return sum(parameter.numel() for parameter in parameters)


class Perceptron(torch.nn.Module):
    """Each layer is one matrix whose last column is the bias, so that SOAP treats them together.

    The first layer is multiplied by `steepness`, and each of its units starts along one input.
    While it trains, the last one is in `units` (2, F): each output's shift and scale.
    """

    units: Tensor

    def __init__(self, sizes: Sequence[int], steepness: float, generator: torch.Generator) -> None:
        super().__init__()
        self.steepness = steepness
        layers = [
            torch.nn.functional.pad(normal(generator, rows, columns) / columns**0.5, (0, 1))
            for columns, rows in itertools.pairwise(sizes)
        ]
        units = torch.arange(sizes[1], device=generator.device)
        layers[0] = torch.nn.functional.one_hot(units % sizes[0], sizes[0] + 1).double()
        layers[0][:, -1] = 1.2 * (2 * (units + uniform(generator, sizes[1])) / sizes[1] - 1)
        layers[-1] /= 10
        self.layers = torch.nn.ParameterList(layers)
        plain = layers[0].new_tensor([[0.0], [1.0]]).repeat(1, sizes[-1])
        self.register_buffer("units", plain, persistent=False)
        self._has_units = False

    @property
    def width(self) -> int:
        return len(self.layers[0])

    def _matrices(self) -> list[Tensor]:
        first, *others, last = self.layers
        if self._has_units:
            last = last * self.units[1, :, None] + torch.nn.functional.pad(
                self.units[0, :, None], (self.width, 0)
            )
        return [self.steepness * first, *others, last]

    @torch.no_grad()
    def set_units(self, units: Tensor | None, *, keep_outputs: bool = True) -> None:
        """Change the `units`. None gives the plain ones, in which a network is stored."""
        last = self._matrices()[-1].clone()
        self._has_units = units is not None
        self.units = (
            last.new_tensor([[0.0], [1.0]]).expand_as(self.units)
            if units is None
            else units.to(last)
        )
        if keep_outputs:
            last[:, -1] -= self.units[0]
            self.layers[-1].copy_(last / self.units[1, :, None])

    def take(self, weights: Mapping[str, Tensor]) -> None:
        """Load weights, whatever their width."""
        self.layers = torch.nn.ParameterList(
            [
                weights[f"layers.{number}"].to(self.units, copy=True)
                for number in range(len(self.layers))
            ]
        )

    @torch.no_grad()
    def widen(self, width: int, generator: torch.Generator) -> None:
        """Add units that feed nothing yet, so that the outputs stay as they are."""
        added, weights = width - self.width, {}
        for number, layer in enumerate(self.layers):
            if number > 0:
                layer = torch.cat([pad(layer[:, :-1], width), layer[:, -1:]], 1)
            if number < len(self.layers) - 1:
                # As large as the trained ones, which have found the solution's scales.
                sizes = layer[:, :-1].norm(dim=1).mean() / (layer.shape[1] - 1) ** 0.5
                layer = torch.cat(
                    [layer, sizes * normal(generator, added, layer.shape[1]).to(layer)]
                )
            weights[f"layers.{number}"] = layer
        self.take(weights)

    def forward(self, inputs: Tensor) -> Tensor:
        for number, matrix in enumerate(self._matrices()):
            inputs = (inputs.tanh() if number else inputs) @ matrix[:, :-1].T + matrix[:, -1]
        return inputs

    def jets(self, inputs: Tensor, channels: list[Channel]) -> Tensor:
        """Map the jets of the inputs (C, P, I) to those of the outputs (C, P, F)."""
        if torch.is_grad_enabled():
            return _Jets.apply(inputs, tuple(channels), *self._matrices())
        return _forward(inputs, tuple(channels), self._matrices(), extra=0)[-1][1]

    def jacobian(self, inputs: Tensor, channels: list[Channel], weights: Tensor) -> Tensor:
        """Return each point's gradient (P, parameters) of weights (C, P, F) dotted with `jets`."""
        matrices = self._matrices()
        passes = _forward(inputs, tuple(channels), matrices, extra=1)
        sizes = [matrix.numel() for matrix in matrices]
        # Points run along the last axis, where these products are quickest.
        result = inputs.new_empty(sum(sizes), inputs.shape[1])
        steps = zip(
            _backward(weights, tuple(channels), matrices, passes),
            result.split(sizes)[::-1],
            strict=True,
        )
        for number, ((deltas, before), block) in enumerate(steps, 1):
            deltas = deltas * self.units[1] if number == 1 and self._has_units else deltas
            deltas = (deltas * self.steepness if number == len(sizes) else deltas).mT.contiguous()
            before, block = before.mT.contiguous(), block.unflatten(0, (deltas.shape[1], -1))
            block[:, -1] = deltas[0]
            torch.mul(deltas[0, :, None], before[0], out=block[:, :-1])
            for channel in range(1, len(channels)):
                block[:, :-1].addcmul_(deltas[channel, :, None], before[channel])
        return result.T


@cache
def _slope_factor(order: int) -> list[float]:
    """Return the coefficients, highest first, of a derivative of t = tanh over 1 - t^2."""
    derivative, first = Polynomial([0, 1]), Polynomial([1, 0, -1])
    for _ in range(order - 1):
        derivative = derivative.deriv() * first
    return derivative.deriv().coef[::-1].tolist()


def _slopes(t: Tensor, highest: int) -> list[Tensor]:
    """Return tanh and its derivatives."""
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
    total.addcmul_(lead, sums[factors[-1]], value=count)


def _forward(
    inputs: Tensor, channels: tuple[Channel, ...], matrices: Sequence[Tensor], extra: int
) -> _Pass:
    """`extra` is one if a backward pass will follow, which needs one more derivative of tanh."""
    passes: _Pass = []
    for number, matrix in enumerate(matrices, 1):
        sums = inputs @ matrix[:, :-1].T
        sums[0].add_(matrix[:, -1].contiguous())
        if number == len(matrices):
            return [*passes, (inputs, sums, [])]
        # This is tanh, several times faster on CPUs.
        slopes = _slopes(sums[0].mul_(2).sigmoid_().mul_(2).sub_(1), len(channels[-1]) + extra)
        passes.append((inputs, sums, slopes))
        inputs = sums * slopes[1] if len(channels) > 1 else sums
        inputs[0] = slopes[0]
        for channel, term in chain_rule(channels):
            _add_product(inputs[channel], slopes[len(term[1])], sums, term)
    return passes


def _backward(
    deltas: Tensor, channels: tuple[Channel, ...], matrices: Sequence[Tensor], passes: _Pass
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield, from the last layer on, the gradient of its sums, and its inputs."""
    for number in reversed(range(len(matrices))):
        yield deltas, passes[number][0]
        if number == 0:
            return
        (_, sums, slopes), outer = passes[number - 1], deltas @ matrices[number][:, :-1]
        deltas = outer * slopes[1]
        if len(channels) > 1:
            deltas[0].addcmul_((outer[1:] * sums[1:]).sum(0), slopes[2])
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
        context: Any, inputs: Tensor, channels: tuple[Channel, ...], *matrices: Tensor
    ) -> Tensor:
        *passes, (last, outputs, _) = _forward(inputs, channels, matrices, extra=1)
        context.saved = (channels, matrices, [*passes, (last, last, [])])
        return outputs

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        gradients = [
            torch.cat([deltas.flatten(0, 1).T @ before.flatten(0, 1), deltas[0].sum(0)[:, None]], 1)
            for deltas, before in _backward(gradient.contiguous(), *context.saved)
        ]
        return None, None, *gradients[::-1]
