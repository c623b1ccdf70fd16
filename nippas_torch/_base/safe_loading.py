"""Lets `torch.load(weights_only=True)` read a surrogate, whose pickle holds only a checked file."""

import importlib
import sys
from typing import Any

_HOME = "nippas_torch._surrogate.surrogate"


def _unpickled(*arguments: Any) -> Any:
    return importlib.import_module(_HOME).unpickled(*arguments)


def allow_in_checkpoints() -> None:
    """Do nothing before torch is loaded, which takes seconds. The first use calls again."""
    if hasattr(torch := sys.modules.get("torch"), "serialization"):
        assert torch is not None
        torch.serialization.add_safe_globals([(_unpickled, f"{_HOME}.unpickled")])
