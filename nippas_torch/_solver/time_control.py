"""The default solvers in time, which choose their steps between the stored times.

1. The load between the times is a cubic spline through its rows, or straight lines if it has only
   isolated corners.
2. The whole trajectory is integrated with 2, 4 and 6 stages, and then with ever more steps, until
   two in a row agree. Their difference is the declared error.
3. The response to the difference between a cubic and a quintic load is added to that error.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.interpolate import make_interp_spline
from scipy.sparse.csgraph import connected_components

from nippas_torch._base.errors import SolveError
from nippas_torch._solver.collocation import Load, integrated, method_of
from nippas_torch._solver.direct import factorised
from nippas_torch._solver.systems import System

#: Maps two trajectories (T, n) to the relative difference of their outputs.
Difference = Callable[[np.ndarray, np.ndarray], float]

_MOST_STAGES = 6
_MOST_STEPS = 2**15
# A small system is refined beyond its tolerance while a trajectory takes less than this work, in
# unknowns times complex solves. A step's overhead counts as so many unknowns.
_EXACT = 1e-9
_CHEAP_WORK = 2 * 10**6
_OVERHEAD = 200
# An output near zero has no relative accuracy. It is good enough if the trajectory is this much
# more accurate than it need be.
_NEAR_ZERO = 1e-4
_HOPELESS = 1e-2
# Radau's method would damp away an oscillation that turns by more than this in a step, unseen.
_FASTEST_TURN = 20.0
# Motions without inertia are sought in groups of up to so many coupled unknowns. Nine digits leave
# them this share of their neighbours' inertia.
_LARGEST_BLOCK = 100
_NO_INERTIA = 1e-8


@dataclass(frozen=True)
class Trajectory:
    states: np.ndarray
    #: The relative errors of the output, from the steps and from the load between the times.
    step_error: float
    load_error: float
    steps: int
    load_degree: int


def controlled(system: System, times: np.ndarray, tol: float, difference: Difference) -> Trajectory:
    """Integrate until the output and the whole trajectory are good to the relative `tol`."""
    degree = _load_degree(times, system.loads)
    load = _between(times, system.loads, degree)
    damps = len(system.matrices) == 2 and not _oscillates(system, float(np.diff(times).max()))
    begun = system if damps else _consistent(system, load, times)
    levels = _levels(len(times) - 1)
    level = next(levels)
    states = integrated(begun, times, load, method_of(level[0], damps=damps), level[1])
    for stages, steps in levels:
        coarse = states
        coarse_level = level
        level = (stages, steps)
        states = integrated(begun, times, load, method_of(stages, damps=damps), steps)
        of_all = _relative(coarse, states)
        of_output = difference(coarse, states)
        error = max(of_all, min(of_output, of_all / _NEAR_ZERO))
        next_work = (len(times) - 1) * steps * stages * (system.size + _OVERHEAD)
        if not error > (min(_EXACT, tol) if next_work <= _CHEAP_WORK else tol):
            break
    if of_all > max(_HOPELESS, tol):
        raise SolveError(
            f"with {steps} steps between two of the `times`, the trajectory still changes by "
            f"{of_all:.0%}; store more times, or give the fastest modes some damping"
        )
    load_error = 0.0
    if degree > 1:
        finer = _between(times, system.loads, min(5, len(times) - 1))
        at_rest = replace(system, starts=0 * system.starts)
        method = method_of(coarse_level[0], damps=damps)
        coarse = integrated(at_rest, times, lambda t: finer(t) - load(t), method, coarse_level[1])
        load_error = difference(np.add(coarse, states, out=coarse), states)
    states[0] = system.starts[0]
    return Trajectory(states, of_output, load_error, steps, degree)


def _levels(intervals: int) -> Iterator[tuple[int, int]]:
    """Yield the stages of a step, and the steps in an interval."""
    for stages in range(2, _MOST_STAGES + 1, 2):
        yield stages, 1
    steps = 2
    while steps <= 4 or steps * intervals <= _MOST_STEPS:
        yield _MOST_STAGES, steps
        steps *= 2


def _relative(one: np.ndarray, other: np.ndarray) -> float:
    gaps = [np.linalg.norm(a - b) for a, b in zip(one[1:], other[1:], strict=True)]
    return float(np.linalg.norm(gaps) / max(float(np.linalg.norm(other)), 1e-300))


def _load_degree(times: np.ndarray, loads: np.ndarray) -> int:
    """Return 0 for a constant load, 1 for straight lines between isolated corners, and else 3."""
    varying = loads[:, np.ptp(loads, axis=0) > 0]
    if varying.size == 0:
        return 0
    slopes = np.diff(varying, axis=0) / np.diff(times)[:, None]
    # Times and loads in single precision bend a straight line by this much.
    is_corner = (abs(np.diff(slopes, axis=0)) > 1e-4 * abs(slopes).max(0)).any(1)
    return 3 if (is_corner[1:] & is_corner[:-1]).any() else 1


def _between(times: np.ndarray, loads: np.ndarray, degree: int) -> Load:
    first = loads[:1]
    if degree == 0:
        return lambda _: first
    # A load on a few unknowns of a large mesh needs only their splines.
    columns = np.flatnonzero(np.ptp(loads, axis=0))
    spline = make_interp_spline(times, loads[:, columns], degree)

    def at(moments: np.ndarray) -> np.ndarray:
        found = first.repeat(len(moments), 0)
        found[:, columns] = spline(moments)
        return found

    return at


def _oscillates(system: System, length: float) -> bool:
    """Tell whether M v' + A v may turn far within a step, by A's pairs of opposite signs."""
    mass, matrix = system.matrices
    masses = abs(mass.diagonal())
    if not masses.all():
        # Only Radau's method keeps constraints such as that of an incompressible flow.
        return False
    pairs = (-matrix * matrix.T).maximum(0).sqrt()
    rates = (pairs @ masses**-0.5) * masses**-0.5
    return bool(rates.max() * length > _FASTEST_TURN)


def _consistent(system: System, load: Load, times: np.ndarray) -> System:
    """Put motions without mass or damping into balance, or they would ring under Gauss's steps."""
    *slow, stiffness = system.matrices
    static = _directions_without_inertia(slow)
    if not static.shape[0]:
        return system
    rows = static @ stiffness
    solve = factorised(sparse.csr_array(rows @ static.T), "K on the unknowns without mass")
    starts = system.starts.copy()
    starts[0] += solve(static @ load(times[:1])[0] - rows @ starts[0]) @ static
    return replace(system, starts=starts)


def _directions_without_inertia(slow: list[sparse.csr_array]) -> sparse.csr_array:
    """Return the vectors (S, n) that no mass or damping resists.

    Most are single unknowns. An eccentric point mass leaves a mixture of a few.
    """
    whole = sum(one / abs(one).max() for one in slow if one.count_nonzero())
    size = slow[0].shape[0]
    whole = sparse.csr_array((size, size)) + whole
    scales = abs(whole.diagonal()) ** 0.5
    scales = sparse.diags_array(1 / np.where(scales > 0, scales, 1))
    whole = sparse.csr_array(scales @ whole @ scales)
    labels = connected_components(whole, directed=False)[1]
    lengths = np.bincount(labels)[labels]
    found = [sparse.csr_array((0, size))]
    for length in np.unique(lengths[lengths <= _LARGEST_BLOCK]):
        own = np.flatnonzero(lengths == length)
        members = own[np.argsort(labels[own], kind="stable")].reshape(-1, length)
        places = np.repeat(members, length, 1).ravel(), np.tile(members, length).ravel()
        vectors, inertia, _ = np.linalg.svd(whole[places].reshape(-1, length, length))
        block, number = np.nonzero(inertia < _NO_INERTIA)
        rows = np.repeat(np.arange(len(block)), length)
        entries = vectors[block, :, number].ravel(), (rows, members[block].ravel())
        found.append(sparse.csr_array(entries, (len(block), size)))
    return sparse.csr_array(sparse.vstack(found) @ scales)
