"""Data that carry names: dictionaries, DataFrames, Series, named tuples and record arrays.

pandas is recognised by its attributes, so it need not be installed.
"""

import math
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.errors import InputError
from nippas_torch._base.options import suggestion
from nippas_torch._base.tensors import as_tensor
from nippas_torch._tables.cells import is_number, unescaped, value_of
from nippas_torch._tables.titles import are_units


def name_key(name: str) -> str:
    name = unicodedata.normalize("NFKC", name).strip()
    return " ".join(unescaped(name).casefold().split())


def matches(name: str, labels: Sequence[str]) -> list[int]:
    """Return where a name stands exactly, or else in any letter case."""
    found = [place for place, label in enumerate(labels) if label == name]
    return found or [p for p, label in enumerate(labels) if name_key(label) == name_key(name)]


def code_of(given: Any, labels: Sequence[str], where: str) -> float:
    """Return a category's number, from its label or from that number.

    pandas and spreadsheets turn a label such as "304" into a number, which then still means it.
    """
    if isinstance(given, str) and (found := matches(given, labels)):
        return found[0]
    try:
        number = value_of(given) if isinstance(given, str) and is_number(given) else float(given)
    except (TypeError, ValueError):
        number = math.nan
    found = [n for n, label in enumerate(labels) if is_number(label) and value_of(label) == number]
    is_code = not isinstance(given, str) and number in range(len(labels))
    if len({*found, *([number] if is_code else [])}) > 1:
        raise InputError(
            f"{where}: {given!r} may mean several of {list(labels)}; give the label as text"
        )
    if not (found or is_code):
        raise InputError(
            f"{where}: {given!r:.80} is none of its labels; {suggestion(str(given), labels)}"
        )
    return found[0] if found else number


def is_series(value: Any) -> bool:
    return hasattr(value, "iloc") and not hasattr(value, "columns")


def labelled(value: Any) -> tuple[list[str], list[Any]] | None:
    """Return the names and the entries or columns of `value`, or None if it has no names."""
    pairs: list[tuple[Any, Any]] = []
    if isinstance(value, Tensor):
        return None
    if isinstance(value, Mapping) or hasattr(value, "iloc"):
        pairs = list(value.items())
    elif hasattr(value, "columns") or getattr(getattr(value, "dtype", None), "names", None):
        names = value.columns if hasattr(value, "columns") else value.dtype.names
        pairs = [(name, value[name]) for name in names]
    elif isinstance(value, tuple) and hasattr(value, "_fields"):
        pairs = list(zip(value._fields, value, strict=True))
    names = [name for name, _ in pairs]
    if hasattr(value, "iloc") and names and all(isinstance(name, tuple) for name in names):
        names = _flat_titles(names)
    if not any(isinstance(name, str) for name in names):
        return None
    return [str(name) for name in names], [entry for _, entry in pairs]


def _flat_titles(titles: list[tuple[Any, ...]]) -> list[Any]:
    """Return the level of a pandas MultiIndex that names its entries, or all levels joined."""
    levels = [
        level for level in zip(*titles, strict=True) if all(isinstance(t, str) for t in level)
    ]
    distinct = [level for level in levels if len(set(level)) == len(level) and all(level)]
    # Below the names there may be units, and above them groups.
    if named := [level for level in distinct if not are_units(level)] or distinct[:1]:
        return list(named[-1])
    return [" ".join(filter(None, map(str, title))) for title in titles] if levels else titles


def order_of(wanted: Sequence[str], labels: Sequence[str], what: str) -> list[int]:
    """Return where each wanted name stands. A label's place never stands in for its name."""
    if list(wanted) == list(labels):
        return list(range(len(wanted)))
    found = [matches(name, labels) for name in wanted]
    for name, places in zip(wanted, found, strict=True):
        if len(places) != 1 or found.count(places) > 1:
            raise InputError(
                f"{what}: {name!r} must be there once, but the names are {list(labels)!r:.300}"
            )
    return [places[0] for places in found]


def check_same_places(own: Sequence[str], given: Sequence[str], whose: str) -> None:
    """Refuse names that stand in other places in a space than in a model, which goes by place."""
    for place, name in enumerate(own):
        if matches(name, given) not in ([], [place]):
            raise InputError(
                f"{whose} names {list(own)} need the space's order {list(given)}, as the inputs "
                "are passed by their places"
            )


def rows_like(table: Any, other: Any, what: str) -> Any:
    """Return a pandas object with the rows of the `other`, if the indices pair them."""
    if not (hasattr(table, "iloc") and hasattr(other, "iloc")) or table.index.equals(other.index):
        return table
    own = list(table.index)
    wanted = list(other.index)
    is_plain = own == list(range(len(own)))
    if len(set(wanted)) == len(wanted) == len(own) and set(own) == set(wanted):
        if not is_plain:
            return table.loc[other.index]
        # An index of 0, 1, 2, ... may be the original one, or that of a table that was made anew.
        raise InputError(
            f"{what}: the rows have the same index in another order. To pair them by index, "
            "select them with .loc; to pair them by place, call .reset_index(drop=True)"
        )
    if is_plain or wanted == list(range(len(wanted))):
        return table
    raise InputError(
        f"{what}: the rows have the indices {wanted!r:.80} and {own!r:.80}; give them the same "
        "index, or call .reset_index(drop=True) to pair them by place"
    )


def paired(columns: Sequence[Any], what: str) -> list[Any]:
    """Return the columns of one table, with those that are Series in the first one's order."""
    series = [column for column in columns if is_series(column)]
    if not series:
        return list(columns)
    first = series[0]
    return [rows_like(column, first, what) for column in columns]


def by_name(
    value: Any,
    wanted: Sequence[str],
    what: str,
    device: torch.device | None,
    dtype: torch.dtype = torch.float64,
) -> Tensor:
    """Return `value` as a tensor whose last axis follows `wanted`, if it has names at all."""
    if (named := labelled(value)) is not None:
        labels, entries = named
        order = order_of(wanted, labels, what)
        entries = paired([entries[place] for place in order], what)
        columns = [
            as_tensor(entry, f"{what}: {labels[place]!r}", device, dtype=dtype)
            for place, entry in zip(order, entries, strict=True)
        ]
        try:
            return torch.stack(torch.broadcast_tensors(*columns), -1)
        except RuntimeError:
            shapes = {name: tuple(one.shape) for name, one in zip(wanted, columns, strict=True)}
            raise InputError(f"{what}: the columns differ in length: {shapes}") from None
    # The tracer of torch 2.7 knows no unions of types.
    if isinstance(value, (list, tuple)) and value and labelled(value[0]) is not None:
        value = [by_name(row, wanted, what, device, dtype) for row in value]
    return as_tensor(value, what, device, dtype=dtype)


def square_by_name(value: Any, wanted: Sequence[str], what: str, device: torch.device) -> Tensor:
    """Return a matrix whose rows and columns both follow `wanted`, if it has names."""
    named = labelled(value)
    if named is None:
        return as_tensor(value, what, device)
    order = order_of(wanted, named[0], what)
    columns = [named[1][place] for place in order]
    if labelled(columns[0]) is None:
        return as_tensor(columns, what, device)[:, order]
    return by_name(columns, [named[0][place] for place in order], what, device)


def names_of(value: Any) -> list[str] | None:
    """Return the names of a table's columns, also where it is a list of named rows."""
    is_rows = isinstance(value, list | tuple) and value and labelled(value) is None
    named = labelled(value[0] if is_rows else value)
    return None if named is None else named[0]


def data_frame(rows: list[list[Any]], columns: list[str], index: Sequence[Any]) -> Any:
    try:
        import pandas
    except ImportError:
        raise InputError("a DataFrame needs pandas: pip install pandas") from None
    return pandas.DataFrame(rows, columns=columns, index=index)
