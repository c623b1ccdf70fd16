"""What the five classes of matrices share."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nippas_torch._base.errors import ModelError, SolveError
from nippas_torch._base.tensors import CPU, as_tensor
from nippas_torch._solver.blackbox import BlackBox, Solution
from nippas_torch._solver.examination import SURVEY, Examination, Survey
from nippas_torch._solver.systems import System


class Assembling(BlackBox):
    """The study calls `system` at further points too, and interpolates the matrices."""

    #: What one call of `system` costs, in solves. If it is given, the study assembles only as many
    #: matrices as pay off. Otherwise it may assemble 25 for each solve, or 10 of a `LinearSystem`.
    assembly_cost: float | None = None
    #: Whether a triangular matrix is one half of a symmetric one. By default its entries tell.
    one_triangle: bool | None = None
    #: Whether a row with just a 1 in the stiffness fixes its unknown, even if it has mass. By
    #: default the entries tell.
    unit_rows_are_supports: bool | None = None

    def system(self, z: Tensor) -> tuple[Any, ...]:
        """Return the matrices and the load at z (d,): SciPy sparse, torch sparse or dense."""
        raise ModelError(f"{type(self).__name__} must define system(z)")

    def _assembled(self, z: Tensor) -> System:
        """Return the system as the model gives it."""
        raise NotImplementedError

    def _sweep(self) -> np.ndarray | None:
        """Return the frequencies that the loads' rows belong to, if they do."""
        return None

    def _examined(self, z: Any, survey: Survey | None = None) -> tuple[System, Examination]:
        """Return the system that the model means, and how that was found."""
        z = z if isinstance(z, Tensor) else as_tensor(z, "z", CPU)
        examination = Examination(
            self,
            survey or SURVEY.get() or Survey(),
            lambda point: self._assembled(z.new_tensor(point, dtype=torch.float64)),
        )
        return examination.examined(self._assembled(z), self._sweep()), examination

    def _real(self, system: System) -> System:
        if system.is_complex:
            raise ModelError(
                f"{type(self).__name__}.system(z) must be real; only a FrequencyResponse or a "
                "LinearSystem may be complex"
            )
        return system

    def _solved(self, z: Any) -> Solution:
        """Examine the system at z, and solve it with the default solver."""
        z = z if isinstance(z, Tensor) else as_tensor(z, "z", CPU)
        system, examination = self._examined(z)
        if not system.is_finite:
            raise SolveError("NaN or infinity in system(z) or in the initial values")
        found = self._default_solver(z, system)
        values = found.values
        if system.give is not None:
            values = values + values @ system.give.T
        return replace(found, values=torch.from_numpy(values), info=found.info | examination.info)

    def _default_solver(self, z: Tensor, system: System) -> Solution:
        """Return a solution whose values are an array."""
        raise NotImplementedError
