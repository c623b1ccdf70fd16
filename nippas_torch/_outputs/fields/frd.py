"""Reads the text form of CalculiX's .frd files, whose lines have columns of fixed width."""

import re
from pathlib import Path

import numpy as np

from nippas_torch._base.errors import InputError

# By their numbers in the file.
_KINDS = {
    1: "hexahedron",
    2: "wedge",
    3: "tetra",
    4: "hexahedron20",
    5: "wedge15",
    6: "tetra10",
    7: "triangle",
    8: "triangle6",
    9: "quad",
    10: "quad8",
    11: "line",
    12: "line3",
}
# The file has the nodes on the upright edges before those on the top ones.
_ORDERS = {
    "hexahedron20": [*range(12), *range(16, 20), *range(12, 16)],
    "wedge15": [*range(9), *range(12, 15), *range(9, 12)],
}
_BLOCK = re.compile(rb"^ +(2C|3C|100C)(.*)\n((?: -[12456].*\n)*) -3", re.MULTILINE)
_NUMBER_WIDTH = 10
_VALUE_WIDTH = 12


def _records(lines: bytes) -> list[bytes]:
    """Return the records without their keys, each joined with the lines that continue it."""
    joined = re.sub(rb"\n -2(?: {10})?", b"", lines)
    return [line[3:] for line in joined.split(b"\n") if line.startswith(b" -1")]


def _table(lines: bytes) -> tuple[np.ndarray, np.ndarray]:
    """Return the numbers of the nodes (n,), and their values (n, k)."""
    records = _records(lines)
    count, rest = divmod(len(records[0]) - _NUMBER_WIDTH, _VALUE_WIDTH)
    if rest or any(len(one) != len(records[0]) for one in records):
        raise InputError("its lines have different lengths, so it is damaged")
    kind = np.dtype([("node", f"S{_NUMBER_WIDTH}"), ("values", f"S{_VALUE_WIDTH}", (count,))])
    table = np.frombuffer(b"".join(records), kind)
    return table["node"].astype(int), table["values"].astype(float)


def _cells(lines: bytes) -> dict[str, np.ndarray]:
    found: dict[str, list[bytes]] = {}
    for record in _records(lines):
        found.setdefault(_KINDS[int(record[10:15])], []).append(record[25:])
    cells = {}
    for kind, rows in found.items():
        nodes = (
            np.frombuffer(b"".join(rows), f"S{_NUMBER_WIDTH}").astype(int).reshape(len(rows), -1)
        )
        cells[kind] = nodes[:, _ORDERS.get(kind, slice(None))]
    return cells


def read_frd(
    path: Path,
) -> tuple[np.ndarray, dict[str, np.ndarray], dict[str, list[tuple[str, np.ndarray, list[str]]]]]:
    """Return the points, the cells and each result's increments.

    A result has NaN at the nodes that it leaves out.
    """
    content = path.read_bytes().replace(b"\r\n", b"\n")
    if b"\0" in content:
        raise InputError("it is binary; ask for *NODE FILE and *EL FILE, and not for OUTPUT")
    if not content.rstrip().endswith(b"\n 9999"):
        raise InputError("it is cut off, as it lacks its last line 9999")
    blocks = [(match[1], match[3]) for match in _BLOCK.finditer(content)]
    if [key for key, _ in blocks[:2]] != [b"2C", b"3C"]:
        raise InputError("it holds no nodes and elements")
    if len(blocks) != 2 + content.count(b"\n -4 "):
        raise InputError("one of its results is damaged")
    numbers, points = _table(blocks[0][1])
    # Nodes' numbers have gaps.
    rows = np.full(numbers.max() + 1, -1)
    rows[numbers] = np.arange(len(numbers))
    cells = {kind: rows[nodes] for kind, nodes in _cells(blocks[1][1]).items()}
    fields: dict[str, list[tuple[str, np.ndarray, list[str]]]] = {}
    for _, lines in blocks[2:]:
        name, *components = (
            one.decode().strip() for one in re.findall(rb"^ -[45]  (.{8})", lines, re.M)
        )
        if b"\n -1" in lines:
            nodes, given = _table(lines)
            values = np.full((len(points), given.shape[1]), np.nan)
            values[rows[nodes]] = given
            fields.setdefault(name, []).append(("points", values, components[: given.shape[1]]))
    return points, cells, fields
