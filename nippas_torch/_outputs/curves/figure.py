"""The figure of a curve: its band, and the inputs' shares of its variance."""

from collections.abc import Callable
from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from nippas_torch._base.plotting import BLUE, GREY, input_colour, panels, plain
from nippas_torch._base.tensors import CPU

_DRAWN_STEPS = 160
_DRAWN_SOLVES = 5
_DRAWN_INPUTS = 6


def curve_figure(
    name: str,
    steps: Tensor,
    is_log: bool,
    statistics_at: Callable[[list[int]], Any],
    solves: Tensor | None,
) -> Figure:
    count = min(_DRAWN_STEPS, len(steps))
    entries = torch.linspace(0, len(steps) - 1, count, device=CPU).round().long()
    statistics = statistics_at(entries.tolist())
    has_shares = statistics._quantity().domain.law.dimension > 1
    figure, axes = panels(2 if has_shares else 1, width=6.5)
    _draw_band(axes[0], steps[entries], statistics)
    if solves is not None:
        few = solves[:: max(1, len(solves) // _DRAWN_SOLVES)][:_DRAWN_SOLVES]
        lines = axes[0].plot(steps, few.T, color=GREY, linewidth=0.7, zorder=1)
        lines[0].set_label("some solves")
    axes[0].set_ylabel(plain(name))
    if has_shares:
        _draw_shares(axes[1], steps[entries], statistics)
    for panel in axes:
        panel.set_xlabel("step")
        if is_log:
            panel.set_xscale("log")
        panel.legend(frameon=False, fontsize=9)
    return figure


def _draw_band(panel: Axes, steps: Tensor, statistics: Any) -> None:
    low, lower, median, upper, high = statistics.quantile([0.05, 0.25, 0.5, 0.75, 0.95])
    look: dict[str, Any] = {"color": BLUE, "linewidth": 0}
    panel.fill_between(steps, low, high, alpha=0.18, label="5% to 95%", **look)
    panel.fill_between(steps, lower, upper, alpha=0.3, label="25% to 75%", **look)
    panel.plot(steps, median, color=BLUE, label="median")


def _draw_shares(panel: Axes, steps: Tensor, statistics: Any) -> None:
    is_independent = statistics._quantity().domain.independent
    shares = statistics.sobol().total if is_independent else statistics.shapley()
    variance = statistics.variance()
    # Where a curve hardly varies, the shares are those of the fit's error.
    shares = shares.masked_fill(variance < 1e-4 * variance.max(), torch.nan)
    weights = shares.nan_to_num() @ variance
    for row in sorted(weights.argsort(descending=True)[:_DRAWN_INPUTS].tolist()):
        if weights[row] > 0:
            name = plain(statistics.sensitivity_names[row])
            panel.plot(steps, shares[row], label=name, color=input_colour(row))
    panel.set(
        ylabel="share of the variance", ylim=(-0.02, 1.05), xlim=tuple(steps[[0, -1]].tolist())
    )
