"""The parts of a report that let it be filed: what was studied, and each solve."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nippas_torch._base.secrets import masked, without_folders
from nippas_torch._solver.records import Record
from nippas_torch._spaces.domain import Domain
from nippas_torch._spaces.notation import Notation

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

    def shown(self, text: str) -> str:
        """Return a cause, a note or a command without credentials and without folders."""
        return without_folders(masked(text), [self.place])

    def inputs(self, domain: Domain) -> list[list[str]]:
        """Return each input as it was stated, and the figures of its distribution."""
        z = domain.chart.inverse(domain.spread_evenly(2**14, 0))
        stated = self.about.get("inputs", {})
        units = self.about.get("input units", {})
        rows = [["input", "distribution", "unit", "mean", "std", "5%", "95%"]]
        notation = domain.notation
        for name, (first, *_) in notation.groups.items():
            column = z[:, first]
            ends = column.quantile(column.new_tensor([0.05, 0.95])).tolist()
            figures = [float(column.mean()), float((column - column[0]).std()), *ends]
            cells = [f"{x:.3g}" for x in figures]
            words = ""
            if labels := notation.labels.get(name):
                shares = column.long().bincount(minlength=len(labels)) / len(column)
                words = ", ".join(f"{one} {p:.0%}" for one, p in zip(labels, shares, strict=True))
            elif field := notation.fields.get(name):
                words = f"a random field of {field['count']} modes"
            rows.append(
                [
                    name,
                    without_folders(stated.get(name, words)),
                    units.get(name, ""),
                    *([""] * 4 if words else cells),
                ]
            )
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
            *(f"Unit of {name}: {unit}" for name, unit in about.get("units", {}).items()),
        ]

    def table(self, notation: Notation) -> tuple[list[list[str]], str]:
        """Return the solves, and a sentence on what is left out."""
        titles = self.output_titles if len(self.output_titles) <= _MOST_OUTPUTS else []
        rows = [["solve", *notation.names, *titles, "seconds", "failure"]]
        for number, record in list(self.solves.items())[:_MOST_SOLVES]:
            outputs = [] if record.output is None else record.output[: len(titles)].tolist()
            cells = notation.cells([*record.point.tolist(), *outputs], ".7g")
            seconds = "" if record.seconds is None else f"{record.seconds:.3g}"
            cause = self.shown(record.cause or "").partition("\n")[0][:120]
            rows.append([str(number), *cells, *[""] * (len(titles) - len(outputs)), seconds, cause])
        notes = (
            [f"The {len(self.output_titles)} outputs are too many to list."]
            if titles != self.output_titles
            else []
        )
        if len(self.solves) > _MOST_SOLVES:
            notes.append(f"These are the first {_MOST_SOLVES} solves.")
        is_sound = not any(record.cause for record in self.solves.values())
        return [row[:-1] for row in rows] if is_sound else rows, " ".join(notes)
