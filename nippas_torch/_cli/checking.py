"""The commands that help to write a study file: init and check."""

import shlex
import shutil
from argparse import Namespace
from pathlib import Path

from nippas_torch._base.errors import InputError

_START = """\
# `nippas check {name}` tries one solve, and `nippas run {name}` runs the study.
title = "My study"

[inputs]  # write {{{{load}}}} where the value belongs in a file, or {{{{load:10.4e}}}}
load = {{ normal = {{ mean = 200, std = 30 }}, truncated = [0, inf], unit = "N" }}
modulus = {{ lognormal = {{ mean = 210e3, std = 10e3 }}, unit = "MPa" }}
# thickness = {{ nominal = 8, tolerance = 0.5 }}  # or percent = 5
# angle = {{ uniform = [0, 10] }}
# gap = {{ triangular = [0.1, 0.2, 0.4] }}
# cells = 40

# [correlations]
# load.modulus = 0.3

[program]
files = ["model.inp"]  # copied for each solve; "case/" copies what is in that folder
commands = ["my-solver model.inp"]  # in turn, without a shell
# must_print = "converged"  # many programs exit with 0 after they have failed
# must_not_print = "ERROR"
# timeout = 3600
# keep = "failed"  # or "all", or "none": which solves' folders stay

[outputs]  # the last row of the numbers after a text, unless `take` or `x` is given
tip = {{ file = "model.out", after = "displacements", column = 2 }}
# stress = {{ file = "model.out", after = "stresses", column = 3, take = "absmax" }}
# history = {{ file = "history.csv", column = "force", x = "time" }}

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
    from nippas_torch._cli.goals import typed_goal
    from nippas_torch._cli.output import print_table
    from nippas_torch._cli.study_file import StudyFile
    from nippas_torch._cli.values import typed_threshold
    from nippas_torch._solver.curve import Curve
    from nippas_torch._study.study import Study

    file = StudyFile(options.file)
    space, model, goal = file.space(), file.program(options.directory), typed_goal(options)
    values = model._values(file.nominal())
    about, folder = vars(space)["_about"], options.directory.absolute() / "check"
    rows = [
        [name, f"{value:.12g}", about["input units"].get(name, ""), about["inputs"][name]]
        for name, value in values.items()
    ]
    print_table([["input", "value", "unit", "distribution"], *rows])
    print()
    if lines := model._deck.filled_lines(values):
        print_table(
            [["place", "filled line"], *([at, line.strip()[:200]] for at, line in lines.items())]
        )
    texts: dict[str, float | str] = {"parameters": "parameters.json", **values}
    print(f"\nRunning in {folder}:", flush=True)
    for command in model._commands:
        print(f"  {shlex.join(command.filled(texts))}", flush=True)
    shutil.rmtree(folder, ignore_errors=True)
    sources: dict[str, str] = {}
    solution = model._solve_in(folder, values, sources)
    study = Study(None, space)
    study.tell(list(values.values()), solution)
    if study.failures:
        raise InputError(f"the solve failed: {study.failures[0].cause}")
    found = solution.values
    if not isinstance(found, dict):
        found = dict(
            zip(solution.names or study._ledger.column_names, found.tolist(), strict=False)
        )
    rows = [
        [
            name,
            f"{one!r}, {one.y.min():.6g} to {one.y.max():.6g}"
            if isinstance(one, Curve)
            else f"{one:.10g}",
            sources.get(name, model.output),
        ]
        for name, one in list(found.items())[:100]
    ]
    print()
    print_table([["output", "value", "read from"], *rows])
    study.ask(threshold=typed_threshold(options.threshold), goal=goal)
    if not (model._needed or model._forbidden):
        print(
            "\nOnly the exit status is checked; must_print or must_not_print catch more failures."
        )
    print(f"\nThe file works. `nippas run {shlex.quote(str(options.file))}` starts the study.")
