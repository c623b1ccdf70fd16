"""What a user's functions name, and which members of a class its solves may reach."""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from nippas_torch._identity.fingerprints import instructions

#: In a black box these describe the solves. They may be added or mended while a study is under way,
#: unless the solve itself reads them.
DESCRIBING = frozenset(
    {
        *("coefficients", "source", "qoi", "nonlinear_qoi", "operators", "apply_inverse", "space"),
        *("initial", "mass", "linear", "output_names", "settings", "assembly_cost", "kept_bytes"),
    }
)
_CONSTRUCTORS = ("__init__", "__post_init__", "__setstate__")
_FILLING = {"append", "add", "extend", "insert", "update", "setdefault", "STORE_SUBSCR"}


@dataclass
class Words:
    """What stands in some code."""

    #: The names of variables and attributes, and the texts.
    names: set[str] = field(default_factory=set)
    texts: set[str] = field(default_factory=set)
    imported: set[str] = field(default_factory=set)
    stored_attributes: set[str] = field(default_factory=set)
    #: Whether it puts anything into a container.
    fills: bool = False

    def read(self, function: Any) -> None:
        for step in instructions(function.__code__):
            values = step.argval if isinstance(step.argval, tuple | frozenset) else [step.argval]
            words = {value for value in values if isinstance(value, str)}
            self.names |= words
            if step.opname in ("LOAD_CONST", "RETURN_CONST"):
                self.texts |= words
            elif step.opname == "IMPORT_NAME":
                self.imported |= words
            elif step.opname == "STORE_ATTR":
                self.stored_attributes |= words
            self.fills |= not _FILLING.isdisjoint({step.opname, *words})

    def add(self, other: "Words") -> None:
        self.names |= other.names
        self.texts |= other.texts
        self.imported |= other.imported


def function_of(member: Any) -> Any:
    """Return the function behind a method or a property, or else the member itself."""
    for attribute in ("__func__", "fget"):
        member = getattr(member, attribute, member)
    return member


def words_from(kind: type, entries: Iterable[str], is_users: Callable[[Any], bool]) -> Words:
    """Return the words of the methods that are named in `entries`, and of all that those name."""
    methods: dict[str, list[Any]] = {}
    for base in filter(is_users, kind.__mro__):
        for name, member in vars(base).items():
            function = inspect.unwrap(function_of(getattr(member, "func", member)))
            if inspect.isfunction(function) and name not in _CONSTRUCTORS:
                methods.setdefault(name, []).append(function)
    words = Words(names=set(entries))
    while waiting := words.names & methods.keys():
        for name in waiting:
            for function in methods.pop(name):
                words.read(function)
    return words


def called_by_libraries(kind: type, is_users: Callable[[Any], bool]) -> set[str]:
    """Return the members that no code of the user needs to name: overrides and special methods."""
    inherited = {name for base in kind.__mro__ if not is_users(base) for name in vars(base)}
    return inherited | {name for name in dir(kind) if name.startswith("__")}
