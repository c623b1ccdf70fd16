"""The look that all figures share. pyplot is not used, so no backend is chosen."""

from collections.abc import Sequence
from typing import Any

from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

BLUE, ORANGE, GREY, RED, GREEN = "#2563a8", "#e08214", "#8a8f98", "#c0392b", "#2e8b57"


def input_colour(row: int) -> Any:
    """Return the colour of an input in all figures, by its row among the sensitivities."""
    return colormaps["tab20"](2 * row % 20 + row // 10 % 2)


def show_values(axis: Any, labels: Sequence[str] | None) -> None:
    """Put the ticks of a discrete input at its labels, or else at whole numbers."""
    if labels:
        axis.set_ticks(range(len(labels)), map(plain, labels))
    else:
        axis.set_major_locator(MaxNLocator(5, integer=True))


def panels(count: int, *, width: float = 5.2, height: float = 3.6) -> tuple[Figure, list[Axes]]:
    """Return a figure with `count` axes, at most three in a row."""
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    size = (min(width * columns, 11.5), height * rows)
    figure = Figure(figsize=size, layout="constrained")
    axes = [figure.add_subplot(rows, columns, number + 1) for number in range(count)]
    for one in axes:
        one.spines[["top", "right"]].set_visible(False)
        # Labels of six digits would collide at matplotlib's own spacing.
        one.locator_params(axis="x", nbins=4)
    return figure, axes


def plain(name: str) -> str:
    """Keep matplotlib from reading a user's name as mathematics."""
    shown = name if len(name) <= 40 else name[:39] + "…"
    return shown.replace("$", r"\$")
