"""Flow through a medium whose permeability is a log-normal field."""

import numpy as np
from scipy import sparse, stats
from torch import Tensor

from nippas_torch._base.errors import InputError
from nippas_torch._base.tensors import as_count
from nippas_torch._solver.equations import LinearSystem
from nippas_torch._spaces.product import Independent
from nippas_torch.models._checks import inputs
from nippas_torch.models._classical.stencils import diffusion_matrix


class LogNormalDarcy(LinearSystem):
    """-div(a grad v) = 1 on the unit square with zero edges. The output is v(0.25, 0.5).

    log a is a sum of cos(i pi x) cos(j pi y) / (1 + (i^2 + j^2) / 2), ordered by i + j from (0, 0),
    with standard normal amplitudes z, and is scaled to a mean variance of one.

    modes: the number of inputs.
    cells: the grid's cells along a side, a multiple of 4.

    >>> model = LogNormalDarcy()
    >>> round(model.qoi(model([0] * 10).values).item(), 3)
    0.057
    """

    _label = "pressure"

    def __init__(self, modes: int = 10, cells: int = 32) -> None:
        super().__init__()
        if as_count(cells, "cells", 4) % 4:
            raise InputError(
                f"cells must be a multiple of 4, so that the sensor is a node; got {cells}"
            )
        self.modes = as_count(modes, "modes")
        self.cells = cells
        angles = np.pi * (np.arange(cells) + 0.5) / cells
        waves = [(i, total - i) for total in range(modes) for i in range(total + 1)][:modes]
        fields = np.array(
            [
                np.outer(np.cos(i * angles), np.cos(j * angles)) / (1 + (i * i + j * j) / 2)
                for i, j in waves
            ]
        )
        self._fields = fields / np.sqrt((fields**2).sum(0).mean())

    def space(self) -> Independent:
        """Return the benchmark's inputs."""
        return Independent({f"z{number + 1}": stats.norm() for number in range(self.modes)})

    def system(self, z: Tensor) -> tuple[sparse.csr_array, np.ndarray]:
        logarithm = np.tensordot(inputs(z, self, self.modes).cpu().numpy(), self._fields, 1)
        return diffusion_matrix(np.exp(logarithm)), np.ones((self.cells - 1) ** 2)

    def qoi(self, v: Tensor) -> Tensor:
        return v[..., (self.cells // 4 - 1) * (self.cells - 1) + self.cells // 2 - 1, None]
