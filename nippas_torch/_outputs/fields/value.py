"""A field as a solver returns it, and as a record holds it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nippas_torch._base.errors import InputError, ModelError, SolveError
from nippas_torch._base.tensors import CPU, as_tensor
from nippas_torch._outputs.block import Kind
from nippas_torch._outputs.fields.mesh import Mesh

_PLACES = ("points", "cells")


class Field:
    """`values` (n,) or (n, k) on the "points" of a `mesh`, or on its "cells".

    >>> rod = nt.Mesh([0.0, 1.0], {"line": [[0, 1]]})
    >>> nt.Field(rod, [20.0, 80.0])
    Field([2] on points)
    """

    #: Whether it stands for the norm of its rows, which are fitted in its place.
    _is_norm = False

    def __init__(self, mesh: Mesh, values: Any, on: str = "points") -> None:
        if not isinstance(mesh, Mesh):
            raise ModelError(f"a Field needs an nt.Mesh, got {mesh!r:.80}")
        if on not in _PLACES:
            raise ModelError(f'a Field is on "points" or on "cells", got on={on!r}')
        self.mesh = mesh
        self.values = values
        self.on = on

    def __repr__(self) -> str:
        shape = [*as_tensor(self.values, "a field's values", CPU).shape]
        return f"Field({shape[: 1 if self._is_norm else 2]} on {self.on})"


class Held(NamedTuple):
    """A field in a record."""

    values: Tensor
    on: str
    is_norm: bool
    #: That of its mesh's cells.
    digest: int
    #: The mesh as numbers. It is empty where other solves have the same cells.
    mesh: Tensor


class FieldKind(Kind):
    kind = "field"
    value_type = Field

    @classmethod
    def to_vectors(cls, value: Field, what: str) -> list[Tensor]:
        try:
            values = as_tensor(value.values, what, CPU).detach()
        except InputError as error:
            raise ModelError(str(error)) from None
        count = value.mesh._count(value.on)
        if values.ndim not in (1, 2) or len(values) != count or not values.numel():
            raise SolveError(
                f"{what} has shape {[*values.shape]}, but its mesh has {count} {value.on}"
            )
        if gaps := int((~values.isfinite()).reshape(count, -1).any(1).sum()):
            raise SolveError(f"{what} is missing or not finite at {gaps} of {count} {value.on}")
        width = values.shape[1] if values.ndim == 2 else 0
        head = [_PLACES.index(value.on), value._is_norm, width, value.mesh._digest]
        return [values.new_tensor(head), values.flatten(), value.mesh._vector]

    @classmethod
    def from_vectors(cls, vectors: Sequence[Tensor]) -> Held:
        head, values, mesh = vectors
        on, is_norm, width, digest = map(int, head.tolist())
        shaped = values.view(-1, width) if width else values
        return Held(shaped, _PLACES[on], bool(is_norm), digest, mesh)

    @classmethod
    def peak_of(cls, value: Held) -> Tensor:
        """Of vectors, that is the longest one's length."""
        return (value.values.norm(dim=1) if value.values.ndim == 2 else value.values).max()

    @classmethod
    def form_of(cls, value: Held) -> int:
        return _PLACES.index(value.on) + 2 * value.is_norm + 4 * sum(value.values.shape[1:])

    @classmethod
    def key_figures(cls, value: Held) -> Tensor:
        return torch.stack([value.values.mean(), value.values.square().mean().sqrt()])
