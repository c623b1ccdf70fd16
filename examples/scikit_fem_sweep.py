"""scikit-fem: a clamped membrane with a patch of uncertain mass, shaken over its first modes."""

import numpy as np
import skfem
from skfem.models import laplace, mass, unit_load

import nippas_torch as nt

mesh = skfem.MeshTri().refined(4)
basis = skfem.Basis(mesh, skfem.ElementTriP1())
patch = basis.with_elements(lambda x: (x[0] > 0.5) & (x[1] > 0.75))
free = basis.complement_dofs(basis.get_dofs())
K, M, P = (
    f.assemble(b)[free][:, free] for f, b in [(laplace, basis), (mass, basis), (mass, patch)]
)
sensor = basis.probes(np.array([[0.3], [0.6]])).toarray()[0, free]


class Membrane(nt.FrequencyResponse):  # (K + i w C - w^2 M) u = f
    frequencies = np.linspace(2, 12, 80)  # angular

    def system(self, z):
        tension, added, damping = z.tolist()
        return M + added * P, damping * M, tension * K, unit_load.assemble(basis)[free]

    def qoi(self, u):  # the sensor's complex amplitude at each frequency
        return u.numpy() @ sensor


space = nt.Box({"tension": (0.9, 1.1), "added": (0, 1), "damping": (0.1, 0.3)})
result = nt.Study(Membrane(), space).run(5)
print(result.summary())
print("error at fresh solves", result.surrogate.validate(Membrane(), 5).error)
