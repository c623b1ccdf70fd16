"""The files of a study directory. docs/formats.md describes them."""

import contextlib
import hashlib
import itertools
import json
import os
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from torch import Tensor

from nippas_torch._base.errors import StorageError, StorageWarning, warn
from nippas_torch._base.files import (
    FORMAT_VERSION,
    DamagedFileError,
    drafts,
    finish_draft,
    read_file,
    rename,
    stated_checksum,
    write_atomically,
    write_file,
)
from nippas_torch._base.parts import pack, unpack
from nippas_torch._identity.seals import Seal
from nippas_torch._identity.sources import Sources
from nippas_torch._migrations.headers import migrated
from nippas_torch._solver.records import Record
from nippas_torch._spaces.domain import Domain
from nippas_torch._storage.locks import writers_lock
from nippas_torch._storage.solves import Solves

#: The entry of a solve's `info` that lists the entries that were too large to store.
LEFT_OUT = "left out as too large"
# safetensors refuses a header of more than 100 MB.
_LONGEST_INFO = 90 * 10**6


@dataclass(frozen=True)
class Header:
    """What a study was made with."""

    domain: Domain
    is_region: bool
    #: The model that made the solves, if it is known.
    model: Seal | None
    output_names: list[str] | None
    seed: int
    measure: str
    fit: str
    gradients: bool = False
    #: What results call the one output of a built-in problem. Told tables need not use it.
    label: str | None = None
    #: Whether the user left `gradients` to the study, which then drops those that fail its check.
    gradients_are_optional: bool = False
    #: For the report: a "title", the "inputs" as they were stated, and what a program runs.
    about: dict[str, Any] | None = None
    #: For a study of levels, the cost of each, or None for each if they are measured.
    costs: list[float | None] | None = None
    #: The mesh that the outputs lie on, as `stored_mesh` gives it.
    mesh: Tensor | None = None
    #: What the solves have read, if that is known.
    sources: Sources | None = None
    #: Whether an earlier header was lost, and no repeated solve has confirmed this one yet.
    is_unconfirmed: bool = False
    #: The format in which the study got its first solves. It keeps that release's numerics.
    began_with: int = FORMAT_VERSION
    #: The relative error of those numerics, once it has been measured.
    step_error: float | None = None


class Directory:
    """Each solve is one file that is written once. All else can be made again from them."""

    def __init__(self, path: Path) -> None:
        if path.exists() and not path.is_dir():
            raise StorageError(f"{path} is a file; a study needs a directory")
        self.path = path
        self.header_path = path / "study.safetensors"
        self.surrogate_path = path / "surrogate.safetensors"
        self.result_path = path / "result.safetensors"
        self.coarser_path = path / "coarser"
        self._goal = path / "goal.safetensors"
        self.report_path = path / "report.html"
        self.solves = Solves(path / "solves")
        self.discarded = Solves(path / "discarded")
        #: Solves that test the study, and stay out of its fit.
        self.repeats = Solves(path / "repeats")
        self.validation = Solves(path / "validation")
        self._history = path / "history.jsonl"
        self._pending = path / "pending.json"
        self._reserve = path / ".reserve"

    @contextlib.contextmanager
    def locked(self, for_a_run: bool) -> Iterator[None]:
        """Be the only writer, and pick up what an earlier one left unfinished."""
        self._check_is_free()
        with writers_lock(self.path, for_a_run):
            self._clear_drafts()
            yield

    def _check_is_free(self) -> None:
        """Refuse to start a study where it would replace files that are not its own."""
        written = (self._goal, self._history, self._pending, self._reserve, self.result_path)
        locks = (self.path / name for name in (".lock", ".running"))
        taken = [path for path in (*written, self.surrogate_path) if path.exists()]
        taken += [path for path in locks if path.is_file() and path.stat().st_size > 0]
        if taken and not (self.header_path.exists() or self.solves.numbers()):
            raise StorageError(
                f"{self.path} holds no study, and a new one would replace {taken[0].name}; move "
                "that file, or use another directory"
            )

    def _clear_drafts(self) -> None:
        """Keep a solve whose writer died while it waited for the disk, and remove other drafts."""
        for draft, path in drafts(self.solves.path):
            with contextlib.suppress(StorageError):
                read_file(draft, "solve")
                finish_draft(draft, path)
            draft.unlink(missing_ok=True)
        for draft, _ in drafts(self.path):
            draft.unlink(missing_ok=True)

    def read_header(self) -> Header:
        if not self.header_path.exists():
            raise StorageError(f"{self.path} holds no study: {self.header_path.name} is missing")
        values, tensors = read_file(self.header_path, "study")
        values = migrated(values)
        parts = {
            "domain": unpack(values["domain"], tensors),
            "mesh": unpack(values.get("mesh"), tensors),
            "model": values["model"] and Seal(**values["model"]),
            "sources": values.get("sources") and Sources(**values["sources"]),
        }
        return Header(**values | parts)

    def sound_header(self) -> Header | None:
        """Return the header, or None if it is missing or damaged."""
        with contextlib.suppress(DamagedFileError):
            return self.read_header() if self.header_path.exists() else None
        return None

    def write_header(self, header: Header) -> None:
        tensors: dict[str, Tensor] = {}
        values = vars(header) | {
            n: pack(getattr(header, n), tensors, n) for n in ("domain", "mesh")
        }
        values |= {name: asdict(values[name]) for name in ("model", "sources") if values[name]}
        write_file(self.header_path, "study", values, tensors)

    def read_goal(self) -> dict[str, Any] | None:
        """Return the description of what the study last aimed at, if it has one."""
        try:
            return read_file(self._goal, "goal")[0] if self._goal.exists() else None
        except DamagedFileError as error:
            warn(StorageWarning(f"{error}; the study's goal is forgotten until its next run"))
            return None

    def write_goal(self, description: dict[str, Any]) -> None:
        write_file(self._goal, "goal", description, {})

    def set_aside(self, numbers: list[int]) -> None:
        """Move solves to the discarded ones. None of those is replaced."""
        try:
            for number in numbers:
                self.discarded.path.mkdir(exist_ok=True)
                free = (n for n in itertools.count(number) if not self.discarded.file(n).exists())
                rename(self.solves.file(number), self.discarded.file(next(free)))
        except OSError as error:
            raise StorageError(
                f"cannot write to {self.discarded.path}: {error.strerror}"
            ) from error

    def checksums(self, numbers: list[int]) -> dict[str, str | None]:
        """Return what identifies each of these solve files."""
        return {str(number): stated_checksum(self.solves.file(number)) for number in numbers}

    def add_solve(self, number: int, record: Record) -> int:
        """Write a solve under the first free number from `number` on, and return that.

        A number may be taken if the locks hold on one machine only, and another is writing too.
        """
        while True:
            try:
                if not self.discarded.file(number).exists() and self.solves.create(number, record):
                    return number
                number += 1
            except StorageError:
                if not self._reserve.exists():
                    raise
                self.release_room()

    def reserve_room(self, solves: int) -> None:
        """Set space aside for the next solves, so that a full disk stops a run before them."""
        numbers = self.solves.numbers()[-8:] if not self._reserve.exists() else []
        size = max((self.solves.file(number).stat().st_size for number in numbers), default=0)
        if numbers:
            write_atomically(self._reserve, os.urandom((size + 8192) * (solves + 1)))

    def release_room(self) -> None:
        self._reserve.unlink(missing_ok=True)

    def read_history(self) -> list[dict[str, Any]]:
        """Return the sound lines at the start of the history."""
        lines: list[dict[str, Any]] = []
        with contextlib.suppress(OSError, ValueError):
            for line in self._history.read_bytes().splitlines():
                entry = json.loads(line)
                if not isinstance(entry, dict) or entry.pop("sha256", None) != _digest(entry):
                    break
                lines.append(entry)
        return lines

    def write_history(self, lines: list[dict[str, Any]], *, append: bool) -> None:
        content = "".join(json.dumps(line | {"sha256": _digest(line)}) + "\n" for line in lines)
        # The history is only a cache, so a full disk is left for the next solve to report.
        with contextlib.suppress(OSError), self._history.open("a" if append else "w") as file:
            file.write(content)

    def read_pending(self) -> tuple[list[list[float]], list[list[float]]]:
        """Return the points that were asked for, and those to be tried again."""
        try:
            lists = json.loads(self._pending.read_bytes())
            return lists["points"], lists.get("retries", [])
        except FileNotFoundError:
            return [], []
        except (ValueError, KeyError, TypeError):
            warn(StorageWarning(f"{self._pending} is damaged; no points count as pending"))
            return [], []

    def write_pending(self, points: Tensor, retries: list[list[float]]) -> None:
        write_atomically(
            self._pending, json.dumps({"points": points.tolist(), "retries": retries}).encode()
        )


def _digest(line: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(line).encode()).hexdigest()[:16]


def with_storable_info(record: Record) -> Record:
    """Return the solve without the largest entries of its `info`, if the header has no room."""
    lengths = {key: len(json.dumps(json.dumps(entry))) for key, entry in record.info.items()}
    left_out = []
    while sum(lengths.values()) > _LONGEST_INFO:
        left_out.append(max(lengths, key=lambda key: lengths[key]))
        del lengths[left_out[-1]]
    kept = {key: record.info[key] for key in lengths}
    return replace(record, info=kept | {LEFT_OUT: left_out}) if left_out else record
