"""The lowest eigenvalues of K x = lambda M x, for symmetric matrices.

With K + s M positive definite, they are 1 / mu - s for the largest mu of M x = mu (K + s M) x. That
one form serves rigid-body modes, unknowns without mass, and the indefinite M of buckling.
"""

from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh, splu

from nippas_torch._base.errors import ModelError, SolveError
from nippas_torch._solver.rounding import RIGID_GAP, rounding_errors
from nippas_torch._solver.systems import System

_LARGEST_DENSE = 200
# A pivot this far below its diagonal entry is what round-off leaves of a rigid-body mode.
_LEAST_PIVOT = 1e-10
# That of six digits.
_ROUGHEST_ROUNDING = 1e-5
# Where a rounded matrix was scaled, only a negative eigenvalue shows the rounding. That is weaker
# evidence than digits, so it is trusted up to nine of them, and with a wider gap.
_HIDDEN_ROUNDING = 5e-9
_WIDE_GAP = 1e4
# A body has this many rigid-body modes.
_RIGID_MODES = 6
_MOST_SHIFTS = 20


def check_symmetry(system: System) -> None:
    for name, matrix in zip("KM", system.matrices, strict=True):
        if abs(matrix - matrix.T).max() > _ROUGHEST_ROUNDING * abs(matrix).max():
            raise ModelError(
                f"an Eigenproblem needs symmetric matrices, but {name} is not. A support must "
                "have just a 1 or a penalty on the diagonal, or be left out of both matrices"
            )


def _definite_factors(matrix: sparse.csc_array) -> Any:
    """Return the factors of a symmetric matrix, or None unless it is positive definite."""
    if not (matrix.diagonal() > 0).all():
        return None
    try:
        # Without pivoting, the pivots have the signs of the eigenvalues.
        factors = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    is_definite = (factors.U.diagonal()[factors.perm_c] > _LEAST_PIVOT * matrix.diagonal()).all()
    return factors if is_definite else None


def is_negative(matrix: sparse.csr_array) -> bool:
    """Tell whether a symmetric matrix has no positive eigenvalue, beyond its rounding."""
    sizes = abs(matrix).sum(1)
    margin = sparse.diags_array(np.where(sizes > 0, _ROUGHEST_ROUNDING * sizes, 1.0))
    return _definite_factors((margin - matrix).tocsc()) is not None


def _shifted(system: System) -> tuple[sparse.csc_array, Any]:
    """Return a positive definite K + s M, and its factors."""
    stiffness, mass = system.matrices
    unit = np.median(abs(stiffness).sum(1)) / (abs(mass).sum() / system.size + 1e-300)
    for shift in (0, *unit * 10.0 ** np.arange(-8, 7)):
        matrix = (stiffness + shift * mass).tocsc()
        if (factors := _definite_factors(matrix)) is not None:
            return matrix, factors
    raise SolveError(
        "no K + s M is positive definite. Is an unknown in neither matrix, or does a structure "
        "that is to buckle lack supports?"
    )


def _near_the_lowest_load(mass: Any, matrix: Any, factors: Any) -> tuple[sparse.csc_array, Any]:
    """Shift a definite matrix towards the lowest positive eigenvalue, as far as it stays definite.

    Parts in tension give negative mu, which may be far larger than the wanted ones. Lanczos's
    method would then not converge. After this shift none is much larger.
    """
    probe = np.random.default_rng(0).normal(size=matrix.shape[0])
    for _ in range(4):
        probe = factors.solve(mass @ probe)
        probe /= np.linalg.norm(probe)
    # This is about the eigenvalue that is nearest to zero, of either sign.
    step = 1 / np.linalg.norm(factors.solve(mass @ probe))
    for shift in step * 4.0 ** np.arange(_MOST_SHIFTS):
        if _definite_factors((matrix - 4 * shift * mass).tocsc()) is None:
            break
    else:
        raise SolveError("no mode has x M x > 0, so nothing buckles under this load")
    if shift == step:
        return matrix, factors
    # The last definite shift might be all but singular.
    shifted = (matrix - shift / 2 * mass).tocsc()
    return shifted, _definite_factors(shifted)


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
    mass = system.matrices[1]
    matrix, factors = _shifted(system)
    if (mass.diagonal() < 0).any() and system.size > _LARGEST_DENSE:
        matrix, factors = _near_the_lowest_load(mass, matrix, factors)
    values, modes = _largest(mass, matrix, factors, count)
    order = np.argsort(-values)[:count]
    order = order[values[order] > 1e-14 * abs(values).max()]
    modes = (modes[:, order] / np.sqrt(values[order])).T
    return modes * np.sign(modes[np.arange(len(modes)), abs(modes).argmax(1)])[:, None]


def eigenvalues_of(system: System, modes: np.ndarray) -> np.ndarray:
    """Return the eigenvalues (count,) of modes (count, n) in any order and scale, ascending.

    Those of rigid-body modes are zero. The root of their rounding would be a frequency, or NaN.
    """
    values, sizes = _ritz_pairs(system, modes)
    stiffness = system.matrices[0]
    cancelled = (sizes * (abs(stiffness) @ sizes)).sum(0)
    is_rigid = abs(values) <= 10 * np.finfo(float).eps * cancelled
    errors = rounding_errors(stiffness)
    if errors is not None:
        is_in_doubt = abs(values) <= (sizes * (errors @ sizes)).sum(0)
        is_rigid |= _below_a_gap(system, values, is_in_doubt, RIGID_GAP)
    if values[0] < 0 and not is_rigid[0]:
        is_in_doubt = abs(values) <= _HIDDEN_ROUNDING * cancelled
        is_rigid |= _below_a_gap(system, values, is_in_doubt, _WIDE_GAP)
    return np.where(is_rigid, 0.0, values)


def _below_a_gap(
    system: System, values: np.ndarray, is_in_doubt: np.ndarray, gap: float
) -> np.ndarray:
    """Tell which of the eigenvalues in doubt lie far below the next. Fine beams have true ones."""
    count = len(values)
    if is_in_doubt.all():
        more = lowest_modes(system, min(count + _RIGID_MODES, system.size))
        values = _ritz_pairs(system, more)[0]
    largest = np.maximum.accumulate(abs(values))
    ends = np.flatnonzero(values[1:] > gap * largest[:-1])
    last = max((end for end in ends if is_in_doubt[: end + 1].all()), default=-1)
    return np.arange(count) <= last


def _ritz_pairs(system: System, modes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues (count,) in the modes' span, and their vectors' sizes (n, count)."""
    stiffness, mass = system.matrices
    modes = modes / np.linalg.norm(modes, axis=1, keepdims=True)
    try:
        values, turn = linalg.eigh(modes @ (stiffness @ modes.T), modes @ (mass @ modes.T))
    except (linalg.LinAlgError, ValueError):
        raise SolveError("the modes are not independent, or x M x is not positive") from None
    return values, abs(modes.T @ turn)
