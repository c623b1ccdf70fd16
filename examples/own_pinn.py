"""Your own PDE for a physics-informed network: a cooling fin with an insulated tip."""

import torch

import nippas_torch as nt
from nippas_torch.models import Condition, PINNProblem
from nippas_torch.trainers import PINNSolver


class Fin(PINNProblem):
    """v'' - loss v = -heating on (0, 1), with v(0) = 1 and v'(1) = 0."""

    domain = {"x": (0.0, 1.0)}
    fields = ("v",)
    output_points = [[1.0]]

    def space(self):
        return nt.Box({"loss": (1.0, 4.0), "heating": (0.0, 1.0)})

    def terms(self, u):
        return [u["v", "x", "x"], u["v"]]

    def coefficients(self, z, points):
        return torch.stack([torch.ones_like(z[:, 0]), -z[:, 0]], dim=1)

    def source(self, z, points):
        return -z[:, 1:].expand(-1, len(points))

    def constraint(self, z, points):  # hard: v = 1 + x * network
        return torch.ones_like(points), points

    def conditions(self, z):  # soft
        return [Condition({"x": 1.0}, lambda u: u["v", "x"])]


if __name__ == "__main__":
    solver = PINNSolver(Fin(), zoo="runs/fin/zoo")
    result = nt.Study(solver, Fin().space(), "runs/fin").run(max_solves=40, tol=1e-3)
    print(result.summary())
    print("v(0.5) near z = (2, 0.5):", solver.nearest([2.0, 0.5])([[0.5]])["v"].item())
