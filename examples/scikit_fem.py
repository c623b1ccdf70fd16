"""An outside solver, scikit-fem: heat in a plate with an insert, and a flow across it."""

import numpy as np
import skfem
import torch
from skfem.helpers import dot, grad

import nippas_torch as nt


@skfem.BilinearForm
def conduction(u, v, w):
    is_insert = (abs(w.x - 0.5) < 0.25).all(axis=0)
    return (is_insert == w.insert) * dot(grad(u), grad(v))


@skfem.BilinearForm
def advection(u, v, w):
    return grad(u)[0] * v


class Plate(nt.BlackBox):
    linear = True

    def __init__(self, refinements=4):
        super().__init__()
        self.refinements = refinements
        basis = skfem.Basis(skfem.MeshTri().refined(refinements), skfem.ElementTriP1())
        free = basis.complement_dofs(basis.get_dofs())
        matrices = [conduction.assemble(basis, insert=insert) for insert in (0, 1)]
        self.matrices = [m[free][:, free] for m in [*matrices, advection.assemble(basis)]]
        self.load = skfem.LinearForm(lambda v, w: v).assemble(basis)[free]

    def forward(self, z):
        system = sum(g * matrix for g, matrix in zip(z.tolist(), self.matrices, strict=True))
        v = skfem.solve(system, self.load)
        # The terms are one product with each matrix that the solver has assembled anyway.
        return nt.Solution(v, np.stack([matrix @ v for matrix in self.matrices]))

    def coefficients(self, z):
        return z

    def source(self, z):
        return np.tile(self.load, (len(z), 1))

    def qoi(self, v):  # the mean temperature
        return v @ torch.as_tensor(self.load[:, None], device=v.device)


space = nt.Box({"plate": (0.5, 2.0), "insert": (0.1, 10.0), "flow": (0.0, 10.0)})
if __name__ == "__main__":
    result = nt.Study(Plate(), space).run(tol=1e-6)
    print(result.summary())
    print("error at fresh solves", result.surrogate.validate(Plate(), 50).error)
