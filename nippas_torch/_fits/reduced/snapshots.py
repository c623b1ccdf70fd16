"""An orthonormal basis of the solutions, and the checks on what the model declares."""

import torch
from torch import Tensor

from nippas_torch._base.tensors import pad
from nippas_torch._equation.declared import Equation
from nippas_torch._equation.residual import Residuals
from nippas_torch._fits.base import ContradictionError
from nippas_torch._solver.records import Record

# A solution this close to the span of the others adds only round-off.
_NEGLIGIBLE = 1e-13


class Snapshots:
    """The solutions v_i = coordinates[i] @ basis, with `basis` (K, n) orthonormal."""

    def __init__(self, residuals: Residuals, probes: Tensor) -> None:
        self._residuals, self._equation, self._probes = residuals, residuals.equation, probes
        self.basis = probes.new_zeros(0, self._equation.size)
        #: Whether the operator has proved symmetric and definite, so that Galerkin is optimal.
        self.is_definite = self._equation.is_linear
        self.coordinates = probes.new_zeros(0, 0)
        self._kept: list[int] = []
        self.points: list[Tensor] = []

    @property
    def size(self) -> int:
        return len(self.basis)

    @property
    def method(self) -> str:
        return (
            "Galerkin projection"
            if self.is_definite
            else "least-squares Petrov-Galerkin projection"
        )

    def add(self, x: Tensor, record: Record, row: int) -> None:
        """Take in a solve, which is the residuals' record number `row`."""
        assert record.values is not None
        assert record.terms is not None
        values = record.values
        coordinates = self.basis @ values
        rest = values - coordinates @ self.basis
        again = self.basis @ rest
        coordinates, rest = coordinates + again, rest - again @ self.basis
        # The first solves suffice for this, and a call may be costly.
        if self._equation.has_operators and self.size < 3:
            check_operators(self._equation, values, record.terms)
        elif self.size and self._equation.is_linear:
            self._check_linearity(values, record.terms, coordinates, rest)
        if rest.norm() > _NEGLIGIBLE * values.norm():
            vector = rest[None] / rest.norm()
            self.basis = torch.cat([self.basis, vector])
            self.coordinates = pad(self.coordinates, self.size, self.size)
            self.coordinates[-1] = torch.cat([coordinates, rest.norm()[None]])
            self._kept.append(row)
            self.points.append(x)
            self.is_definite = self.is_definite and self._looks_definite()

    def _terms(self) -> list[Tensor]:
        terms = (self._residuals.records[row].terms for row in self._kept)
        return [term for term in terms if term is not None]

    def _check_linearity(
        self, values: Tensor, terms: Tensor, coordinates: Tensor, rest: Tensor
    ) -> None:
        """Where a solution is a combination of the others, its terms must be the same one."""
        weights = torch.linalg.solve_triangular(
            self.coordinates, coordinates[None], upper=False, left=False
        )[0]
        misfit, size = terms.clone(), terms.norm(dim=1)
        for weight, known in zip(weights, self._terms(), strict=True):
            misfit -= weight * known
            size = size + weight.abs() * known.norm(dim=1)
        novelty = rest.norm() / values.norm().clamp_min(1e-300)
        allowed = novelty * largest_gain(self._equation.size) * terms.norm(dim=1) + 1e-7 * size
        for term in (misfit.norm(dim=1) > allowed).nonzero().flatten()[:1].tolist():
            raise not_linear(
                f"a solution is a combination of earlier ones to {novelty:.0e}, while term "
                f"{term + 1} misses that combination by "
                f"{misfit[term].norm() / terms[term].norm():.0e}"
            )

    def _looks_definite(self) -> bool:
        """Test symmetry and definiteness on the latest solutions, at several inputs."""
        count = min(self.size, 6)
        records = [self._residuals.records[row] for row in self._kept[-count:]]
        values = torch.stack([record.values for record in records if record.values is not None])
        frame = torch.linalg.qr(values.T).R
        signs, images = set(), torch.empty_like(values)
        for z in (records[-1].point, *self._probes[self.size % 8 :: 8]):
            factors = self._equation.coefficients(z[None])[0]
            for image, terms in zip(images, self._terms()[-count:], strict=True):
                # In place: on a large grid, fresh memory costs more than the arithmetic.
                image.zero_()
                for factor, term in zip(factors, terms, strict=True):
                    image.addcmul_(factor, term)
            form = values @ images.T
            if (form - form.T).norm() > 1e-9 * values.norm() * images.norm():
                return False
            if frame.diag().abs().min() > 1e-4 * frame.diag().abs().max():
                eigenvalues = torch.linalg.eigvalsh(form)
                signs |= set(eigenvalues[eigenvalues.abs() > 1e-11 * form.norm()].sign().tolist())
        return len(signs) < 2

    def carry(self, per_solve: Tensor) -> Tensor:
        """Turn what is linear in each solve, (N, ...), into the same for the basis, (K, ...)."""
        rows = per_solve[self._kept]
        return torch.linalg.solve_triangular(
            self.coordinates, rows.flatten(1), upper=False
        ).reshape(rows.shape)

    def carried_terms(self) -> Tensor:
        return self.carry(
            torch.stack([r.terms for r in self._residuals.records if r.terms is not None])
        )

    def nearest(self, x: Tensor) -> Tensor:
        """Return the coordinates (B, K) of the solutions that are nearest to x."""
        return self.coordinates[torch.cdist(x, torch.stack(self.points)).argmin(1)]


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


def check_operators(equation: Equation, values: Tensor, terms: Tensor) -> None:
    other = values.flip(0) + values.abs().mean()
    own, second, mixed = equation.operators(torch.stack([values, other, other - 3 * values]))
    # The unrelated vector gives each operator's true scale, beside which round-off is small.
    sizes = own.norm(dim=1) + second.norm(dim=1)
    if ((own - terms).norm(dim=1) > 1e-5 * sizes).any():
        raise ContradictionError("operators(values) differs from the terms that forward returned")
    bent = ((second - 3 * own - mixed).norm(dim=1) > 1e-7 * sizes).nonzero()
    if equation.is_linear and len(bent):
        raise not_linear(f"term {int(bent[0]) + 1} of operators(v) is not linear in v")
