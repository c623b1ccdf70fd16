"""The kinds of part that a stored surrogate may hold.

A kind is registered when its module is imported. Unpickling imports only the surrogate's own
module, and not the whole package.
"""

import importlib
import pkgutil
from functools import cache

_FOLDERS = ("_polynomials", "_spaces", "_processes", "_responses", "_curves", "_reduced.systems")


@cache
def register_kinds() -> None:
    importlib.import_module("nippas_torch._migrations.newton_projection")
    importlib.import_module("nippas_torch._surrogate.surrogate")
    for folder in _FOLDERS:
        package = importlib.import_module(f"nippas_torch.{folder}")
        for module in pkgutil.iter_modules(package.__path__):
            # Figures hold no part, and would load matplotlib.
            if module.name != "figures":
                importlib.import_module(f"{package.__name__}.{module.name}")
