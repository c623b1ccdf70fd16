"""A fit in the form that a surrogate stores."""

from dataclasses import dataclass

from torch import Tensor

from nippas_torch._polynomials.expansion import Response

#: Columns of the random sketch from which a stored surrogate computes its error indicator.
PROBES = 12


@dataclass(frozen=True)
class Export:
    """A fit without the solver: outputs = offset + response @ output_basis."""

    response: Response
    offset: Tensor
    output_basis: Tensor | None
    #: The norm of its values is proportional to the local error.
    error_indicator: Response | None
    #: The relative error of `response` against the fit, where they are not the same.
    error: float = 0.0
    #: Whether it is a polynomial of few terms that reproduces every solve.
    is_exact: bool = False

    def outputs(self, x: Tensor, z: Tensor, entries: Tensor | slice = slice(None)) -> Tensor:
        core = self.response(x, z)
        changes = (
            core[:, entries] if self.output_basis is None else core @ self.output_basis[:, entries]
        )
        return self.offset[entries] + changes
