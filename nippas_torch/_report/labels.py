"""Units and the names of curves' axes, wherever a table or a figure names a quantity."""

import re
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass

from matplotlib.figure import Figure

from nippas_torch._base.plotting import plain

# What stands before and after a name in a label that still has its unit.
_BEFORE = re.compile(r"^(peak|noise|mean|deviation|[\d.]+% quantile) of ")
_AFTER = re.compile(r"( at (\w = )?\S+|\[\d+\]| [<>]= \S+)$")
_LETTERS_AN_INCH = 11


@dataclass(frozen=True)
class Labels:
    units: Mapping[str, str]
    #: What each curve runs over.
    axes: Mapping[str, str]

    def unit(self, label: str) -> str:
        """Return the unit of a name, or of a label such as "peak of stress", or else nothing."""
        short = _AFTER.sub("", label.strip("|"))
        names = label, short, _BEFORE.sub("", short), _BEFORE.sub("", _BEFORE.sub("", short))
        return next((self.units[name] for name in names if name in self.units), "")

    def title(self, label: str) -> str:
        return f"{label} [{unit}]" if (unit := self.unit(label)) else label

    def amount(self, number: str, label: str) -> str:
        return f"{number} {self.unit(label)}".rstrip()

    def with_units(self, table: list[list[str]], *, is_by_column: bool = False) -> list[list[str]]:
        """Return a table whose first column or row names quantities, with their units."""
        if is_by_column:
            return [[*map(self.title, table[0])], *table[1:]]
        return [table[0], *([self.title(first), *rest] for first, *rest in table[1:])]

    def dress(self, figure: Figure) -> None:
        """Give the axes' titles their units, and break those that would be cut off."""
        names = {plain(name): name for name in (*self.units, *self.axes)}
        curve = names.get(figure.axes[0].get_ylabel(), "")
        for panel in figure.axes:
            # A colour bar has no place in a grid, and the length of its parent.
            spec = panel.get_subplotspec()
            rows, columns = spec.get_gridspec().get_geometry() if spec else (1, 1)
            lengths = figure.get_figwidth() / columns, figure.get_figheight() / rows
            for axis, inches in zip((panel.xaxis, panel.yaxis), lengths, strict=True):
                text = axis.get_label_text()
                if axis is panel.xaxis and text == "step" and curve in self.axes:
                    text = plain(self.axes[curve])
                elif unit := self.unit(names.get(text, text)):
                    text += f" [{plain(unit)}]"
                axis.set_label_text(
                    textwrap.fill(text, max(16, int(_LETTERS_AN_INCH * inches) - 8))
                )
