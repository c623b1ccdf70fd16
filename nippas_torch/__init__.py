"""Surrogates and statistics of PDE solvers from few solves."""

import importlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nippas_torch._base.safe_loading import allow_in_checkpoints
from nippas_torch._base.version import VERSION as _VERSION
from nippas_torch._migrations.pickles import add_former_modules

__version__ = _VERSION

add_former_modules()
allow_in_checkpoints()

# Where git writes symbolic links as text files, as on Windows, a clone's own folders serve.
if Path(__file__).with_name("models").is_file():
    __path__.append(str(Path(__file__).parents[1]))

if TYPE_CHECKING:
    from nippas_torch._public import *  # noqa: F403
else:
    # Importing torch takes seconds, so it waits for the first use. `nippas --help` needs none.

    def __getattr__(name: str) -> Any:
        if name == "__all__" or not name.startswith("_"):
            public = importlib.import_module("nippas_torch._public")
            globals().update({one: getattr(public, one) for one in ["__all__", *public.__all__]})
        if name not in globals():
            raise AttributeError(f"module 'nippas_torch' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})
