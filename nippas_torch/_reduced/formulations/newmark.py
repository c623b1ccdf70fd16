"""Finds a solver's scheme among the generalised-alpha ones, which include Newmark's.

The parameters are those of Chung and Hulbert, A time integration algorithm for structural dynamics
with improved numerical dissipation: the generalized-alpha method (1993).
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares
from torch import Tensor

from nippas_torch._reduced.formulations.schemes import MATCHED, Scheme

AVERAGE_ACCELERATION = Scheme("theta", [0.5, 0.5])


def _scheme(*parameters: float) -> Scheme:
    return Scheme("theta", [1 - float(parameters[1])] * 2, newmark=[*map(float, parameters)])


def _of_second_order(of_mass: float, of_force: float) -> tuple[float, ...]:
    return of_mass, of_force, (1 - of_mass + of_force) ** 2 / 4, 0.5 - of_mass + of_force


#: Each family's parameters as a function of fewer ones, and where those start.
_FAMILIES: Sequence[tuple[Callable[..., tuple[float, ...]], list[float]]] = (
    (lambda gamma: (0, 0, (gamma + 0.5) ** 2 / 4, gamma), [0.55]),
    # Those of Hilber, Hughes and Taylor, of Bossak, and of Chung and Hulbert.
    (lambda alpha: _of_second_order(0, alpha), [0.05]),
    (lambda alpha: _of_second_order(-alpha, 0), [0.05]),
    (lambda rho: _of_second_order((2 * rho - 1) / (rho + 1), rho / (rho + 1)), [0.8]),
    (lambda beta, gamma: (0, 0, beta, gamma), [0.3, 0.55]),
    (_of_second_order, [0.1, 0.2]),
)
# Solvers start with the true acceleration or with none, and symplectic Euler with twice as much.
CENTRAL_DIFFERENCES = [_scheme(0, 0, 0, 0.5, first) for first in (1, 0, 2)]


def closest_newmark(misses: Callable[[Scheme], Tensor]) -> Scheme:
    """Return the closest scheme with one step between stored times. `misses` are its deviations."""

    def deviations(scheme: Scheme) -> np.ndarray:
        return misses(scheme).nan_to_num(1e9).clamp(-1e9, 1e9).flatten().cpu().numpy()

    def trials() -> Iterator[Scheme]:
        yield from (AVERAGE_ACCELERATION, *CENTRAL_DIFFERENCES)
        yield from (_scheme(0, 0, beta, 0.5, first) for beta in (1 / 4, 1 / 6) for first in (1, 0))
        for (family, start), first in ((one, first) for one in _FAMILIES for first in (1, 0)):
            found = least_squares(
                lambda free, f=family, first=first: deviations(_scheme(*f(*free), first)),
                start,
                gtol=None,
                max_nfev=12,
            ).x
            yield from (_scheme(*family(*one), first) for one in (found.round(3), found))

    best = AVERAGE_ACCELERATION
    for scheme in trials():
        # A scheme with more parameters must be clearly closer.
        if (misfit := float(np.linalg.norm(deviations(scheme)))) < best.misfit / 1.5:
            best = replace(scheme, misfit=misfit)
        if best.misfit <= MATCHED:
            break
    return best
