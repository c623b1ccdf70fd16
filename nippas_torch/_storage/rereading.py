"""Reads a program's stored solves again from their folders, when its outputs have changed."""

from dataclasses import replace

from nippas_torch._base.errors import DataWarning, StorageError, warn
from nippas_torch._base.files import rename
from nippas_torch._base.parts import are_equal
from nippas_torch._base.tensors import CPU
from nippas_torch._solver.capabilities import KeptSolves, capabilities_of
from nippas_torch._solver.records import Model, Record, output_names_of, with_output
from nippas_torch._storage.directory import Directory, Header
from nippas_torch._storage.provenance import Provenance
from nippas_torch._storage.same_space import space_difference
from nippas_torch._storage.scrubbing import scrubbed
from nippas_torch._storage.solves import Solves


def follow_outputs(
    model: Model | None, given: Header, directory: Directory, provenance: Provenance
) -> None:
    """Bring the stored solves up to the model's outputs, if nothing else has changed."""
    program = capabilities_of(model).program
    stored = directory.sound_header() if program else None
    if program is None or stored is None or stored.model is None:
        return
    kept = program.kept([])
    parts = [one for one in provenance.changed_parts(stored.model) if kept.is_about_outputs(one)]
    # Earlier releases misread some listings.
    is_of_earlier_reader = stored.sources is None and kept.output_names is not None
    if not (parts or is_of_earlier_reader) or space_difference(stored.domain, given.domain):
        return
    if provenance.compared(stored.model, stored.sources, parts)[0] and not provenance.accepts:
        return
    # A study that needs no change is not even locked, as it may be read-only.
    if not directory.solves.numbers() or not (
        parts or _changes(kept, stored, directory, provenance)
    ):
        return
    with directory.locked(for_a_run=False):
        changed = _changes(kept, stored, directory, provenance, is_needed=bool(parts))
        if changed is None:
            return
        # If this is cut short, the next run reads all solves again, whichever outputs it has.
        directory.write_header(replace(stored, model=stored.model.with_parts({"outputs": None})))
        changed = {number: with_output(model, one) for number, one in changed.items()}
        for number, record in changed.items():
            directory.solves.write(number, record)
        _follow_in_validation(kept, stored, directory.validation, provenance)
        directory.write_history([], append=False)
        seal = provenance.resealed(stored.model, kept.is_about_outputs)
        solved = (one for one in changed.values() if one.cause is None)
        names = next((output_names_of(model, one) for one in solved), stored.output_names)
        directory.write_header(replace(stored, model=seal, output_names=names))
    cause = "the outputs have changed" if parts else "an earlier release read them otherwise"
    warn(DataWarning(f"{len(changed)} solve(s) were read again from their folders, as {cause}"))


def _changes(
    kept: KeptSolves,
    stored: Header,
    directory: Directory,
    provenance: Provenance,
    *,
    is_needed: bool = False,
) -> dict[int, Record] | None:
    """Return the solves that now read otherwise, or None if the folders cannot tell."""
    old = _records(directory.solves)
    new = {number: _read_again(kept, one, stored, provenance) for number, one in old.items()}
    if fault := _fault(old, new):
        is_vouched_for = provenance.accepts and kept.output_names == stored.output_names
        if is_vouched_for or not is_needed:
            return None
        raise StorageError(
            f"the outputs have changed since the run in {directory.path}, but {fault}. Restore the "
            "outputs, or use another directory"
        )
    return {number: one for number, one in new.items() if one and not _agree(old[number], one)}


def _follow_in_validation(
    kept: KeptSolves, stored: Header, folder: Solves, provenance: Provenance
) -> None:
    for number, record in _records(folder).items():
        again = _read_again(kept, record, stored, provenance)
        if again is not None and again.cause is None:
            folder.write(number, again)
        else:
            rename(folder.file(number), folder.file(number).with_suffix(".earlier"))


def _records(folder: Solves) -> dict[int, Record]:
    found = {number: folder.read(number, CPU) for number in folder.numbers()}
    return {number: record for number, record in found.items() if record is not None}


def _read_again(
    kept: KeptSolves, record: Record, header: Header, provenance: Provenance
) -> Record | None:
    found = kept.read_again(record, header.domain.notation.by_name(record.point.tolist()))
    if found is None:
        return record if record.cause is not None else None
    return scrubbed(found, provenance.secrets)


def _fault(old: dict[int, Record], new: dict[int, Record | None]) -> str | None:
    solved = [new[number] for number, record in old.items() if record.cause is None]
    if gone := sum(record is None for record in solved):
        return (
            f"the folders of {gone} of its {len(solved)} solves are gone, so cannot be read again"
        )
    causes = [record.cause for record in solved if record and record.cause]
    if causes and len(causes) == len(solved):
        return f"none of the kept folders gives them: {causes[0]}"
    return None


def _agree(old: Record, new: Record) -> bool:
    if old.cause is not None or new.cause is not None:
        return old.cause is not None and new.cause is not None
    is_same = are_equal(old.values, new.values) and are_equal(old.attached, new.attached)
    return is_same and old.names == new.names
