"""Makes use of the folders that earlier solves have left, after the program's setup has changed."""

import json
import math
import os
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from nippas_torch._base.errors import InputError, SolveError
from nippas_torch._solver.capabilities import KeptSolves
from nippas_torch._solver.records import Record, Role
from nippas_torch._tables import cells
from nippas_torch.models._outside.commands import Command
from nippas_torch.models._outside.deck import Deck
from nippas_torch.models._outside.templates import Field, Template

_PROVABLE = ("outputs", "constants", "derived", "command")


@dataclass(frozen=True)
class Setup:
    """A program as it is now."""

    names: Sequence[str]
    labels: Mapping[str, Sequence[str]]
    constants: Collection[str]
    derived: Collection[str]
    output_names: list[str] | None
    deck: Deck
    commands: Sequence[Command]
    directory: Path
    reads_parameters: Callable[[], bool]
    #: Maps the inputs by name to all that the files get.
    texts: Callable[[dict[str, float]], dict[str, Any]]
    #: Makes a solve of a folder, its point and its role.
    read: Callable[[Path, torch.Tensor, Role], Record]
    masked: Callable[[str], str]


class Kept(KeptSolves):
    """`places` are the directories in which the folders may be, beside the program's own."""

    def __init__(self, setup: Setup, places: Sequence[Path]) -> None:
        self._setup = setup
        self._places = [*places, setup.directory]
        self.output_names = setup.output_names

    def _folder(self, record: Record, values: Mapping[str, Any]) -> tuple[Path, Any] | None:
        """Return a solve's folder, and the values that it got. Its name alone proves nothing."""
        name = record.info.get("folder")
        for place in self._places if isinstance(name, str) else ():
            # A study that has only reused solves has no directory for its own yet.
            folder = Path(os.path.normpath(place / str(name)))
            try:
                given = json.loads((folder / "parameters.json").read_text())
            except (OSError, ValueError):
                continue
            if all(_is_same(value, given[key]) for key, value in values.items() if key in given):
                return folder, given
        return None

    def is_about_outputs(self, part: str) -> bool:
        return part.partition(".")[0] == "outputs"

    def can_prove(self, part: str) -> bool:
        is_in_deck = part.startswith("files.") and part[6:] in self._setup.deck.files
        return is_in_deck or part.partition(".")[0] in _PROVABLE

    def read_again(self, record: Record, values: Mapping[str, Any]) -> Record | None:
        # Any other failure is the program's own, and stays one.
        if record.cause is not None and not record.cause.startswith("output "):
            return record
        found = self._folder(record, values)
        return None if found is None else self._read(record, found[0])

    def _read(self, record: Record, folder: Path) -> Record:
        try:
            new = self._setup.read(folder, record.point, record.role)
        except (SolveError, InputError) as error:
            new = Record(record.point, record.role, cause=self._setup.masked(str(error)))
        return replace(new, info=record.info, seconds=record.seconds, attempts=record.attempts)

    def carried_over(
        self,
        record: Record,
        values: Mapping[str, Any],
        changed: Collection[str],
        commands: Sequence[str],
    ) -> Record | str:
        setup = self._setup
        folder, given = self._folder(record, values) or (None, {})
        known = {**given, **values}
        is_read_again = any(map(self.is_about_outputs, changed))
        files = [part[6:] for part in changed if part.startswith("files.")]
        has_new_values = any(part.startswith(("constants", "derived")) for part in changed)
        if folder is None and (is_read_again or files or has_new_values):
            return "its folder is gone"
        written: list[tuple[Field, str]] = []
        for name in files:
            if (found := setup.deck.written_in(folder, name) if folder else None) is None:
                return f"the file {name!r} differs in more than its inputs"
            written += found
        if any(part.startswith("command") for part in changed):
            if not (found := self._written_in_commands(commands)):
                return "the commands differ in more than their inputs"
            written += found
        for field, text in written:
            is_label = field.name in setup.labels or not cells.is_number(text)
            known.setdefault(field.name, text if is_label else cells.value_of(text))
        point = self._point(known, written)
        if isinstance(point, str):
            return point
        record = replace(record, point=point, gradient=None)
        if folder is None:
            return record
        # The folder stays where it is, and may be read again from there.
        record = replace(record, info={"folder": os.path.relpath(folder, setup.directory)})
        record = self._read(record, folder) if is_read_again else record
        return record.cause or record

    def _written_in_commands(self, old: Sequence[str]) -> list[tuple[Field, str]] | None:
        setup = self._setup
        names = [*setup.names, *setup.constants, *setup.derived]
        new = "\n".join(setup.masked(" ".join(one.words)) for one in setup.commands)
        commands = [Command(line, [*names, *_names_in(line)], ()) for line in old]
        if [one.redirected for one in setup.commands] != [one.redirected for one in commands]:
            return None
        template = Template(new, "command", [*names, "parameters"], is_argument=True)
        return template.written_in("\n".join(" ".join(one.words) for one in commands))

    def _point(
        self, known: dict[str, Any], written: Sequence[tuple[Field, str]]
    ) -> torch.Tensor | str:
        """Return the point at which the program gets just these values, or why there is none."""
        setup = self._setup
        labels = self._setup.labels
        for name in (*setup.names, *setup.constants):
            if name not in known:
                return f"nothing shows which value {name!r} had"
            if name in labels and known[name] not in labels[name]:
                return f"{name!r} has no label {known[name]!r}"
            if name in setup.names and name not in labels and isinstance(known[name], str):
                return f"{name!r} was {known[name]!r}, which is no number"
        point = [labels[n].index(known[n]) if n in labels else known[n] for n in setup.names]
        try:
            now = setup.texts(dict(zip(setup.names, map(float, point), strict=True)))
        except SolveError as error:
            return str(error)
        for name in known.keys() - now.keys():
            if setup.reads_parameters():
                return f"the program no longer gets {name!r}"
        pairs = [(name, known[name], now[name]) for name in now if name in known]
        for field, text in written:
            value = now[field.name]
            is_number = cells.is_number(text) and not isinstance(value, str)
            old = cells.value_of(text) if is_number else text
            pairs.append((field.name, old, field.written(value) if is_number else value))
        for name, old, new in pairs:
            if not _is_same(old, new):
                return f"{name!r} was {old!r}, and is now {new!r}"
        return torch.tensor(point, dtype=torch.float64, device="cpu")


def _names_in(line: str) -> list[str]:
    return [word.partition("}")[0].partition(":")[0].strip() for word in line.split("{")[1:]]


def _is_same(one: Any, other: Any) -> bool:
    if isinstance(one, str) or isinstance(other, str):
        return bool(one == other)
    # A deck holds twelve digits.
    return math.isclose(one, other, rel_tol=1e-11)
