"""Reads the numbers that an outside program wrote."""

import json
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from nippas_torch._base.errors import InputError, ModelError, SolveError
from nippas_torch._base.options import suggestion
from nippas_torch._base.tensors import CPU, as_tensor
from nippas_torch._solver.records import flattened
from nippas_torch._tables.decoding import decoded
from nippas_torch._tables.labels import name_key
from nippas_torch._tables.tables import read_table

FORMATS = (".npz", ".npy", ".json", ".csv", ".tsv", ".txt", ".dat", ".xlsx")
# Dry cells of MODFLOW, netCDF's fill value, the limits of single precision and of two digits.
_PLACEHOLDERS = np.array([1e30, 9.96921e36, 1e37, 1e38, 3.402823e38, 1e99])
_VAST = 1e290
# Entries by which programs report how they ended, never what they found.
_FAILURE_KEYS = (
    *("error", "errors", "err", "ierr", "errno", "errorcode", "failed", "failure", "exception"),
    *("status", "code", "exitcode", "exitstatus", "returncode"),
)
_SUCCESS_KEYS = ("success", "ok", "converged")
_GOOD_WORDS = ("", "ok", "none", "success", "converged", "done", "finished", "completed")


def check_placeholders(values: np.ndarray, name: str, lines: Sequence[int] | None = None) -> None:
    """Fail at a number that programs write where they have no value, such as -1e300."""
    sizes = np.abs(values).reshape(len(values), -1)
    if not (sizes >= _PLACEHOLDERS[0]).any():
        return
    is_known = (np.abs(sizes[..., None] / _PLACEHOLDERS - 1) < 1e-6).any(axis=-1)
    for row, column in np.argwhere(is_known | ((sizes >= _VAST) & np.isfinite(sizes))):
        place = "" if lines is None else f", line {lines[row]}"
        value = values.reshape(sizes.shape)[row, column]
        raise SolveError(f"{name}{place}: {value:.6g} is a placeholder for a missing value")


def read_results(
    path: Path, needed: str, decimal: str | None, encoding: str | None
) -> tuple[dict[str, Tensor], list[str] | None]:
    """Return a file's "values" and "terms", and the names of its columns or entries.

    A file with one array holds the `needed` one.
    """
    if not path.is_file():
        raise InputError(f"the program did not write {path.name}")
    if path.suffix.lower() not in FORMATS[:3]:
        numbers, names = _table(path, decimal, encoding)
        return {needed: numbers}, names
    try:
        content = _arrays(path, encoding)
    except (ValueError, OSError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"cannot read {path.name}: {error}") from None
    entries = _without_status(content, path) if isinstance(content, dict) else {needed: content}
    if not {"values", "terms"} & set(entries):
        is_one_array = len(entries) == 1 and np.ndim(*entries.values()) > 0
        entries = {needed: next(iter(entries.values())) if is_one_array else entries}
    if needed not in entries:
        raise InputError(f"{path.name} has no entry {needed!r}, only {list(entries)}")
    found = {}
    names = None
    if "terms" in entries:
        found["terms"] = as_tensor(entries["terms"], f"terms in {path.name}", allow_complex=True)
    if "values" in entries:
        try:
            found["values"], names, *_ = flattened(entries["values"], f"values in {path.name}", CPU)
        except ModelError as error:
            raise InputError(str(error)) from None
    return found, names


def named_arrays(path: Path, names: Sequence[Any], encoding: str | None) -> np.ndarray:
    """Return these entries of a JSON or NumPy file as columns."""
    try:
        entries = _without_status(_arrays(path, encoding), path)
        for name in set(names) - set(entries):
            raise InputError(f"{path.name} has no entry {name!r}; {suggestion(name, entries)}")
        table = np.stack([np.asarray(entries[name], float).ravel() for name in names], 1)
    except InputError:
        raise
    except (ValueError, TypeError, AttributeError, OSError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"cannot read {names} from {path.name}: {error}") from None
    if len(table) == 0 or not np.isfinite(table).all():
        raise InputError(f"{path.name}: {names} must hold finite numbers")
    return table


def _table(
    path: Path, decimal: str | None, encoding: str | None
) -> tuple[Tensor, list[str] | None]:
    table = read_table(path, encoding=encoding, decimal=decimal, from_program=True)
    titles = table.data_columns(keep_counts=True)[0]
    labels = table.row_labels() if len(titles) == 1 else None
    # Without a header, only the first column can be anything but numbers.
    titles = titles if table.has_header or labels else table.header
    if not titles:
        raise InputError(f"{path} holds no numbers")
    numbers = table.numbers(titles)
    if labels:
        return numbers.T, labels
    if not table.has_header or all(title.isdecimal() for title in titles):
        return numbers, None
    if len(numbers) == 1:
        kept = _without_status(dict(zip(titles, numbers[0].tolist(), strict=True)), path)
        return numbers.new_tensor([list(kept.values())]), list(kept)
    return numbers, titles


def _arrays(path: Path, encoding: str | None) -> Any:
    if path.suffix.lower() == ".json":
        return json.loads(decoded(path, path.read_bytes(), encoding))
    with path.open("rb") as file:
        content = np.load(file, allow_pickle=False)
        return content if isinstance(content, np.ndarray) else dict(content)


def _without_status(entries: dict[str, Any], path: Path) -> dict[str, Any]:
    """Return the entries that are results, unless another one reports a failure."""
    results = {}
    for name, entry in entries.items():
        key = name_key(name).replace("_", "").replace(" ", "")
        if key not in (*_FAILURE_KEYS, *_SUCCESS_KEYS):
            results[name] = entry
            continue
        value = entry.tolist() if isinstance(entry, np.ndarray) else entry
        if key in _SUCCESS_KEYS:
            has_failed = not value
        elif isinstance(value, str):
            has_failed = value.casefold() not in _GOOD_WORDS
        else:
            # A fraction is no status code, but a measure of accuracy.
            has_failed = bool(value) and not (isinstance(value, float) and value % 1)
        if has_failed:
            raise InputError(f"{path.name} reports a failure: {name} is {value!r:.200}")
        if isinstance(value, float) and value % 1:
            results[name] = entry
    if not results:
        raise InputError(f"{path.name} holds no results, only {list(entries)}")
    return results
