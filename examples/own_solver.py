import torch

import nippas_torch as nt

N = 99  # -diffusion v'' + decay v = 1 on (0, 1), with v = 0 at both ends
ONES = torch.ones(N, dtype=torch.float64)
SECOND = (ONES[1:].diag(1) + ONES[1:].diag(-1) - 2 * ONES.diag()) * (N + 1) ** 2


class Rod(nt.BlackBox):
    linear = True

    def forward(self, z):  # your solver: it returns v, and each operator applied to v
        v = torch.linalg.solve(-z[0] * SECOND + z[1] * ONES.diag(), ONES)
        return nt.Solution(values=v, terms=torch.stack([SECOND @ v, v]))

    def coefficients(self, z):  # the factor of each term, for a batch of inputs
        return torch.stack([-z[:, 0], z[:, 1]], dim=1)

    def source(self, z):
        return ONES.expand(len(z), N)

    def qoi(self, v):  # the output: v at the midpoint
        return v[..., N // 2, None]


space = nt.Box({"diffusion": (0.05, 1.0), "decay": (0.0, 10.0)})
if __name__ == "__main__":
    result = nt.Study(Rod(), space, directory="runs/rod").run(tol=1e-8)
    print(result.summary())
    print("mean", result.surrogate.mean().item(), "std", result.surrogate.std().item())
