"""Modules that are rebuilt from their constructor's arguments, so that no code is stored."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor

from nippas_torch._base.errors import StorageError
from nippas_torch._base.tensors import can_branch

_T = TypeVar("_T")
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
        self._derived: tuple[Tensor, int, Any] | None = None

    def _kept(self, source: Tensor, derive: Callable[[], _T], like: Tensor) -> _T:
        """Return what `derive` makes of one of the part's buffers, for a call with `like`.

        It is kept until the buffer changes. A traced or transformed call derives it anew.
        """
        if (
            not can_branch(like)
            or source.requires_grad
            or source.is_inference()
            or torch.jit.is_tracing()
        ):
            return derive()
        kept = self._derived
        if kept is None or kept[0] is not source or kept[1] != source._version:
            with torch.inference_mode(False):
                kept = self._derived = source, source._version, derive()
        found: _T = kept[2]
        return found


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


@dataclass(frozen=True)
class Stored:
    """A part as a file holds it. Its arguments are tensors, JSON values and other such parts."""

    kind: str
    arguments: dict[str, Any]


def read_tree(description: Any, tensors: dict[str, Tensor]) -> Any:
    """Undo `pack`, but leave each part as it is `Stored`."""
    if not isinstance(description, dict):
        return description
    if "tensor" in description:
        return tensors[description["tensor"]]
    arguments = {name: read_tree(item, tensors) for name, item in description["arguments"].items()}
    return Stored(description["part"], arguments)


def built(value: Any) -> Any:
    if not isinstance(value, Stored):
        return value
    if value.kind not in Part._kinds:
        raise StorageError(f"unknown part {value.kind!r}; upgrade nippas-torch")
    return Part._kinds[value.kind](**{name: built(item) for name, item in value.arguments.items()})


def unpack(description: Any, tensors: dict[str, Tensor]) -> Any:
    return built(read_tree(description, tensors))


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


def are_equal(one: Any, other: Any) -> bool:
    """Tell whether two tensors, JSON values or parts are the same in kind and content."""
    if isinstance(one, Tensor) or isinstance(other, Tensor):
        return isinstance(one, Tensor) and isinstance(other, Tensor) and one.equal(other)
    if not isinstance(one, Part):
        return bool(one == other)
    if type(one) is not type(other) or one._argument_names != other._argument_names:
        return False
    return all(map(are_equal, arguments_of(one).values(), arguments_of(other).values()))
