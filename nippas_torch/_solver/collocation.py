"""Implicit collocation steps for M v' + A v = b and for M u'' + C u' + K u = f.

The s stages of a step are coupled by Butcher's matrix. In the basis of its eigenvectors they come
apart into s / 2 complex systems of the model's own size, (M + h l A) or (M + h l C + h^2 l^2 K) for
each pair of eigenvalues l. See Hairer and Wanner, Solving Ordinary Differential Equations II
(1996).
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse

from nippas_torch._solver.direct import factorised
from nippas_torch._solver.systems import System

#: Maps times (s,) to the loads (s, n) there, or (1, n) if they are constant.
Load = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Method:
    """The `nodes` (s,) in a step, and one of each pair of the eigenvalues, `poles` (p,)."""

    nodes: np.ndarray
    poles: np.ndarray
    #: Takes values at the nodes to the eigenvectors' coordinates, shape (p, s).
    into: np.ndarray
    #: The real part of weights (p,) times the slopes in those coordinates is their integral.
    weights: np.ndarray


@functools.cache
def method_of(stages: int, *, damps: bool) -> Method:
    """Return Radau's method, which `damps` what it cannot resolve, or else Gauss's."""
    series = np.r_[np.zeros(stages - 1), -float(damps), 1.0]
    roots = np.sort(legendre.legroots(series).real)
    # The integrals of Lagrange's polynomials up to each node, and up to the step's end.
    lagrange = np.linalg.inv(legendre.legvander(roots, stages - 1))
    integrals = (
        legendre.legvander(np.r_[roots, 1.0], stages) @ legendre.legint(lagrange, lbnd=-1) / 2
    )
    poles, vectors = np.linalg.eig(integrals[:-1])
    kept = poles.imag > 0
    weights = 2 * (integrals[-1] @ vectors)[kept]
    return Method((roots + 1) / 2, poles[kept], np.linalg.inv(vectors)[kept], weights)


def integrated(
    system: System, times: np.ndarray, load: Load, method: Method, steps: int
) -> np.ndarray:
    """Return the states (T, n), with so many `steps` from each of the times to the next."""
    states = np.empty((len(times), system.size))
    states[0] = system.starts[0]
    state = system.starts
    length = math.nan
    for interval, wanted in enumerate(np.diff(times) / steps):
        if not math.isclose(wanted, length, rel_tol=1e-11):
            length = wanted
            step = _stepper(system.matrices, method, length)
        for number in range(steps):
            state = step(state, load(times[interval] + (number + method.nodes) * length))
        states[interval + 1] = state[0]
    return states


def _stepper(
    matrices: list[sparse.csr_array], method: Method, length: float
) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """Return the map from a state (1 or 2, n) and the loads at the nodes to the next state."""
    shifts = length * method.poles
    blocks = [sum(shift**power * one for power, one in enumerate(matrices)) for shift in shifts]
    what = "that of a step in time; is an unknown in no equation?"
    solve = factorised(sparse.block_diag(blocks, format="csr"), what)
    constant = method.into.sum(1, keepdims=True)

    def slopes(loads: np.ndarray, forces: np.ndarray) -> np.ndarray:
        sides = method.into @ loads if len(loads) > 1 else constant * loads
        return solve((sides - constant * forces).ravel()).reshape(len(shifts), -1)

    def first_order(state: np.ndarray, loads: np.ndarray) -> np.ndarray:
        return state + length * (method.weights @ slopes(loads, matrices[1] @ state[0])).real

    # These give the changes of the displacement and of the velocity from the accelerations.
    twice = length * np.stack([method.weights * shifts, method.weights])

    def second_order(state: np.ndarray, loads: np.ndarray) -> np.ndarray:
        position, velocity = state
        forces = matrices[1] @ velocity + matrices[2] @ position
        forces = forces + shifts[:, None] * (matrices[2] @ velocity)
        new = state + (twice @ slopes(loads, forces)).real
        new[0] += length * velocity
        return new

    return first_order if len(matrices) == 2 else second_order
