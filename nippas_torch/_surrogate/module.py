"""What makes a surrogate an ordinary PyTorch module: dtypes, state, copies and pickles.

Fits cancel many digits, so `.float()` and `.half()` change only the dtype of the answers. The
buffers stay float64 wherever the device has that, and autocast then leaves them alone too.
"""

import contextlib
import copy
import json
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from nippas_torch._base.files import decoded, encoded
from nippas_torch._base.parts import Part, built, pack, read_tree, rebuilt
from nippas_torch._base.plain_operations import PlainOperations
from nippas_torch._base.safe_loading import allow_in_checkpoints
from nippas_torch._base.tensors import CPU, float64_device
from nippas_torch._migrations.parts import converted
from nippas_torch._surrogate.kinds import register_kinds

# The entry of a state_dict that says how its tensors are put together.
_DESCRIPTION = "description"


def unpacked(description: dict[str, Any], tensors: dict[str, Tensor]) -> Any:
    register_kinds()
    return built(converted(read_tree(description, tensors)))


class Module(Part):
    def __init__(self, **parts: Any) -> None:
        super().__init__(**parts)
        #: That of the answers.
        self._dtype = torch.float64
        #: What is slow to derive from the parts.
        self._cache: Any = None

    @property
    def _device(self) -> torch.device:
        return next(self.buffers()).device

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        like = fn(torch.empty(0, dtype=self._dtype, device=self._device))
        self._dtype = like.dtype
        self._cache = None
        has_float64 = float64_device(like.device) == like.device
        own = torch.float64 if has_float64 else torch.float32

        def moved(tensor: Tensor) -> Tensor:
            if not tensor.is_floating_point() or like.dtype == tensor.dtype == own:
                return fn(tensor)
            if has_float64:
                return tensor.to(like.device).to(own)
            return tensor.to(own).to(like.device)

        for child in self.children():
            child._apply(moved)
        super()._apply(moved, recurse=False)
        return self

    def _evaluating(self, like: Tensor) -> contextlib.AbstractContextManager:
        if torch.compiler.is_exporting() and torch.onnx.is_in_onnx_export():
            return PlainOperations()
        if like.dtype == torch.float64 or like.is_meta:
            return contextlib.nullcontext()
        # Some devices have no autocast, and refuse even to switch it off.
        if not torch.is_autocast_enabled(like.device.type):
            return contextlib.nullcontext()
        return torch.autocast(like.device.type, enabled=False)

    def _answer(self, values: Tensor) -> Tensor:
        if not values.is_complex():
            return values.to(self._dtype)
        return values if self._dtype == torch.float64 else values.to(torch.complex64)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        text = json.dumps(pack(self, {}, "")).encode()
        destination[prefix + _DESCRIPTION] = torch.frombuffer(bytearray(text), dtype=torch.uint8)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        """Take on the saved surrogate's parts, whatever their kind and size."""
        self._cache = None
        text = state_dict.pop(prefix + _DESCRIPTION, None)
        if text is not None:
            tensors = {
                f".{key.removeprefix(prefix)}": rebuilt(one, CPU)
                for key, one in state_dict.items()
                if key.startswith(prefix)
            }
            try:
                other = unpacked(json.loads(bytes(text.tolist())), tensors)
            except KeyError as error:
                raise RuntimeError(f"the state_dict lacks {prefix}{error.args[0][1:]}") from None
            if type(other) is not type(self):
                raise RuntimeError(f"the state_dict holds a {other.kind}, and not a {self.kind}")
            self._adopt(other.to(self._device, self._dtype))
        super()._load_from_state_dict(state_dict, prefix, *others)

    def _adopt(self, other: Self) -> None:
        """Replace the parts. Hooks and the user's own attributes stay."""
        for name in self._argument_names:
            delattr(self, name)
        for name in other._argument_names:
            value = getattr(other, name)
            (self.register_buffer if isinstance(value, Tensor) else self.__setattr__)(name, value)
        self._argument_names = other._argument_names
        self._cache = None
        self.train(self.training)

    @property
    def _is_exact_on_the_host(self) -> bool:
        """Whether it needs no copy to be stored or drawn. A field's takes much memory."""
        return all(
            one.is_cpu and (one.dtype == torch.float64 or not one.is_floating_point())
            for one in self.buffers()
        )

    def _encoded(self) -> bytes:
        tensors: dict[str, Tensor] = {}
        own = self if self._is_exact_on_the_host else rebuilt(self, CPU)
        return encoded("surrogate", {"surrogate": pack(own, tensors, "surrogate")}, tensors)

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickle holds the versioned file, so it names none of the classes inside. The empty
        # tensor carries the dtype and the device, which `torch.load(map_location=...)` can change.
        blank = type(self)(**dict.fromkeys(self._argument_names))
        own = {name: value for name, value in vars(self).items() if name not in vars(blank)}
        like = torch.empty(0, dtype=self._dtype, device=self._device)
        return unpickled, (self._encoded(), like, own | {"training": self.training})

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # Unlike a pickle, a copy keeps its hooks, and works on any device.
        twin = memo[id(self)] = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self) | {"_cache": None}, memo))
        return twin


def unpickled(content: bytes, like: Tensor, attributes: dict[str, Any]) -> Any:
    header, tensors = decoded(content, "surrogate", "the pickled surrogate")
    surrogate = unpacked(header["surrogate"], tensors)
    vars(surrogate).update(attributes)
    return surrogate.to(like.device, like.dtype)


# Users' pickles name the function in that module.
unpickled.__module__ = "nippas_torch._surrogate.surrogate"
allow_in_checkpoints()
