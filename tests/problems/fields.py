"""A punch on a square pad: a deflection, a pressure with exact zeros, a flux and a number."""

import numpy as np

import nippas_torch as nt
from benchmarks.problems.fields import square

SPACE = nt.Box({"load": (1, 2), "place": (0.4, 0.6)})
MESH = square(9)
COARSE = square(4)


def bump(z, mesh=MESH):
    z = np.asarray(z)
    x, y = mesh.points.numpy().T
    return z[..., :1] * np.exp(-4 * ((x - z[..., 1:]) ** 2 + (y - 0.5) ** 2))


def pad(z):
    centres = COARSE.points[COARSE.cells["quad"]].mean(1)
    return {
        "sag": nt.Field(MESH, 1e-6 * bump(z)),
        "pressure": nt.Field(MESH, 1e8 * (bump(z) - 1.1).clip(0)),
        "flux": nt.Field(COARSE, z[0] * centres, on="cells"),
        "force": 3 * z[0],
    }
