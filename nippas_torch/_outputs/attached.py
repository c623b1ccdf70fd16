"""The values that a solve holds beside its numbers, packed so that storage need not know them."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from nippas_torch._base.errors import StorageError
from nippas_torch._outputs.block import Kind, Resampled

# Importing a kind registers it.
from nippas_torch._outputs.curves import block  # noqa: F401
from nippas_torch._outputs.fields import value as _  # noqa: F401

#: For each output, None or its kind, its start among the `attached` values, and its vectors'
#: lengths.
Places = list[list[Any] | None]


class Solve(Protocol):
    """What this folder reads of a record."""

    @property
    def point(self) -> Tensor: ...
    @property
    def output(self) -> Tensor | None: ...
    @property
    def attached(self) -> Tensor | None: ...
    @property
    def attached_places(self) -> Places | None: ...


class Attached(NamedTuple):
    kind: type[Kind]
    vectors: Sequence[Tensor]

    @property
    def value(self) -> Any:
        return self.kind.from_vectors(self.vectors)

    @property
    def peak(self) -> Tensor:
        return self.kind.peak_of(self.value)


def kind_of_value(value: Any) -> type[Kind] | None:
    """Return the kind of a value that is no plain number or array."""
    return next((kind for own, kind in Kind.by_type.items() if isinstance(value, own)), None)


def attached_of(value: Any, what: str) -> Attached | None:
    kind = kind_of_value(value)
    return None if kind is None else Attached(kind, kind.to_vectors(value, what))


def packed(values: Sequence[Attached | None]) -> dict[str, Any]:
    """Return the fields of a record that hold these values, one or None for each output."""
    vectors: list[Tensor] = []
    places: Places = []
    for value in values:
        if value is None:
            places.append(None)
            continue
        places.append([value.kind.kind, sum(map(len, vectors)), *map(len, value.vectors)])
        vectors += value.vectors
    return {"attached": torch.cat(vectors), "attached_places": places} if vectors else {}


def unpacked(solve: Solve) -> dict[int, Attached]:
    """Return a solve's attached values, by the number of their output."""
    kinds = {kind.kind: kind for kind in Kind.by_type.values()}
    found = {}
    for output, place in enumerate(solve.attached_places or ()):
        if place is None or solve.attached is None:
            continue
        name, start, *lengths = place
        if name not in kinds:
            raise StorageError(f"unknown kind of output {name!r}; upgrade nippas-torch")
        vectors = solve.attached[start : start + sum(lengths)].cpu().split(lengths)
        found[output] = Attached(kinds[name], vectors)
    return found


def resampled(solve: Solve) -> dict[int, Attached]:
    """Return those of them that are blocks of a layout. The others count by their peaks there."""
    return {n: one for n, one in unpacked(solve).items() if issubclass(one.kind, Resampled)}
