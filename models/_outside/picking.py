"""An output that is picked from a program's file: one number, or a curve."""

import codecs
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from nippas_torch._base.errors import InputError, SolveError
from nippas_torch._base.options import number_of, suggestion, table_of, text_of
from nippas_torch._solver.curve import Curve
from nippas_torch.models._outside.blocks import Block
from nippas_torch.models._outside.deck import inside
from nippas_torch.models._outside.result_files import named_arrays

#: What is to be largest in the row that is taken.
_RANKS = {"max": np.positive, "min": np.negative, "absmax": np.abs}
_TAKES = ("last", "first", *_RANKS, "mean", "sum", "rms")


@dataclass(frozen=True)
class Pick:
    """The fields are the keys that a user gives."""

    file: str
    after: str | None = None
    occurrence: int | None = None
    column: int | str | None = None
    take: str | None = None
    x: int | str | None = None
    grid: list[float] | None = None
    scale: float | None = None
    decimal: str | None = None
    encoding: str | None = None
    unit: str | None = None

    @classmethod
    def of(cls, given: Any, name: str) -> "Pick":
        where = f"outputs.{name}"
        keys = table_of(given, where, [field.name for field in fields(cls)])
        if "file" not in keys:
            raise InputError(f'{where} needs a file; what the program prints is "stdout.txt"')
        choices = {"take": _TAKES, "decimal": (".", ",")}
        for key in keys.keys() & {"file", "after", "take", "decimal", "encoding", "unit"}:
            keys[key] = text_of(keys[key], f"{where}.{key}", choices.get(key))
        keys["file"] = inside(keys["file"], f"{where}.file")
        for key in keys.keys() & {"column", "x", "occurrence"}:
            is_name = isinstance(keys[key], str) and key != "occurrence"
            if not is_name and not (type(keys[key]) is int and keys[key] > 0):
                raise InputError(f"{where}.{key} counts from 1, got {keys[key]!r:.80}")
        for key, needed in (("grid", "x"), ("occurrence", "after")):
            if key in keys and needed not in keys:
                raise InputError(f"{where}.{key} needs `{needed}`")
        if "take" in keys and "x" in keys:
            raise InputError(f"{where}: `take` gives a number and `x` a curve; keep one of them")
        if "scale" in keys:
            keys["scale"] = number_of(keys["scale"], f"{where}.scale")
        if "grid" in keys:
            keys["grid"] = _checked_grid(keys["grid"], f"{where}.grid")
        try:
            codecs.lookup(keys.get("encoding", "utf-8"))
        except LookupError:
            raise InputError(f"{where}: unknown encoding {keys['encoding']!r}") from None
        if Path(keys["file"]).suffix.lower() in (".xlsx", ".npy"):
            raise InputError(f"{where}: outputs are picked from text, .json or .npz files")
        return cls(**keys)

    def read(self, folder: Path) -> tuple[float | Curve, str]:
        """Return the output, and where it was found."""
        path, columns = folder / self.file, [self.column, *[self.x] * (self.x is not None)]
        if not path.is_file():
            near = [str(one.relative_to(folder)) for one in folder.rglob("*") if one.is_file()]
            raise SolveError(
                f"the program did not write {self.file}; {suggestion(self.file, near)}"
            )
        if path.suffix.lower() in (".json", ".npz"):
            table = named_arrays(path, columns)
            value, lines = self._taken([(table, range(1, len(table) + 1))])
            return value, f"{self.file}, entry {self.column!r}"
        block = Block(
            path, self.file, columns, self.after, self.occurrence, self.decimal, self.encoding
        )
        value, lines = self._taken(block)
        return value, f"{self.file}, {lines}, column {block.places[0] + 1}"

    def _taken(self, pieces: Any) -> tuple[float | Curve, str]:
        take, scale = self.take or "last", 1.0 if self.scale is None else self.scale
        kept, sums, span, best = [], np.zeros(3), [0, 0], (-np.inf, 0.0, 0)
        for table, lines in pieces:
            values, span = scale * table[:, 0], [span[0] or lines[0], lines[-1]]
            sums += len(values), values.sum(), values @ values
            if self.x is not None:
                kept.append((table[:, 1].copy(), values))
            elif take in _RANKS:
                row = int((ranks := _RANKS[take](values)).argmax())
                best = max(best, (ranks[row], values[row], lines[row]), key=lambda one: one[0])
            elif take == "last" or best[2] == 0:
                row = -1 if take == "last" else 0
                best = 0.0, values[row], lines[row]
        whole = f"lines {span[0]} to {span[1]}"
        if self.x is not None:
            grid = self.grid and np.linspace(self.grid[0], self.grid[1], int(self.grid[2]))
            x, y = map(np.concatenate, zip(*kept, strict=True))
            return Curve(x, y, grid), whole
        totals = {"mean": sums[1] / sums[0], "sum": sums[1], "rms": (sums[2] / sums[0]) ** 0.5}
        if take in totals:
            return float(totals[take]), f"the {take} of {whole}"
        value = abs(best[1]) if take == "absmax" else best[1]
        return float(value), f"line {best[2]}" + f" (the {take} of {whole})" * (sums[0] > 1).item()


def _checked_grid(grid: Any, where: str) -> list[float]:
    found = [number_of(one, where) for one in grid] if isinstance(grid, list | tuple) else []
    if len(found) != 3 or not (found[0] < found[1] and found[2] >= 2 and found[2] % 1 == 0):
        raise InputError(f"{where} must be [first, last, count], got {grid!r:.80}")
    return found
