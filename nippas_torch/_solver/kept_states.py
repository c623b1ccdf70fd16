"""The states of a nonlinear system's earlier solves, from which the next ones start."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from nippas_torch._solver.jacobians import AutogradJacobian
from nippas_torch._solver.newton import Factors

# The warm starts with these numbers are repeated from cold.
_CHECKED = (3, 9, 27, 81, 243)
# A solve has jumped if its guess missed it by more than this share of its size. So many after it
# are then repeated too, and that at most so many times in all.
_JUMP = 0.5
_AFTER_A_JUMP = 4
_MOST_CHECKS = 12


class State(NamedTuple):
    z: np.ndarray
    values: np.ndarray
    #: dv/dz, shape (n, d).
    tangents: np.ndarray

    def guess(self, z: np.ndarray) -> np.ndarray:
        return self.values + self.tangents @ (z - self.z)


@dataclass
class KeptStates:
    """Those of one model in one process."""

    states: list[State] = field(default_factory=list)
    #: Those of the last solve's Jacobian.
    factors: Factors | None = None
    autograd: AutogradJacobian = field(default_factory=AutogradJacobian)
    has_checked_the_jacobian: bool = False
    #: Whether a warm start has ended elsewhere than a cold one.
    has_branches: bool = False
    _warm_starts: int = 0
    _checks: int = 0
    _checks_due: int = 0

    def nearest(self, z: np.ndarray, widths: np.ndarray) -> State | None:
        # Another thread may be adding one.
        states = [one for one in self.states[:] if len(one.z) == len(z)]
        return min(states, key=lambda one: np.linalg.norm((one.z - z) / widths), default=None)

    def add(self, state: State, most_bytes: float) -> None:
        count = int(most_bytes // (state.values.nbytes + state.tangents.nbytes))
        self.states = [state, *self.states][:count]

    def is_to_be_checked(self, miss: float) -> bool:
        """Count a warm start whose guess missed by a share, and tell whether to repeat it."""
        self._warm_starts += 1
        self._checks_due = 1 + _AFTER_A_JUMP if miss > _JUMP else max(self._checks_due - 1, 0)
        is_due = self._checks_due > 0 and self._checks < _MOST_CHECKS
        self._checks += is_due
        return is_due or self._warm_starts in _CHECKED
