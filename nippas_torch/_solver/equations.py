"""Black boxes for solvers that step in time, and for those that assemble a matrix."""

import warnings
from enum import Enum
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import spsolve
from torch import Tensor

from nippas_torch._base.errors import ModelError
from nippas_torch._solver.blackbox import BlackBox, Solution
from nippas_torch._solver.placement import call


class TimeDependent(BlackBox):
    """A solver of  M dv/dt + sum_l g_l(z) * L_l(v) = S(z, t).

    Set `times` (T,), the start included, and define `coefficients` (B, L). Set `linear = True`, or
    define `operators`. `forward(z)` returns `Solution(values (T, n), terms (T, L, n))`; with
    `operators` the terms may be left out. The time scheme is found from the trajectories.

    >>> class Decay(nt.TimeDependent):  # v' + z v = 0, from v = 1
    ...     times, linear = torch.linspace(0, 1, 11, dtype=torch.float64), True
    ...     def forward(self, z):
    ...         v = torch.exp(-z * self.times)[:, None]
    ...         return nt.Solution(v, terms=v[:, None])
    ...     def coefficients(self, z):
    ...         return z
    ...     def initial(self, z):
    ...         return torch.ones(len(z), 1)
    >>> nt.Study(Decay(), nt.Box({"rate": (1, 2)})).run(5, progress=False).fit
    'reduced'
    """

    #: The times (T,) of the stored fields, the start included.
    times: Any

    def source(self, z: Tensor) -> Tensor:
        """Return S, shape (B, n), or (B, T, n) if it varies in time, at z (B, d). Default: zero."""
        return super().source(z)

    def initial(self, z: Tensor) -> Tensor:
        """Return v at the start, shape (B, n), at z (B, d). The default is zero."""
        return z.new_zeros(len(z), 1)

    def mass(self, v: Tensor) -> Tensor:
        """Return M v, shape (..., n), for v (..., n). The default is v itself."""
        return v

    def qoi(self, v: Tensor) -> Tensor:
        """Return the output (..., q), linear in v (..., T, n). The default is the last field."""
        return v[..., -1, :]


class LinearSystem(BlackBox):
    """A solver of  A(z) v = b(z), with any dependence on z. Define `system`.

    The study calls `system` at further points too, and interpolates the matrices.

    >>> class Springs(nt.LinearSystem):
    ...     def system(self, z):
    ...         a, b = z.exp().tolist()
    ...         return [[a + b, -b], [-b, b]], [0.0, 1.0]
    >>> Springs()(torch.zeros(2)).values.tolist()
    [1.0, 2.0]
    """

    def system(self, z: Tensor) -> tuple[Any, Any]:
        """Return A (n, n) and b (n,) at z (d,). A is SciPy sparse, torch sparse or dense."""
        raise ModelError(f"{type(self).__name__} must define system(z)")

    def forward(self, z: Tensor) -> Solution:
        """Solve at z (d,). The default is a sparse direct solve."""
        matrix, side = assembled(self, z)
        # In SI units, the rows of boundary values are 1e11 times smaller than the others, and
        # pivoting by size would lose them.
        scales = 1 / np.maximum(abs(matrix).sum(1), 1e-300)
        with warnings.catch_warnings():
            # A singular matrix gives NaN, which is a failed solve.
            warnings.simplefilter("ignore", sparse.linalg.MatrixRankWarning)
            v = spsolve((sparse.diags_array(scales) @ matrix).tocsc(), scales * side)
        return Solution(torch.from_numpy(np.atleast_1d(v)))


def assembled(model: LinearSystem, z: Tensor) -> tuple[sparse.csr_array, np.ndarray]:
    """Return a model's system, in double precision and with its shapes checked."""
    pair = call(model, "system", z)
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise ModelError(f"system(z) must return the pair (A, b), but gave {pair!r:.80}")
    matrix, side = (_as_scipy(part) for part in pair)
    side = np.atleast_1d(np.squeeze(side.toarray() if sparse.issparse(side) else side))
    if side.ndim != 1 or matrix.shape != (len(side), len(side)):
        raise ModelError(
            f"system(z) must return A (n, n) and b (n,), but gave shapes {matrix.shape} and "
            f"{side.shape}"
        )
    kind = np.result_type(matrix.dtype, side.dtype, np.float64)
    # Copied, because a solver may reuse its buffers.
    return sparse.csr_array(matrix, dtype=kind, copy=True), side.astype(kind)


def _as_scipy(value: Any) -> Any:
    if not isinstance(value, Tensor):
        return value if sparse.issparse(value) else np.asarray(value)
    value = value.detach().cpu()
    if value.layout == torch.strided:
        return value.resolve_conj().numpy()
    entries = value.to_sparse_coo().coalesce()
    return sparse.coo_array(
        (entries.values().numpy(), tuple(entries.indices().numpy())), value.shape
    )


class Kind(Enum):
    """The kinds of model. Each has its own reduction, and some have no residual of terms."""

    #: A function, or no model at all.
    PLAIN = "plain"
    STEADY = "steady"
    IN_TIME = "in time"
    ASSEMBLED = "assembled"

    @property
    def is_in_time(self) -> bool:
        """Whether a solve's values are a trajectory (T, n)."""
        return self is Kind.IN_TIME


# Subclasses come before their bases.
_KINDS = {TimeDependent: Kind.IN_TIME, LinearSystem: Kind.ASSEMBLED, BlackBox: Kind.STEADY}


def kind_of(model: object) -> Kind:
    return next((kind for base, kind in _KINDS.items() if isinstance(model, base)), Kind.PLAIN)
