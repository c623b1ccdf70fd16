"""The default solvers of assembled systems, by sparse factorisations."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from nippas_torch._base.errors import SolveError
from nippas_torch._solver.rounding import RIGID_GAP, rounding_errors
from nippas_torch._solver.systems import System

# A singular system whose loads are in balance has solutions, and misses its load by far less.
_MISSED_SHARE = 1e-3
# More than the rigid-body modes of two bodies.
_PROBES = 14
# A diagonal entry serves as a pivot if it has this share of its row or column.
_SOUND_PIVOT = 0.01


def _row_scales(matrix: sparse.csr_array) -> np.ndarray:
    """Return the factors (n,) that give all rows the same size."""
    return 1 / np.maximum(abs(matrix).sum(1), 1e-300)


def factorised(
    matrix: sparse.csr_array, what: str, *, tries_the_diagonal: bool = False
) -> Callable[[np.ndarray], np.ndarray]:
    """Return the solver of a matrix, for sides (n,) or (n, k).

    `what` names the matrix, and the likely cause, if it is singular. If it `tries_the_diagonal` for
    its pivots, the factors of a stiffness have far fewer entries.
    """
    # In SI units, the rows of boundary values are 1e11 times smaller than the others, and pivoting
    # by size would lose them.
    scales = _row_scales(matrix)
    scaled = (sparse.diags_array(scales) @ matrix).tocsc()
    options: dict[str, Any] = {}
    if tries_the_diagonal and abs(scaled.diagonal()).min() > _SOUND_PIVOT:
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": _SOUND_PIVOT}
    try:
        factors = splu(scaled, **options)
    except RuntimeError:
        raise SolveError(f"a singular matrix: {what}") from None
    return lambda side: factors.solve((scales * side.T).T)


def steady(system: System) -> np.ndarray:
    """Return the solution (n,) of A v = b, or raise `SolveError` if it has none."""
    what = "A. Does a structure lack a support, or a field a prescribed value?"
    return _static(system.matrices[0], system.loads[0], what)


def _static(matrix: sparse.csr_array, load: np.ndarray, what: str) -> np.ndarray:
    """Solve a system that may be singular, although its factorisation goes through.

    Round-off then leaves a huge v. That misses the load, and the round-off in A v, taken as a load
    itself, would move v by more than its own size. If A was rounded to fewer digits, v meets the
    load, but is all rigid motion.
    """
    matrix = matrix.astype(np.result_type(matrix.dtype, load.dtype), copy=False)
    solve = factorised(matrix, what)
    values = solve(load)

    def is_lost_in(errors: sparse.csr_array) -> bool:
        moved = solve((errors @ abs(values)) * np.sign(values))
        return bool(abs(moved).max() > abs(values).max())

    scales = _row_scales(matrix)
    miss = np.linalg.norm(scales * (matrix @ values - load))
    misses_its_load = miss > _MISSED_SHARE * np.linalg.norm(scales * load)
    if misses_its_load and is_lost_in(np.finfo(float).eps * abs(matrix)):
        raise SolveError(f"a singular matrix: {what}")
    errors = rounding_errors(matrix)
    if errors is not None and is_lost_in(errors) and _is_rigid_motion(values, solve, scales):
        raise SolveError(f"a singular matrix, to the digits that it has: {what}")
    return values


def _is_rigid_motion(
    values: np.ndarray, solve: Callable[[np.ndarray], np.ndarray], scales: np.ndarray
) -> bool:
    """Tell whether a solution lies in a few directions that are far softer than all others."""
    loads = np.random.default_rng(0).normal(size=(min(_PROBES, len(values)), len(values)))
    responses = np.array([solve(load / scales) for load in loads])
    # A second pass turns the probes into the softest directions themselves.
    directions = np.linalg.svd(responses, full_matrices=False).Vh
    responses = np.array([solve(direction / scales) for direction in directions])
    _, softness, directions = np.linalg.svd(responses, full_matrices=False)
    ends = np.flatnonzero(softness[:-1] > RIGID_GAP * softness[1:])
    if not len(ends):
        return False
    rigid = directions[: ends[-1] + 1]
    rest = values - (rigid.conj() @ values) @ rigid
    return bool(np.linalg.norm(rest) < 1e-2 * np.linalg.norm(values))


def sweep(system: System, frequencies: np.ndarray) -> np.ndarray:
    """Return the amplitudes (F, n) of (K + i w C - w^2 M) u = f."""
    mass, damping, stiffness = system.matrices
    loads = np.broadcast_to(system.loads, (len(frequencies), system.size))
    found = np.empty(loads.shape, complex)
    for row, (omega, load) in enumerate(zip(frequencies, loads, strict=True)):
        what = f"the one at the frequency {omega:g}, as of "
        if omega:
            matrix = stiffness + 1j * omega * damping - omega**2 * mass
            found[row] = factorised(matrix, what + "a resonance without damping")(load)
        else:
            found[row] = _static(stiffness, load, what + "a body without supports")
    return found
