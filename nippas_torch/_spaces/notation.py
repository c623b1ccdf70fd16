"""What a point's numbers stand for: labels, whole numbers, and the coefficients of fields."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nippas_torch._base.errors import InputError
from nippas_torch._tables.labels import code_of, labelled, matches, paired
from nippas_torch._tables.tables import format_table

#: An input that is more than a real number. It is JSON, as it is stored with a domain.
#: A discrete one has "name", "is_whole", "is_ordered" and "labels".
#: A field has "name", "count", "left_out", "is_rescaled", and a "mark" that tells it from others.
Special = dict[str, Any]


def coefficient_names(name: str, count: int) -> list[str]:
    return [f"{name}[{number}]" for number in range(count)]


class Notation:
    """Reads and shows the points of inputs with these `names`."""

    def __init__(self, names: list[str], special: Sequence[Special] | None) -> None:
        self.names = names
        self.fields = {one["name"]: one for one in special or () if "mark" in one}
        self.discrete = {one["name"]: one for one in special or () if "mark" not in one}
        self.labels: dict[str, list[str]] = {
            name: one["labels"] for name, one in self.discrete.items() if one["labels"]
        }
        self.is_discrete = [name in self.discrete for name in names]
        owners = {
            column: name
            for name, one in self.fields.items()
            for column in coefficient_names(name, one["count"])
        }
        #: The columns of each input as the user gave it: one, or all those of a field.
        self.groups: dict[str, list[int]] = {}
        for column, name in enumerate(names):
            self.groups.setdefault(owners.get(name, name), []).append(column)

    def value(self, name: str, number: float) -> Any:
        """Return a label, a whole number, or the number as it is."""
        one = self.discrete.get(name)
        if one is None or not one["is_whole"] or not float(number).is_integer():
            return number
        labels = one["labels"] or []
        return labels[int(number)] if 0 <= number < len(labels) else int(number)

    def values(self, point: Sequence[float]) -> list[Any]:
        """Return a row as people read it. Numbers beyond the inputs stay as they are."""
        own = [self.value(name, number) for name, number in zip(self.names, point, strict=False)]
        return own + list(point[len(own) :])

    def by_name(self, point: Sequence[float]) -> dict[str, Any]:
        return dict(zip(self.names, self.values(point), strict=True))

    def cells(self, point: Sequence[float], form: str) -> list[str]:
        return [format(one, form if isinstance(one, float) else "") for one in self.values(point)]

    def csv(self, rows: Tensor, others: Sequence[str] = ()) -> str:
        """Return a table of rows that hold the inputs, and then the `others`."""
        return format_table([*self.names, *others], rows, self.values if self.discrete else None)

    def coded(self, z: Any) -> Any:
        """Return points with each label replaced by its number."""
        if not self.labels or isinstance(z, Tensor):
            return z
        if (named := labelled(z)) is not None:
            titles, entries = named
            places = {place: name for name in self.labels for place in matches(name, titles)}
            if not places or len(set(titles)) < len(titles):
                return z
            entries = paired(entries, "points")
            return {
                title: self._codes(places[place], entry) if place in places else entry
                for place, (title, entry) in enumerate(zip(titles, entries, strict=True))
            }
        is_mixed = isinstance(z, np.ndarray) and z.dtype.kind == "O"
        if not (isinstance(z, list | tuple) or is_mixed):
            return z
        if len(z) != len(self.names) or not all(map(np.isscalar, z)):
            return [self.coded(row) for row in z]
        pairs = zip(self.names, z, strict=True)
        return [
            self._codes(n, one) if n in self.labels and isinstance(one, str) else one
            for n, one in pairs
        ]

    def _codes(self, name: str, entry: Any) -> Any:
        if isinstance(entry, Tensor):
            return entry
        given = np.asarray(entry, dtype=object)
        found = {one: code_of(one, self.labels[name], f"input {name!r}") for one in set(given.flat)}
        return np.array([found.get(one, math.nan) for one in given.flat]).reshape(given.shape)

    def field_difference(self, other: "Notation") -> str | None:
        for name in self.fields.keys() & other.fields.keys():
            if not same_mark(self.fields[name]["mark"], other.fields[name]["mark"]):
                return f"the random field {name!r} has other points, values or modes"
        return None

    def difference(self, other: "Notation", *, may_grow: bool = False) -> str | None:
        """Say how the same numbers would mean something else in the `other` notation.

        With `may_grow`, that may have further labels after these.
        """
        for name in self.names:
            old = self.labels.get(name)
            new = other.labels.get(name)
            if old != (new[: len(old)] if may_grow and old and new else new):
                return f"the labels of input {name!r} were {old}, and are now {new}"
        return self.field_difference(other)

    def recoding(self, other: "Notation", where: str) -> dict[int, list[int]]:
        """Return, by column, our number for each of the other's labels; -1 if we lack it."""
        if difference := self.field_difference(other):
            raise InputError(f"{where}: {difference}")
        for name in self.labels.keys() ^ other.labels.keys():
            raise InputError(f"{where}: input {name!r} must be a Categorical in both spaces")
        return {
            self.names.index(name): [
                (matches(label, ours) or [-1])[0] for label in other.labels[name]
            ]
            for name, ours in self.labels.items()
        }

    def notes(self) -> list[str]:
        notes = []
        for name, one in self.fields.items():
            if one["left_out"] <= 1e-4:
                continue
            share = f"{100 * one['left_out']:.2g}% of its variance"
            if one.get("is_rescaled"):
                notes.append(
                    f"the random field {name!r} has {share} in finer modes than it keeps; the kept "
                    "ones make up for it, so the field is a little smoother than its kernel"
                )
            else:
                notes.append(
                    f"the random field {name!r} is a plain truncation, which leaves out {share} on "
                    "average and more at some points; the statistics do not include that part"
                )
        return notes


def same_mark(one: Any, other: Any) -> bool:
    return len(one) == len(other) and np.allclose(one, other, rtol=1e-5, atol=1e-7)


def recoded(z: Tensor, recoding: Mapping[int, list[int]]) -> Tensor:
    if not recoding:
        return z
    columns = list(z.unbind(1))
    for column, codes in recoding.items():
        columns[column] = z.new_tensor(codes)[
            columns[column].round().long().clamp(0, len(codes) - 1)
        ]
    return torch.stack(columns, 1)
