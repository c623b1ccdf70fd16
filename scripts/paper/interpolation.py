"""NIPPAS against empirical interpolation, for an output at one point."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

import nippas_torch as nt
from nippas_torch.models import KarhunenLoeveDiffusion, SteadyAdvectionDiffusion
from paper import curves
from paper.page import Claim, Finding
from paper.setting import Setting


class CentreOfPlate(KarhunenLoeveDiffusion):
    def qoi(self, v: Tensor) -> Tensor:
        return v[..., v.shape[-1] // 2, None]


def _compare(
    setting: Setting, axes: Axes, name: str, model: nt.BlackBox, counts: np.ndarray
) -> tuple[float, float]:
    """Return the ratio of the errors, and the share of samples that both measures place alike."""
    errors = curves.against(model, model.space(), setting.size(1000, 10))
    ours, theirs = (
        setting.each(
            f"interpolation/{name}-{measure}",
            setting.seeds,
            lambda seed, m=measure: curves.follow(model, model.space(), m, seed, counts, errors),
        )
        for measure in ("residual", "empirical")
    )
    curves.draw(axes, counts, ours["error"], "NIPPAS, R")
    curves.draw(axes, counts, theirs["error"], "empirical interpolation", linestyle="--")
    gaps = np.abs(np.subtract(ours["points"], theirs["points"])).max(2)
    factor = curves.ratio(np.median(ours["error"], 0), np.median(theirs["error"], 0))
    return factor, float(np.mean(gaps < 1e-3))


def experiment(setting: Setting) -> Finding:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    rod = SteadyAdvectionDiffusion(points=setting.size(999, 99), output="midpoint")
    plate = CentreOfPlate(modes=3, cells=setting.size(24, 4))
    one = _compare(setting, left, "rod", rod, setting.counts(2, 60))
    three = _compare(setting, right, "plate", plate, setting.counts(10, 200))
    left.set(title="steady problem, one input", ylabel="error at the midpoint")
    right.set_title("diffusion in a plate, three inputs")
    left.legend()
    return Finding(
        "NIPPAS against empirical interpolation",
        "With one input and affine coefficients, the residual is the node polynomial times a fixed "
        "vector, so both measures have the same maxima until round-off. With several inputs they "
        "can differ. That case is not in the paper: it is `KarhunenLoeveDiffusion(modes=3)`, with "
        "the value at the centre as its output.",
        figure,
        [
            Claim(
                text,
                f"ratio {factor:.2f}; {same:.0%} of the samples coincide",
                [factor < 1 / curves.CLEAR],
            )
            for text, (factor, same) in (
                ("For a point output, NIPPAS beats empirical interpolation.", one),
                ("The same, with three inputs.", three),
            )
        ],
    )
