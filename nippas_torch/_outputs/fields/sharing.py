"""A mesh is larger than a field on it, so only the first solves on its cells hold it."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

from torch import Tensor

from nippas_torch._outputs.attached import Attached, Solve, packed, unpacked
from nippas_torch._outputs.fields.value import FieldKind, Held

# With so many copies, one damaged file loses no mesh.
_COPIES = 2


def fields_of(solve: Solve) -> dict[int, Held]:
    """Return a solve's fields, by the number of their output."""
    return {n: one.value for n, one in unpacked(solve).items() if one.kind is FieldKind}


def _carried(solves: Iterable[Solve]) -> list[Held]:
    return [one for solve in solves for one in fields_of(solve).values() if len(one.mesh)]


def meshes_of(solves: Iterable[Solve]) -> dict[int, Tensor]:
    """Return the first mesh of each set of cells, by its digest."""
    return {one.digest: one.mesh for one in reversed(_carried(solves))}


def with_meshes(solve: Solve, meshes: dict[int, Tensor]) -> dict[str, Any]:
    """Return the changes of a record after which it holds these meshes, once, and no others."""
    fields = fields_of(solve)
    if not fields:
        return {}
    left = dict(meshes)
    values: list[Attached | None] = [None] * len(solve.attached_places or ())
    for output, one in unpacked(solve).items():
        vectors = one.vectors
        if output in fields:
            vectors = [*vectors[:2], left.pop(fields[output].digest, vectors[2][:0])]
        values[output] = Attached(one.kind, vectors)
    return packed(values)


def without_known_meshes(solve: Solve, earlier: Sequence[Solve]) -> dict[str, Any]:
    if not fields_of(solve):
        return {}
    copies = Counter(one.digest for one in _carried(earlier))
    own = meshes_of([solve])
    return with_meshes(solve, {key: mesh for key, mesh in own.items() if copies[key] < _COPIES})
