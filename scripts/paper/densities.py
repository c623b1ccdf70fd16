"""The unsteady problem under 625 beta densities: R against R_rho."""

import itertools
import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy import special, stats
from torch import Tensor

import nippas_torch as nt
from nippas_torch.models import UnsteadyAdvectionDiffusion
from paper import curves
from paper.page import Claim, Finding, faster_statistics
from paper.setting import Setting

_MODEL = UnsteadyAdvectionDiffusion()
_QUANTITIES = ("surrogate", "mean", "variance")


class _Reference:
    """The discrete solution at uniform points, and at the nodes of a Gauss rule."""

    def __init__(self, setting: Setting) -> None:
        nodes, self._weights = special.roots_legendre(setting.size(100, 4))
        self._nodes = math.pi * (1 + nodes)
        self._grid = torch.cartesian_prod(*[torch.from_numpy(self._nodes)] * 2)
        self._z = _MODEL.space().sample(setting.size(5000, 10), seed=2024)

    @cached_property
    def _truth(self) -> tuple[Tensor, Tensor]:
        return curves.outputs(_MODEL, self._z), curves.outputs(_MODEL, self._grid)

    def errors(self, densities: list[tuple]) -> curves.Errors:
        """Return the errors of a surrogate under each of the densities."""
        rules = [[self._weights * law.pdf(self._nodes) for law in laws] for laws in densities]
        weights = np.array([np.outer(*rule).ravel() for rule in rules])
        weights /= weights.sum(1, keepdims=True)

        def moments(values: Tensor) -> np.ndarray:
            mean, square = (weights @ values[:, 0].numpy() ** power for power in (1, 2))
            return np.stack([mean, square - mean**2])

        def errors(surrogate: Callable[[Tensor], Tensor]) -> dict:
            mean, variance = np.abs(moments(surrogate(self._grid)) - moments(self._truth[1]))
            uniform = np.full_like(mean, curves.mean_error(surrogate(self._z), self._truth[0]))
            return dict(zip(_QUANTITIES, (uniform, mean, variance), strict=True))

        return errors


def _measured(setting: Setting, counts: np.ndarray) -> dict[str, dict[str, np.ndarray]]:
    """Return, for each measure and quantity, the errors (densities, counts)."""
    exponents = list(itertools.product(range(1, setting.size(6, 3)), range(1, setting.size(6, 2))))
    laws = [stats.beta(a + 1, b + 1, scale=2 * math.pi) for a, b in exponents]
    densities, reference = list(itertools.product(laws, laws)), _Reference(setting)
    seeds = len(setting.seeds)

    def plain(seed: int) -> dict:
        errors = reference.errors(densities[seed::seeds])
        return curves.follow(_MODEL, _MODEL.space(), "residual", seed, counts, errors)

    def weighted(number: int) -> dict:
        space = nt.Independent(dict(zip(_MODEL.space().names, densities[number], strict=True)))
        errors = reference.errors([densities[number]])
        return curves.follow(_MODEL, space, "weighted", number % seeds, counts, errors)

    runs = {
        "R": setting.each("densities/residual", setting.seeds, plain),
        "R_rho": setting.each("densities/weighted", range(len(densities)), weighted),
    }
    return {
        label: {quantity: np.hstack(run[quantity]).T for quantity in _QUANTITIES}
        for label, run in runs.items()
    }


def experiment(setting: Setting) -> Finding:
    counts = setting.counts(5, 100)
    errors = _measured(setting, counts)
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    ratios, widths = {}, []
    for axes, quantity in zip(figure.subplots(1, 3), _QUANTITIES, strict=True):
        decades = []
        for label, found in errors.items():
            low, high = np.quantile(found[quantity], [0.05, 0.95], axis=0)
            axes.semilogy(counts, found[quantity].mean(0), label=label)
            axes.fill_between(counts, low, high, alpha=0.2)
            decades.append(np.log10(high / low).mean())
        axes.set(title=f"error of the {quantity}", xlabel="solves")
        axes.grid(alpha=0.3)
        ratios[quantity] = curves.ratio(*(errors[key][quantity].mean(0) for key in ("R_rho", "R")))
        widths += [decades] * (quantity != "surrogate")
    figure.axes[0].legend()
    return Finding(
        "Beta densities",
        f"The unsteady problem under {len(errors['R']['mean'])} densities, which take "
        f"{len(setting.seeds)} seeds in turn. R does not see the density, so one study for each "
        "seed serves them all. Lines are means over the densities, and bands hold the middle 90%. "
        "The surrogate's error is taken at uniform points, and the statistics by a Gauss rule.",
        figure,
        [
            Claim(
                "Weighting by the density slows the surrogate's convergence.",
                f"ratio of R_rho to R {ratios['surrogate']:.3g}",
                [ratios["surrogate"] > curves.CLEAR],
            ),
            faster_statistics("It speeds that of the mean and the variance.", ratios),
            Claim(
                "The statistics' errors vary alike over the densities for both measures.",
                "band widths in decades, R against R_rho: "
                + ", ".join(f"{a:.1f} against {b:.1f}" for a, b in widths),
                [curves.is_alike(a / b) for a, b in widths],
            ),
        ],
    )
