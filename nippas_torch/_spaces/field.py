"""A random field as an input."""

import itertools
import numbers
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from nippas_torch._base.errors import InputError
from nippas_torch._base.limits import MAX_INPUTS
from nippas_torch._base.options import positive_of, text_of
from nippas_torch._base.tensors import CPU, as_levels, as_tensor
from nippas_torch._spaces.modes import KERNELS, leading_modes, probes, repeatable, runs_of
from nippas_torch._spaces.notation import Special, same_mark
from nippas_torch._spaces.space import Space

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Modes beyond those that may be kept make the kept ones more exact.
_SPARE_MODES = 40
_DRAWS = 4096


class RandomField:
    """A Gaussian field at `points` (N,) or (N, 1 to 3), as an input of `Independent`.

    It becomes `count` standard normal inputs, the coefficients of its Karhunen-Loeve modes.
    `Space.unpack` turns them into the field's values.

    length: the correlation length, or one for each direction.
    std, mean: the field's deviation, and its mean, which may have one value for each point.
    kernel: "exponential", "matern32", "matern52" or "gaussian", from rough to smooth.
    keep: the share of the variance to keep, which sets `count`.
    lognormal: give the exponential of the field. `std` and `mean` are then those of the logarithm.
    weights: the length, area or volume (N,) that each point stands for. The default is 1 / N each.

    >>> field = nt.RandomField(torch.linspace(0, 1, 50), length=0.3)
    >>> space = nt.Independent({"k": field, "load": (1, 2)})
    >>> field.count, space.unpack(space.sample(1)[0])["k"].shape
    (4, torch.Size([50]))
    """

    def __init__(
        self,
        points: Any,
        length: Any,
        std: float = 1.0,
        kernel: str = "matern52",
        keep: float = 0.95,
        lognormal: bool = False,
        *,
        mean: Any = 0.0,
        weights: Any = None,
    ) -> None:
        places = _finite(points, "points")
        self._points = places = places[:, None] if places.ndim == 1 else places
        if places.ndim != 2 or not 1 <= places.shape[1] <= 3 or len(places) <= places.shape[1]:
            raise InputError(
                "RandomField: points must have one row a point and one to three columns, got shape "
                f"{tuple(places.shape)}; a mesh that has them as columns needs .T"
            )
        size, dimension = places.shape
        lengths, self._mean = _finite(length, "length"), _finite(mean, "mean")
        shares = _finite([1 / size] * size if weights is None else weights, "weights")
        if lengths.shape not in ((), (dimension,)) or not (lengths > 0).all():
            raise InputError(
                f"RandomField: length must be a positive number, or {dimension} of them; got "
                f"{length!r:.80}"
            )
        if self._mean.shape not in ((), (size,)):
            raise InputError(
                f"RandomField: mean must be a number, or one for each of {size} points"
            )
        if shares.shape != (size,) or (shares < 0).any() or not shares.any():
            raise InputError(
                f"RandomField: weights must be {size} numbers, none negative and not all zero"
            )
        if not (isinstance(keep, numbers.Real) and 0 < float(keep) <= 1):
            raise InputError(
                f"RandomField: keep must be a share above 0 and at most 1, got {keep!r}"
            )
        std = positive_of(std, "RandomField: std")
        self._is_lognormal: bool = bool(lognormal)
        correlation = KERNELS[text_of(kernel, "RandomField: kernel", KERNELS)]
        scaled = (places - places.mean(0)) / lengths
        values, modes = leading_modes(scaled, shares, correlation, MAX_INPUTS + _SPARE_MODES)
        kept = values.cumsum(0) / shares.sum()
        #: The number of inputs. Modes of equal variance are kept together.
        self.count: int = _count(values, kept, float(keep))
        #: The share of the variance that the modes leave out, averaged over the points.
        self.left_out: float = max(1 - float(kept[self.count - 1]), 0.0)
        #: The covariance's leading eigenvalues (count,), under the weights.
        self.eigenvalues = std**2 * values[: self.count]
        self._modes: Tensor = std * repeatable(values[: self.count], modes[:, : self.count])
        first = probes(1, size)[0] / size**0.5
        figures = [size, lognormal, std, (first * self._mean).sum() / std]
        self._mark: list[float] = [*map(float, figures), *(first @ self._modes / std).tolist()]

    def __call__(self, coefficients: Any) -> Tensor:
        """Return the values (..., N) for coefficients (..., count), differentiably."""
        given = as_tensor(coefficients, "the field's coefficients")
        if given.shape[-1:] != (self.count,):
            raise InputError(
                f"the field has {self.count} coefficients, but got shape {tuple(given.shape)}; "
                "space.unpack(z) picks them from a point"
            )
        return self._values(given, slice(None))

    def _values(self, coefficients: Tensor, rows: slice) -> Tensor:
        mean = self._mean.expand(len(self._modes))[rows].to(coefficients)
        values = mean + coefficients @ self._modes[rows].T.to(coefficients)
        return values.exp() if self._is_lognormal else values

    def _special(self, name: str) -> Special:
        return {"name": name, "count": self.count, "left_out": self.left_out, "mark": self._mark}

    def _name_in(self, space: Space, name: str | None) -> str:
        if not isinstance(space, Space):
            raise InputError(f"expected a posterior or another space, got {space!r:.80}")
        fields = space._domain.notation.fields
        found = [one for one in fields if same_mark(fields[one]["mark"], self._mark)]
        if len(found := [one for one in found if name in (None, one)]) != 1:
            advice = (
                f"it is both of {found}, so give its name" if found else f"it has {list(fields)}"
            )
            raise InputError(f"this random field is not one input of {space!r}: {advice}")
        return found[0]

    def quantile(self, space: Space, p: Any = (0.05, 0.5, 0.95), name: str | None = None) -> Tensor:
        """Return the quantiles (P, N) of the field's values under a posterior or another `space`.

        They leave out the variance that the modes do. `name` is needed if the field is there twice.

        >>> field = nt.RandomField(torch.linspace(0, 1, 50), length=0.3)
        >>> field.quantile(nt.Independent({"k": field})).shape
        torch.Size([3, 50])
        """
        name, levels = self._name_in(space, name), as_levels(p, CPU)
        draws = space.sample(_DRAWS)[:, space._domain.notation.groups[name]]
        places = (levels * (_DRAWS - 1)).round().long()
        parts = (slice(start, start + 1024) for start in range(0, len(self._modes), 1024))
        return torch.cat(
            [self._values(draws, rows).T.sort().values[:, places] for rows in parts]
        ).movedim(0, -1)

    def plot(self, space: Space, name: str | None = None) -> "Figure":
        """Return a figure of the field's median and its band of 5% to 95% under a `space`.

        >>> field = nt.RandomField(torch.linspace(0, 1, 50), length=0.3)
        >>> field.plot(nt.Independent({"k": field})).savefig("field.png")
        """
        from nippas_torch._spaces.figures import band

        name = self._name_in(space, name)
        return band(name, self._points, self.quantile(space, name=name))

    def __repr__(self) -> str:
        return (
            f"RandomField({len(self._modes)} points, {self.count} modes, "
            f"{100 * self.left_out:.2g}% of the variance left out)"
        )


def _finite(value: Any, what: str) -> Tensor:
    found = as_tensor(value, f"RandomField: {what}", CPU).detach().clone()
    if not found.isfinite().all():
        raise InputError(f"RandomField: {what} must be finite")
    return found


def _count(values: Tensor, kept: Tensor, keep: float) -> int:
    ends = [end for end in itertools.accumulate(runs_of(values)) if end <= MAX_INPUTS]
    for end in (end for end in ends if kept[end - 1] >= keep - 1e-9):
        return end
    most = float(kept[:MAX_INPUTS][-1])
    raise InputError(
        f"RandomField: keep={keep:g} needs more than the limit of {MAX_INPUTS} inputs, which keep "
        f"{100 * most:.4g}% of the variance. Lower `keep`, or take a longer length or a smoother "
        "kernel; the length is in the units of the points"
    )
