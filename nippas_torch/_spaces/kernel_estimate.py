"""A kernel density estimate as an input's distribution."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from nippas_torch._base.errors import InputError
from nippas_torch._base.tensors import CPU, in_chunks


class KernelEstimate:
    """scipy's `gaussian_kde`, with the functions of a distribution."""

    def __init__(self, name: str, estimate: Any) -> None:
        if estimate.d != 1:
            raise InputError(
                f"input {name!r}: the kernel estimate has {estimate.d} dimensions, not one; for "
                "dependent inputs use Empirical(estimate.resample(10_000).T)"
            )
        self._rows, self._weights = (
            torch.tensor(a, device=CPU) for a in (estimate.dataset[0], estimate.weights)
        )
        self._width = math.sqrt(estimate.covariance[0, 0])
        # Quantiles are read off a grid that follows the rows, and reaches beyond every table entry.
        centres = (self._rows / self._width).round().unique()[:, None]
        grid = (centres * 16 + torch.arange(-160, 161, device=CPU)).unique() * self._width / 16
        self._grid = grid.numpy()
        below = self.cdf(self._grid)
        above = self._sum(self._grid, lambda t: torch.erfc(t / 2**0.5) / 2)
        scores = np.where(below < 0.5, special.ndtri(below), -special.ndtri(above))
        self._scores = np.maximum.accumulate(scores)

    def _sum(self, z: np.ndarray, kernel: Callable[[Tensor], Tensor]) -> np.ndarray:
        def total(part: Tensor) -> Tensor:
            return kernel((part[:, None] - self._rows) / self._width) @ self._weights

        flat = torch.tensor(z, device=CPU).flatten()
        return in_chunks(total, len(self._rows), flat).numpy().reshape(np.shape(z))

    def cdf(self, z: np.ndarray) -> np.ndarray:
        return self._sum(z, lambda t: torch.erfc(-t / 2**0.5) / 2)

    def logpdf(self, z: np.ndarray) -> np.ndarray:
        return np.log(
            self._sum(z, lambda t: (-t * t / 2).exp()) / self._width / math.sqrt(2 * math.pi)
        )

    def ppf(self, p: np.ndarray) -> np.ndarray:
        return np.interp(special.ndtri(p), self._scores, self._grid, -np.inf, np.inf)

    def isf(self, p: np.ndarray) -> np.ndarray:
        return np.interp(-special.ndtri(p), self._scores, self._grid, -np.inf, np.inf)
