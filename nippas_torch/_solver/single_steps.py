"""One step from each stored time to the next, as in studies that began in format 3 or earlier."""

import math

import numpy as np

from nippas_torch._solver.direct import factorised
from nippas_torch._solver.systems import System


def bdf2(system: System, times: np.ndarray) -> np.ndarray:
    """Return the states (T, n) of M v' + A v = b. The first step is backward Euler's."""
    (mass, matrix) = system.matrices
    lengths = np.diff(times)
    loads = np.broadcast_to(system.loads, (len(times), system.size))
    states = np.empty(loads.shape)
    factor = math.nan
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
    states = np.empty(loads.shape)
    velocity = system.starts[1]
    half = math.nan
    states[0] = system.starts[0]
    for step, length in enumerate(np.diff(times)):
        if not math.isclose(length / 2, half, rel_tol=1e-11):
            half = length / 2
            matrix = mass + half * damping + half**2 * stiffness
            solve = factorised(matrix, "M + dt C / 2 + dt^2 K / 4; is an unknown in no equation?")
        force = (loads[step] + loads[step + 1]) / 2 - stiffness @ states[step]
        middle = solve(mass @ velocity + half * force)
        states[step + 1] = states[step] + 2 * half * middle
        velocity = 2 * middle - velocity
    return states
