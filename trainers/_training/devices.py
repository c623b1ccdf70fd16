"""Where networks train, and how Lightning is told so."""

from typing import Any

import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy

from nippas_torch._base.errors import ModelError
from nippas_torch._base.tensors import CPU, float64_device


class _Given(CPUAccelerator):
    """Trains on any device. Lightning's own would make it the whole program's current one."""

    def setup_device(self, device: torch.device) -> None:
        return None


def training_device(accelerator: Any, own: torch.device) -> torch.device | None:
    """Return the device of a solver that is on `own`, or None to leave the choice to Lightning."""
    if accelerator is None:
        return own
    if accelerator == "cpu":
        return CPU
    if accelerator in ("gpu", "cuda", "auto") and torch.cuda.is_available():
        return own if own.type == "cuda" else torch.device("cuda", 0)
    return None


def trainer_options(accelerator: Any, device: torch.device | None) -> dict[str, Any]:
    if device is None:
        return {"accelerator": accelerator}
    return {"accelerator": _Given(), "strategy": SingleDeviceStrategy(device)}


def check_precision(precision: str, device: torch.device) -> None:
    if precision == "float64" and float64_device(device) != device:
        raise ModelError(
            f"the recipe trains in float64, which the device {device} lacks; pass "
            'accelerator="cpu", or a Recipe with precision="float32"'
        )
