"""The commands that help to write a study file: init and check."""

import shlex
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nippas_torch._base.errors import InputError
from nippas_torch._spaces.space import domain_of
from nippas_torch._study.study import ledger_of

if TYPE_CHECKING:
    from nippas_torch._spaces.space import Space
    from nippas_torch._study.study import Study
    from nippas_torch.models import ExternalProgram

_START = """\
# `nippas check {name}` tries one solve, and `nippas run {name}` runs the study.
title = "My study"

[inputs]  # write {{{{load}}}} where the value belongs in a file, or {{{{load:10.4e}}}}
load = {{ normal = {{ mean = 200, std = 30 }}, truncated = [0, inf], unit = "N" }}
modulus = {{ lognormal = {{ mean = 210e3, std = 10e3 }}, unit = "MPa" }}
# thickness = {{ nominal = 8, tolerance = 0.5 }}  # or percent = 5
# angle = {{ uniform = [0, 10] }}
# gap = {{ triangular = [0.1, 0.2, 0.4] }}
# plies = {{ integers = [2, 6] }}
# steel = {{ choices = {{ S235 = 0.7, S355 = 0.3 }} }}
# cells = 40

# [derived]  # placed like inputs
# area = "pi * thickness**2"

# [correlations]
# load.modulus = 0.3

[program]
files = ["model.inp"]  # copied for each solve; "case/" copies what is in that folder
commands = ["my-solver model.inp"]  # in turn, without a shell
# must_print = "converged"  # a solve fails without it, as it does if it reports an error
# must_not_print = "diverged"
# timeout = 3600
# keep = "failed"  # or "all", or "none": which solves' folders stay

[outputs]  # the last row of the numbers after a text, unless `take` or `x` is given
tip = {{ file = "model.out", after = "displacements", column = 2 }}
# stress = {{ file = "model.out", after = "stresses", column = 3, take = "absmax" }}
# history = {{ file = "history.csv", column = "force", x = "time" }}

# [[levels]]  # a coarse mesh and then the fine one; write {{{{divisions}}}} in a file
# constants = {{ divisions = 5 }}
# [[levels]]
# constants = {{ divisions = 40 }}

[run]
max_solves = 60
tol = 0.01
relative_to = "spread"
# workers = 4
# threshold = {{ tip = 3.5 }}
"""


def init(options: Namespace) -> None:
    path: Path = options.file
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(_START.format(name=shlex.quote(path.name)))
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    print(f"Wrote {path}. Edit it, and then run `nippas check {shlex.quote(str(path))}`.")


def check(options: Namespace) -> None:
    # These import torch, which `init` does without.
    from nippas_torch._base.user_files import scratch_folder
    from nippas_torch._cli.goals import typed_goal
    from nippas_torch._cli.output import print_table
    from nippas_torch._cli.study_file import StudyFile
    from nippas_torch._cli.values import typed_threshold
    from nippas_torch._solver.levels import Levels

    file = StudyFile(options.file)
    space = file.space()
    model = file.model(options.directory)
    goal = typed_goal(options, domain_of(space).notation)
    programs: list[Any] = model.models if isinstance(model, Levels) else [model]
    values = programs[-1]._values(file.nominal())
    about = vars(space)["_about"]
    cells = domain_of(space).notation.cells([*values.values()], ".12g")
    rows = [
        [name, cell, about["input units"].get(name, ""), about["inputs"][name]]
        for name, cell in zip(values, cells, strict=True)
    ]
    print_table([["input", "value", "unit", "distribution"], *rows])
    for number, program in enumerate(programs, 1):
        print(f"\nLevel {number}:\n" if len(programs) > 1 else "")
        with scratch_folder(program.directory.with_name("check")) as folder:
            study = _tried(program, space, file.nominal(), folder)
    study.ask(threshold=typed_threshold(options.threshold), goal=goal)
    print(f"\nThe file works. `nippas run {shlex.quote(str(options.file))}` starts the study.")


def _tried(model: "ExternalProgram", space: "Space", point: list[float], folder: Path) -> "Study":
    """Solve once, show what the program got and gave, and return a study of that solve."""
    from nippas_torch._cli.output import print_table
    from nippas_torch._outputs.curves.value import Curve
    from nippas_torch._outputs.fields.value import Field
    from nippas_torch._study.study import Study

    values = model._values(point)
    if lines := model._deck.filled_lines(model._texts(values)):
        print_table(
            [
                ["place", "filled line"],
                *([at, model._masked(line.strip()[:200])] for at, line in lines.items()),
            ]
        )
    texts: dict[str, float | str] = {"parameters": "parameters.json", **model._texts(values)}
    print(f"\nRunning in {folder}:", flush=True)
    for command in model._commands:
        print(f"  {model._masked(shlex.join(command.filled(texts)))}", flush=True)
    sources: dict[str, str] = {}
    solution = model._solve_in(folder, values, sources)
    study = Study(None, space)
    study.tell(list(values.values()), solution)
    if study.failures:
        raise InputError(f"the solve failed: {study.failures[0].cause}")
    found = solution.values
    if not isinstance(found, dict):
        found = dict(
            zip(solution.names or ledger_of(study).column_names, found.tolist(), strict=False)
        )
    rows = [
        [
            name,
            f"{one!r}, {one.y.min():.6g} to {one.y.max():.6g}"
            if isinstance(one, Curve)
            else repr(one)
            if isinstance(one, Field)
            else f"{one:.10g}",
            sources.get(name, model.output),
        ]
        for name, one in list(found.items())[:100]
    ]
    print()
    print_table([["output", "value", "read from"], *rows])
    return study
