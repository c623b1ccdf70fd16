"""The classes that users' pickles name, where their modules are gone.

Up to format 2, a pickled surrogate held its parts as objects. They are loaded as plain parts of
their stored kind, and `Surrogate.__setstate__` then converts them like those of a file.
"""

import importlib
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

_PROJECTIONS = {
    "Projection": "projection",
    "ProjectionResidual": "projection residual",
    "NewtonProjection": "newton projection",
}
#: For each former module, the stored kind of each of its parts.
_PARTS = {
    "_equation.separated": {"WeightModel": "weight model"},
    "_fits.projection": _PROJECTIONS,
    "_responses.kernel": {
        "Kernel": "matern kernel",
        "KernelSum": "kernel sum",
        "KernelDeviation": "kernel deviation",
        "Switch": "switch",
        "SwitchSpread": "switch spread",
    },
    "_responses.operator": {
        "ReducedOperator": "reduced operator",
        "TensorProjection": "tensor projection",
    },
    "_responses.projection": _PROJECTIONS,
    "_responses.stepping": {
        "Stages": "stages",
        "LinearStepping": "linear stepping",
        "NonlinearStepping": "nonlinear stepping",
    },
}
#: For each former module, the present module of each of its other classes.
_MOVED = {
    "_result": dict.fromkeys(("Result", "Step"), "_surrogate.result"),
    "_spaces.laws": {"ProductLaw": "_polynomials.laws"},
    "_spaces.region": {"ZoomedLaw": "_spaces.cloud"},
    "_stopping": {"StopReason": "_surrogate.result"},
    "_surrogate": {"Surrogate": "_surrogate.surrogate"},
}


def forwarding(module: str) -> Callable[[str], Any]:
    """Return a `__getattr__` for a former module."""
    kinds = _PARTS.get(module.removeprefix("nippas_torch."), {})
    homes = _MOVED.get(module.removeprefix("nippas_torch."), {})

    def find(name: str) -> Any:
        if name in kinds:
            part = importlib.import_module("nippas_torch._base.parts").Part
            return type(name, (part,), {"kind": kinds[name]})
        if name in homes:
            return getattr(importlib.import_module(f"nippas_torch.{homes[name]}"), name)
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


def add_former_modules() -> None:
    """Make the former modules importable. Nothing is loaded until one of their classes is used."""
    # `_surrogate` is a package now, which asks for its own forwarding.
    for name in {*_PARTS, *_MOVED} - {"_surrogate"}:
        module = ModuleType(f"nippas_torch.{name}")
        vars(module)["__getattr__"] = forwarding(module.__name__)
        sys.modules.setdefault(module.__name__, module)
