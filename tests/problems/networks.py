"""A PINN problem with an exact solution, and a recipe that trains it in a moment."""

import math
import runpy

import numpy as np
from support import ROOT

import nippas_torch as nt
from nippas_torch.models import Condition, PINNProblem, Unknown
from nippas_torch.trainers import Recipe, Stage

Fin = runpy.run_path(str(ROOT / "examples" / "own_pinn.py"))["Fin"]
LM = "levenberg-marquardt"
SMALL = Recipe((Stage(LM, 30, 64),), (Stage(LM, 10, 64),), width=6, depth=2, acceptable=0.01)


def tip(z):
    loss, heating = z
    return heating / loss + (1 - heating / loss) / math.cosh(loss**0.5)


def output(solver, z):
    return solver.qoi(solver(z).values).item()


class Spring(PINNProblem):
    """Six periods, which are too many for one small network."""

    end = 38.0
    domain, fields, output_points = {"t": (0, end)}, ("v",), [[end]]

    def space(self):
        return nt.Box({"rate": (0.95, 1.05), "size": (0.5, 1.5)})

    def terms(self, u):
        return [u["v", "t", "t"], u["rate"] ** 2 * u["v"]]

    def conditions(self, z):
        misfits = (lambda u: u["v"] - u["size"], lambda u: u["v", "t"])
        return [Condition({"t": 0}, misfit) for misfit in misfits]

    @staticmethod
    def exact(rate, size, t):
        return size * (rate * t).cos()


GAUGES = np.linspace(0.1, 0.9, 9)
SHAPE = GAUGES * (1 - GAUGES) / 2


class Loaded(PINNProblem):
    """k v'' + load = 0 with zero ends, so that the load is a linear regression on the readings."""

    domain, fields, output_points = {"x": (0, 1)}, ("v",), [[0.5]]
    load, readings, noise = Unknown(1.0), 3 * SHAPE, None

    def space(self):
        return nt.Box({"k": (1, 2)})

    def terms(self, u):
        return [u["k"] * u["v", "x", "x"], u["load"]]

    def extra(self):
        return [Condition.measured(GAUGES[:, None], "v", self.readings, noise=self.noise)]

    def conditions(self, z):
        return [*(Condition({"x": end}, lambda u: u["v"]) for end in (0, 1)), *self.extra()]


class Queue(PINNProblem):
    """Light traffic runs into a queue, whose end moves at the speed 0.1 - light."""

    domain, fields, output_points = {"x": (-1, 1), "t": (0, 1)}, ("n",), [[0.2, 1.0]]
    has_shocks = True

    def space(self):
        return nt.Box({"light": (0.2, 0.4)})

    def terms(self, u):
        return [u["n", "t"], (1 - 2 * u["n"]) * u["n", "x"]]

    def conditions(self, z):
        def misfit(u):
            return u["n"] - u["light"].where(u["x"] < 0, 0.9)

        return [Condition(at, misfit) for at in ({"t": 0}, {"x": -1}, {"x": 1})]
