"""The figures of a posterior."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from nippas_torch._base.plotting import BLUE, GREY, ORANGE, RED, panels, plain, show_values
from nippas_torch._base.tensors import CPU
from nippas_torch._calibration.findings import Findings
from nippas_torch._solver.axis import Axis
from nippas_torch._spaces.notation import Notation

_MOST_PAIRED = 6
_MOST_MARGINALS = 12
_MOST_LABELS = 24


def _by_information(found: Findings, most: int) -> list[int]:
    """Return the inputs that vary, or of many those that the measurements narrow the most."""
    ratios = found.draws.std(0) / found.prior_draws.std(0)
    varying = (found.prior_draws.amax(0) > found.prior_draws.amin(0)).nonzero().flatten()
    return sorted(varying[ratios[varying].argsort()][:most].tolist())


def _span(values: Tensor, margin: float = 0.15) -> tuple[float, float]:
    low, high = values.quantile(values.new_tensor([0.002, 0.998])).tolist()
    room = margin * (high - low) or 1e-9 * abs(high) or 1e-9
    return low - room, high + room


def _marginal(axes: Axes, draws: Tensor, prior: Tensor | None, span: tuple[float, float]) -> None:
    """Draw both densities. Each is scaled to its own peak, as one may be 1,000 times the other."""
    if prior is not None:
        heights, edges = np.histogram(prior.numpy(), 30, _span(prior, 0))
        axes.stairs(heights / heights.max(), edges, fill=True, color="#dde1e7", label="prior")
    heights, edges = np.histogram(draws.numpy(), 40, _span(draws, 0))
    look: dict[str, Any] = {"facecolor": BLUE + "b0", "edgecolor": BLUE, "linewidth": 1}
    axes.stairs(heights / heights.max(), edges, fill=True, label="posterior", **look)
    axes.set(xlim=span, ylim=(0, 1.05), yticks=[])
    axes.spines["left"].set_visible(False)
    axes.xaxis.set_major_locator(MaxNLocator(3))


def _input(axes: Axes, found: Findings, column: int, span: tuple[float, float]) -> None:
    draws = found.draws[:, column]
    prior = found.prior_draws[:, column]
    one = Notation(found.names, found.special).discrete.get(found.names[column])
    if one is None:
        return _marginal(axes, draws, prior, span)
    gap = float(torch.cat([draws, prior]).unique().diff().min())
    for rows, width, color, label in (
        (prior, 0.8, "#dde1e7", "prior"),
        (draws, 0.5, BLUE, "posterior"),
    ):
        values, counts = rows.unique(return_counts=True)
        axes.bar(values, counts / len(rows), width * gap, color=color, label=label)
    return show_values(axes.xaxis, one["labels"]) if one["is_whole"] else None


def _legend(figure: Figure, axes: Axes) -> None:
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=len(labels), frameon=False)


def marginals(found: Findings) -> Figure:
    """Draw each posterior over the whole range of its prior."""
    shown = _by_information(found, _MOST_MARGINALS)
    levels = found.levels.T[:3]
    figure, axes = panels(len(shown) + len(levels), width=3.8, height=2.2)
    for one, i in zip(axes, shown, strict=False):
        draws = found.draws[:, i]
        prior = found.prior_draws[:, i]
        ends = (*_span(draws, 0.03), *_span(prior, 0.03))
        _input(one, found, i, (min(ends), max(ends)))
        one.set_xlabel(plain(found.names[i]))
    for one, level, name in zip(axes[len(shown) :], levels, found.level_names, strict=False):
        _marginal(one, level, None, _span(level))
        one.set_xlabel(plain(name))
    _legend(figure, axes[0])
    return figure


def corner(found: Findings) -> Figure:
    """Draw the posterior's own range: each input on the diagonal, and pairs below it."""
    shown = _by_information(found, _MOST_PAIRED)
    discrete = Notation(found.names, found.special).discrete
    side = min(2.2 * len(shown) + 1, 10)
    figure = Figure(figsize=(side, side), layout="constrained")
    grid = figure.add_gridspec(len(shown), len(shown))
    draws = found.draws
    for row, j in enumerate(shown):
        for column, i in enumerate(shown[: row + 1]):
            one = figure.add_subplot(grid[row, column])
            one.spines[["top", "right"]].set_visible(False)
            if i == j:
                _input(one, found, i, _span(draws[:, i]))
            else:
                one.scatter(
                    draws[-2048:, i], draws[-2048:, j], s=3, color=BLUE, alpha=0.3, linewidths=0
                )
                one.set(xlim=_span(draws[:, i]), ylim=_span(draws[:, j]))
                one.locator_params(nbins=3)
                for axis, name in ((one.xaxis, found.names[i]), (one.yaxis, found.names[j])):
                    if (own := discrete.get(name)) and own["is_whole"]:
                        show_values(axis, own["labels"])
                one.set_ylabel(plain(found.names[j]) if column == 0 else "")
            is_last = row == len(shown) - 1
            one.set_xlabel(plain(found.names[i]) if is_last else "")
            one.tick_params(labelbottom=is_last, labelleft=column == 0, labelsize=8)
    _legend(figure, figure.axes[0])
    return figure


def fit(found: Findings, *, is_field: bool, axis: Axis | None) -> Figure:
    """Draw the measurements in the band of their predictions, and the same in units of the noise.

    Named outputs may differ in their units, so they get the second panel only.
    """
    count = len(found.entries)
    has_tests = found.tests is not None and bool(found.tests.any())
    is_field = (is_field or found.steps is not None) and not has_tests
    places = found.entries + 1.0 if is_field else torch.arange(count, device=CPU)
    title_of_places = "measurement" if has_tests else "entry of the output"
    measured_name = "output"
    if (
        is_field
        and axis
        and int(found.entries.max()) < len(axis.places) == len(axis.places.unique())
    ):
        places = axis.places[found.entries]
        title_of_places = axis.name
    if found.steps is not None:
        places = found.noise.new_tensor(found.steps)
        title_of_places = "step"
        measured_name = plain(found.output_names[0].rpartition(" at ")[0] or "output")
    order = places.argsort()
    figure, axes = panels(1 + is_field, width=6.5)
    scales: list[tuple[Any, Any, str]] = [(0.0, 1.0, measured_name)] if is_field else []
    for one, (centre, unit, label) in zip(
        axes,
        [*scales, (found.band[1], found.noise, "from the fit, in noise deviations")],
        strict=True,
    ):
        band, noisy, measured = (
            ((part - centre) / unit)[:, order]
            for part in (found.band, found.noisy_band, found.measured)
        )
        for ends, color, title in (
            (noisy, GREY, "with noise"),
            (band, BLUE, "5% to 95% of the fit"),
        ):
            look: dict[str, Any] = {"color": color, "alpha": 0.35, "label": title}
            if is_field and count > _MOST_LABELS:
                one.fill_between(places[order], ends[0], ends[2], linewidth=0, **look)
            else:
                one.vlines(places[order], ends[0], ends[2], linewidth=min(9, 200 / count), **look)
        rows = places[order].expand_as(measured)
        one.scatter(rows, measured, s=10, color=ORANGE, zorder=3, label="measured")
        for _, row, column in found.outliers or ():
            height = ((found.measured - centre) / unit)[row, column]
            one.plot(places[column], height, "o", ms=10, mfc="none", mec=RED)
        one.set_ylabel(label)
        if is_field or count > _MOST_LABELS:
            one.set_xlabel(title_of_places)
        else:
            one.margins(x=0.5 / count)
            one.set_xticks(places, map(plain, found.output_names), rotation=30, ha="right")
    _legend(figure, axes[0])
    return figure
