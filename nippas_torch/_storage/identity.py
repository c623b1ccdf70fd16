"""Describes a model, so that a study is not resumed with another one."""

import argparse
import contextlib
import dataclasses
import enum
import functools
import inspect
import math
import numbers
import os
import sys
import sysconfig
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from nippas_torch._base.files import FileContent
from nippas_torch._storage import fingerprints, identity_format_1

# These describe the solves, and may be added or mended while a study is under way.
_NOT_SOLVING = (
    *("coefficients", "source", "qoi", "nonlinear_qoi", "operators", "apply_inverse", "space"),
    *("initial", "mass", "linear", "output_names", "settings"),
)
# A library's code changes with its releases, and its results should not.
_LIBRARIES = ("nippas_torch", "torch", "numpy", "scipy", *sys.stdlib_module_names)
_INSTALLED = tuple({sysconfig.get_path("purelib"), sysconfig.get_path("platlib")})
_MODULE_STATE = set(vars(torch.nn.Module()))
_DEEPEST, _MOST_PARTS = 8, 3000


def describe(model: Any) -> dict[str, Any]:
    """Return a model's name, and a fingerprint of each part that may change its results."""
    inner = model
    while isinstance(inner, functools.partial) or inspect.ismethod(inner):
        inner = inner.__self__ if inspect.ismethod(inner) else inner.func
    walk = _Walk(inner)
    walk.visit("", model, 0)
    name = getattr(inner, "__name__", type(inner).__name__)
    return {"name": name, "parts": walk.parts, "bookkeeping": []}


def changes(stored: dict[str, Any], given: dict[str, Any], model: Any) -> list[str]:
    """Say how `model`, whose description is `given`, differs from the `stored` one."""
    if "bookkeeping" not in stored:
        return identity_format_1.changes(stored, model)
    if stored["name"] != given["name"]:
        return [f"it was {stored['name']}, and is now {given['name']}"]
    return list(dict.fromkeys(changed_parts(stored, given).values()))[:8]


def changed_parts(stored: dict[str, Any], given: dict[str, Any]) -> dict[str, str]:
    """Return the parts that differ, except for what the model changes itself as it solves."""
    ignored = tuple(f"{name}." for name in stored["bookkeeping"])
    # Parts that only one side has come from another release, or change their container too.
    found = {
        name: fingerprints.difference(name, was, given["parts"][name])
        for name, was in stored["parts"].items()
        if name in given["parts"] and not f"{name}.".startswith(ignored)
    }
    return {name: difference for name, difference in found.items() if difference}


class _Walk:
    """Collects the `parts` that can be reached from a model, each under a dotted name."""

    def __init__(self, model: Any) -> None:
        self.parts: dict[str, Any] = {}
        self._home = str(getattr(model, "__module__", "")).partition(".")[0]
        self._above: list[Any] = []
        self._functions: set[Any] = set()

    def _is_users(self, thing: Any) -> bool:
        module = str(getattr(thing, "__module__", None))
        package = module.partition(".")[0]
        file = getattr(sys.modules.get(module), "__file__", None) or ""
        is_installed = package != self._home and file.startswith(_INSTALLED)
        return not is_installed and (package == "__main__" or package not in _LIBRARIES)

    def visit(self, name: str, value: Any, depth: int) -> None:
        is_too_far = depth > _DEEPEST or len(self.parts) > _MOST_PARTS
        if is_too_far or any(value is other for other in self._above):
            return
        self._above.append(value)
        # A user's attributes may do anything when they are read. What fails is left out.
        with contextlib.suppress(Exception):
            fingerprint, inner = self._split(value)
            if name:
                self.parts[name] = fingerprint
            for key, item in inner.items():
                path = f"{name}.{key}" if name else key
                if isinstance(item, _Code):
                    self.parts[path] = fingerprints.of_code(item.function)
                else:
                    self.visit(path, item, depth + 1)
        self._above.pop()

    def _split(self, value: Any) -> tuple[Any, dict[str, Any]]:
        """Return a value's own fingerprint, and the values inside it."""
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, enum.Enum | torch.dtype | np.dtype | range | slice | bytes):
            return repr(value)[:200], {}
        if isinstance(value, FileContent):
            return {"path": value.name, "content": value.digest}, {}
        if isinstance(value, os.PathLike) or (isinstance(value, str) and os.path.isfile(value)):
            return fingerprints.of_path(Path(value)), {}
        if value is None or isinstance(value, int | str):
            return value, {}
        if isinstance(value, numbers.Number):
            return value if isinstance(value, float) and math.isfinite(value) else repr(value), {}
        if isinstance(value, Tensor | np.ndarray) or sparse.issparse(value):
            return fingerprints.of_array(value), {}
        if isinstance(value, Mapping) or hasattr(value, "iloc") and hasattr(value, "columns"):
            inner = {str(key): item for key, item in list(value.items())}
            return f"the entries {sorted(inner)[:200]}", inner
        if isinstance(value, list | tuple | set | frozenset) or hasattr(value, "iloc"):
            items = sorted(value, key=repr) if isinstance(value, set | frozenset) else list(value)
            if len(items) > 8 and all(isinstance(item, numbers.Real) for item in items):
                return fingerprints.of_array(np.array(items, dtype=float)), {}
            return f"{len(items)} entries", {str(row): item for row, item in enumerate(items)}
        if isinstance(value, functools.partial):
            return self._function(value.func, value.args, value.keywords)
        if inspect.ismethod(value):
            return value.__name__, {"method": value.__name__, "self": value.__self__}
        if inspect.isfunction(value):
            return self._function(value, (), {})
        if inspect.isclass(value) and self._is_users(value):
            return value.__name__, self._class(value)[0]
        if inspect.isclass(value) or inspect.ismodule(value) or inspect.isbuiltin(value):
            return value.__name__, {}
        return getattr(value, "__name__", type(value).__name__), self._object(value)

    def _function(
        self, function: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]
    ) -> tuple[str, dict[str, Any]]:
        name = getattr(function, "__name__", type(function).__name__)
        if not inspect.isfunction(function):
            return name, {"function": function, "arguments": arguments, "keywords": keywords}
        parameters = inspect.signature(function, follow_wrapped=False).parameters.values()
        defaults = {one.name: one.default for one in parameters if one.default is not one.empty}
        inner: dict[str, Any] = {"arguments": arguments, "keywords": defaults | keywords}
        if not self._is_users(function):
            return name, {"arguments": arguments, "keywords": keywords}
        if function not in self._functions:
            self._functions.add(function)
            inner |= self._variables(function)
        return name, inner | {"code": _Code(function)}

    def _variables(self, function: Any) -> dict[str, Any]:
        """Return the captured and the global variables that a function only reads."""
        steps = list(fingerprints.instructions(function.__code__))
        used = {step.argval for step in steps if isinstance(step.argval, str)}
        assigned = {s.argval for s in steps if s.opname in ("STORE_DEREF", "STORE_GLOBAL")}
        found = {}
        for name in {s.argval for s in steps if s.opname == "LOAD_GLOBAL"} & {
            *function.__globals__
        }:
            value = function.__globals__[name]
            # A script's scratch folder is new in each run.
            if not (isinstance(value, str | os.PathLike) and os.path.isdir(value)):
                found[name] = value
        for name, cell in zip(
            function.__code__.co_freevars, function.__closure__ or (), strict=True
        ):
            with contextlib.suppress(ValueError):
                found[name] = cell.cell_contents
        for name, value in list(found.items()):
            # A script's options also hold those of the run, such as its budget.
            is_own_module = inspect.ismodule(value) and self._is_users(
                argparse.Namespace(__module__=value.__name__)
            )
            if isinstance(value, argparse.Namespace) or is_own_module:
                found[name] = {key: item for key, item in vars(value).items() if key in used}
        return _settled(found, assigned | {"__class__"})

    def _class(self, kind: type) -> tuple[dict[str, Any], set[str]]:
        """Return a user's methods and class attributes, and the attributes that solving sets."""
        members: dict[str, Any] = {}
        assigned = set()
        for base in filter(self._is_users, reversed(kind.__mro__)):
            for name, member in vars(base).items():
                member = getattr(member, "__func__", getattr(member, "fget", member))
                if inspect.isfunction(member) and name not in ("__repr__", "__eq__", "__str__"):
                    steps = fingerprints.instructions(member.__code__)
                    if name not in ("__init__", "__post_init__"):
                        assigned |= {s.argval for s in steps if s.opname == "STORE_ATTR"}
                elif name.startswith(("__", "_abc")):
                    continue
                if name not in _NOT_SOLVING:
                    members[f"inherited {name}" if name in members else name] = member
        return _settled(members, assigned), assigned

    def _object(self, thing: Any) -> dict[str, Any]:
        settings = thing.settings() if callable(getattr(thing, "settings", None)) else None
        if settings is not None:
            return {str(key): item for key, item in settings.items()} | getattr(
                thing, "_described_too", {}
            )
        if hasattr(thing, "__wrapped__"):
            return {"function": thing.__wrapped__}
        kind = type(thing)
        inner, assigned = self._class(kind)
        # Where the default solver reads them, initial values are part of the solving.
        inner |= {name: getattr(kind, name) for name in getattr(kind, "_solved_with", ())}
        state = dict(getattr(thing, "__dict__", {}))
        arguments = list(inspect.signature(kind.__init__).parameters)[1:]
        if self._is_users(kind):
            # What the constructor derives from its arguments counts too, but not its scratch files.
            derived = {
                name: value
                for name, value in state.items()
                if name not in (*_MODULE_STATE, *_NOT_SOLVING)
                and not isinstance(value, str | os.PathLike | None)
            }
            inner |= _settled(derived, assigned)
        elif not arguments[:1] or arguments[0] in ("args", "kwargs"):
            inner |= {name: value for name, value in state.items() if not name.startswith("_")}
        if dataclasses.is_dataclass(thing):
            arguments += [field.name for field in dataclasses.fields(thing)]
        for name in set(arguments) - assigned:
            for attribute in (f"_{name}", name):
                if attribute in state or hasattr(thing, attribute):
                    inner[name] = getattr(thing, attribute)
        if isinstance(thing, torch.nn.Module):
            inner |= dict(thing.named_children()) | dict(thing.state_dict())
            inner.pop("training", None)
        return dict(sorted(inner.items()))


@dataclasses.dataclass
class _Code:
    function: Any


def _settled(variables: dict[str, Any], assigned: Iterable[str]) -> dict[str, Any]:
    """Leave out bookkeeping: what is assigned to, containers yet to be filled, and start times."""

    def is_bookkeeping(value: Any) -> bool:
        is_time = isinstance(value, float) and abs(value - time.time()) < 86400
        return is_time or (isinstance(value, list | dict | set) and not value)

    return {
        name: value
        for name, value in sorted(variables.items())
        if name not in assigned and not is_bookkeeping(value)
    }
