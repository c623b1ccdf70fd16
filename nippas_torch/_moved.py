"""Where the classes that earlier releases named in users' pickles are now."""

import importlib
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

#: For each former module, its classes and their present modules.
_MOVED = {
    "_equation.separated": {"WeightModel": "_responses.weights"},
    "_fits.projection": dict.fromkeys(
        ("Projection", "ProjectionResidual", "NewtonProjection"), "_responses.projection"
    ),
    "_result": dict.fromkeys(("Result", "Step"), "_surrogate.result"),
    "_spaces.laws": {"ProductLaw": "_polynomials.laws"},
    "_spaces.region": {"ZoomedLaw": "_spaces.cloud"},
    "_stopping": {"StopReason": "_surrogate.result"},
    "_surrogate": {"Surrogate": "_surrogate.surrogate"},
}
# This one is a package now, which asks for its own forwarding.
_STILL_THERE = ("_surrogate",)


def forwarding(module: str) -> Callable[[str], Any]:
    """Return a `__getattr__` for a former module."""
    homes = _MOVED[module.removeprefix("nippas_torch.")]

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"nippas_torch.{homes[name]}"), name)

    return find


def add_former_modules() -> None:
    """Make the former modules importable. Nothing is loaded until one of their classes is used."""
    for name in _MOVED.keys() - _STILL_THERE:
        module = ModuleType(f"nippas_torch.{name}")
        vars(module)["__getattr__"] = forwarding(module.__name__)
        sys.modules.setdefault(module.__name__, module)
