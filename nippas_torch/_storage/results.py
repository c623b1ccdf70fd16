"""The result of a study's last run, as its directory holds it."""

from nippas_torch._base.errors import StorageWarning, warn
from nippas_torch._base.files import DamagedFileError, read_file, write_atomically, write_file
from nippas_torch._base.tensors import CPU
from nippas_torch._calibration.posterior import unpacked
from nippas_torch._design.front import Front
from nippas_torch._design.optimum import Optimum
from nippas_torch._migrations.failures import failing_region
from nippas_torch._migrations.results import solves_of_result
from nippas_torch._storage.directory import Directory
from nippas_torch._surrogate.result import Result, Step, StopReason
from nippas_torch._surrogate.surrogate import read_surrogate


def write_result(directory: Directory, result: Result, numbers: list[int]) -> None:
    """Store the result of the solves with these `numbers`."""
    # Emptied first and written last, so that it never describes another surrogate.
    if directory.result_path.exists():
        write_file(directory.result_path, "result", {"files": None}, {})
    write_atomically(directory.surrogate_path, result.surrogate._encoded())
    values = {name: value for name, value in vars(result).items() if name != "surrogate"}
    values["posterior"], tensors = result.posterior._packed() if result.posterior else (None, {})
    values["optimum"] = result.optimum and result.optimum._packed()
    values["front"] = result.front and result.front._packed()
    values |= {
        "history": [vars(step) for step in result.history],
        "files": directory.checksums(numbers),
        "coarser_files": _coarser_files(directory),
    }
    write_file(directory.result_path, "result", values, tensors)


def _coarser(directory: Directory) -> list[Directory]:
    below = Directory(directory.coarser_path)
    return [below, *_coarser(below)] if below.header_path.exists() else []


def _coarser_files(directory: Directory) -> list[dict[str, str | None]]:
    return [level.checksums(level.solves.numbers()) for level in _coarser(directory)]


def read_result(directory: Directory) -> Result | None:
    """Return the stored result, unless the solves have changed since or its files are damaged."""
    if not (directory.result_path.exists() and directory.surrogate_path.exists()):
        return None
    try:
        values, tensors = read_file(directory.result_path, "result")
        files = values.pop("files")
        numbers = directory.solves.numbers()
        if files is None:
            return None
        checksums = directory.checksums(numbers)
        is_same = solves_of_result(files, numbers, checksums) == checksums
        coarser = _coarser_files(directory)
        stored = values.pop("coarser_files", None)
        if stored is None and any(level.discarded.numbers() for level in _coarser(directory)):
            # An earlier release did not note whether those were discarded before its result.
            return None
        if stored is not None and any(coarser) and stored != coarser:
            return None
        # A copy of a study may leave out its solves, which can be large.
        if not is_same and (numbers or directory.discarded.numbers()):
            return None
        surrogate = read_surrogate(directory.surrogate_path)
    except DamagedFileError as error:
        warn(StorageWarning(f"{error}; the surrogate is made again from the solves"))
        return None
    if values["failed_solves"] and not hasattr(surrogate, "failing"):
        records = [directory.solves.read(number, CPU) for number in numbers]
        surrogate = surrogate._with_failing(failing_region(surrogate.domain, records))
    if values.get("posterior"):
        values["posterior"] = unpacked(values["posterior"], tensors, surrogate)
    if values.get("optimum"):
        values["optimum"] = Optimum._unpacked(values["optimum"])
    if values.get("front"):
        values["front"] = Front._unpacked(values["front"])
    history = [Step(**step) for step in values["history"]]
    return Result(
        surrogate, **values | {"history": history, "stop_reason": StopReason(values["stop_reason"])}
    )
