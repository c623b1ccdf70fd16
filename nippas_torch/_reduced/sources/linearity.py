"""Checks of what a model declares of its operator terms."""

import torch
from torch import Tensor

from nippas_torch._base.errors import ContradictionError
from nippas_torch._base.tensors import pad, thin_svd
from nippas_torch._equation.declared import Equation


def largest_gain(size: int) -> float:
    """Return how much more a linear term may amplify a rough field than a smooth one.

    The fourth derivative of a beam or a plate does so by the fourth power of the number of points.
    Beyond 1e10 the solver's own round-off would show.
    """
    return max(size**2, min(size**4, 1e10))


def not_linear(finding: str) -> ContradictionError:
    return ContradictionError(
        f"the model declares linear = True, but {finding}. If the term depends on the inputs, "
        "move that factor to coefficients(z); if it is nonlinear, remove the declaration, and "
        "define operators(v) if you can"
    )


def first_of(marks: Tensor) -> int | None:
    """Return the place of the first true entry, if there is one."""
    places = marks.nonzero().flatten().tolist()
    return places[0] if places else None


def check_operators(equation: Equation, values: Tensor, terms: Tensor) -> None:
    """`operators` must give the terms (L, n) of the values (n,), and be linear if declared so."""
    other = values.flip(0) + values.abs().mean()
    own, second, mixed = equation.operators(torch.stack([values, other, other - 3 * values]))
    # The unrelated vector gives each operator's true scale, beside which round-off is small.
    sizes = own.norm(dim=1) + second.norm(dim=1)
    if ((own - terms).norm(dim=1) > 1e-5 * sizes).any():
        raise ContradictionError("operators(values) differs from the terms that forward returned")
    term = first_of((second - 3 * own - mixed).norm(dim=1) > 1e-7 * sizes)
    if equation.is_linear and term is not None:
        raise not_linear(f"term {term + 1} of operators(v) is not linear in v")


def check_combination(terms: Tensor, known: list[Tensor], weights: Tensor, novelty: Tensor) -> None:
    """A solution combines earlier ones, up to the share `novelty`. Its terms must do so too."""
    misfit = terms.clone()
    size = terms.norm(dim=1)
    for weight, earlier in zip(weights, known, strict=True):
        misfit -= weight * earlier
        size = size + weight.abs() * earlier.norm(dim=1)
    allowed = novelty * largest_gain(terms.shape[1]) * terms.norm(dim=1) + 1e-7 * size
    term = first_of(misfit.norm(dim=1) > allowed)
    if term is not None:
        raise not_linear(
            f"a solution is a combination of earlier ones to {novelty:.0e}, while term "
            f"{term + 1} misses that combination by {misfit[term].norm() / terms[term].norm():.0e}"
        )


def check_trajectory(values: Tensor, terms: Tensor) -> None:
    """Where a combination of the snapshots (T, n) vanishes, that of their terms must too."""
    is_wide = len(values) <= values.shape[1]
    left, sizes, _ = thin_svd(values) if is_wide else torch.linalg.svd(values)
    sizes = pad(sizes, len(left))
    is_null = sizes < 1e-11 * sizes[0]
    remains = torch.tensordot(left[:, is_null].T, terms, 1).norm(dim=(0, 2))
    allowed = 1e-6 + sizes[is_null].norm() / sizes[0] * largest_gain(values.shape[1])
    term = first_of(remains > allowed * terms.norm(dim=(0, 2)))
    if term is not None:
        raise not_linear(f"term {term + 1} does not vanish for a combination of fields that does")
