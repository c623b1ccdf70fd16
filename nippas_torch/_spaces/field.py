"""A random field as an input."""

import copy
import functools
import numbers
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from nippas_torch._base.errors import InputError
from nippas_torch._base.options import positive_of, text_of
from nippas_torch._base.tensors import CPU, as_levels, as_tensor
from nippas_torch._spaces.modes import KERNELS, probes, repeatable
from nippas_torch._spaces.notation import Special, same_mark
from nippas_torch._spaces.space import Space
from nippas_torch._spaces.truncation import Truncation, truncated

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DRAWS = 4096


class RandomField:
    """A Gaussian field at `points` (N,) or (N, 1 to 3), as an input of `Independent`.

    It becomes `count` standard normal inputs, the coefficients of its Karhunen-Loeve modes.
    `Space.unpack` turns them into the field's values.

    length: the correlation length, or one for each direction.
    std, mean: the field's deviation, and its mean, which may have one value for each point.
    kernel: "exponential", "matern32", "matern52" or "gaussian", from rough to smooth.
    keep: the share of the variance that the modes hold by themselves, which sets `count`.
    lognormal: give the exponential of the field. `std` and `mean` are then those of the logarithm.
    weights: the length, area or volume (N,) that each point stands for. The default is 1 / N each,
        or on a mesh that is too uneven for that, a share of the volume.
    rescale: make up for the rest of the variance at each point. Without it the field is a plain
        truncation, which varies less than `std` says.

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
        rescale: bool = True,
    ) -> None:
        places = _finite(points, "points")
        self._points = places = places[:, None] if places.ndim == 1 else places
        if places.ndim != 2 or not 1 <= places.shape[1] <= 3 or len(places) <= places.shape[1]:
            raise InputError(
                "RandomField: points must have one row a point and one to three columns, got shape "
                f"{tuple(places.shape)}; a mesh that has them as columns needs .T"
            )
        size, dimension = places.shape
        lengths = _finite(length, "length")
        self._mean = _finite(mean, "mean")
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
        self._is_lognormal: bool = bool(lognormal)
        self._deviation: float = positive_of(std, "RandomField: std")
        correlation = KERNELS[text_of(kernel, "RandomField: kernel", KERNELS)]
        scaled = (places - places.mean(0)) / lengths
        self._truncate: Callable[..., Truncation] = functools.partial(
            truncated, scaled, None if weights is None else shares, correlation, float(keep)
        )
        self._set_modes(bool(rescale))

    def _set_modes(self, is_rescaled: bool) -> None:
        found = self._truncate(is_local=is_rescaled)
        std = self._deviation
        self._is_rescaled = is_rescaled
        #: The number of inputs. Modes of equal variance are kept together.
        self.count: int = len(found.values)
        #: The share of the variance that the modes leave out, averaged over the points.
        self.left_out: float = found.left_out
        #: The covariance's leading eigenvalues (count,), under the weights.
        self.eigenvalues = std**2 * found.values
        modes = repeatable(found.values, found.modes)
        if is_rescaled:
            modes = modes / modes.norm(dim=1, keepdim=True)
        self._modes: Tensor = std * modes
        size = len(modes)
        first = probes(1, size)[0] / size**0.5
        figures = [size, self._is_lognormal, std, (first * self._mean).sum() / std]
        self._mark: list[float] = [*map(float, figures), *(first @ modes).tolist()]

    def _plain(self) -> "RandomField":
        """Return the same field as a plain truncation."""
        plain = copy.copy(self)
        if self._is_rescaled:
            plain._set_modes(False)
        return plain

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
        return {
            "name": name,
            "count": self.count,
            "left_out": self.left_out,
            "mark": self._mark,
            "is_rescaled": self._is_rescaled,
        }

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

        `name` is needed if the field is there twice.

        >>> field = nt.RandomField(torch.linspace(0, 1, 50), length=0.3)
        >>> field.quantile(nt.Independent({"k": field})).shape
        torch.Size([3, 50])
        """
        name = self._name_in(space, name)
        levels = as_levels(p, CPU)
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
            f"{100 * self.left_out:.2g}% of the variance in finer modes)"
        )


def _finite(value: Any, what: str) -> Tensor:
    found = as_tensor(value, f"RandomField: {what}", CPU).detach().clone()
    if not found.isfinite().all():
        raise InputError(f"RandomField: {what} must be finite")
    return found
