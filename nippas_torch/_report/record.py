"""The parts of a report that let it be filed: what was studied, and each solve."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nippas_torch._base.digits import rounded
from nippas_torch._base.secrets import masked, without_folders
from nippas_torch._report.labels import Labels
from nippas_torch._solver.records import Record
from nippas_torch._spaces.domain import Domain

DEFAULT_TITLE = "Study report"
_MOST_OUTPUTS = 12
_MOST_SOLVES = 2000


@dataclass(frozen=True)
class Filed:
    about: dict[str, Any]
    output_titles: list[str]
    solves: dict[int, Record]
    seed: int
    #: Where the study lies on this machine, which the report must not show.
    place: Path

    @property
    def has_study_file(self) -> bool:
        return "inputs" in self.about

    def labels(self, units: Mapping[str, str]) -> Labels:
        """`units` are those that were given in Python."""
        stated = self.about.get("input units", {}) | self.about.get("units", {})
        return Labels({**stated, **units}, self.about.get("axes", {}))

    def shown(self, text: str) -> str:
        """Return a cause, a note or a command without credentials and without folders."""
        return without_folders(masked(text), [self.place])

    def inputs(self, domain: Domain, labels: Labels) -> list[list[str]]:
        """Return each input as it was stated, and the figures of its distribution."""
        z = domain.chart.inverse(domain.spread_evenly(2**14, 0))
        stated = self.about.get("inputs", {})
        rows = [["input", "distribution", "mean", "std", "5%", "95%"]]
        notation = domain.notation
        for name, (first, *_) in notation.groups.items():
            column = z[:, first]
            ends = column.quantile(column.new_tensor([0.05, 0.95])).tolist()
            figures = [float(column.mean()), float((column - column[0]).std()), *ends]
            cells = rounded(figures, figures[1] / 10)
            words = ""
            if choices := notation.labels.get(name):
                shares = column.long().bincount(minlength=len(choices)) / len(column)
                words = ", ".join(f"{one} {p:.0%}" for one, p in zip(choices, shares, strict=True))
            elif not figures[1]:
                words = f"fixed at {float(column[0]):.7g}"
            elif field := notation.fields.get(name):
                words = f"a random field of {field['count']} modes"
            law = without_folders(stated.get(name, words))
            rows.append([labels.title(name), law, *([""] * 4 if words else cells)])
        used = [any(row[column] for row in rows[1:]) for column in range(len(rows[0]))]
        return [[cell for cell, is_used in zip(row, used, strict=True) if is_used] for row in rows]

    def facts(self) -> list[str]:
        about = self.about
        files = [f"{name} ({digest[:8]})" for name, digest in about.get("files", {}).items()]
        listed = ", ".join(files[:40]) + (" and others" if len(files) > 40 else "")
        return [
            *map(without_folders, about.get("dependence", ())),
            *(f"Command: {self.shown(command)}" for command in about.get("commands", ())),
            *([f"Files, with the start of their SHA-256: {listed}"] if files else []),
        ]

    def table(self, domain: Domain, labels: Labels) -> tuple[list[list[str]], str]:
        """Return the solves without the fixed inputs, and a sentence on what else is left out."""
        titles = self.output_titles if len(self.output_titles) <= _MOST_OUTPUTS else []
        notation = domain.notation
        rows = [["solve", *map(labels.title, [*notation.names, *titles]), "seconds", "failure"]]
        for number, record in list(self.solves.items())[:_MOST_SOLVES]:
            outputs = [] if record.output is None else record.output[: len(titles)].tolist()
            cells = notation.cells([*record.point.tolist(), *outputs], ".7g")
            seconds = "" if record.seconds is None else f"{record.seconds:.3g}"
            cause = self.shown(record.cause or "").partition("\n")[0][:120]
            rows.append([str(number), *cells, *[""] * (len(titles) - len(outputs)), seconds, cause])
        z = domain.chart.inverse(domain.spread_evenly(2**10, 0))
        fixed = {1 + column for column, one in enumerate(z.T) if (one == one[0]).all()}
        fixed = {column for column in fixed if len({row[column] for row in rows[1:]}) == 1}
        rows = [[cell for column, cell in enumerate(row) if column not in fixed] for row in rows]
        notes = (
            [f"The {len(self.output_titles)} outputs are too many to list."]
            if titles != self.output_titles
            else []
        )
        if len(self.solves) > _MOST_SOLVES:
            notes.append(f"These are the first {_MOST_SOLVES} solves.")
        is_sound = not any(record.cause for record in self.solves.values())
        return [row[:-1] for row in rows] if is_sound else rows, " ".join(notes)
