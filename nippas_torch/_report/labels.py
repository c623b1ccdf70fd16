"""Units and the names of curves' axes, wherever a table or a figure names a quantity."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

# What stands before and after a name in a label that still has its unit.
_BEFORE = re.compile(r"^(peak|noise|mean|deviation|[\d.]+% quantile) of ")
_AFTER = re.compile(r"( at (\w = )?\S+|\[\d+\]| [<>]= \S+)$")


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
