"""The lowest eigenvalues of K x = lambda M x, for symmetric matrices.

With K + s M positive definite, they are 1 / mu - s for the largest mu of M x = mu (K + s M) x. That
one form serves rigid-body modes, unknowns without mass, and the indefinite M of buckling.
"""

from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh, splu

from nippas_torch._base.errors import ModelError, SolveError
from nippas_torch._solver.systems import System

_LARGEST_DENSE = 200
# A pivot this far below its diagonal entry is what round-off leaves of a rigid-body mode.
_LEAST_PIVOT = 1e-10


def check_symmetry(system: System) -> None:
    for name, matrix in zip("KM", system.matrices, strict=True):
        if abs(matrix - matrix.T).max() > 1e-9 * abs(matrix).max():
            raise ModelError(
                f"an Eigenproblem needs symmetric matrices, but {name} is not. If supports have "
                "replaced its rows, leave those unknowns out of both matrices instead"
            )


def _shifted(system: System) -> tuple[sparse.csc_array, Any]:
    """Return a positive definite K + s M, and its factors."""
    stiffness, mass = system.matrices
    unit = np.median(abs(stiffness).sum(1)) / (abs(mass).sum() / system.size + 1e-300)
    for shift in (0, *unit * 10.0 ** np.arange(-8, 7)):
        matrix = (stiffness + shift * mass).tocsc()
        if not (matrix.diagonal() > 0).all():
            continue
        try:
            # Without pivoting, the pivots have the signs of the eigenvalues.
            factors = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        except RuntimeError:
            continue
        if (factors.U.diagonal()[factors.perm_c] > _LEAST_PIVOT * matrix.diagonal()).all():
            return matrix, factors
    raise SolveError(
        "no K + s M is positive definite. Is an unknown in neither matrix, or does a structure "
        "that is to buckle lack supports?"
    )


def _largest(mass: Any, matrix: Any, factors: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return at least the `count` largest mu, with modes that are orthonormal in `matrix`."""
    size = matrix.shape[0]
    if size <= max(_LARGEST_DENSE, 4 * count):
        return linalg.eigh(mass.toarray(), matrix.toarray())
    inverse = LinearOperator(matrix.shape, factors.solve, dtype=float)
    values = np.zeros(0)
    modes = np.zeros((size, 0))
    random = np.random.default_rng(0)
    # Lanczos's method may miss copies of a repeated eigenvalue, so it looks again without the rest.
    while True:
        images = matrix @ modes

        def deflated(x: np.ndarray, images: Any = images, values: Any = values) -> np.ndarray:
            return mass @ x - images @ (values * (x @ images))

        rest = LinearOperator(matrix.shape, deflated, dtype=float)
        wanted, tol = (1, 1e-10) if len(values) else (count, 0)
        try:
            new, more = eigsh(
                rest, wanted, matrix, Minv=inverse, which="LA", v0=random.normal(size=size), tol=tol
            )
        except ArpackError as error:
            raise SolveError(f"the eigenvalues did not converge: {error}") from None
        if len(values) and not new[0] > max(np.sort(values)[-count] * (1 + 1e-9), 0):
            return values, modes
        values = np.r_[values, new]
        modes = np.c_[modes, more]


def lowest_modes(system: System, count: int) -> np.ndarray:
    """Return up to `count` modes (count, n), with x M x = 1, in the order of their eigenvalues."""
    check_symmetry(system)
    values, modes = _largest(system.matrices[1], *_shifted(system), count)
    order = np.argsort(-values)[:count]
    order = order[values[order] > 1e-14 * abs(values).max()]
    modes = (modes[:, order] / np.sqrt(values[order])).T
    return modes * np.sign(modes[np.arange(len(modes)), abs(modes).argmax(1)])[:, None]


def ritz_values(system: System, modes: np.ndarray) -> np.ndarray:
    """Return the eigenvalues (count,) of modes (count, n) in any order and scale, ascending."""
    stiffness, mass = system.matrices
    modes = modes / np.linalg.norm(modes, axis=1, keepdims=True)
    try:
        values, turn = linalg.eigh(modes @ (stiffness @ modes.T), modes @ (mass @ modes.T))
    except (linalg.LinAlgError, ValueError):
        raise SolveError("the modes are not independent, or x M x is not positive") from None
    sizes = abs(modes.T @ turn)
    # The root of a rigid-body mode's round-off would be a frequency, or not a number.
    round_off = 10 * np.finfo(float).eps * (sizes * (abs(stiffness) @ sizes)).sum(0)
    return np.where(abs(values) <= round_off, 0.0, values)
