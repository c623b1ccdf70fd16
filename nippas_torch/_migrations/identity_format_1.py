"""Recognises a model by the description that format 1 stored. It must never change."""

import ast
import dis
import functools
import hashlib
import inspect
import json
import textwrap
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nippas_torch._identity.fingerprints import without_docstrings
from nippas_torch._identity.seals import Seal
from nippas_torch._migrations.single_command import earlier_settings

# These describe the solves, and may be added or mended while a study is under way.
_NOT_SOLVING = ("coefficients", "source", "qoi", "operators", "apply_inverse", "space")


def sealed(stored: dict[str, Any]) -> Seal:
    seal = Seal(stored["name"]).of(stored["name"], _comparable(stored))
    return replace(seal, is_of_format_1=True, trains_networks=stored["name"] == "PINNSolver")


def changes(seal: Seal, model: Any) -> list[str]:
    """Say how a model differs from its sealed description. Docstrings may have been added."""
    both = (_described(model, 0, is_bare) for is_bare in (False, True))
    names = min((seal.changed(_comparable(described)) for described in both), key=len)
    return ["its code has changed" if name == "code" else f"{name} has changed" for name in names]


def flattened(described: dict[str, Any]) -> dict[str, Any]:
    """Return the settings of a model and of the functions in it, under dotted names."""
    parts: dict[str, Any] = {}
    for key, value in described.items():
        if isinstance(value, dict) and "name" in value:
            parts |= {f"{key}.{name}": part for name, part in flattened(value).items()}
        elif key != "code" or value:
            parts[key] = value
    return parts


def _comparable(described: dict[str, Any]) -> dict[str, Any]:
    # In a list, a setting cannot be taken for the fingerprint of a file or of an array.
    parts = flattened(described)
    return {name: [one] if isinstance(one, dict) else one for name, one in parts.items()}


def _described(thing: Any, depth: int, is_bare: bool) -> dict[str, Any]:
    """Return the name and the settings of a model, as JSON."""
    if isinstance(thing, functools.partial):
        bound = {str(row): value for row, value in enumerate(thing.args)} | thing.keywords
        return _described(thing.func, 0, is_bare) | _plain(
            {f"argument {k}": v for k, v in bound.items()}, depth, is_bare
        )
    if inspect.ismethod(thing):
        return _described(thing.__self__, depth, is_bare) | {"method": thing.__name__}
    if inspect.isfunction(thing):
        defaults = {"defaults": thing.__defaults__} if thing.__defaults__ else {}
        captured = inspect.getclosurevars(thing).nonlocals
        # Lists that a function captures, and what it assigns to, are its bookkeeping.
        assigned = {i.argval for i in dis.get_instructions(thing) if i.opname == "STORE_DEREF"}
        fixed = {
            key: value
            for key, value in captured.items()
            if isinstance(value, int | float | str | tuple) and key not in assigned
        }
        return {"name": thing.__name__, "code": _code(thing, is_bare)} | _plain(
            defaults | fixed, depth, is_bare
        )
    settings = thing.settings() if hasattr(thing, "settings") and callable(thing.settings) else None
    if settings is None:
        arguments = inspect.signature(type(thing).__init__).parameters
        kept = {name: getattr(thing, name) for name in arguments if hasattr(thing, name)}
        tensors = thing.state_dict() if isinstance(thing, torch.nn.Module) else {}
        settings = {"code": _methods(type(thing), is_bare)} | _plain(kept | tensors, depth, is_bare)
    else:
        settings = earlier_settings(thing, dict(settings))
    name = getattr(thing, "__name__", type(thing).__name__)
    return {"name": name} | json.loads(json.dumps(settings, default=str))


def _plain(values: dict[str, Any], depth: int, is_bare: bool) -> dict[str, Any]:
    plain: dict[str, Any] = {}
    for name, value in values.items():
        if isinstance(value, Tensor | np.ndarray):
            array = torch.as_tensor(value, device="cpu").detach().to_dense().double()
            # Sums, not a hash: the last bits may differ from machine to machine.
            ramp = torch.arange(1, array.numel() + 1, device="cpu").double().sqrt()
            plain[name] = f"{tuple(array.shape)} {array.abs().flatten() @ ramp:.9g}"
        elif inspect.isfunction(value) and depth < 2:
            plain[name] = _described(value, depth + 1, is_bare)
        else:
            try:
                plain[name] = json.loads(json.dumps(value, allow_nan=False))
            except (TypeError, ValueError):
                continue
    return plain


def _code(function: Any, is_bare: bool) -> str | None:
    """Return a digest of a function's source, without comments and layout; None if unknown."""
    try:
        tree = ast.parse(textwrap.dedent(inspect.getsource(function)))
    except (OSError, SyntaxError, TypeError):
        return None
    tree = without_docstrings(tree) if is_bare else tree
    kind = ast.Lambda if function.__name__ == "<lambda>" else ast.FunctionDef
    found = [node for node in ast.walk(tree) if isinstance(node, kind)]
    return hashlib.sha256(ast.unparse(found[0]).encode()).hexdigest()[:12] if found else None


def _methods(kind: type, is_bare: bool) -> str | None:
    """Return a digest of the methods that a user wrote for solving; None if there are none."""
    digests = [
        _code(method, is_bare)
        for base in kind.__mro__
        # A library's code changes with its releases, and its results should not.
        if base.__module__.partition(".")[0] not in ("nippas_torch", "torch", "builtins")
        for name, method in sorted(vars(base).items())
        if inspect.isfunction(method) and name not in _NOT_SOLVING
    ]
    return hashlib.sha256(repr(digests).encode()).hexdigest()[:12] if any(digests) else None
