"""scikit-fem: the natural frequencies of a bracket whose shape is uncertain."""

import numpy as np
import skfem
from skfem.helpers import dot
from skfem.models.elasticity import lame_parameters, linear_elasticity

import nippas_torch as nt

square = skfem.MeshQuad.init_tensor(np.linspace(0, 1, 25), np.linspace(0, 1, 5))
inertia = skfem.BilinearForm(lambda u, v, _: 2700 * dot(u, v))


class Bracket(nt.Eigenproblem):
    count = 4

    def system(self, z):  # move the nodes, and keep their number
        (modulus, length, taper), (x, y) = z.tolist(), square.p
        mesh = skfem.MeshQuad(np.array([length * x, 0.04 * y * (1 - taper * x)]), square.t)
        basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementQuad1()))
        free = basis.complement_dofs(basis.get_dofs(lambda at: at[0] == 0))
        forms = linear_elasticity(*lame_parameters(modulus, 0.33)), inertia
        return [form.assemble(basis)[free][:, free] for form in forms]

    def nonlinear_qoi(self, z, eigenvalues):  # in hertz
        return eigenvalues.sqrt() / (2 * np.pi)


space = nt.Box({"modulus": (68e9, 72e9), "length": (0.19, 0.21), "taper": (0.3, 0.5)})
result = nt.Study(Bracket(), space).run(8)
print(result.summary(), "\nmean frequencies", result.surrogate.mean().tolist())
print("error at fresh solves", result.surrogate.validate(Bracket()).error)
