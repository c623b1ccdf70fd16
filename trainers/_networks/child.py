"""A network in the tangent space of a trained one, its parent:

    child(x) = parent(x) + d parent(x) / d weights . direction.

The parent's derivatives by its weights span the solutions at other inputs far more accurately than
the parent meets its own. A child is linear in its direction, so least squares finds it. That
direction is long, so it cannot be added to the weights.
"""

import copy
from collections.abc import Callable, Mapping
from typing import Any, Self

import torch
from torch import Tensor

from nippas_torch._base.tensors import float64_device
from nippas_torch.trainers._networks.derivatives import Channel
from nippas_torch.trainers._networks.layers import Layers, plain_layers
from nippas_torch.trainers._networks.perceptron import Perceptron, named_trainable, weight_count
from nippas_torch.trainers._networks.unknowns import PARAMETER, STRETCH, load_stretch

#: The name of a child's own weights.
DIRECTION = "pinn_direction"


class Child(torch.nn.Module):
    """It starts as its `parent`, whose weights it leaves as they are."""

    pinn_direction: Tensor

    def __init__(self, parent: torch.nn.Module) -> None:
        super().__init__()
        weights = named_trainable(parent)
        if (unknowns := weights.pop(PARAMETER, None)) is not None:
            self.register_parameter(PARAMETER, torch.nn.Parameter(unknowns.detach().clone()))
            self.register_buffer(STRETCH, copy.deepcopy(getattr(parent, STRETCH, None)))
            self.register_load_state_dict_pre_hook(load_stretch)
        self._shapes = {name: one.shape for name, one in weights.items()}
        zeros = next(iter(weights.values())).new_zeros(weight_count(weights.values()))
        self.pinn_direction = torch.nn.Parameter(zeros)
        self.parent = parent
        #: The dtype that it was last converted to.
        self.dtype = zeros.dtype

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Its weights stay in float64 where they can, as the long direction cancels digits."""
        probe = fn(self.pinn_direction.new_empty(0, dtype=self.dtype))
        self.dtype = probe.dtype
        if probe.dtype != torch.float64 and float64_device(probe.device) == probe.device:
            return super()._apply(lambda tensor: tensor.to(probe.device), recurse)
        return super()._apply(fn, recurse)

    def _trainable_weights(self) -> list[Tensor]:
        return list(self.parameters(recurse=False))

    def _changes(self, direction: Tensor) -> dict[str, Tensor]:
        parts = direction.split([shape.numel() for shape in self._shapes.values()])
        pairs = zip(self._shapes.items(), parts, strict=True)
        return {name: part.view(shape) for (name, shape), part in pairs}

    def forward(self, inputs: Tensor) -> Tensor:
        return self._values(inputs.to(self.pinn_direction.dtype)).to(inputs.dtype)

    def _values(self, inputs: Tensor) -> Tensor:
        if isinstance(self.parent, Perceptron):
            return self._through_a_perceptron(self.parent, inputs)
        weights = {name: self.parent.get_parameter(name) for name in self._shapes}
        values, change = torch.func.jvp(
            lambda own: torch.func.functional_call(self.parent, own, (inputs,)),
            (weights,),
            (self._changes(self.pinn_direction),),
        )[:2]
        return values + change

    def _through_a_perceptron(self, parent: Perceptron, inputs: Tensor) -> Tensor:
        """The same in plain operations, which are quicker and can be exported."""
        matrices = parent.matrices()
        change = torch.zeros_like(inputs)
        steps = self._steps(self.pinn_direction, matrices)
        for number, (matrix, step) in enumerate(zip(matrices, steps, strict=True)):
            if number:
                inputs = inputs.tanh()
                change = change * (1 - inputs * inputs)
            change = change @ matrix[:, :-1].T + inputs @ step[:, :-1].T + step[:, -1]
            inputs = inputs @ matrix[:, :-1].T + matrix[:, -1]
        return inputs + change

    def _factors(self, matrices: list[Tensor]) -> list[Tensor | float | None] | None:
        """Return what turns each layer's part of the direction into a change of its matrix."""
        if not isinstance(self.parent, Perceptron):
            return None
        # The last layer holds the fields' units, in which the direction must not be measured.
        sizes = matrices[-1][:, :-1].detach().norm(dim=1)
        return [self.parent.steepness, *[None] * (len(matrices) - 2), sizes.where(sizes > 0, 1.0)]

    def _steps(self, direction: Tensor, matrices: list[Tensor]) -> list[Tensor]:
        parts = list(self._changes(direction).values())
        factors: Any = self._factors(matrices)
        if factors is None:
            pairs = zip(parts[::2], parts[1::2], strict=True)
            return [torch.cat([weight, bias[:, None]], 1) for weight, bias in pairs]
        return [factors[0] * parts[0], *parts[1:-1], factors[-1][:, None] * parts[-1]]

    def _layers(self) -> Layers | None:
        with torch.no_grad():
            parent = self.parent
            return parent.as_layers() if isinstance(parent, Perceptron) else plain_layers(parent)

    def jets(self, inputs: Tensor, channels: list[Channel]) -> Tensor:
        layers = self._layers()
        assert layers is not None
        matrices = [matrix.detach() for matrix in layers.matrices]
        steps = self._steps(self.pinn_direction, matrices)
        with torch.no_grad():
            values = layers.tangent_jets(inputs, channels, steps)
        if not steps[0].requires_grad:
            return values
        # Its derivatives by the direction are those of the parent by its weights.
        pairs = zip(matrices, steps, strict=True)
        moved = [matrix + (step - step.detach()) for matrix, step in pairs]
        carrier = Layers(moved, layers.activations).jets(inputs, channels)
        return values + (carrier - carrier.detach())

    def jacobian(
        self, inputs: Tensor, channels: list[Channel], weights: Tensor, out: Tensor
    ) -> None:
        layers = self._layers()
        assert layers is not None
        layers.jacobian(inputs, channels, weights, out, self._factors(list(layers.matrices)))


def parent_of(network: torch.nn.Module) -> torch.nn.Module:
    """Return the trained network behind a child, and any other as it is."""
    return network.parent if isinstance(network, Child) else network


def as_child(network: torch.nn.Module) -> Child:
    return network if isinstance(network, Child) else Child(network)


def layers_of(network: torch.nn.Module) -> Perceptron | Child | Layers | None:
    """Return what carries a network's jets through its layers, or None if autograd must."""
    if isinstance(network, Child):
        return network if layers_of(network.parent) is not None else None
    return network if isinstance(network, Perceptron) else plain_layers(network)


def stored_perceptron(
    weights: Mapping[str, Tensor], steepness: float, prefix: str = ""
) -> Perceptron:
    """Return an untrained perceptron like a stored one, or like a stored child's parent."""
    return Perceptron.like(weights, steepness, prefix + "parent." * (prefix + DIRECTION in weights))


def as_stored(
    network: torch.nn.Module, weights: Mapping[str, Tensor], prefix: str = ""
) -> torch.nn.Module:
    """Return a child of the network, if the weights that it is to load are a child's."""
    return Child(network) if prefix + DIRECTION in weights else network
