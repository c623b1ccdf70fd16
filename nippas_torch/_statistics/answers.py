"""What the statistics with several parts return."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from torch import Tensor

from nippas_torch._base.errors import InputError


@dataclass(frozen=True)
class SobolIndices:
    """Shares of the variance, shape (d, q), or one row a group. They are zero for a constant.

    first: the share that an input explains alone; `total` includes its interactions.
    first_uncertainty, total_uncertainty: how far the surrogate's error and sampling may move them.
    input_names, output_names: of the rows and the columns.

    >>> surrogate.sobol().first.shape
    torch.Size([2, 1])
    """

    first: Tensor
    total: Tensor
    input_names: list[str]
    output_names: list[str]
    first_uncertainty: Tensor | None = None
    total_uncertainty: Tensor | None = None
    _pairs: Callable[[], Tensor] | None = field(default=None, repr=False, compare=False)

    @cached_property
    def second(self) -> Tensor:
        """The share (d, d, q) of each pair beyond those of its two members. It is symmetric."""
        if self._pairs is None:
            raise InputError("these indices were not made by sobol(), so they have no pairs")
        return self._pairs()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_pairs": None} | ({"second": self.second} if self._pairs else {})


@dataclass(frozen=True)
class Exceedance:
    """P(output > threshold), shape (q,), with bounds for the surrogate's and the sampling error.

    >>> risk = surrogate.exceedance(3.0)
    >>> bool(risk.lower <= risk.probability <= risk.upper)
    True
    """

    probability: Tensor
    lower: Tensor
    upper: Tensor


@dataclass(frozen=True)
class Uncertainty:
    """How far the `mean` (q,), the `std` (q,) and each `quantile` (P, q) may be from the truth.

    >>> bool(surrogate.uncertainty().mean < 1e-3)
    True
    """

    mean: Tensor
    std: Tensor
    quantile: Tensor
