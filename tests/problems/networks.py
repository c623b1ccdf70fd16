"""A PINN problem with an exact solution, and a recipe that trains it in a moment."""

import math
import runpy

from support import ROOT

from nippas_torch.trainers import Recipe, Stage

Fin = runpy.run_path(str(ROOT / "examples" / "own_pinn.py"))["Fin"]
LM = "levenberg-marquardt"
SMALL = Recipe((Stage(LM, 30, 64),), (Stage(LM, 10, 64),), width=6, depth=2, acceptable=0.01)


def tip(z):
    loss, heating = z
    return heating / loss + (1 - heating / loss) / math.cosh(loss**0.5)


def output(solver, z):
    return solver.qoi(solver(z).values).item()
