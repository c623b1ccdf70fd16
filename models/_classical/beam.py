"""A tapered cantilever that is struck at its tip."""

import numpy as np
from scipy import sparse, stats
from torch import Tensor

from nippas_torch._base.tensors import as_count
from nippas_torch._solver.dynamics import Vibration
from nippas_torch._spaces.product import Independent
from nippas_torch.models._checks import inputs

_WIDTH = 0.04
_DENSITY = 7850.0
_FORCE = 100.0
_BLOW = 0.01
# Those of a cubic element of unit length, for the deflection and the slope at each end.
_BENDING = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
_INERTIA = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]])


class StruckBeam(Vibration):
    """A steel cantilever, 1 m long and 4 cm wide, after a blow of 100 N for 10 ms at its tip.

    z = (modulus, root, tip, damping): Young's modulus, the heights at the two ends, and the damping
    matrix over the stiffness matrix, in SI units. The output is the tip's deflection over 0.2 s.

    elements: the number of Euler-Bernoulli elements.

    >>> beam = StruckBeam()
    >>> round(1000 * beam.qoi(beam([2.1e11, 0.02, 0.02, 0.0]).values).max().item(), 1)  # mm
    3.2
    """

    times = np.linspace(0, 0.2, 201)

    def __init__(self, elements: int = 30) -> None:
        super().__init__()
        self.elements = as_count(elements, "elements")

    def space(self) -> Independent:
        """Return the benchmark's inputs."""
        return Independent(
            {
                "modulus": stats.lognorm(0.03, scale=2.1e11),
                "root": (0.019, 0.021),
                "tip": (0.009, 0.011),
                "damping": (2e-5, 1e-4),
            }
        )

    def _matrix(self, element: np.ndarray, factors: np.ndarray) -> sparse.csr_array:
        places = 2 * np.arange(self.elements)[:, None] + np.arange(4)
        units = np.array([1, 1 / self.elements] * 2)
        entries = np.multiply.outer(factors, element * np.outer(units, units)).ravel()
        whole = sparse.csr_array((entries, (places.repeat(4), np.tile(places, 4).ravel())))
        return whole[2:, 2:]

    def system(self, z: Tensor) -> tuple[sparse.csr_array, ...]:
        modulus, root, tip, damping = inputs(z, self, 4).tolist()
        heights = root + (tip - root) * (np.arange(self.elements) + 0.5) / self.elements
        stiffness = self._matrix(_BENDING, modulus * _WIDTH * (heights * self.elements) ** 3 / 12)
        mass = self._matrix(_INERTIA, _DENSITY * _WIDTH * heights / self.elements / 420)
        load = np.zeros((len(self.times), 2 * self.elements))
        load[:, -2] = _FORCE * np.sin(np.pi * np.minimum(self.times / _BLOW, 1)) ** 2
        return mass, damping * stiffness, stiffness, load

    def qoi(self, v: Tensor) -> Tensor:
        return v[..., -2]
