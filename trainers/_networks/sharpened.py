"""A perceptron for shocks, which keeps its weights at two higher viscosities."""

import copy
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from nippas_torch._base.tensors import normal
from nippas_torch.trainers._networks.perceptron import Perceptron

#: The name of the buffer that tells a stored one.
VISCOSITY = "pinn_viscosity"


class Sharpened(Perceptron):
    #: The viscosity of its weights, or zero before any training.
    pinn_viscosity: Tensor
    #: Its weights at about three times that, which show its error.
    pinn_coarse: Tensor
    #: Its weights at the first viscosity. A thin front cannot be moved far, so others start there.
    pinn_restart: Tensor

    def __init__(self, sizes: Sequence[int], steepness: float, generator: torch.Generator) -> None:
        super().__init__(sizes, steepness, generator)
        # Fronts slant, so its units do not start along the axes.
        for layer in self.layers[:-1]:
            layer.data.copy_(normal(generator, *layer.shape) / layer.shape[1] ** 0.5)
        weights = self.flat_weights()
        self.register_buffer(VISCOSITY, weights.new_zeros(()))
        self.register_buffer("pinn_coarse", weights.clone())
        self.register_buffer("pinn_restart", weights.clone())

    @torch.no_grad()
    def flat_weights(self) -> Tensor:
        """Return all weights (W,), in plain units."""
        first, *others = self.matrices()
        return parameters_to_vector([first / self.steepness, *others])

    @torch.no_grad()
    def load_flat(self, weights: Tensor) -> None:
        self.set_units(None, keep_outputs=False)
        vector_to_parameters(weights.clone(), self.parameters())

    def with_weights(self, weights: Tensor) -> Self:
        other = copy.deepcopy(self)
        other.load_flat(weights)
        return other
