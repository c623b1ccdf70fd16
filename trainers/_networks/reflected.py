"""A network for shallow water between two walls, which meets the walls exactly.

Its layers give a Riemann invariant, 2 sqrt(g h) + v. At a wall that turns into the other one, so
both are one function on a circle, and the layers are applied twice. A bore then jumps in only one
of them, which leaves a twentieth of the error of layers that give the depth and the discharge.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from nippas_torch.trainers._networks.derivatives import Channel
from nippas_torch.trainers._networks.layers import product
from nippas_torch.trainers._networks.sharpened import Sharpened

#: The name of the buffer that tells a stored one.
REFLECTED = "pinn_is_reflected"


def _fields(invariants: Tensor, channels: list[Channel]) -> Tensor:
    """Map the jets (C, 2 P, 1) of both invariants to those (C, P, 2) of depth and discharge.

    These are in units of the state of rest, with its depth and its waves' speed.
    """
    ahead, back = invariants.chunk(2, 1)
    change = (ahead + back) / 16
    celerity = torch.cat([1 + change[:1], change[1:]])
    depth = product(celerity, celerity, channels)
    return torch.cat([depth, product(depth, (ahead - back) / 8, channels)], 2)


def _in_rows(inputs: Tensor) -> Tensor:
    """Put the second invariant's inputs below the first one's."""
    return torch.cat(inputs.chunk(2, -1), -2)


class Reflected(Sharpened):
    """Its inputs are those of the first invariant, and then those of the second."""

    def __init__(self, sizes: Sequence[int], steepness: float, generator: torch.Generator) -> None:
        super().__init__(sizes, steepness, generator)
        self.register_buffer(REFLECTED, self.pinn_viscosity.new_ones(()))

    def forward(self, inputs: Tensor) -> Tensor:
        return _fields(super().forward(_in_rows(inputs))[None], [()])[0]

    def jets(self, inputs: Tensor, channels: list[Channel]) -> Tensor:
        return _fields(super().jets(_in_rows(inputs), channels), channels)

    def jacobian(
        self, inputs: Tensor, channels: list[Channel], weights: Tensor, out: Tensor
    ) -> None:
        rows = _in_rows(inputs)
        pull_back = torch.func.vjp(
            lambda one: _fields(one, channels), super().jets(rows, channels)
        )[1]
        both = out.new_empty(*out.shape[:2], 2 * out.shape[2])
        super().jacobian(rows, channels, torch.stack([pull_back(one)[0] for one in weights]), both)
        first, second = both.chunk(2, 2)
        out.copy_(first.add_(second))
