"""Assembled and complex systems."""

import numpy as np
import torch
from scipy import sparse

import nippas_torch as nt

N = 30
X = np.linspace(0, 1, N + 1)
SLOPE = np.diff(np.eye(N + 2), axis=0)[:, 1:-1]
SPACE = nt.Box({"a": (0, 1), "b": (1, 2)})


class Bar(nt.LinearSystem):
    def __init__(self, convert=sparse.csr_array):
        super().__init__()
        self.convert, self.calls = convert, 0

    def system(self, z):
        self.calls += 1
        a, b = z.tolist()
        return self.convert(SLOPE.T * (b + a * X) @ SLOPE), np.full(N, 1 + a * a)

    def qoi(self, v):
        return v[..., 10:11]


class Pipe(nt.BlackBox):
    """A damped wave equation over two resonances."""

    linear = True

    def forward(self, z):
        stiffness, k = SLOPE.T @ SLOPE * N**2, self.coefficients(z[None])[0, 1].item()
        v = np.linalg.solve(stiffness + k * np.eye(N), X[1:])
        return nt.Solution(v, [stiffness @ v, v])

    def coefficients(self, z):
        return torch.stack([1 + 0 * z[:, 0], -50 * z[:, 0] + 10j * z[:, 1]], 1)

    def source(self, z):
        return np.tile(X[1:], (len(z), 1))

    def qoi(self, v):
        return v[..., [8, 20]]


class AssembledPipe(nt.LinearSystem):
    qoi = Pipe.qoi

    def system(self, z):
        return SLOPE.T @ SLOPE * N**2 + Pipe().coefficients(z[None])[0, 1].item() * np.eye(N), X[1:]
