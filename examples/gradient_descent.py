"""Find the inputs that explain measurements, by gradient descent through a surrogate."""

import torch

import nippas_torch as nt
from nippas_torch.models import UnsteadyAdvectionDiffusion

model = UnsteadyAdvectionDiffusion(points=16, output="field")
lower, upper = torch.tensor([[0.5, 0.1], [2.5, 1.0]], dtype=torch.float64)
space = nt.Box({"speed": (lower[0], upper[0]), "diffusion": (lower[1], upper[1])})
surrogate = nt.Study(model, space).run(tol=1e-6, progress=False).surrogate

measured = model([1.3, 0.4]).values
free = torch.zeros(2, dtype=torch.float64, requires_grad=True)
optimizer = torch.optim.LBFGS(
    [free], max_iter=100, tolerance_change=0, line_search_fn="strong_wolfe"
)


def inputs():  # the sigmoid keeps them inside the space
    return lower + (upper - lower) * free.sigmoid()


def closure():
    optimizer.zero_grad()
    loss = (surrogate(inputs()) - measured).square().sum()
    loss.backward()
    return loss


optimizer.step(closure)
print("speed and diffusion:", inputs().tolist())
