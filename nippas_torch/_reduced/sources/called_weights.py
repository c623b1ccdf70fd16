"""Weights that call the user's code. They serve the search, and cannot be stored."""

from collections.abc import Callable

from torch import Tensor

from nippas_torch._polynomials.expansion import Response


class CalledWeights(Response):
    def __init__(self, function: Callable[[Tensor, Tensor], Tensor]) -> None:
        super().__init__()
        self._function = function

    def forward(self, x: Tensor, z: Tensor) -> Tensor:
        return self._function(x, z)
