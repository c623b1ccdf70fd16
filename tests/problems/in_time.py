"""Equations in time."""

import numpy as np
import torch

import nippas_torch as nt

N = 16
X = np.arange(1, N + 1) / (N + 1)
SECOND = (np.eye(N, k=1) + np.eye(N, k=-1) - 2 * np.eye(N)) * (N + 1) ** 2
MASS = (4 * np.eye(N) + np.eye(N, k=1) + np.eye(N, k=-1)) / 6
SPACE = nt.Box({"diffusion": (0.02, 0.1), "decay": (0, 2), "start": (0.5, 1.5)})


class Rod(nt.TimeDependent):
    """M v' - a v'' + k v = x (1 + t), by a theta scheme with `steps` between the stored times."""

    linear = True

    def __init__(self, thetas=(1, 1), steps=1, times=None, is_bdf2=False):
        super().__init__()
        self.thetas, self.steps, self.is_bdf2 = thetas, steps, is_bdf2
        self.times = np.linspace(0, 1, 13) if times is None else times

    def trajectory(self, z):
        parts, (first, second) = [-z[0] * SECOND, z[1] * np.eye(N)], self.thetas
        implicit = first * parts[0] + second * parts[1]
        fields = [self.initial(z[None])[0]]
        times = np.interp(np.arange(12 * self.steps + 1) / self.steps, range(13), self.times)
        for t, h in zip(times[:-1], np.diff(times), strict=True):
            known = MASS @ fields[-1] - h * (sum(parts) - implicit) @ fields[-1]
            source = X * (1 + t + first * h)
            if self.is_bdf2 and len(fields) > 1:
                known, h = MASS @ (4 * fields[-1] - fields[-2]) / 3, 2 * h / 3
            fields.append(np.linalg.solve(MASS + h * implicit, known + h * source))
        return np.array(fields[:: self.steps])

    def forward(self, z):
        v = self.trajectory(z.numpy())
        return nt.Solution(v, np.stack([v @ SECOND, v], 1))

    def coefficients(self, z):
        return torch.stack([-z[:, 0], z[:, 1]], 1)

    def source(self, z):
        return np.tile(np.outer(1 + self.times, X), (len(z), 1, 1))

    def initial(self, z):
        return np.sin(np.pi * X) ** 2 * np.asarray(z)[:, 2:] ** 2

    def mass(self, v):
        return v.numpy() @ MASS

    def qoi(self, v):
        return v[..., 5]


class Reacting(nt.TimeDependent):
    """v' - a v'' + k f(v) = 0, with NumPy operators that take one vector."""

    times = np.linspace(0, 1, 11)

    def __init__(self, reaction):
        super().__init__()
        self.reaction = reaction

    def forward(self, z):
        fields, (a, k, _) = [self.initial(z[None])[0]], z.tolist()
        for _ in self.times[1:]:
            known = fields[-1] - k * self.reaction(fields[-1]) / 10
            fields.append(np.linalg.solve(np.eye(N) - a * SECOND / 10, known))
        return nt.Solution(np.array(fields))

    def operators(self, v):
        return np.array([SECOND @ v.numpy(), self.reaction(v.numpy())])

    coefficients, initial = Rod.coefficients, Rod.initial
