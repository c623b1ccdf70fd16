"""Box and Cox's power transform of the outputs."""

import torch
from torch import Tensor

from nippas_torch._base.parts import Part
from nippas_torch._base.tensors import can_branch
from nippas_torch._polynomials.expansion import Response

_LOG_RANGE = (-600, 200)


class Power(Part, kind="power"):
    """y = ((u / unit)^power - 1) / power for each output: the logarithm at 0, and y = u at 1."""

    powers: Tensor
    units: Tensor

    def __init__(self, powers: Tensor, units: Tensor) -> None:
        super().__init__(powers=powers, units=units)

    def _safe_powers(self) -> Tensor:
        return torch.where(self.powers == 0, 1.0, self.powers)

    def forward(self, u: Tensor) -> Tensor:
        log = torch.where(self.powers == 1, 1.0, u / self.units).log()
        y = torch.where(self.powers == 0, log, (self.powers * log).expm1() / self._safe_powers())
        return torch.where(self.powers == 1, u, y)

    def _log(self, y: Tensor) -> Tensor:
        scaled = (self.powers * y).clamp_min(-1 + 1e-7)
        log = torch.where(self.powers == 0, y, scaled.log1p() / self._safe_powers())
        return torch.where(self.powers == 1, 0.0, log).clamp(*_LOG_RANGE)

    def inverse(self, y: Tensor) -> Tensor:
        powers = self.powers
        if y.is_cpu and can_branch(y) and self._kept(powers, lambda: not powers.any(), y):
            return self.units * y.clamp(*_LOG_RANGE).exp()
        return torch.where(self.powers == 1, y, self.units * self._log(y).exp())

    def slope(self, y: Tensor) -> Tensor:
        """Return du/dy."""
        slope = self.units * ((1 - self.powers) * self._log(y)).exp()
        return torch.where(self.powers == 1, 1.0, slope)


class Untransformed(Response, kind="untransformed"):
    """The outputs whose transform is offset + inner."""

    inner: Response
    offset: Tensor
    power: Power

    def __init__(self, inner: Response, offset: Tensor, power: Power) -> None:
        super().__init__(inner=inner, offset=offset, power=power)

    def forward(self, x: Tensor, z: Tensor) -> Tensor:
        return self.power.inverse(self.offset + self.inner(x, z))


class UntransformedSpread(Response, kind="untransformed spread"):
    """A spread of transformed outputs, times the norm of `shares` * du/dy."""

    spread: Response
    outputs: Untransformed
    shares: Tensor

    def __init__(self, spread: Response, outputs: Untransformed, shares: Tensor) -> None:
        super().__init__(spread=spread, outputs=outputs, shares=shares)

    def forward(self, x: Tensor, z: Tensor) -> Tensor:
        slope = self.outputs.power.slope(self.outputs.offset + self.outputs.inner(x, z))
        return self.spread(x, z) * (self.shares * slope).norm(dim=1, keepdim=True)
