"""The default solvers of assembled systems, by sparse factorisations."""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from nippas_torch._base.errors import SolveError
from nippas_torch._solver.systems import System


def factorised(matrix: sparse.csr_array, what: str) -> Callable[[np.ndarray], np.ndarray]:
    """Return the solver of a matrix. `what` names it, and the likely cause, if it is singular."""
    # In SI units, the rows of boundary values are 1e11 times smaller than the others, and pivoting
    # by size would lose them.
    scales = 1 / np.maximum(abs(matrix).sum(1), 1e-300)
    try:
        factors = splu((sparse.diags_array(scales) @ matrix).tocsc())
    except RuntimeError:
        raise SolveError(f"a singular matrix: {what}") from None
    return lambda side: factors.solve(scales * side)


def bdf2(system: System, times: np.ndarray) -> np.ndarray:
    """Return the states (T, n) of M v' + A v = b. The first step is backward Euler's."""
    (mass, matrix), lengths = system.matrices, np.diff(times)
    loads = np.broadcast_to(system.loads, (len(times), system.size))
    states, factor = np.empty(loads.shape), math.nan
    states[0] = system.starts[0]
    for step, length in enumerate(lengths):
        ratio = length / lengths[step - 1] if step else 0.0
        shrink = (1 + ratio) / (1 + 2 * ratio)
        if not math.isclose(shrink * length, factor, rel_tol=1e-11):
            factor = shrink * length
            solve = factorised(mass + factor * matrix, "M + dt A; is an unknown in no equation?")
        latest = (1 + ratio) * shrink
        known = latest * states[step] + (1 - latest) * states[max(step - 1, 0)]
        states[step + 1] = solve(mass @ known + factor * loads[step + 1])
    return states


def newmark(system: System, times: np.ndarray) -> np.ndarray:
    """Return the displacements (T, n) of M u'' + C u' + K u = f, by average accelerations.

    This form needs no acceleration, so unknowns without mass do no harm.
    """
    mass, damping, stiffness = system.matrices
    loads = np.broadcast_to(system.loads, (len(times), system.size))
    states, velocity, half = np.empty(loads.shape), system.starts[1], math.nan
    states[0] = system.starts[0]
    for step, length in enumerate(np.diff(times)):
        if not math.isclose(length / 2, half, rel_tol=1e-11):
            half = length / 2
            matrix = mass + half * damping + half**2 * stiffness
            solve = factorised(matrix, "M + dt C / 2 + dt^2 K / 4; is an unknown in no equation?")
        force = (loads[step] + loads[step + 1]) / 2 - stiffness @ states[step]
        middle = solve(mass @ velocity + half * force)
        states[step + 1], velocity = states[step] + 2 * half * middle, 2 * middle - velocity
    return states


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
