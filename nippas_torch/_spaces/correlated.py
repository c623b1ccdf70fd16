"""Spaces whose inputs depend on each other through a normal distribution."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.errors import InputError
from nippas_torch._base.tensors import CPU, identity
from nippas_torch._polynomials.bases import Basis
from nippas_torch._polynomials.laws import MAX_SCORE, Law, ProductLaw
from nippas_torch._spaces.chart import Chart
from nippas_torch._spaces.domain import Domain
from nippas_torch._spaces.product import Independent
from nippas_torch._spaces.space import Space, check_rank, checked_names
from nippas_torch._tables.labels import by_name, names_of, square_by_name


def _square_root(matrix: Tensor, size: int, what: str) -> Tensor:
    """Return R (k, d) with R^T R = matrix, where k is the rank."""
    if matrix.shape != (size, size) or not matrix.isfinite().all():
        raise InputError(
            f"{what} must be a finite {size} x {size} matrix, got {tuple(matrix.shape)}"
        )
    if (matrix.diag() < 0).any():
        raise InputError(f"{what} has a negative diagonal entry")
    deviations = matrix.diag().sqrt()
    units = torch.where(deviations > 0, deviations, 1.0)
    correlation = matrix / units / units[:, None]
    if (correlation - correlation.T).abs().max() > 1e-7:
        raise InputError(f"{what} is not symmetric")
    if _is_diagonal(matrix):
        return deviations.diag()[deviations > 0]
    values, vectors = torch.linalg.eigh(correlation)
    if values[0] < -1e-10:
        raise InputError(
            f"{what} is not positive semi-definite (scaled eigenvalue {values[0]:.3g}); "
            "the correlations contradict each other"
        )
    kept = values > 1e-13
    # Fixing the signs makes the chart the same on every machine.
    signs = (torch.arange(1, size + 1, device=CPU).double().sqrt() @ vectors).sign()
    return ((vectors * signs)[:, kept] * values[kept].sqrt()).T.flip(0) * deviations


def _is_diagonal(matrix: Tensor) -> bool:
    return bool((matrix == matrix.diag().diag()).all())


class Gaussian(Space):
    """Jointly normal inputs with this `mean` (d,) and `covariance` (d, d), which may be singular.

    names: of the d inputs; the default is z1, z2, ...

    >>> nt.Gaussian([0, 1], [[1, 0.5], [0.5, 2]], names=["a", "b"]).sample(3).shape
    torch.Size([3, 2])
    """

    def __init__(self, mean: Any, covariance: Any, names: Sequence[str] | None = None) -> None:
        names = (names_of(mean) or names_of(covariance)) if names is None else names
        centre = by_name(mean, names or [], "mean", CPU)
        if centre.ndim != 1 or not centre.isfinite().all():
            raise InputError(f"mean must be a list of finite numbers, got {mean!r:.80}")
        matrix = square_by_name(covariance, names or [], "covariance", CPU)
        if matrix.shape == (len(centre), len(centre)):
            check_rank(matrix / matrix.diag().abs().sqrt()[:, None])
        root = _square_root(matrix, len(centre), "covariance")
        if len(root) == 0:
            raise InputError("covariance is zero: a space needs at least one uncertain input")
        bounds = centre.new_tensor([[-math.inf], [math.inf]]).repeat(1, len(centre))
        chart = Chart.spanning(centre, MAX_SCORE * root, bounds)
        names = checked_names(names, len(centre))
        super().__init__(Domain(names, chart, ProductLaw.normal(len(root)), _is_diagonal(matrix)))

    def _log_prob(self, z: Tensor) -> Tensor:
        chart = self._domain.chart
        x = chart(z)
        constant = chart.log_volume() + x.shape[1] * math.log(math.sqrt(2 * math.pi) / MAX_SCORE)
        density = -(MAX_SCORE * x).square().sum(1) / 2 - constant
        return torch.where(chart.reaches(z, x), density, -torch.inf)


class CopulaLaw(Law, kind="copula law"):
    """Marginals whose normal scores are standard normals times `root` (k, k)."""

    marginals: ProductLaw
    root: Tensor

    def __init__(self, marginals: ProductLaw, root: Tensor) -> None:
        super().__init__(marginals=marginals, root=root)
        self._scores = ProductLaw.normal(len(root), root.device)

    @property
    def factors(self) -> ProductLaw:
        return self._scores

    @property
    def is_unbounded(self) -> bool:
        return self.marginals.is_unbounded

    @property
    def marginal_law(self) -> Law:
        return self.marginals

    def place(self, factor_values: Tensor) -> Tensor:
        return self.marginals.at_scores(MAX_SCORE * factor_values @ self.root)

    def log_dependence(self, x: Tensor) -> Tensor:
        """Return the log density of the copula alone."""
        scores = self.marginals.locate(x)[0]
        whitened = torch.linalg.solve(self.root, scores, left=False)
        return (scores.square() - whitened.square()).sum(1) / 2 - self.root.slogdet()[1]

    def log_density(self, x: Tensor) -> Tensor:
        return self.marginals.log_density(x) + self.log_dependence(x)

    def basis(self, indices: Tensor, *, chebyshev: bool = False) -> Basis:
        return self.marginals.basis(indices, chebyshev=chebyshev)

    def tail_scores(self, x: Tensor) -> Tensor:
        return self.marginals.tail_scores(x)

    def flattened(self) -> Law:
        return self if self.marginals.unbounded.any() else self.marginals.flattened()


class GaussianCopula(Space):
    """Any marginals, whose normal scores have the given `correlation` (d, d).

    inputs: the marginals, as for `Independent`. Discrete ones and fields must be uncorrelated, and
        a field has one row and column.

    >>> nt.GaussianCopula({"wind": (0, 30), "wave": (0, 5)}, [[1, 0.7], [0.7, 1]]).names
    ['wind', 'wave']
    """

    def __init__(self, inputs: Mapping[str, Any], correlation: Any) -> None:
        self._marginals = Independent(inputs)
        plain = self._marginals._domain
        groups = plain.notation.groups
        matrix = square_by_name(correlation, list(groups), "correlation", CPU)
        size = len(groups)
        if len(_square_root(matrix, size, "correlation")) < size:
            raise InputError(
                "correlation is singular; leave out the input that the others determine"
            )
        if (matrix.diag() - 1).abs().max() > 1e-7:
            raise InputError("correlation must have ones on its diagonal; is it a covariance?")
        for name, row in zip(groups, matrix, strict=True):
            is_special = name in plain.notation.discrete or name in plain.notation.fields
            if is_special and (row != 0).sum() > 1:
                raise InputError(
                    f"correlation: {name!r} is discrete or a field, so it can have none; set "
                    "it to 0"
                )
        owners = [row for row, columns in enumerate(groups.values()) for _ in columns]
        is_same = torch.tensor(owners, device=CPU)[:, None] == torch.tensor(owners, device=CPU)
        matrix = torch.where(is_same, identity(len(owners), matrix), matrix[owners][:, owners])
        free = plain.chart.outward.any(0)
        matrix = matrix[free][:, free]
        self._law = CopulaLaw(plain.law.factors, torch.linalg.cholesky(matrix).T.contiguous())
        is_plain = torch.equal(matrix, identity(len(matrix), matrix))
        super().__init__(plain if is_plain else plain.with_law(plain.chart, self._law))

    def _log_prob(self, z: Tensor) -> Tensor:
        dependence = self._law.log_dependence(self._domain.chart(z).nan_to_num())
        return self._marginals._log_prob(z) + dependence


def are_independent(law: Law, is_apart: Tensor) -> bool:
    """Tell whether some axes (k,) of a law are independent of all its others."""
    if isinstance(law, CopulaLaw):
        return not ((law.root.T @ law.root)[is_apart][:, ~is_apart].abs() > 1e-9).any()
    return isinstance(law, ProductLaw)
