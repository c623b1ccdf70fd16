"""The figures of a study."""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from nippas_torch._base.plotting import (
    BLUE,
    GREY,
    RED,
    input_colour,
    panels,
    plain,
    show_values,
)
from nippas_torch._base.tensors import CPU
from nippas_torch._solver.axis import Axis
from nippas_torch._statistics.answers import SobolIndices
from nippas_torch._statistics.statistics import Statistics
from nippas_torch._statistics.table import FEW_OUTPUTS
from nippas_torch._surrogate.result import Step

_FIELD_SIZE = 7


def _real(statistics: Statistics) -> Statistics:
    """Return the statistics of the moduli, if the outputs are complex."""
    if not statistics._quantity().layout.is_complex:
        return statistics
    return statistics._moduli()


def _drawn_entries(count: int, *, is_field: bool) -> Tensor:
    """Return evenly spaced entries of a field, or else the first few outputs."""
    if not is_field:
        return torch.arange(min(count, _FIELD_SIZE - 1), device=CPU)
    size = min(count, FEW_OUTPUTS)
    return torch.arange(size, device=CPU) * (count - 1) // (size - 1)


class Shares(NamedTuple):
    """Shares (inputs, outputs) of the variance. Dependent inputs have their Shapley effects."""

    names: list[str]
    total: Tensor
    alone: Tensor | None = None
    margins: Tensor | None = None


class Views:
    """Figures of one surrogate, which is on the CPU. A series has an `axis`."""

    def __init__(self, surrogate: Statistics, axis: Axis | None = None) -> None:
        quantity = surrogate._quantity()
        self._axis = None if quantity.layout.has_names else axis
        self.entry_names = surrogate.output_names
        if self._axis is not None and len(self._axis.places.unique()) == len(self.entry_names):
            symbol = "t" if self._axis.name == "time" else "w"
            self.entry_names = [f"output at {symbol} = {at:g}" for at in self._axis.places.tolist()]
        self._is_complex = quantity.layout.is_complex
        self._domain = quantity.domain
        # A reduced model in time is slow, and is drawn from fewer points.
        self._affordable = quantity.points(1, 2**15)
        self._x = self._domain.spread_evenly(min(max(self._affordable, 512), 4096), 0)
        self._z = self._domain.chart.inverse(self._x)
        count = len(self.entry_names)
        self.is_field = not quantity.layout.has_names and count >= _FIELD_SIZE
        self._entries = _drawn_entries(count, is_field=self.is_field)
        #: How many named outputs the figures leave out.
        self.left_out = 0 if self.is_field else count - len(self._entries)
        self._whole = _real(surrogate._selected(self._entries.tolist()))
        # Panels show a field's most variable entry, or else the first few outputs.
        self._columns = [int(self._whole.std().argmax())] if self.is_field else slice(None)
        shown = self._entries[self._columns].tolist()
        self.shown = _real(surrogate._selected(shown)) if self.is_field else self._whole
        form = "|{}|" if quantity.layout.is_complex else "{}"
        self.names = [form.format(self.entry_names[entry]) for entry in shown]
        self._labels = [*map(plain, self.names)]
        self._shown_entries = shown
        self._values = self._outputs(self._z)
        self._inputs = self._main_inputs()

    def _main_inputs(self) -> list[int]:
        """Return up to three inputs: those that matter most, if they are independent."""
        varying = (self._z.amax(0) > self._z.amin(0)).nonzero().flatten()
        if self._domain.independent:
            shares = torch.zeros_like(self._z[0])
            # A field is shown by its first mode.
            firsts = [columns[0] for columns in self._domain.notation.groups.values()]
            shares[firsts] = self._sobol.total[:, self._columns].sum(1)
            varying = varying[shares[varying].argsort(descending=True, stable=True)]
        return sorted(varying[: min(3, self._domain.law.dimension)].tolist())

    def _name(self, axis: Any, column: int) -> None:
        axis.set_label_text(plain(name := self._domain.names[column]))
        if (one := self._domain.notation.discrete.get(name)) and one["is_whole"]:
            show_values(axis, one["labels"])

    @cached_property
    def _sobol(self) -> SobolIndices:
        return self._whole.sobol()

    @cached_property
    def shares(self) -> Shares | None:
        """Those of the shown outputs, if several inputs vary."""
        names = self.shown.sensitivity_names
        if self._domain.law.dimension < 2 or len(names) < 2:
            return None
        if not self._domain.independent:
            return Shares(names, self.shown.shapley())
        indices = self._sobol
        assert indices.total_uncertainty is not None
        parts = indices.total, indices.first, indices.total_uncertainty
        return Shares(names, *(part[:, self._columns] for part in parts))

    def _colour(self, column: int) -> Any:
        groups = self._domain.notation.groups.values()
        return input_colour(next(row for row, own in enumerate(groups) if column in own))

    def _outputs(self, z: Tensor) -> Tensor:
        quantity = self.shown._quantity()
        return torch.cat([quantity.outputs(self._domain.chart(part)) for part in z.split(4096)])

    def locations(self, points: Tensor, failed: Tensor) -> Figure:
        order = torch.arange(1, len(points) + 1, device=CPU)
        pairs = list(itertools.combinations(self._inputs, 2))
        figure, axes = panels(max(1, len(pairs)))
        if not pairs:
            (only,) = self._inputs
            axes[0].scatter(points[:, only], order, s=16, color=BLUE)
            axes[0].scatter(failed[:, only], 0 * failed[:, only], marker="x", color=RED)
            axes[0].set_ylabel("solve")
            self._name(axes[0].xaxis, only)
            axes[0].yaxis.set_major_locator(MaxNLocator(integer=True))
            return figure
        for one, (i, j) in zip(axes, pairs, strict=True):
            one.scatter(
                self._z[:, i],
                self._z[:, j],
                s=7,
                color="#dde1e7",
                linewidths=0,
                label="input density",
            )
            dots = one.scatter(
                points[:, i], points[:, j], c=order, s=18, cmap="viridis", label="solves"
            )
            if len(failed):
                one.scatter(failed[:, i], failed[:, j], marker="x", color=RED, label="failed")
            self._name(one.xaxis, i)
            self._name(one.yaxis, j)
        figure.colorbar(dots, ax=axes, label="order of solving", ticks=MaxNLocator(integer=True))
        figure.legend(
            *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
        )
        return figure

    def response(self) -> tuple[str, Figure]:
        if self._domain.law.lattice.counts == (0, 0):
            return (
                "Response. The output over both inputs, as the surrogate has it.",
                self._surface(),
            )
        caption = "Response. The output against the input, as the surrogate has it."
        if self._domain.law.lattice.counts != (0,):
            caption = (
                "Response. Each grey dot is a likely case, as the surrogate predicts it. The line "
                "is the mean over all other inputs."
            )
        return caption, self._trends()

    def _trends(self) -> Figure:
        height = 3.2 if len(self._labels) == 1 else 2.5
        figure, axes = panels(len(self._inputs) * len(self._labels), height=height)
        for one, (column, i) in zip(
            axes, itertools.product(range(len(self._labels)), self._inputs), strict=True
        ):
            name = self._domain.names[i]
            notation = self._domain.notation
            if self._domain.law.lattice.counts == (0,):
                order = self._z[:, i].argsort()
                one.plot(self._z[order, i], self._values[order, column], color=self._colour(i))
            else:
                one.scatter(
                    self._z[:, i],
                    self._values[:, column],
                    s=4,
                    color=GREY,
                    alpha=0.35,
                    linewidths=0,
                )
                sizes = self._z[:, i].unique(return_counts=True)[1].tolist()
                order = self._z[:, i].argsort()
                bins = order.split(sizes) if name in notation.discrete else order.tensor_split(16)
                trend = torch.stack(
                    [
                        torch.stack([self._z[rows, i].mean(), self._values[rows, column].mean()])
                        for rows in bins
                    ]
                )
                style = (
                    "o" if name in notation.labels else "o-" if name in notation.discrete else "-"
                )
                one.plot(*trend.T, style, color=self._colour(i), linewidth=2)
            one.set_ylabel(self._labels[column])
            self._name(one.xaxis, i)
        return figure

    def _surface(self) -> Figure:
        lower = self._x.amin(0)
        upper = self._x.amax(0)
        margin = (upper - lower) / 10
        side = min(max(32, math.isqrt(self._affordable)), 160)
        axes_x = [
            torch.linspace(max(-1, a), min(1, b), side, dtype=torch.float64, device=CPU)
            for a, b in zip((lower - margin).tolist(), (upper + margin).tolist(), strict=True)
        ]
        x = torch.cartesian_prod(*axes_x)
        is_inside = (self._domain.law.clamp(x) - x).abs().amax(1) < 1e-9
        z = self._domain.chart.inverse(x)
        values = torch.where(
            (is_inside & self._domain.allows(x))[:, None], self._outputs(z), torch.nan
        )
        i, j = self._inputs
        figure, axes = panels(len(self._labels))
        for one, column, likely, label in zip(
            axes, values.T, self._values.T, self._labels, strict=True
        ):
            # The colours span the likely values. A rare extreme would leave the rest one colour.
            low, high = likely.quantile(likely.new_tensor([0.005, 0.995])).tolist()
            filled = one.contourf(
                *(part.reshape(side, side) for part in (z[:, i], z[:, j], column)),
                levels=MaxNLocator(24).tick_values(low, high),
                extend="both",
                cmap="viridis",
            )
            figure.colorbar(filled, ax=one, label=label)
            self._name(one.xaxis, i)
            self._name(one.yaxis, j)
        return figure

    def distribution(self, limits: Sequence[float]) -> tuple[str, Figure]:
        figure, axes = panels(len(self._labels), height=2.8)
        own = [limits[entry] for entry in self._shown_entries]
        means = self._whole.mean()[self._columns]
        for one, values, mean, label, limit in zip(
            axes, self._values.T, means, self._labels, own, strict=True
        ):
            low, high = values.quantile(values.new_tensor([0.001, 0.999])).tolist()
            if high - low > 1e-12 * abs(high):
                one.hist(
                    values.numpy(), bins=60, range=(low, high), density=True, color=BLUE, alpha=0.85
                )
            one.axvline(float(mean), color="black", linewidth=1)
            if limit < math.inf:
                one.axvline(limit, color=RED, linestyle="--", label=f"limit, {limit:g}")
                one.legend(frameon=False)
            one.set(xlabel=label, ylabel="how often", yticks=[])
        caption = (
            "Distribution of the output. How often each value occurs. The black line is the mean."
        )
        return caption, figure

    def band(self) -> Figure:
        axis = self._axis
        entries = self._entries
        curves = torch.cat([self._whole.quantile([0.05, 0.95]), self._whole.mean()[None]])
        places = entries + 1 if axis is None else axis.places[entries]
        sensors = torch.zeros_like(entries) if axis is None else axis.sensors(entries)
        if sensors.max() >= _FIELD_SIZE - 1:
            axis = None
            places = entries + 1
            sensors = 0 * sensors
        count = int(sensors.max()) + 1
        figure, axes = panels(count, width=7) if count == 1 else panels(count, height=3.2)
        for number, one in enumerate(axes):
            own = (sensors == number).nonzero().flatten()
            own = own[places[own].argsort()]
            low, high, mean = curves[:, own]
            look: dict[str, Any] = {"color": BLUE, "alpha": 0.25, "linewidth": 0}
            one.fill_between(places[own], low, high, label="5% to 95%", **look)
            one.plot(places[own], mean, color=BLUE, label="mean")
            label = "output" if count == 1 else f"sensor {number + 1}"
            one.set(
                xlabel="entry of the output" if axis is None else axis.name,
                ylabel=f"|{label}|" if self._is_complex else label,
            )
            # Resonances stand decades above the rest.
            if axis is not None and axis.name == "frequency" and (low > 0).all():
                one.set_yscale("log")
        axes[0].legend(frameon=False)
        return figure

    def sensitivity(self, shares: Shares) -> tuple[str, Figure]:
        varies = self._z.amax(0) > self._z.amin(0)
        groups = self._domain.notation.groups.values()
        order = shares.total.sum(1).argsort(descending=True, stable=True).tolist()
        is_free = [bool(varies[own].any()) for own in groups]
        rows = [row for row in order if is_free[row]][:16][::-1]
        colours = [input_colour(row) for row in rows]
        figure, axes = panels(len(self._labels), height=1.2 + 0.3 * len(rows))
        places = range(len(rows))
        for column, (one, label) in enumerate(zip(axes, self._labels, strict=True)):
            total = shares.total[rows, column].numpy()
            bars = one.barh(places, total, 0.7, color=colours, alpha=0.4)
            alone = (
                total if shares.alone is None else total.clip(0, shares.alone[rows, column].numpy())
            )
            one.barh(places, alone, 0.7, color=colours)
            texts = [f"{share:.0%}" for share in total.tolist()]
            if shares.margins is not None:
                margins = (100 * shares.margins[rows, column]).ceil().clamp_min(1).tolist()
                texts = [f"{t[:-1]} ± {m:.0f}%" for t, m in zip(texts, margins, strict=True)]
            one.bar_label(bars, texts, padding=3, fontsize=9)
            one.set_yticks(places, [plain(shares.names[row]) for row in rows])
            one.set_xticks([0, 0.5, 1], ["0", "50%", "100%"])
            one.set(xlabel=f"share of the variance of {label}", xlim=(0, 1.4))
            one.spines["bottom"].set_bounds(0, 1)
        if shares.alone is None:
            return (
                "Sensitivity. Each input's share of the variance. The inputs depend on each other, "
                "so what they cause together is shared out evenly (Shapley effects)."
            ), figure
        return (
            "Sensitivity. The share of the variance that would go if an input were known (its "
            "total Sobol index). The dark part is what it causes alone; the light part needs other "
            "inputs too, so the shares may add up to more than 100%."
        ), figure


def convergence(history: list[Step]) -> Figure:
    figure, (one,) = panels(1)
    tested = [
        (step.solves, step.held_out_error)
        for step in history
        if 0 < (step.held_out_error or 0) < math.inf
    ]
    known = [
        (step.solves, step.error_estimate) for step in history if 0 < step.error_estimate < math.inf
    ]
    if tested:
        one.plot(
            *zip(*tested, strict=True),
            ".",
            color=GREY,
            markersize=4,
            label="error at the next solve",
        )
    if known:
        one.plot(*zip(*known, strict=True), color=BLUE, label="estimated mean error")
    if tested or known:
        one.set_yscale("log")
        low, high = map(math.log10, one.get_ylim())
        one.set_ylim(10.0 ** math.floor(low), 10.0 ** math.ceil(high))
        # Minor ticks and typeset powers would take a tenth of the report's time.
        one.yaxis.minorticks_off()
        one.yaxis.set_major_formatter("{x:.0e}")
        one.legend(frameon=False)
    one.set(xlabel="solves", ylabel="relative error")
    one.xaxis.set_major_locator(MaxNLocator(integer=True))
    one.grid(alpha=0.3)
    return figure
