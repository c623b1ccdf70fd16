"""Time DeepXDE on viscous Burgers with the settings of its stock example, in float64.

It uses a CUDA card if there is one.
"""

import argparse
import math
import os
import time

import numpy as np
import torch

from nippas_torch.models import burgers_solution

VISCOSITY = 0.01 / math.pi


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    # Made first, since DeepXDE changes torch's default device.
    grid = torch.cartesian_prod(torch.linspace(-1, 1, 256), torch.linspace(0, 0.99, 100)).double()
    exact = burgers_solution(grid, VISCOSITY)
    os.environ["DDE_BACKEND"] = "pytorch"
    import deepxde as dde

    torch.set_num_threads(1)
    dde.config.set_default_float("float64")
    dde.config.set_random_seed(options.seed)

    def residual(points: torch.Tensor, v: torch.Tensor) -> torch.Tensor:
        v_x, v_t = (dde.grad.jacobian(v, points, j=axis) for axis in (0, 1))
        return v_t + v * v_x - VISCOSITY * dde.grad.hessian(v, points, i=0, j=0)

    slab = dde.geometry.GeometryXTime(
        dde.geometry.Interval(-1, 1), dde.geometry.TimeDomain(0, 0.99)
    )
    conditions = [
        dde.icbc.DirichletBC(slab, lambda _: 0, lambda _, on_wall: on_wall),
        dde.icbc.IC(slab, lambda p: -np.sin(np.pi * p[:, :1]), lambda _, at_start: at_start),
    ]
    counts = {"num_domain": 2540, "num_boundary": 80, "num_initial": 160}
    network = dde.nn.FNN([2, 20, 20, 20, 1], "tanh", "Glorot normal")
    model = dde.Model(dde.data.TimePDE(slab, residual, conditions, **counts), network)
    start = time.perf_counter()
    model.compile("adam", lr=1e-3, verbose=0)
    model.train(iterations=15_000, verbose=0)
    model.compile("L-BFGS", verbose=0)
    model.train(verbose=0)
    seconds = time.perf_counter() - start
    error = (torch.from_numpy(model.predict(grid.numpy()))[:, 0] - exact).norm() / exact.norm()
    print(f"DeepXDE {dde.__version__}, seed {options.seed}: error {error:.2e} in {seconds:.0f} s")


if __name__ == "__main__":
    main()
