"""An accelerator for machines without one. Its memory is the host's, and its rules are CUDA's.

`install()` changes torch for good, so call it in a process of its own. Afterwards, an operation
that mixes devices raises, and each one that makes the host wait for a real device is counted.
"""

import functools
import sys
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_NAME, _HOST = "simulated", torch.device("cpu")
_HOST_KERNELS = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
#: These only rearrange a tensor's description, so the host's kernels serve any device.
_DESCRIBING = (
    *("as_strided", "set_", "unfold", "view", "view_as_complex", "view_as_real", "_reshape_alias"),
)
#: The host needs the values, or the size of the result, or a solver's verdict.
_BLOCKING = (
    *("_local_scalar_dense", "equal", "nonzero", "masked_select", "bincount", "repeat_interleave"),
    *("_unique2", "unique_consecutive", "unique_dim", "_linalg_eigh", "_linalg_svd"),
)
_INDEXING = ("index", "_index_put_impl_")
_FILLING = ("fill_", "index_fill_", "masked_fill_", "where")
_PRODUCTS = ("addmm", "bmm", "dot", "mm", "mv")


@dataclass
class Accelerator:
    device: torch.device
    #: Switch this off to get Apple's rules.
    has_float64: bool = True
    #: The waits so far, by the line that caused them.
    waits: Counter[str] = field(default_factory=Counter)

    def _wait(self) -> None:
        frame = sys._getframe()
        while frame.f_back and frame.f_globals["__name__"].startswith(("torch.", __name__)):
            frame = frame.f_back
        self.waits[f"{frame.f_globals['__name__']}:{frame.f_lineno}"] += 1

    def _relabelled(self, memory: Tensor, tensor: Tensor | None = None) -> Tensor:
        """Return a device's tensor, or make `tensor` one, that shares a host tensor's memory."""
        if memory.dtype == torch.float64 and not self.has_float64:
            raise TypeError(f"the {_NAME} device has no float64")
        owner = memory.untyped_storage()
        alias = torch._C._construct_storage_from_data_pointer(
            owner.data_ptr(), self.device, owner.nbytes()
        )
        alias.owner = owner
        if tensor is None:
            tensor = torch._C._acc.create_empty_tensor((0,), memory.dtype)
        layout = memory.storage_offset(), memory.shape, memory.stride()
        point_at = torch.ops.aten.set_.source_Storage_storage_offset._handle
        point_at.redispatch_boxed(_HOST_KERNELS, tensor, alias, *layout)
        return tensor.conj() if memory.is_conj() else tensor

    def _check(self, operator: Any, name: str, arguments: tuple, options: dict) -> None:
        takes_numbers = torch.Tag.pointwise in operator.tags or name in _FILLING + _INDEXING
        for place, value in enumerate([*arguments, *options.values()]):
            is_list = isinstance(value, list | tuple)
            for one in value if is_list else [value]:
                if isinstance(one, torch._C.Generator):
                    raise RuntimeError(f"{name}: the generator is the host's")
                if not (isinstance(one, Tensor) and one.is_cpu):
                    continue
                is_index = is_list and name in _INDEXING and not arguments[0].is_cpu
                is_target = place == 0 and name.endswith("_")
                is_number = takes_numbers and one.ndim == 0 and not is_list and not is_target
                if not (is_index or is_number):
                    raise RuntimeError(f"{name}: expected all tensors on one device, found cpu too")
        if name in _PRODUCTS and arguments[0].dtype in (torch.int64, torch.bool):
            raise RuntimeError(f"{name} is not implemented for {arguments[0].dtype}")
        if name == "linalg_lstsq" and options.get("driver") not in (None, "gels"):
            raise RuntimeError("lstsq has no driver but gels")

    def _kernel(self, operator: Any, name: str) -> Callable[..., Any]:
        schema = operator._schema.arguments[:2]
        operands = [n for n, a in enumerate(schema) if str(a.type) == "Tensor" and not a.kwarg_only]

        def kernel(*arguments: Any, **options: Any) -> Any:
            self._check(operator, name, arguments, options)
            masks = arguments[1] if name == "index" else ()
            if name in _BLOCKING or any(m is not None and m.dtype == torch.bool for m in masks):
                self._wait()
            lent: dict[int, Tensor] = {}

            def lend(value: Any) -> Any:
                if isinstance(value, Tensor) and not value.is_cpu:
                    lent[id(memory := _memory_of(value))] = value
                    return memory
                return _HOST if isinstance(value, torch.device) else value

            def take_back(result: Any) -> Any:
                if not isinstance(result, Tensor):
                    return result
                # A result that was written in place is the caller's tensor, perhaps resized.
                own = lent.get(id(result))
                is_intact = own is not None and own.shape == result.shape
                return own if is_intact else self._relabelled(result, own)

            # The dispatcher hands over wrapped numbers as plain ones, which need another overload.
            has_numbers = not all(isinstance(arguments[n], Tensor) for n in operands)
            function = (
                getattr(torch, name, operator.overloadpacket) if has_numbers else operator._op
            )
            on_host = _mapped(lend, arguments), tree_map(lend, options) if options else {}
            return _mapped(take_back, function(*on_host[0], **on_host[1]))

        return kernel

    def _copy(self, source: Tensor, target: Tensor, non_blocking: bool = False) -> Tensor:
        if target.is_cpu:
            self._wait()
        _memory_of(target).copy_(_memory_of(source))
        return target


def _mapped(function: Callable[[Any], Any], value: Any) -> Any:
    is_nested = isinstance(value, list | tuple)
    return [_mapped(function, one) for one in value] if is_nested else function(value)


def _memory_of(tensor: Tensor) -> Tensor:
    if tensor.is_cpu:
        return tensor
    memory = torch.empty(0, dtype=tensor.dtype, device=_HOST).set_(
        tensor.untyped_storage().owner, tensor.storage_offset(), tensor.shape, tensor.stride()
    )
    memory = memory._neg_view() if tensor.is_neg() else memory
    return memory.conj() if tensor.is_conj() else memory


def install() -> Accelerator:
    _setup_privateuseone_for_python_backend(_NAME)
    accelerator = Accelerator(torch.device(_NAME, 0))
    # The kernels last as long as this object does.
    library = sys.modules[__name__].library = torch.library.Library("aten", "IMPL")
    library.impl("_copy_from", accelerator._copy, "PrivateUse1")
    for title in torch._C._dispatch_get_registrations_for_dispatch_key("CPU"):
        if not title.startswith("aten::"):
            continue
        name, _, overload = title.removeprefix("aten::").partition(".")
        operator = getattr(getattr(torch.ops.aten, name), overload or "default")
        if name in _DESCRIBING:
            kernel = functools.partial(operator.redispatch, _HOST_KERNELS)
        else:
            # Forward-mode autograd asks for zeros without memory, and gets real ones.
            is_lazy = name == "_efficientzerotensor"
            kernel = accelerator._kernel(
                torch.ops.aten.zeros.default if is_lazy else operator, name
            )
        library.impl(operator, kernel, "PrivateUse1")
    # torch copies the storage, and the device has no allocator for a bare one.
    copy_on_host = Tensor.__deepcopy__
    Tensor.__deepcopy__ = lambda tensor, memo: (
        tensor.detach().clone().requires_grad_(tensor.requires_grad)
        if tensor.device == accelerator.device
        else copy_on_host(tensor, memo)
    )
    return accelerator
