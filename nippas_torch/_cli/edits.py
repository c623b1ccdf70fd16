"""Notices that a study file is no longer the one with which its study was run."""

from nippas_torch._base.errors import DataWarning, InputError, StorageError, warn
from nippas_torch._cli.study_file import GOAL_MARK, StudyFile
from nippas_torch._solver.levels import Levels
from nippas_torch._spaces.space import domain_of
from nippas_torch._storage.directory import Directory, Header
from nippas_torch._storage.provenance import Provenance
from nippas_torch._storage.same_space import space_difference

# These tell about the stored solves, or tidy them, whatever the file says now.
_ABOUT_THE_SOLVES = ("status", "retry", "discard")


def check_edits(file: StudyFile, command: str, *, has_goal: bool, accepts: bool) -> None:
    """Refuse a command that would answer for another file. `has_goal` if it brings its own."""
    directory = Directory(file.directory)
    header = directory.sound_header()
    if header is None or not directory.solves.numbers():
        return
    try:
        difference = space_difference(header.domain, domain_of(file.space()))
        found = [difference] if difference else []
        found = found or ([] if accepts else _program_edits(file, directory, header))
    except InputError as error:
        # A study is often copied without its deck and its tables.
        warn(DataWarning(f"{error}; so it is not known whether the file has changed since its run"))
        return
    is_refused = bool(found) and command not in _ABOUT_THE_SOLVES
    mark = (header.about or {}).get(GOAL_MARK)
    if mark not in (None, file.goal_mark()) and not has_goal:
        found.append("its goal differs")
        is_refused |= command == "report"
    message = f"{file.path} has changed since its run: {'; '.join(found)}"
    if is_refused:
        raise StorageError(
            f"{message}. Run the file as it is with `nippas run`, or give {file.directory} in its "
            "place for the study as it was"
        )
    if found:
        warn(DataWarning(f"{message}. This is about the study as it was run"))


def _program_edits(file: StudyFile, directory: Directory, header: Header) -> list[str]:
    if header.model is None:
        return []
    model = file.model(directory.path, is_run=False)
    programs = model.models if isinstance(model, Levels) else [model]
    if (count := len(header.costs or [None])) != len(programs):
        return [f"it had {count} level(s), and has {len(programs)}"]
    found: list[str] = []
    for program in reversed(programs):
        stored = directory.sound_header()
        if stored and stored.model:
            provenance = Provenance(program, directory.path, accepts=False)
            # This shell's variables are no part of the file.
            parts = provenance.changed_parts(stored.model)
            own = [part for part in parts if part.startswith("the environment")]
            found += provenance.compared(stored.model, stored.sources, own)[0]
        directory = Directory(directory.coarser_path)
    return list(dict.fromkeys(found))
