"""A steady equation with operator terms."""

import torch

import nippas_torch as nt


class Reaction(nt.BlackBox):
    """-a v'' + k(x, z) f(v) = 1 + b x on 30 points; z = (a, b). k varies in space if asked."""

    def __init__(self, reaction=None, varying=None, linear=None):
        super().__init__()
        self.reaction, self.varying = reaction or (lambda v: v), varying
        self.linear = reaction is None if linear is None else linear
        self.register_buffer("x", torch.arange(1, 31, dtype=torch.float64, device="cpu") / 31)

    def terms(self, v):
        second = torch.nn.functional.pad(v, (1, 1)).diff(n=2) * 31**2
        return torch.stack([second, self.reaction(v)], -2)

    def forward(self, z):
        factors = self.coefficients(z[None])[0].reshape(2, -1)
        v = torch.zeros_like(self.x)
        second = self.terms(torch.ones_like(v).diag())[:, 0]
        for _ in range(1 if self.linear and self.reaction(v + 2)[0] == 2 else 12):
            slope = (self.reaction(v + 1e-6) - self.reaction(v - 1e-6)) / 2e-6
            matrix = factors[0][:, None] * second + (factors[1] * slope).diag()
            residual = (factors * self.terms(v)).sum(0) - self.source(z[None])[0]
            v = v - torch.linalg.solve(matrix, residual)
        return nt.Solution(v, self.terms(v))

    def coefficients(self, z):
        if self.varying is None:
            return torch.stack([-z[:, 0], 1 + 4 * z[:, 1]], 1)
        return torch.stack([-z[:, :1].expand(-1, 30), self.varying(self.x, z)], 1)

    def source(self, z):
        return 1 + z[:, 1:] * self.x

    def qoi(self, v):
        return v[..., 10:11]

    @staticmethod
    def space():
        return nt.Box({"a": (0.1, 1), "b": (0, 1)})


class ReactionWithOperators(Reaction):
    def operators(self, v):
        return self.terms(v)


class InNumPy(ReactionWithOperators):
    calls = 0

    def operators(self, v):
        self.calls += 1
        return self.terms(torch.from_numpy(v.numpy().reshape(30))).numpy()
