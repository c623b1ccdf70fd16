"""Finds the model and the space that a command names."""

import importlib.util
import inspect
import sys
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from nippas_torch import models
from nippas_torch._base.errors import InputError, NippasError
from nippas_torch._cli.catalogue import BUILT_IN
from nippas_torch._cli.study_file import StudyFile
from nippas_torch._cli.values import is_study_file
from nippas_torch._solver.levels import finest
from nippas_torch._solver.records import Model
from nippas_torch._spaces.space import Space


@dataclass(frozen=True)
class Problem:
    model: Model | models.PINNProblem | None
    space: Space


def short_name(specification: str) -> str:
    if is_study_file(specification):
        return Path(specification).stem
    file, _, name = specification.rpartition(":")
    return f"{Path(file).stem}-{name}" if file else name


def find_problem(specification: str, directory: Path | None = None) -> Problem:
    """Return a built-in problem, that of a study file, or the one that `file.py:name` defines.

    A study file's program is only looked for if there is a `directory` to run it in.
    """
    if is_study_file(specification):
        study = StudyFile(Path(specification))
        return Problem(study.model(directory) if directory else None, study.space())
    if specification in BUILT_IN:
        _, kind, *arguments = BUILT_IN[specification]
        model = getattr(models, kind)(*arguments)
        return Problem(model, model.space())
    file, _, name = specification.rpartition(":")
    if not file:
        raise InputError(
            f"unknown problem {specification!r}; choose one of {', '.join(BUILT_IN)}, or give "
            "your own as study.toml or file.py:name"
        )
    module = _imported(Path(file))
    if not hasattr(module, name):
        raise InputError(f"{file} does not define {name!r}")
    found = getattr(module, name)
    if (inspect.isclass(found) or inspect.isfunction(found)) and _takes_no_argument(found):
        found = found()
    if isinstance(found, Space):
        return Problem(None, found)
    model, space = found if isinstance(found, tuple) and len(found) == 2 else (found, None)
    space = space or getattr(finest(model), "space", None) or getattr(module, "space", None)
    space = space() if callable(space) else space
    if not isinstance(space, Space) or not (
        callable(model) or isinstance(model, models.PINNProblem)
    ):
        raise InputError(
            f"{specification} must be a pair (model, space), a function that returns one, or a "
            "model with a `space` attribute or a `space` variable beside it"
        )
    return Problem(model, space)


def _takes_no_argument(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function).bind()
    except TypeError:
        return False
    return True


def _imported(path: Path) -> ModuleType:
    specification = importlib.util.spec_from_file_location(f"_nippas_problem_{path.stem}", path)
    if not path.is_file() or specification is None or specification.loader is None:
        raise InputError(f"{path} is not a Python file")
    module = sys.modules[specification.name] = importlib.util.module_from_spec(specification)
    # As `python file.py` would, so that the file can import its neighbours.
    sys.path.insert(0, str(path.absolute().parent))
    try:
        specification.loader.exec_module(module)
    except NippasError:
        raise
    except Exception as error:
        raise InputError(
            f"running {path} failed:\n{''.join(traceback.format_exception(error, limit=-2))}"
        ) from None
    # Workers cannot import the file under this name.
    cloudpickle.register_pickle_by_value(module)
    return module
