"""The figure of a random field."""

from matplotlib.figure import Figure
from torch import Tensor

from nippas_torch._base.plotting import BLUE, panels, plain

_MOST_POINTS = 20_000


def band(name: str, points: Tensor, quantiles: Tensor) -> Figure:
    """Draw the 5%, 50% and 95% quantiles (3, N): on a line as a band, and else as three maps."""
    if points.shape[1] == 1:
        order = points[:, 0].argsort()
        figure, (one,) = panels(1, width=7)
        along = points[order, 0]
        (low, median, high) = quantiles[:, order]
        one.fill_between(along, low, high, color=BLUE, alpha=0.25, linewidth=0, label="5% to 95%")
        one.plot(along, median, color=BLUE, label="median")
        one.set(xlabel="x", ylabel=plain(name))
        one.legend(frameon=False)
        return figure
    step = 1 + len(points) // _MOST_POINTS
    points = points[::step]
    quantiles = quantiles[:, ::step]
    figure = Figure(figsize=(12, 4), layout="constrained")
    look = {"vmin": float(quantiles.min()), "vmax": float(quantiles.max()), "linewidths": 0}
    for number, title in enumerate(("5%", "median", "95%")):
        projection = "3d" if points.shape[1] == 3 else None
        one = figure.add_subplot(1, 3, number + 1, projection=projection, title=title)
        size = min(6e4 / len(points), 150) / (1 if projection is None else 3)
        dots = one.scatter(*points.T.numpy(), c=quantiles[number], s=size, marker="s", **look)  # type: ignore[misc,arg-type]
        one.set(xlabel="x", ylabel="y")
    figure.colorbar(dots, ax=figure.axes, label=plain(name))
    return figure
