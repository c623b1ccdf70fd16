"""The titles of a figure's axes, as a report shows them."""

import textwrap

from matplotlib.figure import Figure

from nippas_torch._base.plotting import plain
from nippas_torch._report.labels import Labels

_LETTERS_AN_INCH = 11


def dress(figure: Figure, labels: Labels) -> None:
    """Give the axes' titles their units, and break those that would be cut off."""
    names = {plain(name): name for name in (*labels.units, *labels.axes)}
    curve = names.get(figure.axes[0].get_ylabel(), "")
    for panel in figure.axes:
        # A colour bar has no place in a grid, and the length of its parent.
        spec = panel.get_subplotspec()
        rows, columns = spec.get_gridspec().get_geometry() if spec else (1, 1)
        lengths = figure.get_figwidth() / columns, figure.get_figheight() / rows
        for axis, inches in zip((panel.xaxis, panel.yaxis), lengths, strict=True):
            text = axis.get_label_text()
            if axis is panel.xaxis and text == "step" and curve in labels.axes:
                text = plain(labels.axes[curve])
            elif unit := labels.unit(names.get(text, text)):
                text += f" [{plain(unit)}]"
            axis.set_label_text(textwrap.fill(text, max(16, int(_LETTERS_AN_INCH * inches) - 8)))
