"""An output that is picked from a program's file: one number, or a curve."""

import codecs
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from nippas_torch._base.errors import InputError, SolveError
from nippas_torch._base.options import number_of, suggestion, table_of, text_of, texts_of
from nippas_torch._outputs.curves.value import Curve
from nippas_torch.models._outside.deck import inside
from nippas_torch.models._outside.listings.markers import MarkerPlace
from nippas_torch.models._outside.listings.reading import ListingReader
from nippas_torch.models._outside.listings.request import ListingRequest
from nippas_torch.models._outside.listings.selection import Piece
from nippas_torch.models._outside.result_files import check_placeholders, named_arrays
from nippas_torch.models._outside.text_files import check_encoding

#: What is to be largest in the row that is taken.
_RANKS = {"max": np.positive, "min": np.negative, "absmax": np.abs}
_TAKES = ("last", "first", *_RANKS, "mean", "sum", "rms")
_ARRAY_FILES = (".json", ".npz")
# The folders of unfinished runs know a program by these, in this order.
_IDENTIFYING = (
    *("file", "after", "occurrence", "column", "take", "x"),
    *("grid", "scale", "decimal", "encoding", "unit"),
)
_MOST_STEPS = 10**6


@dataclass(frozen=True)
class Pick(ListingRequest):
    """The fields are the keys that a user gives."""

    grid: list[float] | None = None
    scale: float | None = None
    unit: str | None = None
    limit: float | None = None

    @classmethod
    def of(cls, given: Any, name: str) -> "Pick":
        where = f"outputs.{name}"
        keys = table_of(given, where, [field.name for field in fields(cls)])
        if "file" not in keys:
            raise InputError(f'{where} needs a file; what the program prints is "stdout.txt"')
        choices = {"take": _TAKES, "decimal": (".", ",")}
        for key in keys.keys() & {"file", "take", "decimal", "encoding", "unit", "until"}:
            keys[key] = text_of(keys[key], f"{where}.{key}", choices.get(key))
        keys["file"] = inside(keys["file"], f"{where}.file")
        checks: dict[str, Callable[[Any, str], Any]] = {
            "after": _checked_after,
            "until": _checked_after,
            "column": _checked_column,
            "x": _checked_column,
            "occurrence": _checked_occurrence,
            "rows": _checked_rows,
            "scale": number_of,
            "limit": number_of,
            "grid": _checked_grid,
        }
        for key in keys.keys() & checks.keys():
            keys[key] = checks[key](keys[key], f"{where}.{key}")
        for key, needed in (("grid", "x"), ("occurrence", "after")):
            if key in keys and needed not in keys:
                raise InputError(f"{where}.{key} needs `{needed}`")
        pick = cls(**keys)
        pick._check(where)
        return pick

    def _check(self, where: str) -> None:
        if self.take is not None and len(self.columns) > 1:
            hint = ', or add occurrence = "all"' if self.x == "heading" else ""
            raise InputError(
                f"{where}: `take` gives a number and `x` a curve; keep one of them{hint}"
            )
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise InputError(f"{where}: unknown encoding {self.encoding!r}") from None
        suffix = Path(self.file).suffix.lower()
        if suffix in (".xlsx", ".npy"):
            raise InputError(f"{where}: outputs are picked from text, .json or .npz files")
        if suffix in _ARRAY_FILES and (self.rows or self.until or self.occurrence == "all"):
            raise InputError(f"{where}: a {suffix} file has entries, and no rows or blocks")

    def settings(self) -> dict[str, Any]:
        """Return the keys that decide the value."""
        found = {key: getattr(self, key) for key in _IDENTIFYING}
        found |= {"file": f"{self.file} in the solve's folder", "unit": None}
        found |= {"rows": {str(k): value for k, value in self.rows.items()}} if self.rows else {}
        return found | ({"until": self.until} if self.until else {})

    def read(self, folder: Path, encoding: str | None) -> tuple[float | Curve, str]:
        """Return the output, and where it was found. `encoding` serves if it has none itself."""
        path = folder / self.file
        if not path.is_file():
            near = [str(one.relative_to(folder)) for one in folder.rglob("*") if one.is_file()]
            raise SolveError(
                f"the program did not write {self.file}; {suggestion(self.file, near)}"
            )
        if path.suffix.lower() in _ARRAY_FILES:
            table = named_arrays(path, self.columns, self.encoding or encoding)
            value, _ = self._taken([(table, range(1, len(table) + 1))])
            return value, f"{self.file}, entry {self.column!r}"
        request = replace(self, encoding=self.encoding or encoding)
        try:
            return self._from_listing(ListingReader(path, request))
        except (SolveError, InputError) as error:
            try:
                check_encoding(path, request.encoding, is_strict=True)
            except SolveError as unreadable:
                raise SolveError(f"{error}. {unreadable}") from None
            raise

    def _from_listing(self, reading: ListingReader) -> tuple[float | Curve, str]:
        value: float | Curve
        if self.has_steps_in_headings:
            value = self._over_blocks(reading)
            how = "a step from each heading"
        else:
            value, how = self._taken(piece for _, pieces in reading for piece in pieces)
        return value, f"{self.file}, {how}, column {reading.extent.column}: {reading.extent}"

    def _curve(self, x: Any, y: Any) -> Curve:
        grid = self.grid and np.linspace(self.grid[0], self.grid[1], int(self.grid[2]))
        return Curve(x, y, grid)

    def _over_blocks(self, reading: ListingReader) -> Curve:
        values: dict[float, float | Curve] = {}
        places: dict[float, MarkerPlace] = {}
        for place, pieces in reading:
            assert place is not None
            value, how = self._taken(pieces)
            if place.step is None:
                raise SolveError(f"{self.file}, {place} has no number that could be its step")
            if how and place.step in places:
                raise SolveError(
                    f"{self.file}: {places[place.step]} and {place} end in the same number; give "
                    "`after` a text that marks one block a step"
                )
            if how:
                values[place.step] = value
                places[place.step] = place
        return self._curve(np.array([*values]), np.array([*values.values()]))

    def _taken(self, pieces: Iterable[Piece]) -> tuple[float | Curve, str]:
        """Return the value and how it was taken. Without any row, the text is empty."""
        take = self.take or "last"
        scale = 1.0 if self.scale is None else self.scale
        is_curve = len(self.columns) > 1
        is_one_row = take in ("first", "last")
        kept = []
        sums = np.zeros(3)
        best = (-np.inf, 0.0, 0)
        for table, lines in pieces:
            if is_curve or not is_one_row:
                check_placeholders(table, self.file, lines)
            values = table[:, 0]
            if is_curve:
                kept.append((table[:, 1].copy(), scale * values))
            elif take in _RANKS:
                row = int((ranks := _RANKS[take](scale * values)).argmax())
                best = max(best, (ranks[row], values[row], lines[row]), key=lambda one: one[0])
            elif not is_one_row:
                sums += np.array([len(values), scale * values.sum(), scale**2 * (values @ values)])
            elif take == "last" or best[2] == 0:
                row = -1 if take == "last" else 0
                best = 0.0, values[row], lines[row]
        if kept:
            return self._curve(*map(np.concatenate, zip(*kept, strict=True))), "a curve"
        if sums[0]:
            totals = {"mean": sums[1] / sums[0], "sum": sums[1], "rms": (sums[2] / sums[0]) ** 0.5}
            return float(totals[take]), f"the {take}"
        _, value, line = best
        check_placeholders(np.array([value]), self.file, [line])
        value = abs(scale * value) if take == "absmax" else scale * value
        if line <= 0:
            return float(value), ""
        return float(value), f"line {line}" if is_one_row else f"line {line} (the {take})"


def _checked_after(given: Any, where: str) -> str | list[str]:
    texts = texts_of(given, where)
    if not texts or not all(text.strip("^ \t") or text == "^" for text in texts):
        raise InputError(f"{where} needs a text to look for, got {given!r:.80}")
    return given if isinstance(given, str) else texts


def _checked_column(given: Any, where: str) -> int | str:
    if not (isinstance(given, str) or (type(given) is int and given > 0)):
        raise InputError(f"{where} counts from 1, got {given!r:.80}")
    return given


def _checked_occurrence(given: Any, where: str) -> int | str:
    if given not in ("all", "last") and not (type(given) is int and given > 0):
        raise InputError(f'{where} counts from 1, or is "all" or "last"; got {given!r:.80}')
    return given


def _checked_rows(given: Any, where: str) -> dict[int | str, float | str]:
    if not isinstance(given, dict) or not given:
        raise InputError(f"{where} must be a table such as {{ node = 4711 }}, got {given!r:.80}")
    found = {}
    for key, value in given.items():
        # The keys of a study file are always text.
        column = int(key) if isinstance(key, str) and key.isdecimal() else key
        wanted = value if isinstance(value, str) else number_of(value, f"{where}.{key}")
        found[_checked_column(column, f"a key of {where}")] = wanted
    return found


def _checked_grid(grid: Any, where: str) -> list[float]:
    found = [number_of(one, where) for one in grid] if isinstance(grid, list | tuple) else []
    if len(found) != 3 or not (found[0] < found[1] and found[2] >= 2 and found[2] % 1 == 0):
        raise InputError(f"{where} must be [first, last, count], got {grid!r:.80}")
    if found[2] > _MOST_STEPS:
        raise InputError(f"{where} has {found[2]:.3g} points, and at most {_MOST_STEPS:,} fit")
    return found
