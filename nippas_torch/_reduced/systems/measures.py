"""Common nonlinear outputs of a reduced solution, in a form that needs no code."""

import torch
from torch import Tensor

from nippas_torch._base.tensors import in_chunks
from nippas_torch._polynomials.expansion import Response
from nippas_torch._reduced.systems.base import ProjectedSystem


def features_of(signals: Tensor) -> Tensor:
    """Return what may be read off signals (B, T, S, parts), shape (B, 4 + 2 T, S).

    That is the peak size, the largest and the smallest value, the root mean square, each row's
    size, and each row's value.
    """
    sizes = signals.norm(dim=3)
    first = signals[..., 0]
    mean = sizes.norm(dim=1) / signals.shape[1] ** 0.5
    whole = torch.stack([sizes.amax(1), first.amax(1), first.amin(1), mean], 1)
    return torch.cat([whole, sizes, first], 1)


class Measures(Response, kind="measures"):
    """Output j is offsets[j] + factors[j] * g(feature), where g is a power or a logarithm.

    The feature is number `features[j]` of sensor `sources[j]`, whose signal is the solution dotted
    with that row of the `sensors` (S, K). A power of zero stands for the logarithm.
    """

    system: ProjectedSystem
    sensors: Tensor
    features: Tensor
    sources: Tensor
    powers: Tensor
    factors: Tensor
    offsets: Tensor

    def forward(self, x: Tensor, z: Tensor) -> Tensor:
        def read(x: Tensor, z: Tensor) -> Tensor:
            signals = signals_of(self.system.solutions(x, z), self.sensors)
            return features_of(signals)[:, self.features, self.sources]

        return self.offsets + self.factors * powered(
            in_chunks(read, self.system.width, x, z), self.powers
        )


def signals_of(solution: Tensor, sensors: Tensor) -> Tensor:
    """Return the signals (B, T, S, parts) of solutions (B, T, parts * K)."""
    return (solution.unflatten(2, (-1, sensors.shape[1])) @ sensors.T).mT


def powered(features: Tensor, powers: Tensor) -> Tensor:
    sizes = features.abs().clamp_min(torch.finfo(features.dtype).tiny)
    bent = torch.where(powers == 0, sizes.log(), sizes**powers)
    return torch.where(powers == 1, features, bent)
