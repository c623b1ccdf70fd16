"""Points and cells."""

import hashlib
import tempfile
from collections.abc import Mapping
from functools import cached_property
from html import escape
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nippas_torch._base.errors import InputError
from nippas_torch._base.tensors import CPU, as_tensor
from nippas_torch._base.user_files import write_for_user
from nippas_torch._outputs.fields.cells import KINDS, faces_of, nodes_of, simplices_of
from nippas_torch._outputs.fields.frd import read_frd


class Mesh:
    """`points` (n, 1 to 3), and `cells`: rows of their numbers, from zero, by meshio's names.

    Values on cells follow the order of `cells`.

    >>> nt.Mesh([[0, 0], [1, 0], [0, 1]], {"triangle": [[0, 1, 2]]})
    Mesh(3 points, 1 triangle)
    """

    def __init__(self, points: Any, cells: Mapping[str, Any]) -> None:
        found = as_tensor(points, "a mesh's points", CPU).detach().clone()
        self.points: Tensor = found[:, None] if found.ndim == 1 else found
        if self.points.ndim != 2 or self.points.shape[1] not in (1, 2, 3):
            raise InputError(f"a mesh's points must have shape (n, 1 to 3), got {[*found.shape]}")
        if not self.points.isfinite().all():
            raise InputError("a mesh's points must be finite")
        if not isinstance(cells, Mapping) or not cells:
            raise InputError('cells must be a dictionary such as {"triangle": rows}')
        self.cells: dict[str, Tensor] = {k: self._checked(k, rows) for k, rows in cells.items()}

    def _checked(self, kind: str, rows: Any) -> Tensor:
        if kind not in KINDS:
            raise InputError(f"unknown kind of cell {kind!r}; choose from {', '.join(KINDS)}")
        found = as_tensor(rows, f"the cells {kind!r}", CPU)
        width = len(nodes_of(kind))
        if found.ndim != 2 or found.shape[1] != width or not len(found):
            raise InputError(
                f"the cells {kind!r} must have shape (m, {width}), got {[*found.shape]}"
            )
        if found.frac().any() or not 0 <= found.min() <= found.max() < len(self.points):
            raise InputError(
                f"the cells {kind!r} must hold numbers of points, from 0 to {len(self.points) - 1}"
            )
        return found.long()

    @classmethod
    def read(cls, path: str | PathLike[str]) -> "Mesh":
        """Return the mesh of a CalculiX .frd file, or of any file that meshio reads.

        Of cells of several dimensions, those of the highest are kept.
        """
        return read_fields(Path(path).expanduser())[0]

    def __repr__(self) -> str:
        cells = ", ".join(f"{len(rows)} {kind}" for kind, rows in self.cells.items())
        return f"Mesh({len(self.points)} points, {cells})"

    def _count(self, on: str) -> int:
        return len(self.points) if on == "points" else sum(map(len, self.cells.values()))

    def _places(self, on: str) -> np.ndarray:
        """Return the points, or the cells' centres."""
        points = self.points.numpy()
        if on == "points":
            return points
        return np.vstack([points[rows.numpy()].mean(1) for rows in self.cells.values()])

    @cached_property
    def _digest(self) -> int:
        """A mark of the cells alone, as points may move. It is exact as a float."""
        mark = hashlib.sha256(f"{len(self.points)} {[*self.cells]}".encode())
        for rows in self.cells.values():
            mark.update(rows.numpy().tobytes())
        return int.from_bytes(mark.digest()[:6])

    @cached_property
    def _vector(self) -> Tensor:
        """The mesh as numbers, for files."""
        blocks = [x for kind, rows in self.cells.items() for x in (KINDS.index(kind), len(rows))]
        head = self.points.new_tensor([*self.points.shape, len(self.cells), *blocks])
        parts = self.points, *self.cells.values()
        return torch.cat([head, *(part.flatten().double() for part in parts)])

    @classmethod
    def _of_vector(cls, vector: Tensor) -> "Mesh":
        count, dimension, blocks = map(int, vector[:3].tolist())
        kinds = vector[3 : 3 + 2 * blocks].long().view(-1, 2).tolist()
        sizes = [rows * len(nodes_of(KINDS[code])) for code, rows in kinds]
        points, *cells = vector[3 + 2 * blocks :].split([count * dimension, *sizes])
        pairs = zip(kinds, cells, strict=True)
        named = {KINDS[code]: one.view(rows, -1) for (code, rows), one in pairs}
        return cls(points.view(count, -1), named)

    @property
    def _dimension(self) -> int:
        return max(nodes_of(kind).shape[1] for kind in self.cells)

    def _highest(self) -> list[tuple[str, np.ndarray, np.ndarray]]:
        """Return the blocks of the highest dimension, with the numbers of their cells."""
        found = []
        first = 0
        for kind, rows in self.cells.items():
            if nodes_of(kind).shape[1] == self._dimension:
                found.append((kind, rows.numpy(), first + np.arange(len(rows))))
            first += len(rows)
        return found

    def _simplices(self) -> tuple[np.ndarray, np.ndarray]:
        """Return simplices (S, D + 1) that fill the body, and their cells (S,)."""
        return _joined([(rows[:, simplices_of(kind)], own) for kind, rows, own in self._highest()])

    def _surface(self) -> tuple[np.ndarray, np.ndarray]:
        """The same for what can be seen: of a solid, the faces that only one cell has."""
        if self._dimension < 3:
            return self._simplices()
        faces = [
            (np.sort(rows[:, corners]), rows, triangles, own)
            for kind, rows, own in self._highest()
            for corners, triangles in faces_of(kind)
        ]
        # Three corners tell a face, and the least two with the sum of all do so in one sort.
        keys = np.concatenate(
            [
                (one[:, 0] * len(self.points) + one[:, 1]) * 1_000_003 + one.sum(1)
                for one, *_ in faces
            ]
        )
        _, groups, counts = np.unique(keys, return_inverse=True, return_counts=True)
        outer = np.split(counts[groups] == 1, np.cumsum([len(one[0]) for one in faces])[:-1])
        pairs = zip(faces, outer, strict=True)
        return _joined(
            [
                (rows[is_outer][:, triangles], own[is_outer])
                for (_, rows, triangles, own), is_outer in pairs
            ]
        )

    def _write(self, path: Path, data: Mapping[str, tuple[str, Tensor]]) -> None:
        """Write arrays by name, each on "points" or on "cells"."""
        import meshio

        if path.suffix.lower() != ".vtu":
            raise InputError(f"fields are written to a .vtu file, got {path.name!r}")
        ends = np.cumsum([len(rows) for rows in self.cells.values()])[:-1]
        # meshio puts names into the XML as they are.
        arrays = {
            escape(name): (on, one.detach().cpu().numpy()) for name, (on, one) in data.items()
        }
        whole = meshio.Mesh(
            np.pad(self.points.numpy(), ((0, 0), (0, 3 - self.points.shape[1]))),
            [(kind, rows.numpy()) for kind, rows in self.cells.items()],
            {name: one for name, (on, one) in arrays.items() if on == "points"},
            {name: np.split(one, ends) for name, (on, one) in arrays.items() if on == "cells"},
        )
        with tempfile.TemporaryDirectory() as folder:
            draft = Path(folder, "fields.vtu")
            # Numbers hardly compress, and that would take longer than all the statistics.
            meshio.vtu.write(draft, whole, compression=None)
            write_for_user(path, draft.read_bytes())


def _joined(parts: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    simplices = np.vstack([one.reshape(-1, one.shape[2]) for one, _ in parts])
    return simplices, np.concatenate([own.repeat(one.shape[1]) for one, own in parts])


#: Each field's occurrences in a file: where it lies, its values, and its components' names.
Found = dict[str, list[tuple[str, np.ndarray, list[str]]]]


def read_fields(path: Path) -> tuple[Mesh, Found]:
    """Raise an `InputError` that names the cause if the file is missing or damaged."""
    if not path.is_file():
        raise InputError(f"{path.name} does not exist")
    try:
        points, cells, found = read_frd(path) if path.suffix.lower() == ".frd" else _by_meshio(path)
        return Mesh(points, cells), found
    # meshio ends the program where no reader takes a file.
    except (Exception, SystemExit) as error:
        cause = "" if isinstance(error, SystemExit) else f" ({type(error).__name__}: {error})"
        cause = (
            f": {error}"
            if isinstance(error, InputError)
            else f" as a mesh; it may be cut off{cause}"
        )
        raise InputError(f"cannot read {path.name}{cause}") from None


def _by_meshio(path: Path) -> tuple[np.ndarray, dict[str, np.ndarray], Found]:
    import meshio

    whole = meshio.read(path)
    highest = max(block.dim for block in whole.cells)
    kinds: dict[str, list[int]] = {}
    for number, block in enumerate(whole.cells):
        if block.dim == highest:
            kinds.setdefault(block.type, []).append(number)
    cells = {kind: np.vstack([whole.cells[n].data for n in own]) for kind, own in kinds.items()}
    found: Found = {
        name: [("cells", np.concatenate([blocks[n] for own in kinds.values() for n in own]), [])]
        for name, blocks in whole.cell_data.items()
    }
    found |= {name: [("points", values, [])] for name, values in whole.point_data.items()}
    return whole.points, cells, found
