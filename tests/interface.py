"""Describes the documented interface as JSON. At a release, it makes fixtures/documented.json."""

import argparse
import contextlib
import inspect
import io
import json
import pkgutil
import re
import tempfile
import warnings
from pathlib import Path

import torch

import nippas_torch as nt
from nippas_torch import models, trainers
from nippas_torch._cli.main import _parser, main


def parameters(function):
    """Return each parameter's name, kind and default, in order."""
    return [
        [one.name, one.kind.name, None if one.default is one.empty else repr(one.default)]
        for one in inspect.signature(function).parameters.values()
        if not one.name.startswith("_")
    ]


def public_names():
    """Map each public name to its parameters, or to None if it is not called."""
    found = {}
    for package in (nt, models, trainers):
        for name in package.__all__:
            thing, path = getattr(package, name), f"{package.__name__}.{name}"
            if not inspect.isclass(thing):
                found[path] = parameters(thing)
                continue
            found[path] = None
            for base in reversed(thing.__mro__):
                if not base.__module__.startswith("nippas_torch"):
                    continue
                if base.__name__ in package.__all__ or base.__name__ in nt.__all__:
                    found[f"{path} is a {base.__name__}"] = None
                for member in [*vars(base), *inspect.get_annotations(base)]:
                    value = getattr(thing, member, None)
                    if member in ("__init__", "__call__", "__getitem__") or member[0] != "_":
                        is_called = inspect.isfunction(value) or inspect.ismethod(value)
                        found[f"{path}.{member}"] = parameters(value) if is_called else None
    return found


def documented_names():
    """Return the public names that have a docstring, or that the manual shows as code."""
    root = Path(nt.__file__).parents[1]
    manual = "".join(page.read_text() for page in [root / "README.md", *root.glob("docs/**/*.md")])
    code = " ".join(re.findall(r"```.*?```|`[^`]+`", manual, re.DOTALL))

    def is_documented(path):
        owner_path, _, member = path.rpartition(".")
        owner = pkgutil.resolve_name(owner_path)
        if not inspect.isclass(owner) or member.startswith("__"):
            return True
        value = getattr(owner, member, None)
        if (inspect.isroutine(value) or isinstance(value, property)) and inspect.getdoc(value):
            return True
        return re.search(rf"\b{member}\b", f"{code} {inspect.getdoc(owner)}") is not None

    return {path: found for path, found in public_names().items() if is_documented(path)}


def flags():
    """Map each command's flags and positional arguments to what a script relies on."""
    top = _parser()
    (commands,) = (a for a in top._actions if isinstance(a, argparse._SubParsersAction))
    found = {}
    for command, parser in {"": top, **commands.choices}.items():
        positional = [action for action in parser._actions if not action.option_strings]
        for action in parser._actions:
            for flag in action.option_strings or [f"argument {positional.index(action) + 1}"]:
                found[f"{command} {flag}".strip()] = {
                    "nargs": action.nargs,
                    "default": repr(action.default),
                    "required": action.required,
                    "choices": action.choices and sorted(action.choices),
                }
    return found


COMMANDS = [
    "list",
    "ask told -n 2 --input a=0:1 --input b=0:1",
    "status told",
    "status told --json",
    "stats told --exceed 1",
    "stats told --json --exceed 1",
    "predict told --at a=0.5 b=0.5 --errors",
    "run steady -n 4 --no-progress --no-report -d field",
    "stats field --json",
    "run dam-break-fv -n 5 --no-progress --no-report -d depth",
    "stats depth",
    "stats depth --json",
    "predict depth corner.csv --errors",
    "zoo",
    "zoo --json",
]
_FIRST_TITLES = ("output", "input", "solve", "network")


def key_paths(value, above=""):
    """Return the dotted path of every key in a JSON value."""
    if isinstance(value, list):
        return {path for item in value for path in key_paths(item, above)}
    pairs = value.items() if isinstance(value, dict) else ()
    return {
        path for key, item in pairs for path in {above + key} | key_paths(item, f"{above}{key}.")
    }


def _names_in(command, text):
    lines = text.splitlines()
    if "--json" in command:
        return sorted(key_paths(json.loads(text)))
    if command == "list":
        return sorted(line.split()[0] for line in lines)
    if command.startswith(("ask", "predict")):
        return [lines[0]]
    cells = [re.split(r"  +", line) for line in lines]
    return [",".join(row) for row in cells if row[0] in _FIRST_TITLES]


def printed_names():
    """Map each command to its JSON keys, or to the titles of its tables in order."""
    found = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        space = nt.Box({"a": (0, 1), "b": (0, 1)})
        z = space.sample(20)
        nt.Study(None, space, "told").tell(z, torch.stack([z.sum(1), z.prod(1)], 1))
        triangle = models.DamBreakFiniteVolume.space()
        rows = [triangle.names, triangle.sample(1)[0].tolist()]
        Path("corner.csv").write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
        for command in COMMANDS:
            with contextlib.redirect_stdout(io.StringIO()) as text, warnings.catch_warnings():
                warnings.simplefilter("ignore")
                assert main(command.split()) == 0, command
            found[command] = _names_in(command, text.getvalue())
    return found


if __name__ == "__main__":
    parts = {"names": documented_names(), "flags": flags(), "printed": printed_names()}
    print(re.sub(r'(\]\]|\}|"\]), "', r'\1,\n"', json.dumps(parts)))
