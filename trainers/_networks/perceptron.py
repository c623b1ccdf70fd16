"""A tanh network that carries derivatives of any order through its layers in one pass."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self, cast

import torch
from torch import Tensor

from nippas_torch._base.tensors import CPU, normal, pad, seeded_generator, uniform
from nippas_torch.trainers._networks.derivatives import Channel
from nippas_torch.trainers._networks.layers import Layers, tanh_slopes
from nippas_torch.trainers._networks.unknowns import PARAMETER


def weight_count(parameters: Iterable[Tensor]) -> int:
    return sum(parameter.numel() for parameter in parameters)


def trainable(network: torch.nn.Module) -> list[Tensor]:
    """Return the weights that training moves."""
    own = getattr(network, "_trainable_weights", None)
    return own() if own else [one for one in network.parameters() if one.requires_grad]


def named_trainable(network: torch.nn.Module) -> dict[str, Tensor]:
    moving = {id(one) for one in trainable(network)}
    return {name: one for name, one in network.named_parameters() if id(one) in moving}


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
        self.has_units = False
        self.register_state_dict_post_hook(_save_in_plain_units)
        self.register_load_state_dict_pre_hook(_load_at_any_width)

    @classmethod
    def like(cls, weights: Mapping[str, Tensor], steepness: float, prefix: str = "") -> Self:
        """Return an untrained perceptron of the shape of stored weights."""
        count = sum(name.startswith(f"{prefix}layers.") for name in weights)
        layers = [weights[f"{prefix}layers.{number}"] for number in range(count)]
        return cls([layers[0].shape[1] - 1, *map(len, layers)], steepness, seeded_generator(CPU, 0))

    def _trainable_weights(self) -> list[Tensor]:
        # In a stack of networks they are plain tensors, which require no gradient.
        return list(self.parameters())

    @property
    def width(self) -> int:
        return len(self.layers[0])

    def matrices(self) -> list[Tensor]:
        # Iterating over a ParameterList takes longer than a small layer does.
        first, *others, last = cast(Iterable[Tensor], self.layers._parameters.values())
        if self.has_units:
            last = last * self.units[1, :, None] + torch.nn.functional.pad(
                self.units[0, :, None], (self.width, 0)
            )
        return [self.steepness * first, *others, last]

    @torch.no_grad()
    def set_units(self, units: Tensor | None, *, keep_outputs: bool = True) -> None:
        """Change the `units`. None gives the plain ones, in which a network is stored."""
        last = self.matrices()[-1].clone()
        self.has_units = units is not None
        self.units = (
            last.new_tensor([[0.0], [1.0]]).expand_as(self.units)
            if units is None
            else units.to(last)
        )
        if keep_outputs:
            last[:, -1] -= self.units[0]
            self.layers[-1].copy_(last / self.units[1, :, None])

    def weights(self) -> dict[str, Tensor]:
        """Return a copy of the weights in the present units, for `take`."""
        return {name: value.detach().clone() for name, value in self.named_parameters()}

    def take(self, weights: Mapping[str, Tensor]) -> None:
        """Load weights, whatever their width."""
        self.layers = torch.nn.ParameterList(
            [
                weights[f"layers.{number}"].to(self.units, copy=True)
                for number in range(len(self.layers))
            ]
        )
        if PARAMETER in weights:
            getattr(self, PARAMETER).data.copy_(weights[PARAMETER])

    @torch.no_grad()
    def widen(self, width: int, generator: torch.Generator) -> None:
        """Add units that feed nothing yet, so that the outputs stay as they are."""
        added = width - self.width
        weights = {}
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
        for number, matrix in enumerate(self.matrices()):
            inputs = (inputs.tanh() if number else inputs) @ matrix[:, :-1].T + matrix[:, -1]
        return inputs

    def as_layers(self) -> Layers:
        return Layers(self.matrices(), [tanh_slopes] * (len(self.layers) - 1))

    def jets(self, inputs: Tensor, channels: list[Channel]) -> Tensor:
        return self.as_layers().jets(inputs, channels)

    def jacobian(
        self, inputs: Tensor, channels: list[Channel], weights: Tensor, out: Tensor
    ) -> None:
        last = self.units[1] if self.has_units else None
        factors = [self.steepness, *[None] * (len(self.layers) - 2), last]
        self.as_layers().jacobian(inputs, channels, weights, out, factors)


def _save_in_plain_units(
    network: Perceptron, state: dict[str, Tensor], prefix: str, _: Any
) -> None:
    """A checkpoint may be written at any time, and holds no units."""
    if network.has_units:
        state[f"{prefix}layers.{len(network.layers) - 1}"] = network.matrices()[-1].detach()


def _load_at_any_width(network: Perceptron, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """The network may have grown since a checkpoint was written, or before."""
    names = [f"layers.{number}" for number in range(len(network.layers))]
    stored = {name for name in state if name.startswith(f"{prefix}layers.")}
    if stored != {prefix + name for name in names}:
        return
    network.set_units(None, keep_outputs=False)
    weights = {name: state[prefix + name] for name in names}
    first = weights[names[0]]
    last = weights[names[-1]]
    is_suitable = (first.shape[1], len(last)) == (network.layers[0].shape[1], len(network.units.T))
    if is_suitable and len(first) != network.width:
        network.take(weights)
