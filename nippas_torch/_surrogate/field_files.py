"""Writes fields for ParaView."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from torch import Tensor

from nippas_torch._base.errors import InputError
from nippas_torch._surrogate.fields import FieldSurrogate

#: What the command calls its file of statistics.
FIELDS_FILE = "fields.vtu"


def _write(
    fields: Mapping[str, FieldSurrogate],
    path: Path,
    arrays_of: Callable[[str, FieldSurrogate], dict[str, Tensor]],
) -> None:
    """Fields on other meshes than the first one's go to NAME-2.vtu, and so on."""
    if not fields:
        raise InputError("there is no field; return nt.Field(mesh, values), or give a study mesh=")
    groups: dict[int, list[str]] = {}
    for name, field in fields.items():
        groups.setdefault(field.mesh._digest, []).append(name)
    for number, names in enumerate(groups.values(), 1):
        data = {
            title: (fields[name].on, values)
            for name in names
            for title, values in arrays_of(name, fields[name]).items()
        }
        own = path if number == 1 else path.with_stem(f"{path.stem}-{number}")
        fields[names[0]].mesh._write(own, data)


def write_statistics(
    fields: Mapping[str, FieldSurrogate], path: Path, thresholds: Mapping[str, float]
) -> None:
    if not isinstance(thresholds, Mapping) or (fields and not thresholds.keys() <= fields.keys()):
        raise InputError(
            f"thresholds must be numbers for some of {[*fields]}, got {thresholds!r:.80}"
        )

    def statistics(name: str, field: FieldSurrogate) -> dict[str, Tensor]:
        limit = thresholds.get(name)
        is_vector = len(field._shape) == 2
        summary = field._summary([0.05, 0.95], None if is_vector else limit)
        low, high = summary.quantiles
        found = {"mean": summary.mean, "std": summary.std, "q05": low, "q95": high}
        found["error"] = field.error()
        if limit is not None:
            summary = field.magnitude()._summary(threshold=limit) if is_vector else summary
            found["exceedance"] = summary.exceedance[0]
        return {f"{name}_{title}": values for title, values in found.items()}

    _write(fields, path, statistics)


def write_prediction(fields: Mapping[str, FieldSurrogate], path: Path, z: Any) -> None:
    _write(fields, path, lambda name, field: {name: field(z), f"{name}_error": field.error()})
