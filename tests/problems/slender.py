"""A slender beam with a bulge. Its length and the bulge's height and place vary."""

import numpy as np
from scipy import stats

import nippas_torch as nt

CELLS = 16
SPACE = nt.Independent({"length": stats.lognorm(0.05), "height": (0, 0.4), "place": (0.3, 0.5)})
TIP = np.eye(2 * CELLS)[-2]
# Hermite elements of unit length: bending, mass, and the work of an axial load.
ELEMENTS = (
    np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]),
    np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]) / 420,
    np.array([[36, 3, -36, 3], [3, 4, -3, -1], [-36, -3, 36, -3], [3, -1, -3, 4]]) / 30,
)


def matrices(z, held=2):
    """Return K, M and the geometric stiffness, without the first unknowns, which are `held`."""
    length, height, place = np.asarray(z)
    h, found = length / CELLS, np.zeros((3, 2 * CELLS + 2, 2 * CELLS + 2))
    for cell in range(CELLS):
        depth = 1 + height * np.exp(-(((cell / CELLS - place) / 0.2) ** 2))
        factors, rows = np.array([depth**3 / h**3, depth * h, 1 / h]), slice(2 * cell, 2 * cell + 4)
        found[:, rows, rows] += factors[:, None, None] * ELEMENTS * np.outer(*[[1, h, 1, h]] * 2)
    return found[:, held:, held:]


class Bent(nt.LinearSystem):
    def system(self, z):
        return matrices(z)[0], TIP

    def qoi(self, v):
        return v[..., [CELLS, -2]]


class Released(nt.Vibration):
    times = np.linspace(0, 2, 41)

    def system(self, z):
        stiffness, mass, _ = matrices(z)
        return mass, 0.1 * mass + 1e-3 * stiffness, stiffness, 0 * TIP

    def initial(self, z):
        return np.stack([np.linalg.solve(matrices(one)[0], TIP) for one in z])

    def qoi(self, v):
        return v[..., -2]


class Driven(nt.FrequencyResponse):
    frequencies = np.linspace(0, 30, 25)

    def system(self, z):
        stiffness, mass, _ = matrices(z)
        return mass, 0.5 * mass, (1 + 0.05j) * stiffness, TIP

    def qoi(self, v):
        return v[..., -2]


class Free(nt.Eigenproblem):
    count = 4

    def system(self, z):
        return tuple(matrices(z, 0)[:2])


class Buckled(nt.Eigenproblem):
    count = 2

    def system(self, z):
        return tuple(matrices(z)[::2])
