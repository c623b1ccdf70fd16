"""A polynomial that stands in for a cheap function on any domain."""

from collections.abc import Callable

import torch
from torch import Tensor

from nippas_torch._base.tensors import sobol_scores
from nippas_torch._polynomials.bases import Basis
from nippas_torch._polynomials.expansion import Expansion
from nippas_torch._polynomials.laws import Law, ProductLaw
from nippas_torch._polynomials.sparse import interpolate_adaptively

_MOST_TERMS = 1500


def total_degree(law: Law, degree: int, most: int) -> Basis | None:
    """Return the polynomials up to a total degree, unless there are more than `most`."""
    indices = law.lattice.first(most + 1, degree)
    return None if len(indices) > most else law.basis(torch.tensor(indices, device=law.device))


def least_squares(matrix: Tensor, values: Tensor) -> Tensor:
    """Solve by QR, with a ridge at round-off that tames dependent columns on any device."""
    ridge = (1e-15 * matrix.norm(dim=0).clamp_min(1e-150)).diag()
    q, r = torch.linalg.qr(torch.cat([matrix, ridge]))
    return torch.linalg.solve_triangular(r, q[: len(matrix)].T @ values, upper=True)


def approximate(
    function: Callable[[Tensor], Tensor], law: Law, tolerance: float, budget: int
) -> Expansion:
    """Fit `function`, (B, k) -> (B, r), to a relative tolerance with about `budget` evaluations."""
    if isinstance(law, ProductLaw):
        return interpolate_adaptively(function, law, tolerance, budget)
    most = max(len(list(law.lattice.graded(1))), min(_MOST_TERMS, budget // 4))
    scores = sobol_scores(4 * most + 256, law.dimension, 12, law.device)
    # Wider draws reach the edges, where a polynomial would otherwise swing.
    scores[256::2] *= 1.5
    x = law.at_scores(scores)
    values = function(x[:256])
    fits: list[tuple[float, Expansion]] = []
    degree = 1
    while degree <= 160 and (basis := total_degree(law, degree, most)):
        used = 256 + min(4 * most, 8 * len(basis))
        values = (
            torch.cat([values, function(x[len(values) : used])]) if used > len(values) else values
        )
        expansion = Expansion(basis, least_squares(basis(x[256:used]), values[256:]))
        fits.append((float((expansion(x[:256]) - values[:256]).norm()), expansion))
        if fits[-1][0] <= tolerance * float(values[:256].norm()):
            break
        degree += 1 + degree // 4
    return min(fits, key=lambda fit: fit[0])[1]
