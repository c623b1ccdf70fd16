"""Keeps a solver on a device of its own, apart from the sampler's."""

from typing import Any

import torch
from torch import Tensor

# No user's attribute can have this name, as it is no identifier.
_DEVICE = "solver device"


def place(model: Any, device: torch.device, sampler_device: torch.device) -> None:
    """Move a module to `device`, and have `call` bring its arguments there."""
    model.to(device)
    if device == sampler_device:
        vars(model).pop(_DEVICE, None)
    else:
        vars(model)[_DEVICE] = str(device)


def placed_on(model: object) -> str | None:
    """Return the device that a study has put this model on, if that is not the sampler's."""
    return getattr(model, _DEVICE, None)


def call(model: object, method: str, *arguments: Tensor) -> Any:
    """Call a model's method with tensors on the model's device."""
    if device := placed_on(model):
        arguments = tuple(argument.to(device) for argument in arguments)
    try:
        return getattr(model, method)(*arguments)
    except (RuntimeError, TypeError) as error:
        if hint := device_hint(arguments[0].device):
            error.add_note(hint)
        raise


def device_hint(device: torch.device) -> str:
    """Say how to keep a model off the device, unless that is the CPU."""
    if device.type == "cpu":
        return ""
    return (
        f"The model was given tensors on {device}. If it works on the CPU, as NumPy does, pass "
        'solver_device="cpu" (--solver-device cpu).'
    )
