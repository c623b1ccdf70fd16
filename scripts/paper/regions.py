"""The unsteady problem on a triangle, a disc and a square with holes."""

import math

import numpy as np
import torch
from matplotlib.figure import Figure

from benchmarks.common import REGIONS
from nippas_torch.models import UnsteadyAdvectionDiffusion
from paper import curves
from paper.page import Claim, Finding
from paper.setting import Setting


def _runs(setting: Setting, name: str, counts: np.ndarray) -> dict:
    model = UnsteadyAdvectionDiffusion()
    space = model.space().where(REGIONS[name])
    errors = curves.against(model, space, setting.size(5000, 10))
    return setting.each(
        f"regions/{name}",
        setting.seeds,
        lambda seed: curves.follow(model, space, "residual", seed, counts, errors),
    )


def experiment(setting: Setting) -> Finding:
    counts = setting.counts(10, 300)
    figure = Figure(figsize=(13, 3.5), layout="constrained")
    convergence, *maps = figure.subplots(1, 4, width_ratios=[1.4, 1, 1, 1])
    side = torch.linspace(0, 2 * math.pi, 300, dtype=torch.float64)
    gains, measured = [], []
    for number, (axes, (name, contains)) in enumerate(zip(maps, REGIONS.items(), strict=True)):
        runs = _runs(setting, name, counts)
        curves.draw(convergence, counts, runs["error"], name)
        median = np.median(runs["error"], 0)
        needed = curves.solves_to(1e-8, counts, median)
        inside = contains(torch.cartesian_prod(side, side)).reshape(len(side), -1).T
        axes.contourf(side, side, inside, [0.5, 1.5], colors="0.88")
        shown = runs["points"][0][: int(min(needed, counts[-1]))]
        axes.plot(*shown.T, f"C{number}.", clip_on=False)
        axes.set(title=name, xlabel="$z_1$", ylabel="$z_2$", aspect="equal")
        gains.append(curves.last_doublings(counts, median))
        measured.append(
            f"{name}: 1e-8 after {needed:g} solves, doublings gain {gains[-1][0]:.1f} and then "
            f"{gains[-1][1]:.1f} digits"
        )
    convergence.set_ylabel("error of v(2π, 1)")
    convergence.legend()
    return Finding(
        "Other shapes of the inputs' domain",
        f"The unsteady problem, uniform on each shape; {len(setting.seeds)} seeds. The maps show "
        "the first seed's samples up to an error of 1e-8.",
        figure,
        [
            Claim(
                "Convergence is exponential on all three shapes.",
                "; ".join(measured),
                [curves.is_exponential(gain) for gain in gains],
            )
        ],
    )
