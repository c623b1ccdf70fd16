"""The designs that no other beats in every objective, and what each of them gives."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

from nippas_torch._base.answer import Summarised
from nippas_torch._base.digits import percent
from nippas_torch._base.errors import AccuracyWarning, warn
from nippas_torch._design.optimum import Optimum
from nippas_torch._tables.labels import data_frame

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Front(Summarised, Sequence[Optimum]):
    """A sequence of `Optimum`s, from the best in the first of the `objectives` to the worst.

    The `value` and the `margin` of each are lists, with one number for each objective.

    gap: the share of the best front's hypervolume that these designs may lack.
    notes: what a user should know before relying on them.

    >>> front = study.result(goal=nt.Design(["a"], minimize="a", maximize="u1")).front
    >>> front.objectives, round(front[-1].point["a"], 2)
    (['mean of a', 'mean of u1'], 1.0)
    """

    optima: list[Optimum]
    objectives: list[str]
    gap: float
    notes: list[str]
    #: What the run's `tol` is compared with. Unlike `gap`, it leaves out the space between designs.
    _estimate: float = field(default=math.inf, repr=False)

    def __len__(self) -> int:
        return len(self.optima)

    def __getitem__(self, index: Any) -> Any:
        return self.optima[index]

    @property
    def _is_sure(self) -> bool:
        return all(risk.is_sure for one in self for risk in one.risks.values())

    def _packed(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def _unpacked(cls, values: dict[str, Any]) -> "Front":
        return cls(**values | {"optima": [*map(Optimum._unpacked, values["optima"])]})

    def _warn(self, tol: float | None) -> None:
        if not self._is_sure:
            warn(AccuracyWarning(self.notes[0]))

    def _rows(self) -> tuple[list[str], list[list[Any]]]:
        """Return the titles and the numbers of a table with one design in each row."""
        first = self[0]
        titles = [*first.point]
        titles += [name + end for name in self.objectives for end in ("", " ±")]
        titles += [f"risk of {risk.limit}" for risk in first.risks.values()]
        rows = [
            [
                *one.point.values(),
                *(x for pair in zip(one.value, one.margin, strict=True) for x in pair),
                *(risk.probability for risk in one.risks.values()),
            ]
            for one in self
        ]
        return titles, rows

    def to_frame(self) -> Any:
        """Return a pandas DataFrame with a row for each design. It needs pandas."""
        titles, rows = self._rows()
        return data_frame(rows, titles, range(len(rows)))

    def plot(self) -> "Figure":
        """Return a figure of the objectives against each other."""
        from nippas_torch._base.plotting import BLUE, panels, plain

        figure, (panel,) = panels(1, width=6.5, height=4.2)
        values, margins = (
            [*zip(*(getattr(one, name) for one in self), strict=True)]
            for name in ("value", "margin")
        )
        across, up = ([x if x < math.inf else 0 for x in own] for own in margins[:2])
        panel.errorbar(
            values[0], values[1], yerr=up, xerr=across, fmt="none", color=BLUE, linewidth=1
        )
        dots = panel.scatter(
            values[0], values[1], s=22, c=values[2] if values[2:] else BLUE, zorder=3
        )
        if values[2:]:
            figure.colorbar(dots, label=plain(self.objectives[2]))
        panel.set(xlabel=plain(self.objectives[0]), ylabel=plain(self.objectives[1]))
        return figure

    def _tables(self) -> list[list[list[str]]]:
        first = self[0]
        risks = [f"risk of {risk.limit}" for risk in first.risks.values() if risk.allowed]
        rows = [
            [
                *(f"{x:.5g}" if isinstance(x, float) else str(x) for x in one.point.values()),
                *one._values(),
                *(f"{risk.probability:.2g}" for risk in one.risks.values() if risk.allowed),
            ]
            for one in self
        ]
        return [[[*first.point, *self.objectives, *risks], *rows]]

    def _verdict(self) -> str:
        if not all(one.is_feasible for one in self):
            return "No design that meets the limits was found; this one misses them least."
        if not self._is_sure:
            return "Do not rely on these designs yet: their limits may not be met, so add solves."
        trust = "These designs meet the limits, and" if self[0].risks else "These designs"
        return f"{trust} may lack up to {percent(self.gap)} of what the best trade-off offers."
