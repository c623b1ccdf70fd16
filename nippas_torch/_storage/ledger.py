"""A study's solves in order, in memory and, if it has a directory, on disk."""

import contextlib
import functools
import tempfile
import threading
import uuid
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from nippas_torch._base.errors import (
    DataWarning,
    InputError,
    ModelError,
    StorageError,
    StorageWarning,
    warn,
)
from nippas_torch._base.parts import are_equal
from nippas_torch._identity.sources import Sources
from nippas_torch._outputs.fields.sharing import with_meshes, without_known_meshes
from nippas_torch._solver.capabilities import capabilities_of
from nippas_torch._solver.reads import Reads
from nippas_torch._solver.records import Model, Record, Role, output_names_of, with_output
from nippas_torch._spaces.space import checked_names
from nippas_torch._storage.directory import LEFT_OUT, Directory, Header, with_storable_info
from nippas_torch._storage.forms import SIZE_ADVICE, UsualForm
from nippas_torch._storage.headers import reconciled
from nippas_torch._storage.provenance import Provenance
from nippas_torch._storage.rereading import follow_outputs
from nippas_torch._storage.scrubbing import scrub_earlier_files, scrubbed
from nippas_torch._storage.solves import Solves
from nippas_torch._storage.waiting import Waiting

_LONG_TRAJECTORY = 2**16
_MaybeRecord = TypeVar("_MaybeRecord", bound=Record | None)


def _slim(record: _MaybeRecord) -> _MaybeRecord:
    """Return a solve with only the shapes of a long trajectory, once it has its output."""
    if record is None or record.values is None or record.output is None or record.values.ndim == 1:
        return record
    if record.values.numel() < _LONG_TRAJECTORY:
        return record
    terms = None if record.terms is None else record.terms.to("meta")
    return replace(record, values=record.values.to("meta"), terms=terms)


class Ledger:
    """Stores each solve before anything else is done with it."""

    def __init__(
        self, model: Model | None, header: Header, directory: Directory | None, accept_model: bool
    ) -> None:
        self.model = model
        self.header = header
        self.directory = directory
        self.provenance = Provenance(model, directory.path if directory else None, accept_model)
        #: For each doubt that was settled in this run, its reason and the solves that it took.
        self.repeats: list[tuple[str, int]] = []
        #: It tells this study's solves from others in a program's folders.
        self.owner = str(directory.path.resolve()) if directory else uuid.uuid4().hex
        self._device = header.domain.law.device
        #: The solves as the study uses them, and the number of each one's file.
        self.records: list[Record] = []
        self.numbers: list[int] = []
        #: It rises whenever `records` changes other than by growing.
        self.revision = 0
        self.waiting = Waiting(
            directory, header.domain.chart.centre.new_zeros(0, len(header.domain.names))
        )
        self.form = UsualForm()
        self._stored: dict[int, Record] = {}
        self._scratch: tempfile.TemporaryDirectory[str] | None = None
        self._damaged: set[int] = set()
        self._last_number = self._indexed = 0
        self._by_point: dict[tuple[float, ...], list[Record]] = {}
        self._unwritten: list[Record] = []
        self._is_writer = self._header_is_current = self._has_solved = self._has_written = False
        self._stored_provenance = ""
        #: Parallel solves are stored from the executor's threads, the moment they end.
        self.mutex = threading.RLock()
        if directory:
            follow_outputs(model, header, directory, self.provenance)
        self.refresh()

    def refresh(self) -> None:
        """Read what other processes have added or removed."""
        if self.directory is None:
            return
        present = self.directory.solves.numbers()
        fresh = [n for n in present if n not in self._stored and n not in self._damaged]
        found = {n: _slim(self.directory.solves.read(n, self._device)) for n in fresh}
        sound = {number: record for number, record in found.items() if record is not None}
        self._damaged |= found.keys() - sound.keys()
        if not self._header_is_current:
            self._reconcile(self.directory, self._stored | sound)
        elif sound and self.header.output_names is None:
            names = self.directory.read_header().output_names
            self.header = replace(self.header, output_names=names)
            self.revision += names is not None
        gone = self._stored.keys() - set(present)
        if gone or (sound and (not self._stored or min(sound) < max(self._stored))):
            self._rebuild({n: r for n, r in (self._stored | sound).items() if n not in gone})
        else:
            for number, record in sound.items():
                self._append(number, record)
        self._last_number = max([self._last_number, *present, *self.directory.discarded.numbers()])
        self.waiting.read()
        for point in self.waiting.retries:
            if self._at(point):
                self.waiting.strike(point)

    @property
    def file_numbers(self) -> list[int]:
        """The numbers of the solve files that this ledger has seen, damaged ones included."""
        return sorted({*self.numbers, *self._damaged})

    @property
    def output_count(self) -> int:
        return next((len(r.output) for r in self.records if r.output is not None), 0)

    @property
    def shown_names(self) -> list[str] | None:
        """The outputs' names, or else the label of a built-in problem's one output."""
        label = self.header.label
        return self.header.output_names or ([label] if label and self.output_count <= 1 else None)

    @property
    def column_names(self) -> list[str]:
        """The titles of the outputs in a table of the solves, which shows a curve by its peak."""
        names = self.shown_names or checked_names(None, self.output_count, "u")
        places = next((r.attached_places for r in self.records if r.output is not None), None)
        return [f"peak of {n}" if places and places[i] else n for i, n in enumerate(names)]

    @property
    def _folder(self) -> Directory:
        """Where long trajectories are: a study without a directory has a temporary one for them."""
        return self.directory or Directory(Path(self._scratch.name if self._scratch else ""))

    def _whole(self, number: int, record: Record) -> Record:
        if record.values is None or not record.values.is_meta:
            return record
        if (stored := self._folder.solves.read(number, self._device)) is None:
            raise StorageError(f"solve {number} was damaged while the study was open")
        return replace(record, values=stored.values, terms=stored.terms)

    def whole(self, number: int) -> Record:
        """Return a solve with its trajectory; of a long one, `records` holds only the shape."""
        return self._whole(number, self.records[self.numbers.index(number)])

    def _used(self, record: Record) -> Record:
        return with_output(self.model, self.form.applied(record), self.header.output_names)

    def _append(self, number: int, record: Record) -> None:
        if self.form.add(record):
            self._rebuild(self._stored | {number: record})
        else:
            self.records.append(self._used(record))
            self.numbers.append(number)
            self._stored[number] = record

    def _rebuild(self, stored: dict[int, Record]) -> None:
        stored = dict(sorted(stored.items()))
        self.form = UsualForm()
        for record in stored.values():
            self.form.add(record)
        self.records = [self._used(record) for record in stored.values()]
        self._stored = stored
        self.numbers = list(stored)
        self._by_point = {}
        self._indexed = 0
        self.revision += 1

    def _reconcile(self, directory: Directory, records: dict[int, Record]) -> None:
        if directory.header_path.exists() or records:
            solved = (pair for pair in records.items() if pair[1].cause is None)
            first = next((functools.partial(self._whole, *pair) for pair in solved), None)
            self.header = reconciled(self.header, directory, self.model, self.provenance, first)

    @contextlib.contextmanager
    def writing(self, *, for_a_run: bool = False) -> Iterator[None]:
        """Be the study's only writer."""
        with self.directory.locked(for_a_run) if self.directory else contextlib.nullcontext():
            self.refresh()
            if self.header.is_unconfirmed and self.model is None and not self.provenance.accepts:
                raise StorageError(
                    "the study's header was lost, so new solves may not belong to the stored ones. "
                    "Run it with its model, which is then checked; or if the inputs and the solver "
                    "are unchanged, pass accept_changed_model=True (--accept-changed-model)"
                )
            if self.directory and not self._has_written:
                self._write_first_header(self.directory)
            self._is_writer = True
            self._has_solved = False
            try:
                self._flush()
                yield
            finally:
                with self.mutex:
                    self._is_writer = False
                if self.directory:
                    self.directory.release_room()
                if self._has_solved:
                    with contextlib.suppress(StorageError):
                        self.provenance.note_bookkeeping()
                        self._store_provenance()

    def _write_first_header(self, directory: Directory) -> None:
        if directory.header_path.exists():
            scrub_earlier_files(directory, self.provenance.secrets)
        # A ledger without the model and the space leaves the stored header's settings as they are.
        is_kept = self._header_is_current
        directory.write_header(directory.read_header() if is_kept else self._whole_header())
        self._header_is_current = self._has_written = True

    def _whole_header(self) -> Header:
        self._stored_provenance = self._provenance_as_text()
        return replace(self.header, model=self.provenance.seal, sources=self.provenance.sources)

    def _provenance_as_text(self) -> str:
        header = self.header
        provenance = self.provenance
        return repr((provenance.seal, provenance.sources, header.is_unconfirmed, header.step_error))

    def _store_provenance(self) -> None:
        if self.directory is None or self.model is None:
            return
        if self._provenance_as_text() != self._stored_provenance:
            self.directory.write_header(self._whole_header())

    @property
    def solved(self) -> list[Record]:
        """The successful solves that a model has made, or that stand behind a lost header."""
        good = [record for record in self.records if record.output is not None]
        own = [record for record in good if record.seconds is not None]
        return own or (good if self.header.is_unconfirmed else [])

    def look_again(self) -> None:
        """Notice a model that has changed since it was last seen. The caller is the writer."""
        if self.solved and (program := capabilities_of(self.model).program):
            program.check_files()
        self.provenance.look_again(has_solves=bool(self.solved))
        self.repeats = []
        self._store_provenance()

    def confirm_model(self) -> None:
        """Take the stored solves to be those of the model as it is."""
        self.provenance.confirm()
        self.header = replace(self.header, is_unconfirmed=False)
        self._store_provenance()

    def adopt_sources(self, other: Sources) -> None:
        """Watch what the solves of another study have read, as those are about to join."""
        self.provenance.after_a_solve(Reads(set(other.files), is_opaque=other.is_opaque))
        self._store_provenance()

    def note_step_error(self, error: float) -> None:
        self.header = replace(self.header, step_error=error)
        self._store_provenance()

    def clean(self, record: Record) -> Record:
        """Return a solve without the credentials that its model holds or has printed."""
        return scrubbed(record, self.provenance.secrets)

    def _take_in_reads(self, record: Record, reads: Reads) -> None:
        """Note what a solve has read. One that has read an edited file is set aside at once."""
        try:
            self.provenance.after_a_solve(reads)
        except ModelError:
            if self.directory:
                self.directory.set_aside([self.directory.add_solve(self._last_number + 1, record)])
            raise
        # A full disk is left for the solve itself to report.
        with contextlib.suppress(StorageError):
            self._store_provenance()

    @property
    def repeats_folder(self) -> Solves | None:
        return self.directory.repeats if self.directory else None

    def keep_apart(self, record: Record, folder: Solves | None) -> Record:
        """Store a solve that tests the study, and stays out of its fit. Return it as it is used."""
        record = self.clean(record).to(self._device)
        if folder is not None and record.cause is None:
            folder.append(with_storable_info(record))
        return self.as_used(record)

    def as_used(self, record: Record) -> Record:
        """Return a solve from outside the study in the form of its own, whatever its shape."""
        with contextlib.suppress(InputError):
            record = self._in_order(record)
        return with_output(self.model, record, self.header.output_names)

    def add(self, record: Record) -> int:
        """Store a solve, and return its number. If the disk refuses, it waits in memory."""
        with self.mutex:
            record = record.to(self._device)
            try:
                record = self._in_order(record)
            except InputError as error:
                assert record.result is not None
                details = f"it was {record.result.tolist()!r:.10000}"
                record = Record(
                    record.point, record.role, cause=str(error), details=details, info=record.info
                )
            record = self.clean(replace(record, **without_known_meshes(record, self.records)))
            if self._is_writer and record.reads is not None:
                self._take_in_reads(record, record.reads)
            self._unwritten.append(replace(record, reads=None))
            if self._is_writer:
                self._flush()
                if not self._has_solved:
                    self._has_solved = True
                    self.provenance.note_bookkeeping()
                    self._store_provenance()
            return self._last_number

    def pick_up(self) -> int:
        """Store the solves that a program finished unseen, as when a run was killed; count them."""
        program = capabilities_of(self.model).program
        count = len(self.records)

        def is_known(point: list[float]) -> bool:
            return any(record.cause is None for record in self._at(point))

        with self.mutex:
            for record in program.left_behind(self.owner, is_known) if program else ():
                self.add(record)
        return len(self.records) - count

    def own_failures(self) -> dict[int, Record]:
        """Return, by number, the solves that failed while this study ran them."""
        with self.mutex:
            return {n: r for n, r in self._stored.items() if r.cause is not None and not r.is_told}

    def set_aside(self, numbers: list[int]) -> None:
        """Take solves out of the study. Their files move to a folder of their own."""
        with self.mutex:
            if self.directory:
                self.directory.set_aside(numbers)
            if numbers:
                self._rebuild({n: r for n, r in self._stored.items() if n not in numbers})

    def retry(self, numbers: list[int]) -> None:
        """Set solves aside, and have their points solved again before any new one."""
        with self.mutex:
            if numbers:
                self.waiting.queue([self._stored[number].point.tolist() for number in numbers])
                self.set_aside(numbers)

    def _in_order(self, record: Record) -> Record:
        """Put a solve's named entries into the order of the earlier ones."""
        if record.names is None:
            return record
        first = next((one for one in self._stored.values() if one.names), None)
        if first is not None and first.names:
            if lost := [name for name in record.names if isinstance(first.info.get(name), str)]:
                warn(
                    DataWarning(
                        f"{lost} are left out, as the solve at z = {first.point.tolist()} gave "
                        "text for them; if they are outputs, give NaN where they are missing"
                    )
                )
            return record.in_order(first.names)
        if self.header.output_names and output_names_of(self.model, record):
            return record.in_order(self.header.output_names)
        return record

    def _flush(self) -> None:
        while self._unwritten:
            record = self._unwritten[0]
            number = self._last_number + 1
            record = with_storable_info(record) if self.directory else record
            program = capabilities_of(self.model).program
            record, settle = program.filed(record, number) if program else (record, lambda: None)
            try:
                if self.form.applied(record).cause is None:
                    record = with_output(self.model, record, self.header.output_names)
            except Exception:
                # The solve is kept, and gets its output once the model's qoi is mended.
                if self.directory:
                    self._write(number, record)
                raise
            number = self._write(number, record)
            settle()
            self._append(number, _slim(record))
            if self.waiting.retries:
                self.waiting.strike(record.point.tolist())
            if left_out := record.info.get(LEFT_OUT):
                where = f"the solve at z = {record.point.tolist()}"
                warn(StorageWarning(f"{where} is kept without {left_out} of its info: too large"))
            names = output_names_of(self.model, record)
            if names and self.header.output_names is None and not self.form.misfit(record):
                self.name_outputs(names)

    def _write(self, number: int, record: Record) -> int:
        if self.directory is None and _slim(record) is not record:
            self._scratch = self._scratch or tempfile.TemporaryDirectory(prefix="nippas-")
        if folder := self.directory or (_slim(record) is not record and self._folder):
            number = folder.add_solve(number, record)
        self._unwritten.pop(0)
        self._last_number = number
        return number

    def add_told(self, records: list[Record]) -> list[Record]:
        """Store solves from outside, strike their pending points, and return the new ones."""
        domain = self.header.domain
        pending = self.waiting.pending
        known_count = len(self.records)
        try:
            for record in records:
                record = self._in_order(self.clean(record))
                if misfit := self.form.misfit(record):
                    raise ModelError(f"{misfit}; {SIZE_ADVICE}")
                # A point may come back from a file with fewer digits.
                distances = (domain.chart(pending) - domain.chart(record.point[None])).norm(dim=1)
                was_asked = bool(len(pending) and distances.min() < 1e-3)
                if not any(_repeats(record, known) for known in self._at(record.point.tolist())):
                    self._unwritten.append(
                        replace(record, role=Role.ASKED) if was_asked else record
                    )
                    self._flush()
                pending = pending[distances > distances.min()] if was_asked else pending
        finally:
            if len(pending) < len(self.waiting.pending):
                self.waiting.set_pending(pending)
        return self.records[known_count:]

    def _at(self, point: list[float]) -> list[Record]:
        for record in self.records[self._indexed :]:
            self._by_point.setdefault(tuple(record.point.tolist()), []).append(record)
        self._indexed = len(self.records)
        return self._by_point.get(tuple(point), [])

    def name_outputs(self, names: list[str]) -> None:
        if self.header.output_names is not None:
            raise InputError(f"the study's outputs are {self.header.output_names}, not {names}")
        self.header = replace(self.header, output_names=names)
        self.revision += 1
        if self.directory:
            self.directory.write_header(replace(self.directory.read_header(), output_names=names))

    def drop_gradients(self) -> None:
        self.header = replace(self.header, gradients=False)
        self.revision += 1
        if self.directory and self._is_writer:
            self.directory.write_header(replace(self.directory.read_header(), gradients=False))

    def keep_header(self, stored: Header) -> None:
        """Leave the stored header as it is: this ledger lacks the model and the space."""
        self.header = replace(
            self.header,
            is_region=stored.is_region,
            costs=stored.costs,
            mesh=stored.mesh,
            gradients_are_optional=stored.gradients_are_optional,
        )
        self._header_is_current = True


def _repeats(new: Record, old: Record) -> bool:
    """Tell whether a solve is told a second time, as when a results file has grown."""
    if new.cause is not None or old.cause is not None:
        return new.cause is not None and old.cause is not None
    if old.values is not None and old.values.is_meta:
        return new.values is not None
    new, old = (replace(one, **with_meshes(one, {})) for one in (new, old))
    has_both = new.attached is not None and old.attached is not None
    if has_both and not are_equal(new.attached, old.attached):
        return False
    pair = (new.values, old.values) if new.values is not None else (new.output, old.output)
    return pair[0] is not None and pair[1] is not None and pair[0].equal(pair[1])
