"""Modules that are rebuilt from their constructor's arguments, so that no code is stored."""

from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor

from nippas_torch._base.errors import StorageError

_P = TypeVar("_P", bound="Part")


class Part(torch.nn.Module):
    """A module made of tensors, JSON values and other parts. `kind` is its name in files."""

    kind: ClassVar[str]
    _kinds: ClassVar[dict[str, type["Part"]]] = {}
    #: Attributes that hold a user's functions. A copy in memory keeps them, and a file does not.
    _code_attributes: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, kind: str | None = None) -> None:
        if kind is not None:
            cls.kind = kind
            Part._kinds[kind] = cls

    def __init__(self, **arguments: Any) -> None:
        super().__init__()
        self._argument_names = list(arguments)
        for name, value in arguments.items():
            if isinstance(value, Tensor):
                self.register_buffer(name, value)
            else:
                setattr(self, name, value)


def arguments_of(part: Part) -> dict[str, Any]:
    return {name: getattr(part, name) for name in part._argument_names}


def pack(value: Any, tensors: dict[str, Tensor], path: str) -> Any:
    """Return a JSON description of `value`, and put its tensors into `tensors`."""
    if isinstance(value, Tensor):
        tensors[path] = value
        return {"tensor": path}
    if isinstance(value, Part):
        arguments = {
            name: pack(item, tensors, f"{path}.{name}")
            for name, item in arguments_of(value).items()
        }
        return {"part": value.kind, "arguments": arguments}
    return value


def unpack(description: Any, tensors: dict[str, Tensor]) -> Any:
    if not isinstance(description, dict):
        return description
    if "tensor" in description:
        return tensors[description["tensor"]]
    if description["part"] not in Part._kinds:
        raise StorageError(f"unknown part {description['part']!r}; upgrade nippas-torch")
    arguments = {name: unpack(item, tensors) for name, item in description["arguments"].items()}
    return Part._kinds[description["part"]](**arguments)


def rebuilt(value: Any, device: torch.device) -> Any:
    """Return an independent float64 copy of a part on `device`."""
    if isinstance(value, Tensor):
        dtype = torch.float64 if value.is_floating_point() else None
        # Moved first: the old device may have no float64.
        return value.detach().to(device).to(dtype=dtype, copy=True)
    if not isinstance(value, Part):
        return value
    arguments = {name: rebuilt(item, device) for name, item in arguments_of(value).items()}
    copy = type(value)(**arguments)
    for name in value._code_attributes:
        setattr(copy, name, getattr(value, name))
    return copy


def replaced(part: _P, **changes: Any) -> _P:
    """Return a part of the same kind, which shares all other arguments with this one."""
    return type(part)(**arguments_of(part) | changes)
