"""The figures of a study."""

import itertools
import math
from functools import cached_property
from typing import Any

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from nippas_torch._base.plotting import BLUE, GREY, ORANGE, RED, panels, plain, show_values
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
        self._shown = _real(surrogate._selected(shown)) if self.is_field else self._whole
        form = "|{}|" if quantity.layout.is_complex else "{}"
        self._labels = [plain(form.format(self.entry_names[entry])) for entry in shown]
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

    def _outputs(self, z: Tensor) -> Tensor:
        quantity = self._shown._quantity()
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

    def response(self) -> Figure:
        if self._domain.law.lattice.counts == (0, 0):
            return self._surface()
        figure, axes = panels(len(self._inputs) * len(self._labels), height=3.2)
        for one, (column, i) in zip(
            axes, itertools.product(range(len(self._labels)), self._inputs), strict=True
        ):
            name = self._domain.names[i]
            notation = self._domain.notation
            if self._domain.law.lattice.counts == (0,):
                order = self._z[:, i].argsort()
                one.plot(self._z[order, i], self._values[order, column], color=BLUE)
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
                one.plot(*trend.T, style, color=BLUE, label="mean over the other inputs")
                axes[0].legend(frameon=False)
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

    def distribution(self) -> Figure:
        figure, axes = panels(len(self._labels), height=3.2)
        for one, values, mean, label in zip(
            axes, self._values.T, self._whole.mean()[self._columns], self._labels, strict=True
        ):
            low, high = values.quantile(values.new_tensor([0.001, 0.999])).tolist()
            if high - low > 1e-12 * abs(high):
                one.hist(
                    values.numpy(), bins=60, range=(low, high), density=True, color=BLUE, alpha=0.85
                )
            one.axvline(float(mean), color=ORANGE, label="mean")
            one.set(xlabel=label, ylabel="probability density")
        axes[0].legend(frameon=False)
        return figure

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

    def sensitivity(self) -> Figure:
        labels = self._labels
        if not self._domain.independent:
            bars = {"Shapley effect": self._shown.shapley()}
        else:
            indices = self._sobol
            bars = {"first-order Sobol index": indices.first, "total": indices.total}
            if self.is_field:
                shares = (self._whole.variance() / self._whole.variance().sum()).nan_to_num()
                bars = {name: bar @ shares[:, None] for name, bar in bars.items()}
                labels = ["the whole output"]
        rows = (
            [*bars.values()][-1].sum(1).argsort(descending=True, stable=True)[:16].flip(0).tolist()
        )
        figure, axes = panels(len(labels), height=1.5 + 0.3 * len(rows))
        places = torch.arange(len(rows), device=CPU)
        for column, (one, label) in enumerate(zip(axes, labels, strict=True)):
            for number, (name, bar) in enumerate(bars.items()):
                shift = 0.2 * (len(bars) - 1) - 0.4 * number
                one.barh(
                    places + shift,
                    bar[rows, column],
                    0.38,
                    color=(BLUE, ORANGE)[number],
                    label=name,
                )
            one.set_yticks(places, [plain(self._shown.sensitivity_names[row]) for row in rows])
            one.set(xlabel=f"share of the variance of {label}", xlim=(0, 1))
        figure.legend(
            *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False
        )
        return figure


def convergence(history: list[Step]) -> Figure:
    figure, (one,) = panels(1)
    tested = [
        (step.solves, step.held_out_error)
        for step in history
        if 0 < (step.held_out_error or 0) < math.inf
    ]
    known = [
        (step.solves, step.error_estimate) for step in history if step.error_estimate < math.inf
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
        one.legend(frameon=False)
    one.set(xlabel="solves", ylabel="relative error")
    one.xaxis.set_major_locator(MaxNLocator(integer=True))
    one.grid(alpha=0.3)
    return figure
