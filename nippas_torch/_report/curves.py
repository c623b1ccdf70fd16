"""The figures of outputs that are curves."""

from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from nippas_torch._base.plotting import BLUE, GREY, panels, plain
from nippas_torch._base.tensors import CPU
from nippas_torch._surrogate.surrogate import Surrogate

MOST_CURVES = 12
_DRAWN_STEPS, _DRAWN_SOLVES, _DRAWN_INPUTS = 160, 5, 6


def curve_figures(surrogate: Surrogate, solved: Tensor) -> list[tuple[str, Figure]]:
    """Return a figure for each of the first curves. `solved` (N, q) are the solves' outputs."""
    layout = surrogate._quantity().layout
    if layout is None:
        return []
    figures = []
    for output in layout.curves[:MOST_CURVES]:
        span, name = layout.spans[output], layout.names[output] if layout.titles else "output"
        count = min(_DRAWN_STEPS, layout.lengths[output])
        entries = torch.linspace(span.start, span.stop - 1, count, device=CPU).round().long()
        part, steps = surrogate._selected(entries.tolist()), layout.steps[entries]
        figure, axes = panels(1 + (surrogate.domain.law.dimension > 1), width=6.5)
        low, lower, median, upper, high = part.quantile([0.05, 0.25, 0.5, 0.75, 0.95])
        look: dict[str, Any] = {"color": BLUE, "linewidth": 0}
        axes[0].fill_between(steps, low, high, alpha=0.18, label="5% to 95%", **look)
        axes[0].fill_between(steps, lower, upper, alpha=0.3, label="25% to 75%", **look)
        axes[0].plot(steps, median, color=BLUE, label="median")
        if solved.shape[1] == len(layout.steps):
            few = solved[:: max(1, len(solved) // _DRAWN_SOLVES)][:_DRAWN_SOLVES, span]
            lines = axes[0].plot(layout.axis(output), few.T, color=GREY, linewidth=0.7, zorder=1)
            lines[0].set_label("some solves")
        axes[0].set_ylabel(plain(name))
        if len(axes) > 1:
            is_independent = surrogate.domain.independent
            shares = part.sobol().total if is_independent else part.shapley()
            variance = part.variance()
            # Where a curve hardly varies, the shares are those of the fit's error.
            shares = shares.masked_fill(variance < 1e-4 * variance.max(), torch.nan)
            for row in (shares.nan_to_num() @ variance).argsort(descending=True)[:_DRAWN_INPUTS]:
                axes[1].plot(steps, shares[row], label=plain(surrogate.sensitivity_names[row]))
            kind = "total Sobol index" if is_independent else "Shapley effect"
            axes[1].set(ylabel=kind, ylim=(-0.02, 1.05), xlim=tuple(steps[[0, -1]].tolist()))
        for one in axes:
            one.set(xlabel="step", xscale=layout.scales[output])
            one.legend(frameon=False, fontsize=9)
        figures.append((f"The curve: {name}", figure))
    return figures
