"""Describes a model by all that can be reached from it.

A description holds users' data in the clear, so it stays in memory. Only its seal is stored.
"""

import argparse
import contextlib
import dataclasses
import enum
import functools
import importlib.util
import inspect
import math
import numbers
import os
import sys
import sysconfig
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from nippas_torch._base.files import FileContent
from nippas_torch._base.parts import Part
from nippas_torch._base.secrets import (
    credentials_in,
    is_of_the_machine,
    looks_random,
    names_a_credential,
    secrets_among,
)
from nippas_torch._identity import fingerprints
from nippas_torch._identity.code import (
    DESCRIBING,
    Words,
    called_by_libraries,
    function_of,
    words_from,
)
from nippas_torch._solver.capabilities import Installed
from nippas_torch._solver.reads import is_installed

# A library's code changes with its releases, and its results should not.
_LIBRARIES = ("nippas_torch", "torch", "numpy", "scipy", *sys.stdlib_module_names)
_INSTALLED = tuple({sysconfig.get_path("purelib"), sysconfig.get_path("platlib")})
# An object of these packages is an open line to something that no description reaches.
_CONNECTIONS = (
    *("socket", "ssl", "subprocess", "multiprocessing", "sqlite3", "ctypes", "xmlrpc"),
    *("zmq", "grpc", "matlab", "distributed", "mpi4py"),
)
_READING_THE_ENVIRONMENT = {"environ", "environb", "getenv", "expandvars"}
_MODULE_STATE = set(vars(torch.nn.Module()))
_DEEPEST = 8
_MOST_PARTS = 3000
# The clock's seconds from the year 2020 to the year 2100.
_TIMES = (1.6e9, 4.1e9)

Rewriting = Callable[[Any, dict[str, Any]], dict[str, Any]]


@dataclasses.dataclass
class Description:
    name: str
    #: A fingerprint of each part that may change the results, under a dotted name.
    parts: dict[str, Any] = dataclasses.field(default_factory=dict)
    #: What a message may call each part. The keys of a user's table are data, and are left out.
    titles: dict[str, str] = dataclasses.field(default_factory=dict)
    #: The parts that often change without changing a result, such as a token or a time of start.
    loose: set[str] = dataclasses.field(default_factory=set)
    #: The files that the solving code names.
    files: set[str] = dataclasses.field(default_factory=set)
    reads_the_environment: bool = False
    #: Whether the model holds more than these parts show.
    is_opaque: bool = False
    #: Whether it reaches one of the built-in solvers in time.
    steps_in_time: bool = False


def describe(model: Any, rewritten: Rewriting | None = None) -> Description:
    """Describe a model. `rewritten` may change the `settings` of the objects in it."""
    inner = model
    while isinstance(inner, functools.partial) or inspect.ismethod(inner):
        inner = inner.__self__ if inspect.ismethod(inner) else inner.func
    walk = _Walk(inner, rewritten)
    walk.visit("", "", model, 0)
    return walk.finished()


def secrets_of(parts: Mapping[str, Any]) -> set[str]:
    """Return the texts among a description's parts that no message may repeat."""
    texts = {name: value for name, value in parts.items() if isinstance(value, str)}
    found: set[str] = set()
    for name, text in texts.items():
        is_container = text.startswith("the entries [") or text.endswith(" entries")
        if not is_container and (names_a_credential(name) or looks_random(text)):
            found.add(text)
        found |= credentials_in(text)
    # The words of a command that was given as a list.
    words = [text for name, text in texts.items() if name.rpartition(".")[2].isdecimal()]
    variables = [
        (name.rpartition(".")[2], text) for name, text in texts.items() if "environment." in name
    ]
    return found | credentials_in(" ".join(words)) | secrets_among(variables)


@dataclasses.dataclass
class _Code:
    function: Any


class _Named(dict[str, Any]):
    """Values whose keys stand in code, and so may be shown in messages."""


class _Walk:
    def __init__(self, model: Any, rewritten: Rewriting | None) -> None:
        self._rewritten = rewritten
        self._found = Description(getattr(model, "__name__", type(model).__name__))
        self._home = str(getattr(model, "__module__", "")).partition(".")[0]
        self._above: list[Any] = []
        self._functions: set[Any] = set()
        #: The words of the code that a solve may run, as far as the walk has come.
        self._words = Words()
        #: The methods that only the constructor or the user calls.
        self._idle: set[Any] = set()

    def finished(self) -> Description:
        """Add what the solving code names: files, modules and variables of the environment."""
        found = self._found
        words = self._words
        found.files = {text for text in words.texts if os.path.isfile(text)}
        for module in sorted(words.imported):
            with contextlib.suppress(ImportError, ValueError, AttributeError):
                origin = importlib.util.find_spec(module.partition(".")[0]).origin  # type: ignore[union-attr]
                if origin and origin.endswith(".py") and not is_installed(origin):
                    self._add(f"import {module}", module, fingerprints.of_path(Path(origin)))
        found.reads_the_environment |= not _READING_THE_ENVIRONMENT.isdisjoint(words.names)
        if found.reads_the_environment:
            held = {part for part in found.parts.values() if isinstance(part, str)}
            for name in sorted(words.texts | held & os.environ.keys()):
                if name.isidentifier() and not is_of_the_machine(name):
                    title = f"the variable {name} of the environment"
                    self._add(f"environment.${name}", title, os.environ.get(name))
        return found

    def _add(self, name: str, title: str, fingerprint: Any) -> None:
        self._found.parts[name] = fingerprint
        self._found.titles[name] = title
        is_text = isinstance(fingerprint, str)
        is_time = isinstance(fingerprint, float) and _TIMES[0] < fingerprint < _TIMES[1]
        if (
            is_text
            and (names_a_credential(name) or looks_random(fingerprint))
            or is_time
            and not fingerprint.is_integer()
        ):
            self._found.loose.add(name)

    def _is_users(self, thing: Any) -> bool:
        module = str(getattr(thing, "__module__", None))
        package = module.partition(".")[0]
        file = getattr(sys.modules.get(module), "__file__", None) or ""
        is_foreign = package != self._home and file.startswith(_INSTALLED)
        return not is_foreign and (package == "__main__" or package not in _LIBRARIES)

    def visit(self, name: str, title: str, value: Any, depth: int) -> None:
        if len(self._found.parts) > _MOST_PARTS:
            self._found.is_opaque = True
            return
        if depth > _DEEPEST or any(value is other for other in self._above):
            return
        self._above.append(value)
        # A user's attributes may do anything when they are read. What fails is left out.
        with contextlib.suppress(Exception):
            fingerprint, inner = self._split(value)
            if name and fingerprint is not ...:
                self._add(name, title, fingerprint)
            if isinstance(value, Installed):
                self._found.loose.add(name)
            for key, item in inner.items():
                path = f"{name}.{key}" if name else key
                own = self._title(title, key, value)
                if isinstance(item, _Code):
                    self._add(path, own, fingerprints.of_code(item.function))
                else:
                    self.visit(path, own, item, depth + 1)
        self._above.pop()

    def _title(self, title: str, key: str, container: Any) -> str:
        is_table = isinstance(container, Mapping) or hasattr(container, "columns")
        is_data = is_table and not isinstance(container, _Named) and key not in self._words.names
        if title.endswith("…") or is_data:
            return title.removesuffix("…") + "…"
        return f"{title}.{key}" if title else key

    def _split(self, value: Any) -> tuple[Any, dict[str, Any]]:
        """Return a value's own fingerprint, or `...` if it has none, and the values inside it."""
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, enum.Enum | torch.dtype | np.dtype | range | slice | bytes):
            rest = {"rest": fingerprints.digest(value)} if isinstance(value, bytes) else {}
            return repr(value)[:200], rest
        if isinstance(value, FileContent):
            return {"path": value.name, "content": value.digest}, {}
        if isinstance(value, Installed):
            return value.digest, {}
        if isinstance(value, os.PathLike) or (isinstance(value, str) and os.path.isfile(value)):
            return fingerprints.of_path(Path(value)), {}
        if value is None or isinstance(value, int | str):
            return value, {}
        if isinstance(value, numbers.Number):
            return value if isinstance(value, float) and math.isfinite(value) else repr(value), {}
        if isinstance(value, np.ndarray) and value.dtype.kind in "OSUVMm":
            return ..., {"entries": fingerprints.digest(repr(value.tolist()))}
        if isinstance(value, Tensor | np.ndarray) or sparse.issparse(value):
            return fingerprints.of_array(value), {}
        if isinstance(value, Mapping) and _is_an_environment(value):
            self._found.reads_the_environment = True
            return ..., {name: one for name, one in value.items() if os.environ.get(name) != one}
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
            self._words.names.add(value.__name__)
            return value.__name__, {"method": value.__name__, "self": value.__self__}
        if inspect.isfunction(value):
            return self._function(value, (), {})
        if inspect.isclass(value) and self._is_users(value):
            return value.__name__, self._class(value, is_made_in_a_solve=True)[0]
        if inspect.isclass(value) or inspect.ismodule(value) or inspect.isbuiltin(value):
            return value.__name__, {}
        if isinstance(value, Part):
            # A stored surrogate's classes may be others in the next release. Its numbers are not.
            return ..., self._object(value)
        return getattr(value, "__name__", type(value).__name__), self._object(value)

    def _function(
        self, function: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]
    ) -> tuple[str, dict[str, Any]]:
        name = getattr(function, "__name__", type(function).__name__)
        if not inspect.isfunction(function):
            return name, {"function": function, "arguments": arguments, "keywords": keywords}
        if not self._is_users(function):
            return name, {"arguments": arguments, "keywords": _Named(keywords)}
        parameters = inspect.signature(function, follow_wrapped=False).parameters.values()
        defaults = {one.name: one.default for one in parameters if one.default is not one.empty}
        inner: dict[str, Any] = {"arguments": arguments, "keywords": _Named(defaults | keywords)}
        if function not in self._functions:
            self._functions.add(function)
            inner |= self._variables(function)
        return name, inner | {"code": _Code(function)}

    def _variables(self, function: Any) -> dict[str, Any]:
        """Return the captured and the global variables that a function only reads."""
        words = Words()
        words.read(function)
        if function not in self._idle:
            self._words.add(words)
        steps = list(fingerprints.instructions(function.__code__))
        assigned = {s.argval for s in steps if s.opname in ("STORE_DEREF", "STORE_GLOBAL")}
        loaded = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}
        found = {}
        for name in loaded & function.__globals__.keys():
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
                found[name] = {key: one for key, one in vars(value).items() if key in words.names}
        return _settled(found, assigned | {"__class__"}, words.fills)

    def _class(
        self, kind: type, *, is_made_in_a_solve: bool = False
    ) -> tuple[dict[str, Any], Words, Words]:
        """Return a user's methods and class attributes, and two sets of words.

        The first is of the methods that a solve may run, and the second of all that a study may.
        """
        self._found.steps_in_time |= _steps_in_time(kind)
        by_libraries = called_by_libraries(kind, self._is_users)
        own_entries = {*self._words.names, *getattr(kind, "_solved_with", ())}
        solving = words_from(kind, own_entries | by_libraries - DESCRIBING, self._is_users)
        running = words_from(kind, own_entries | by_libraries, self._is_users)
        self._words.add(solving)
        members: dict[str, Any] = {}
        for base in filter(self._is_users, reversed(kind.__mro__)):
            for name, member in vars(base).items():
                member = function_of(member)
                is_method = inspect.isfunction(member)
                if name in ("__repr__", "__eq__", "__str__"):
                    continue
                if not is_method and name.startswith(("__", "_abc")):
                    continue
                is_run = is_made_in_a_solve if name == "__init__" else name in solving.names
                if is_method and not is_run:
                    self._idle.add(member)
                if name not in DESCRIBING or name in solving.names:
                    members[f"inherited {name}" if name in members else name] = member
        return _settled(members, running.stored_attributes, running.fills), solving, running

    def _object(self, thing: Any) -> dict[str, Any]:
        kind = type(thing)
        self._found.is_opaque |= kind.__module__.partition(".")[0] in _CONNECTIONS
        self._found.steps_in_time |= _steps_in_time(kind)
        settings = thing.settings() if callable(getattr(thing, "settings", None)) else None
        if settings is not None:
            self._found.reads_the_environment |= getattr(thing, "_reads_the_environment", False)
            settings = dict(settings) | getattr(thing, "_described_too", {})
            if self._rewritten is not None:
                settings = self._rewritten(thing, settings)
            return {str(key): _named(item) for key, item in settings.items()}
        if hasattr(thing, "__wrapped__"):
            return {"function": thing.__wrapped__}
        inner, solving, running = self._class(kind)
        assigned = running.stored_attributes
        # Where the default solver reads them, initial values are part of the solving.
        inner |= {name: getattr(kind, name) for name in getattr(kind, "_solved_with", ())}
        state = dict(getattr(thing, "__dict__", {}))
        state |= {name: getattr(thing, name, None) for name in getattr(kind, "__slots__", ())}
        arguments = list(inspect.signature(kind.__init__).parameters)[1:]
        if self._is_users(kind):
            held = {name: one for name, one in state.items() if _counts(name, one, solving.names)}
            inner |= _settled(held, assigned, running.fills)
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


def _steps_in_time(kind: type) -> bool:
    """Tell whether a class solves with one of the default solvers in time, or may call one."""
    if not hasattr(kind, "_solved_with"):
        return False
    names = kind.forward.__code__.co_names  # type: ignore[attr-defined]
    return "_solve_in_time" in names or "forward" in names


def _counts(name: str, value: Any, read: set[str]) -> bool:
    """Tell whether an attribute identifies its object, whose solves `read` these names."""
    if name in _MODULE_STATE or name in ("__dict__", "__weakref__"):
        return False
    if isinstance(value, os.PathLike) or (isinstance(value, str) and os.sep in value):
        # A constructor may make a new scratch folder each time.
        return name in read and os.path.isfile(value)
    if name in DESCRIBING or isinstance(value, str | None):
        return name in read
    return True


def _named(value: Any) -> Any:
    """Settings are chosen to tell models apart, so their keys may be shown."""
    if type(value) is not dict:
        return value
    return _Named({key: _named(item) for key, item in value.items()})


def _is_an_environment(table: Mapping[Any, Any]) -> bool:
    """Tell the environment, or a copy of it with a few changes, from other tables."""
    shared = sum(table.get(name) == value for name, value in os.environ.items() if name in table)
    return table is os.environ or ("PATH" in table and 2 * shared > len(os.environ))


def _settled(variables: dict[str, Any], assigned: Iterable[str], fills: bool) -> dict[str, Any]:
    """Leave out what is assigned to, and empty containers if the code `fills` any."""

    def is_to_be_filled(value: Any) -> bool:
        return fills and isinstance(value, list | dict | set) and not value

    return {
        name: value
        for name, value in sorted(variables.items())
        if name not in assigned and not is_to_be_filled(value)
    }
