"""Tells one stored triangle of symmetric matrices from matrices that are triangular by nature.

Let S be the triangle with its mirror image, scaled to a unit diagonal. A stiffness is barely
definite, so the least eigenvalue of S is near zero, and most rows of S sum to zero. In upwind
transport the triangle's own rows or columns sum to zero, and S is far from definite.
"""

from enum import Enum

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigsh

from nippas_torch._solver.systems import System, off_diagonal

# No program exports fewer unknowns than this.
_FEWEST_EXPORTED = 4
# Rows that cancel still leave this share, if their entries have six digits.
_BALANCED = 1e-5
_LARGEST_DENSE = 100


class Evidence(Enum):
    """What one assembly shows."""

    HALF = "half"
    #: Transport with just as much decay looks the same, so other inputs must agree.
    LIKELY_HALF = "likely half"
    UNCLEAR = "unclear"
    NATURAL = "natural"


def triangular_names(system: System) -> list[str]:
    """Name the matrices whose entries beside the diagonal all lie on one side of it."""
    return [name for name, matrix in system.named.items() if _is_triangular(matrix)]


def _is_triangular(matrix: sparse.csr_array) -> bool:
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    sides = (matrix.indices - rows)[matrix.data != 0]
    return bool((sides > 0).any() != (sides < 0).any())


def mirrored(triangle: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array(triangle + off_diagonal(triangle).T)


def evidence_of(system: System) -> Evidence:
    names = triangular_names(system)
    if not names:
        return Evidence.LIKELY_HALF
    triangle = system.named[names[-1]]
    if triangle.data.imag.any() and not triangle.diagonal().imag.any():
        # The other half may be the conjugate.
        return Evidence.UNCLEAR
    triangle = triangle.real
    imbalance = min(_imbalance(triangle), _imbalance(triangle.T))
    if imbalance < _BALANCED:
        return Evidence.NATURAL
    if "M" in names and _least_eigenvalue(system.named["M"].real) > 0:
        return Evidence.HALF
    if system.size < _FEWEST_EXPORTED:
        return Evidence.NATURAL
    if not sum(abs(matrix.diagonal()) for matrix in system.matrices).all():
        # As it stands it is singular. Mirrored, it is a saddle point.
        return Evidence.HALF
    least = _least_eigenvalue(triangle)
    if "K" in system.names and least > -0.02:
        # Transport is of first order in time.
        return Evidence.HALF
    return _evidence_of_stiffness(triangle, least, imbalance)


def _evidence_of_stiffness(triangle: sparse.csr_array, least: float, own: float) -> Evidence:
    """`least` is the mirrored matrix's least eigenvalue, and `own` the triangle's imbalance."""
    links = sparse.csr_array(off_diagonal(triangle) != 0, dtype=float)
    size = triangle.shape[0]
    if 2 * links.nnz == size * (size - 1):
        # A full triangle is that of an integral over the past, or of a condensed structure.
        return Evidence.NATURAL if abs(least) > 0.5 else Evidence.UNCLEAR
    whole = _imbalance(mirrored(triangle))
    # An element links three or more unknowns with each other. First-order upwinding never does.
    has_elements = bool((links @ links).multiply(links).nnz)
    if (least < -0.25 and own < whole) or (least < -0.5 and not has_elements):
        return Evidence.NATURAL
    is_barely_definite = abs(least) < (0.2 if has_elements else 0.02)
    if is_barely_definite or whole < 0.02:
        return Evidence.LIKELY_HALF
    return Evidence.UNCLEAR


def _imbalance(matrix: sparse.csr_array) -> float:
    """Return the typical sum of a row, as a share of its diagonal entry."""
    sizes = abs(off_diagonal(sparse.csr_array(matrix)))
    is_coupled = (sizes.sum(0) + sizes.sum(1) > 0) & (matrix.diagonal() != 0)
    if not is_coupled.any():
        return np.inf
    return float(np.median(abs(matrix.sum(1)[is_coupled] / matrix.diagonal()[is_coupled])))


def _least_eigenvalue(triangle: sparse.csr_array) -> float:
    """Return that of the mirrored matrix with a unit diagonal, to about three decimals."""
    diagonal = triangle.diagonal()
    scales = sparse.diags_array(np.where(diagonal == 0, np.inf, abs(diagonal)) ** -0.5)
    beside = np.sign(np.median(diagonal)) * off_diagonal(triangle)
    scaled = scales @ (beside + beside.T) @ scales
    if len(diagonal) <= _LARGEST_DENSE or not scaled.count_nonzero():
        return 1 + float(np.linalg.eigvalsh(scaled[:_LARGEST_DENSE, :_LARGEST_DENSE].toarray())[0])
    start = np.random.default_rng(0).normal(size=len(diagonal))
    return 1 + float(eigsh(scaled, 1, which="SA", v0=start, tol=3e-3)[0][0])
