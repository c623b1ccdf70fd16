"""Newton's method that spends residuals to spare Jacobians.

A factorisation is kept while its steps converge, with the mixing of Anderson, Iterative procedures
for nonlinear integral equations (1965). Progress is judged by the length of the next step, as in
Deuflhard, Newton methods for nonlinear problems (2004), so the equations may have any units.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from nippas_torch._base.errors import SolveError
from nippas_torch._solver.direct import factorised

# The last step is taken with the exact Jacobian, which squares this relative length.
_CONVERGED = 1e-6
# A step this short that gains nothing is at the residual's own round-off.
_ROUND_OFF = 1e-4
_MOST_JACOBIANS = 30
_MOST_KEPT_STEPS = 25
# A kept factorisation must halve the step within so many of them.
_PATIENCE = 3
_HALVINGS = 12


class Factors:
    """Those of a Jacobian."""

    def __init__(self, jacobian: sparse.csr_array) -> None:
        what = "the Jacobian. Does a structure lack a support, or a field a prescribed value?"
        self.solve = factorised(jacobian, what, tries_the_diagonal=True)
        sizes = abs(jacobian)
        #: These bring unknowns in different units to one size.
        self._weights = sizes.T @ (1 / np.maximum(sizes.sum(1), 1e-300))

    def scaled(self, step: np.ndarray) -> np.ndarray:
        return self._weights * step

    def length(self, step: np.ndarray) -> float:
        found = float(np.linalg.norm(self.scaled(step)))
        return found if np.isfinite(found) else np.inf

    def share(self, step: np.ndarray, values: np.ndarray) -> float:
        """Return a step's length relative to the values'."""
        plain = float(np.linalg.norm(step)) / (float(np.linalg.norm(values)) + 1e-300)
        return max(self.length(step) / (self.length(values) + 1e-300), plain)


class Root(NamedTuple):
    """The last iterate with its residual and its Jacobian's factors, and the step that remains."""

    iterate: np.ndarray
    residual: np.ndarray
    factors: Factors
    step: np.ndarray

    @property
    def values(self) -> np.ndarray:
        return self.iterate - self.step


class Newton:
    """For one set of inputs."""

    def __init__(
        self,
        residual: Callable[[np.ndarray], np.ndarray],
        jacobian: Callable[[np.ndarray], sparse.csr_array],
    ) -> None:
        self._residual = residual
        self._jacobian = jacobian
        #: The iterate of the last Jacobian.
        self.latest: np.ndarray | None = None

    def kept_steps(
        self, values: np.ndarray, factors: Factors, residual: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, bool]:
        """Return the best iterate that the factors lead to, its residual, and if it is a root."""
        residual = self._residual(values) if residual is None else residual
        best = values, residual
        iterates = []
        steps = []
        lengths = [np.inf] * _PATIENCE
        for _ in range(_MOST_KEPT_STEPS):
            step = factors.solve(residual)
            length = factors.length(step)
            best = (values, residual) if length < lengths[-1] else best
            lengths.append(min(length, lengths[-1]))
            if length == np.inf or lengths[-1] > lengths[-1 - _PATIENCE] / 2:
                break
            if factors.share(step, values) < _CONVERGED / 3:
                return values, residual, True
            iterates.append(values - step)
            steps.append(factors.scaled(step))
            shares = np.linalg.lstsq(np.diff(steps, axis=0).T, steps[-1], rcond=1e-10)[0]
            values = iterates[-1] - shares @ np.diff(iterates, axis=0)
            residual = self._trial(values)
        return *best, False

    def _trial(self, values: np.ndarray) -> np.ndarray:
        """A wild iterate may leave the range in which the user's code works."""
        try:
            with np.errstate(all="ignore"):
                return self._residual(values)
        except (ArithmeticError, SolveError):
            return np.full_like(values, np.nan)

    def root(self, values: np.ndarray, residual: np.ndarray | None = None) -> Root:
        residual = self._residual(values) if residual is None else residual
        history = []
        for _ in range(_MOST_JACOBIANS):
            history.append(float(np.linalg.norm(residual)))
            if not np.isfinite(history[-1]):
                break
            self.latest = values
            factors = Factors(self._jacobian(values))
            here = Root(values, residual, factors, factors.solve(residual))
            share = factors.share(here.step, values)
            if share < _CONVERGED:
                return here
            found = self._line_search(here)
            if share < _ROUND_OFF and (found is None or found[2] > 0.5):
                return here
            if found is None:
                break
            values, residual, contraction = found
            if contraction < 0.5:
                values, residual, _ = self.kept_steps(values, factors, residual)
        listed = ", ".join(f"{norm:.2g}" for norm in history)
        raise SolveError(f"Newton's method has not converged; the residual's norm was {listed}")

    def _line_search(self, here: Root) -> tuple[np.ndarray, np.ndarray, float] | None:
        """Return an iterate and its residual, and the factor by which the next step is shorter."""
        length = here.factors.length(here.step)
        for share in 0.5 ** np.arange(_HALVINGS):
            values = here.iterate - share * here.step
            residual = self._trial(values)
            contraction = here.factors.length(here.factors.solve(residual)) / length
            if contraction < 1 - share / 4:
                return values, residual, contraction
        return None
