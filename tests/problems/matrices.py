"""A bar of two materials as matrices, in time, in frequency and for its modes."""

import numpy as np
from scipy import sparse, stats

import nippas_torch as nt

N = 24
SLOPES = sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(N, N)) * N
X = (np.arange(N) + 1) / N
SPACE = nt.Independent({"left": stats.lognorm(0.1), "right": (0.8, 1.2), "size": (0.9, 1.1)})
TIMES = np.linspace(0, 2, 31)
SHAPE = np.exp(-8 * (X - 0.8) ** 2)


def matrices(z):
    """Return M and K. The bar is held at x = 0, and its mass and stiffness follow its size."""
    left, right, size = np.asarray(z)
    moduli = sparse.diags_array(np.where(X <= 0.5, left, right))
    return size * sparse.diags_array(1 + X / 2), SLOPES.T @ moduli @ SLOPES / size


class Heated(nt.TransientSystem):
    times = TIMES / 4

    def system(self, z):
        return *matrices(z), np.outer(1 + np.sin(8 * self.times), SHAPE)

    def initial(self, z):
        return np.outer(z[:, 1], X * (2 - X))

    def qoi(self, v):
        return v[..., -1]


class Struck(nt.Vibration):
    times = TIMES

    def system(self, z):
        mass, stiffness = matrices(z)
        return mass, 0.2 * mass, stiffness, np.outer(np.cos(3 * self.times), SHAPE)

    def initial_velocity(self, z):
        return np.outer(z[:, 2], np.sin(np.pi * X / 2))

    def qoi(self, v):
        return v[..., -1]


class Shaken(nt.FrequencyResponse):
    frequencies = np.linspace(0, 8, 25)

    def system(self, z):
        mass, stiffness = matrices(z)
        return mass, 0.2 * mass, (1 + 0.02j) * stiffness, SHAPE

    def qoi(self, v):
        return v[..., -1]


class Ringing(nt.Eigenproblem):
    count = 3

    def system(self, z):
        return matrices(z)[::-1]


def variant(kind, **changes):
    return type(kind.__name__, (kind,), changes)()
