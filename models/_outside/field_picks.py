"""An output that is picked from a program's file of results on a mesh."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from nippas_torch._base.errors import InputError, SolveError
from nippas_torch._base.options import number_of, suggestion, table_of, text_of
from nippas_torch._outputs.fields.mesh import Found, Mesh, read_fields
from nippas_torch._outputs.fields.value import Field
from nippas_torch.models._outside.deck import inside

_KEYS = ("file", "field", "component", "occurrence", "scale", "unit", "limit")
_AXES = {2: ["x", "y"], 3: ["x", "y", "z"], 6: ["xx", "yy", "zz", "xy", "yz", "zx"]}
_PRINCIPAL = ("min_principal", "mid_principal", "max_principal")
# CalculiX extrapolates these to the nodes, which leaves small negative values beside their zone.
_NEVER_NEGATIVE = ("PE",)


@dataclass(frozen=True)
class FieldPick:
    """The fields are the keys that a user gives."""

    file: str
    field: str
    component: str | int | None = None
    occurrence: int | str = "last"
    scale: float = 1.0
    unit: str | None = None
    limit: float | None = None

    @classmethod
    def of(cls, given: Any, name: str) -> "FieldPick":
        where = f"outputs.{name}"
        keys = table_of(given, where, _KEYS)
        if "file" not in keys:
            raise InputError(f'{where} needs a file, such as file = "part.frd"')
        checks: dict[str, Callable[[Any, str], Any]] = dict.fromkeys(_KEYS, text_of)
        checks |= {"scale": number_of, "limit": number_of}
        for key, value in keys.items():
            is_count = key in ("component", "occurrence") and type(value) is int
            keys[key] = value if is_count else checks[key](value, f"{where}.{key}")
            if (is_count and value < 1) or (
                key == "occurrence" and not is_count and value != "last"
            ):
                raise InputError(f"{where}.{key} counts from 1, got {value!r}")
        return cls(**keys | {"file": inside(keys["file"], f"{where}.file")})

    def settings(self) -> dict[str, Any]:
        """Return the keys that decide the value."""
        found = {key: getattr(self, key) for key in ("field", "component", "occurrence", "scale")}
        return found | {"file": f"{self.file} in the solve's folder"}

    def read(self, folder: Path, _: str | None = None) -> tuple[Field, str]:
        """Return the output, and where it was found."""
        path = folder / self.file
        if not path.is_file():
            near = [str(one.relative_to(folder)) for one in folder.rglob("*") if one.is_file()]
            raise SolveError(
                f"the program did not write {self.file}; {suggestion(self.file, near)}"
            )
        mesh, found = _read(path, path.stat().st_mtime_ns, path.stat().st_size)
        if self.field not in found:
            raise SolveError(
                f"{self.file} has no field {self.field!r}; {suggestion(self.field, found)}"
            )
        count = len(found[self.field])
        number = self.occurrence if isinstance(self.occurrence, int) else count
        if number > count:
            raise SolveError(f"{self.file} has {self.field!r} only {count} time(s)")
        on, values, names = found[self.field][number - 1]
        values = np.array(values, float).reshape(len(values), -1)
        if path.suffix.lower() == ".frd" and self.field in _NEVER_NEGATIVE:
            values = values.clip(0)
        field = self._component(mesh, self.scale * values, on, names)
        return field, f"{self.file}, {self.field} number {number} of {count}"

    def _component(self, mesh: Mesh, values: np.ndarray, on: str, names: list[str]) -> Field:
        wanted = self.component.lower() if isinstance(self.component, str) else self.component
        width = values.shape[1]
        if wanted is None:
            return Field(mesh, values[:, 0] if width == 1 else values, on)
        if wanted in ("mises", *_PRINCIPAL):
            values = self._symmetric(values)
        if wanted in _PRINCIPAL:
            tensors = values[:, [[0, 3, 5], [3, 1, 4], [5, 4, 2]]]
            principal = np.linalg.eigvalsh(np.nan_to_num(tensors)) + 0 * tensors[:, 0]
            return Field(mesh, principal[:, _PRINCIPAL.index(wanted)], on)
        if wanted == "mises":
            normal, shear = np.split(values, 2, 1)
            values = np.hstack([(normal - np.roll(normal, 1, 1)) / 2**0.5, math.sqrt(3) * shear])
        if wanted in ("mises", "magnitude"):
            # The components are smooth where their norm is not, as when a load changes its sign.
            field = Field(mesh, values, on)
            field._is_norm = True
            return field
        known: dict[Any, int] = {number + 1: number for number in range(width)}
        for titles in _AXES.get(width, []), names:
            known |= {title.lower(): number for number, title in enumerate(titles)}
        if wanted not in known:
            choices = ["magnitude", *(["mises", *_PRINCIPAL] * (width in (6, 9))), *known]
            raise SolveError(f"{self.field!r} has no component {self.component!r}, only {choices}")
        return Field(mesh, values[:, known[wanted]], on)

    def _symmetric(self, values: np.ndarray) -> np.ndarray:
        """Return a tensor's entries (n, 6), in the order of `_AXES`."""
        if values.shape[1] not in (6, 9):
            raise SolveError(
                f"{self.component!r} needs a tensor of 6 or 9 components, and {self.field!r} has "
                f"{values.shape[1]}"
            )
        if values.shape[1] == 6:
            return values
        return (values[:, [0, 4, 8, 1, 5, 2]] + values[:, [0, 4, 8, 3, 7, 6]]) / 2


@lru_cache(maxsize=1)
def _read(path: Path, *_: int) -> tuple[Mesh, Found]:
    """Several outputs come from one file. The numbers tell it from an earlier one at that path."""
    return read_fields(path)
