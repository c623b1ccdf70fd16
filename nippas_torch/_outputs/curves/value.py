"""A curve as a solver returns it: values at steps of its own."""

import math
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.errors import InputError, SolveError
from nippas_torch._base.tensors import CPU, as_tensor
from nippas_torch._tables.labels import is_series

# The two sides of a jump are set apart by this share of the smaller step beside it.
_JUMP_WIDTH = 1e-6


class Curve:
    """An output with values `y` at steps `x`, such as times or frequencies.

    The steps may differ from solve to solve, and come in any order. A step that stands twice is a
    jump. Before its first step and past its last, a curve holds its value. A pandas Series alone
    is read with its index as `x`.

    axis: the steps at which the surrogate gives the curve. By default the study chooses them.

    >>> def decay(z):
    ...     t = torch.linspace(0, z[0], 30)
    ...     return nt.Curve(t, (-t).exp())
    >>> found = nt.Study(decay, nt.Box({"duration": (1, 2)})).run(12, progress=False).surrogate
    >>> found([1.5]).shape == found.axis.shape, round(found.end.mean().item(), 2)
    (True, 1.5)
    """

    def __init__(self, x: Any, y: Any = None, axis: Any = None) -> None:
        if y is None:
            if not is_series(x):
                raise InputError("a Curve needs its steps and its values, or a pandas Series")
            x, y = x.index.to_numpy(), x.to_numpy()
        self.x = _vector(x, "a curve's steps")
        self.y = _vector(y, "a curve's values")
        if len(self.x) != len(self.y):
            raise InputError(f"a curve has {len(self.x)} steps, but {len(self.y)} values")
        self.axis = None if axis is None else _vector(axis, "a curve's axis")
        if (axis := self.axis) is not None and not (
            len(axis) > 1 and axis.isfinite().all() and (axis.diff() > 0).all()
        ):
            raise InputError("a curve's axis must be two or more finite steps that increase")

    def __repr__(self) -> str:
        span = f" from {self.x[0]:g} to {self.x[-1]:g}" if len(self.x) else ""
        return f"Curve({len(self.x)} steps{span})"


def _vector(value: Any, what: str) -> Tensor:
    if getattr(getattr(value, "dtype", None), "kind", "") in ("m", "M"):
        raise InputError(f"{what} are dates or durations; give them as numbers, such as seconds")
    found = as_tensor(value, what, CPU, allow_complex=True).detach()
    if found.is_complex():
        raise InputError(f"{what} are complex; return the modulus and the phase as two curves")
    if sum(size > 1 for size in found.shape) > 1:
        raise InputError(
            f"{what} have shape {tuple(found.shape)}; return a dictionary with a Curve for each row"
        )
    # Cloned, because a solver may reuse its buffers.
    return found.flatten().clone()


def tidied(curve: Curve, what: str) -> Curve:
    """Return a solve's curve with two or more steps that increase, and without padding."""
    x = curve.x
    y = curve.y
    there = (~(x.isnan() | y.isnan())).nonzero().flatten()
    if len(there) == 0:
        raise SolveError(f"{what} is a curve without values")
    x = x[: there[-1] + 1]
    y = y[: there[-1] + 1]
    if not (x.isfinite().all() and y.isfinite().all()):
        raise SolveError(f"NaN, infinity or a gap in {what}")
    if x[0] > x[-1]:
        x = x.flip(0)
        y = y.flip(0)
    x, order = x.sort(stable=True)
    steps, counts = x.unique_consecutive(return_counts=True)
    last = counts.cumsum(0) - 1
    before = y[order][last - counts + 1]
    after = y[order][last]
    gaps = torch.cat([x.new_tensor([math.inf]), steps.diff(), x.new_tensor([math.inf])])
    widths = (_JUMP_WIDTH * gaps[:-1].minimum(gaps[1:])).nan_to_num(posinf=1e-12)
    later = steps + widths.maximum(1e-14 * steps.abs())
    is_jump = ((before != after) & (later < steps + gaps[1:])) | (len(steps) == 1)
    kept = torch.stack([torch.ones_like(is_jump), is_jump], 1)
    x, y = (torch.stack(pair, 1)[kept] for pair in ((steps, later), (before, after)))
    return Curve(x, y, curve.axis)
