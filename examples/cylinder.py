"""Flow past a cylinder in a channel, with an uncertain viscosity and inflow.

It is case 2D-1 of Schäfer and Turek, Benchmark computations of laminar flow around a cylinder
(1996). At their viscosity of 1e-3 and speed of 0.3, the pressure drops by 0.1175.
"""

import nippas_torch as nt
from nippas_torch.models import Condition, Disc, PINNProblem, Polygon
from nippas_torch.trainers import PINNSolver

cylinder = Disc((0.2, 0.2), 0.05)


class Channel(PINNProblem):
    domain = {"x": (0, 2.2), "y": (0, 0.41)}
    geometry = Polygon([(0, 0), (2.2, 0), (2.2, 0.41), (0, 0.41)]) - cylinder
    fields = ("u", "v", "p")
    output_points = [[0.15, 0.2], [0.25, 0.2]]

    def space(self):
        return nt.Box({"viscosity": (0.9e-3, 1.1e-3), "speed": (0.27, 0.33)})

    def terms(self, u):
        carried = [u["u"] * u[f, "x"] + u["v"] * u[f, "y"] for f in "uv"]
        viscous = [-u["viscosity"] * (u[f, "x", "x"] + u[f, "y", "y"]) for f in "uv"]
        return [(*carried, u["u", "x"]), (u["p", "x"], u["p", "y"], u["v", "y"]), (*viscous, 0)]

    def conditions(self, z):
        def inflow(u):
            return u["u"] - 4 * u["speed"] * u["y"] * (0.41 - u["y"]) / 0.41**2

        walls = [{"y": 0.0}, {"y": 0.41}, cylinder]
        return [
            *(Condition(wall, lambda u, f=f: u[f]) for wall in walls for f in "uv"),
            Condition({"x": 0.0}, inflow),
            Condition({"x": 0.0}, lambda u: u["v"]),
            Condition({"x": 2.2}, lambda u: u["viscosity"] * u["u", "x"] - u["p"]),
            Condition({"x": 2.2}, lambda u: u["v", "x"]),
        ]

    def output(self, fields):
        return fields["p"][..., :1] - fields["p"][..., 1:]


if __name__ == "__main__":
    solver = PINNSolver(Channel(), zoo="runs/cylinder/zoo", tol=1e-2)
    result = nt.Study(solver, Channel().space(), "runs/cylinder").run(max_solves=6)
    print(result.summary())
    print("the drop in pressure:", result.surrogate([1e-3, 0.3]).item())
