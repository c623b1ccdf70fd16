"""A coarse level's response, and its correction towards a finer one."""

import torch
from torch import Tensor

from nippas_torch._polynomials.expansion import Response
from nippas_torch._responses.power import Power


class Interpolated(Response, kind="resampled"):
    """Each value lies a share of the way from a `left` column of a response to a `right` one."""

    inner: Response
    left: Tensor
    right: Tensor
    shares: Tensor

    def forward(self, x: Tensor, z: Tensor) -> Tensor:
        values = self.inner(x, z)
        return values[:, self.left].lerp(values[:, self.right], self.shares)


def transformed(values: Tensor, power: Power | None) -> Tensor:
    """A surrogate may cross zero where its solves do not, so it is held at the power's `units`."""
    if power is None:
        return values
    is_low = (power.powers != 1) & (values / power.units < 1)
    return power(torch.where(is_low, power.units, values))


class Corrected(Response, kind="corrected"):
    """factors * power(coarse) + correction."""

    coarse: Response
    factors: Tensor
    power: Power | None
    correction: Response

    def forward(self, x: Tensor, z: Tensor) -> Tensor:
        return self.factors * transformed(self.coarse(x, z), self.power) + self.correction(x, z)
