"""Argument checks that the models share."""

from collections.abc import Collection, Sequence
from typing import Any

from torch import Tensor

from nippas_torch._base.errors import InputError, ModelError
from nippas_torch._base.tensors import as_tensor
from nippas_torch._tables.labels import by_name


def choice(value: Any, what: str, known: Collection[Any]) -> Any:
    if value not in list(known):
        raise InputError(f"unknown {what} {value!r}; choose one of {', '.join(map(repr, known))}")
    return value


def inputs(z: Any, model: Any, count: int, names: Sequence[str] | None = None) -> Tensor:
    """Return z as a float64 tensor, if it is one point with `count` entries.

    The entries' `names` default to those of the model's space.
    """
    if isinstance(z, Tensor) and z.shape == (count,):
        return as_tensor(z, "z")
    names = names or model.space().names
    point = by_name(z, names, "z", None)
    if point.shape != (count,):
        raise ModelError(
            f"{type(model).__name__} takes z = ({', '.join(names)}), shape ({count},), got "
            f"{tuple(point.shape)}"
        )
    return point
