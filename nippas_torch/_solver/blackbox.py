"""The contract between a solver and a study."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.errors import ModelError
from nippas_torch._base.tensors import identity, in_chunks
from nippas_torch._solver.placement import call


@dataclass(frozen=True)
class Solution:
    """What one solve returns.

    values: the discrete solution v, shape (n,), real or complex; in time, (T, n).
    terms: the operator terms L_l(v), shape (L, n) or (T, L, n), or None. A nonlinear model may give
        them on other points than v's, or with extra rows for boundary conditions.
    error: the solver's own estimate of its output's relative error, if it is inexact.
        A study never claims to be more accurate than that.
    info: JSON values that are stored with the solve.
    names: the names of the values, or of the columns of a table that they list row by row. A
        study puts all solves into one order by them. A dictionary of values brings its own.
    gradient: the output's derivatives (q, d), as from an adjoint solver, for `gradients=True`.

    >>> solution = nt.Solution([0.1, 0.4, 0.1], error=1e-6, info={"iterations": 12})
    """

    values: Any
    terms: Any = None
    error: float | None = None
    info: dict[str, Any] = field(default_factory=dict)
    names: Sequence[str] | None = None
    gradient: Any = None


class BlackBox(torch.nn.Module):
    """A solver of  sum_l g_l(z) * L_l(v) = S(z).  Define `forward` and `coefficients`.

    >>> class Spring(nt.BlackBox):  # (a + b) v = 1
    ...     linear = True
    ...     def forward(self, z):
    ...         v = 1 / z.sum(0, keepdim=True)
    ...         return nt.Solution(v, terms=torch.stack([v, v]))
    ...     def coefficients(self, z):
    ...         return z
    ...     def source(self, z):
    ...         return z.new_ones(len(z), 1)
    >>> nt.Study(Spring(), nt.Box({"a": (1, 2), "b": (1, 2)})).run(3, progress=False).fit
    'reduced'
    """

    #: True promises that each L_l is linear in v, does not depend on z, and lies on v's grid.
    linear: bool = False

    def forward(self, z: Tensor) -> Solution:
        """Solve at z, shape (d,)."""
        raise ModelError(f"{type(self).__name__} must define forward(z)")

    def coefficients(self, z: Tensor) -> Tensor:
        """Return g, shape (B, L), or (B, L, n) where it varies in space, at z (B, d)."""
        raise ModelError(f"{type(self).__name__} returns terms, so it must define coefficients(z)")

    def source(self, z: Tensor) -> Tensor:
        """Return S, shape (B, n), at z (B, d). The default is zero."""
        return z.new_zeros(len(z), 1)

    def qoi(self, v: Tensor) -> Tensor:
        """Return the output (..., q), linear in v (..., n). The default is v itself."""
        return v

    def nonlinear_qoi(self, z: Tensor, v: Tensor) -> Tensor:
        """Return the output (q,) from the inputs z (d,) and one solve's values v (n,). Optional.

        It may be any function, such as a largest stress, and replaces `qoi`.
        """
        raise ModelError(f"{type(self).__name__} does not define nonlinear_qoi(z, v)")

    def _output(self, z: Tensor, values: Tensor) -> Any:
        if defines(self, "nonlinear_qoi"):
            return call(self, "nonlinear_qoi", z, values)
        return call(self, "qoi", values)

    def operators(self, v: Tensor) -> Tensor:
        """Return the terms (..., L, n) of any v (..., n). Optional."""
        raise ModelError(f"{type(self).__name__} does not define operators(v)")

    def apply_inverse(self, z: Tensor, right: Tensor) -> Tensor:
        """Solve sum_l g_l(z) * L_l(v) = right for v (B, n), for measure="exact".

        The default assembles dense matrices from `operators`; override it on large grids.
        """
        size = right.shape[1]
        columns = self.operators(identity(size, right))

        def solve(points: Tensor, sides: Tensor) -> Tensor:
            factors = self.coefficients(points).reshape(len(points), columns.shape[1], -1)
            matrices = torch.einsum("bli,jli->bij", factors.to(sides).expand(-1, -1, size), columns)
            return torch.linalg.solve(matrices, sides[..., None])[..., 0]

        return in_chunks(solve, size**2, z, right)

    def settings(self) -> dict[str, Any] | None:
        """Return the JSON values that tell this model from others of its class.

        A stored study refuses a model whose settings differ. The default, None, means: the
        constructor's arguments that are kept as attributes, the module's tensors, and the code
        that solves.
        """
        return None


def defines(model: object, method: str) -> bool:
    """Tell whether a model is a black box with its own version of an optional method."""
    if not isinstance(model, BlackBox):
        return False
    home = getattr(getattr(type(model), method, None), "__module__", __name__) or ""
    return method in vars(model) or not home.startswith(__package__)


def has_qoi(model: object) -> bool:
    """Tell whether the output is other than the values themselves."""
    return defines(model, "qoi") or defines(model, "nonlinear_qoi")


def output_label(model: object) -> str | None:
    """Return the name of a built-in problem's one output. A user's subclass may have others."""
    is_built_in = type(model).__module__.startswith("nippas_torch.")
    return getattr(model, "_label", None) if is_built_in else None
