"""The default solvers of assembled systems, by sparse factorisations."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from nippas_torch._base.errors import SolveError
from nippas_torch._solver.systems import System

# A singular system whose loads are in balance has solutions, and misses its load by far less.
_MISSED_SHARE = 1e-3


def _row_scales(matrix: sparse.csr_array) -> np.ndarray:
    """Return the factors (n,) that give all rows the same size."""
    return 1 / np.maximum(abs(matrix).sum(1), 1e-300)


def factorised(matrix: sparse.csr_array, what: str) -> Callable[[np.ndarray], np.ndarray]:
    """Return the solver of a matrix. `what` names it, and the likely cause, if it is singular."""
    # In SI units, the rows of boundary values are 1e11 times smaller than the others, and pivoting
    # by size would lose them.
    scales = _row_scales(matrix)
    try:
        factors = splu((sparse.diags_array(scales) @ matrix).tocsc())
    except RuntimeError:
        raise SolveError(f"a singular matrix: {what}") from None
    return lambda side: factors.solve(scales * side)


def steady(system: System) -> np.ndarray:
    """Return the solution (n,) of A v = b, or raise `SolveError` if it has none.

    Round-off often hides that A is singular, and leaves a huge v. That misses the load, and the
    round-off in A v, taken as a load itself, would move v by more than its own size.
    """
    what = "A. Does a structure lack a support, or a field a prescribed value?"
    (load,) = system.loads
    matrix = system.matrices[0].astype(load.dtype, copy=False)
    solve = factorised(matrix, what)
    values = solve(load)
    scales = _row_scales(matrix)
    miss = np.linalg.norm(scales * (matrix @ values - load))
    if miss > _MISSED_SHARE * np.linalg.norm(scales * load):
        round_off = np.finfo(float).eps * (abs(matrix) @ abs(values))
        if abs(solve(round_off * np.sign(values))).max() > abs(values).max():
            raise SolveError(f"a singular matrix: {what}")
    return values


def sweep(system: System, frequencies: np.ndarray) -> np.ndarray:
    """Return the amplitudes (F, n) of (K + i w C - w^2 M) u = f."""
    mass, damping, stiffness = system.matrices
    loads = np.broadcast_to(system.loads, (len(frequencies), system.size))
    found = np.empty(loads.shape, complex)
    for row, (omega, load) in enumerate(zip(frequencies, loads, strict=True)):
        cause = "a resonance without damping" if omega else "a body without supports"
        matrix = stiffness + 1j * omega * damping - omega**2 * mass
        found[row] = factorised(matrix, f"the one at the frequency {omega:g}, as of {cause}")(load)
    return found
