"""The unsteady problem: three time schemes, against a Smolyak grid."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from nippas_torch.models import UnsteadyAdvectionDiffusion
from paper import curves
from paper.page import Claim, Finding
from paper.setting import Setting
from paper.smolyak import smolyak

_SCHEMES = {"backward Euler": "backward-euler", "Crank-Nicolson": "crank-nicolson", "RK4": "rk4"}


def _measured(setting: Setting, scheme: str, counts: np.ndarray) -> tuple[dict, dict]:
    """Return the errors of NIPPAS, and those of the grid with the scheme's own."""
    model = UnsteadyAdvectionDiffusion(scheme)
    z = model.space().sample(setting.size(5000, 10), seed=2024)
    exact = -torch.exp(-z[:, 1:]) * torch.sin(z[:, :1])
    discrete = cache(lambda: curves.outputs(model, z))

    def errors(surrogate: Callable[[Tensor], Tensor]) -> dict[str, float]:
        predicted = surrogate(z)
        return {
            "discrete": curves.mean_error(predicted, discrete()),
            "exact": curves.mean_error(predicted, exact),
        }

    def solve(a: float, b: float) -> float:
        return curves.outputs(model, math.pi * (1 + z.new_tensor([[a, b]]))).item()

    def grid() -> dict:
        rows = []
        for level in range(1, setting.size(10, 3)):
            count, values = smolyak(solve, level, z.numpy() / math.pi - 1)
            rows.append({"counts": count} | errors(lambda _, v=values: z.new_tensor(v)[:, None]))
        floor = curves.mean_error(discrete(), exact)
        return {key: [row[key] for row in rows] for key in rows[0]} | {"floor": floor}

    ours = setting.each(
        f"schemes/{scheme}",
        setting.seeds,
        lambda seed: curves.follow(model, model.space(), "residual", seed, counts, errors),
    )
    return ours, setting.kept(f"schemes/{scheme}/smolyak", grid)


def experiment(setting: Setting) -> Finding:
    counts = setting.counts(10, 400)
    figure = Figure(figsize=(11, 4), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    medians, needs, stalls, floors = [], [], [], []
    for number, (label, scheme) in enumerate(_SCHEMES.items()):
        ours, grid = _measured(setting, scheme, counts)
        for axes, reference in ((left, "discrete"), (right, "exact")):
            curves.draw(axes, counts, ours[reference], f"NIPPAS, {label}", color=f"C{number}")
            axes.loglog(grid["counts"], grid[reference], f"C{number}o--", label=f"Smolyak, {label}")
            axes.set_title(f"against the {reference} solution")
        right.axhline(grid["floor"], color=f"C{number}", linestyle=":")
        medians.append(np.median(ours["discrete"], 0))
        needs.append(
            (
                curves.solves_to(1e-8, counts, medians[-1]),
                curves.solves_to(1e-8, grid["counts"], grid["discrete"]),
            )
        )
        stalls.append(float(np.median(ours["exact"], 0)[-1]))
        floors.append(float(grid["floor"]))
    left.set_ylabel("error of v(2π, 1)")
    left.legend(fontsize="small")
    ratios = [curves.ratio(median, medians[1]) for median in medians[::2]]
    return Finding(
        "Time schemes, against a Smolyak grid",
        f"The unsteady problem with 256 points and a time step of 1e-5; {len(setting.seeds)} "
        "seeds. Dotted lines are the schemes' own errors. The solver raises each mode's "
        "amplification factor to a power, so it does not gather the round-off of 100,000 steps.",
        figure,
        [
            Claim(
                "NIPPAS converges much faster than the Clenshaw-Curtis Smolyak grid.",
                "solves to 1e-8: " + ", ".join(f"{a:g} against {b:g}" for a, b in needs),
                [curves.CLEAR * a < b for a, b in needs],
            ),
            Claim(
                "Convergence to the discrete solution does not depend on the scheme.",
                f"ratios to Crank-Nicolson {ratios[0]:.2f}, {ratios[1]:.2f}",
                [curves.is_alike(value) for value in ratios],
            ),
            Claim(
                "The error against the exact solution stalls at the scheme's own error.",
                "; ".join(
                    f"{label} ends at {stall:.1e}, its own error is {floor:.1e}"
                    for label, stall, floor in zip(_SCHEMES, stalls, floors, strict=True)
                ),
                [curves.is_alike(a / b) for a, b in zip(stalls, floors, strict=True)],
            ),
        ],
    )
