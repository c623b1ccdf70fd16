"""Arguments, and how a command ends."""

import argparse
import contextlib
import functools
import gc
import pkgutil
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from nippas_torch import __version__
from nippas_torch._base.advice import for_a_study_file
from nippas_torch._base.errors import NippasError
from nippas_torch._base.secrets import credentials_in, replacing
from nippas_torch._cli.output import printing
from nippas_torch._cli.values import is_study_file

_FITS = ("auto", "graded", "graded-greville", "learned", "local", "reduced")
_MEASURES = ("auto", "residual", "weighted", "exact", "empirical")
_GOALS = (
    ("threshold",),
    (
        "measured",
        "measured_column",
        "axis",
        "noise",
        "noise_covariance",
        "relative_noise",
        "tails",
        "model_error",
    ),
    ("choose", "minimize", "maximize", "statistic", "at_most", "at_least"),
)
# The arguments that may be a study file.
_SUBJECTS = ["directory", "source", "problem"]
_GOAL_FLAGS = [flag for flags in _GOALS for flag in flags]
_RIVALS = (("noise", "noise_covariance"), ("minimize", "maximize"))
_PROBLEM_HELP = "a name from `nippas list`, a study.toml, or your own as file.py:name"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="nippas", description="Surrogates and statistics of PDE solvers from few solves."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="command")

    def command(name: str, action: str, purpose: str) -> argparse.ArgumentParser:
        # Abbreviations would break when a later release adds a flag.
        sub = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        sub.set_defaults(action=action, parser=sub)
        return sub

    command("list", "catalogue:list_problems", "list the built-in problems")

    init = command("init", "checking:init", "write a study file to start from")
    init.add_argument("file", type=Path, nargs="?", default=Path("study.toml"), help="its name")
    check = command(
        "check", "checking:check", "try a study file with one solve, and show each step"
    )
    check.add_argument("file", type=Path, help="the study file")
    check.add_argument("-d", "--directory", type=Path, help="the study's directory")
    check.set_defaults(**dict.fromkeys((*_GOAL_FLAGS, "encoding", "decimal")))

    run = command("run", "running:run", "run or resume a study, and write its report")
    run.add_argument("problem", help=_PROBLEM_HELP)
    run.add_argument(
        "-d", "--directory", type=Path, help="the study's directory (default: runs/PROBLEM)"
    )
    run.add_argument(
        "-n", "--max-solves", type=int, default=200, help="the study's total (default: 200)"
    )
    run.add_argument("--tol", type=float, help="stop at this estimated relative error")
    run.add_argument("--residual-tol", type=float, help="stop when the residual is below this")
    run.add_argument(
        "--relative-to",
        choices=("size", "spread"),
        default="size",
        help="what --tol is relative to (default: size)",
    )
    slopes = run.add_mutually_exclusive_group()
    slopes.add_argument(
        "--gradients", action="store_true", help="also learn from the output's derivatives"
    )
    slopes.add_argument(
        "--no-gradients", action="store_true", help="do not, as a smooth PINN otherwise does"
    )
    run.add_argument(
        "--solve-timeout", type=float, metavar="SECONDS", help="end a solve that takes longer"
    )
    run.add_argument(
        "--outage-timeout",
        type=float,
        metavar="SECONDS",
        help="how long to wait for a solver that is down",
    )
    run.add_argument(
        "--retry-failures", action="store_true", help="first solve the failed points again"
    )
    run.add_argument(
        "--reuse",
        type=Path,
        nargs="+",
        default=[],
        metavar="DIRECTORY",
        help="first take in the solves of these studies or study files, or these zoos",
    )
    run.add_argument("--device", default="cpu", help="the sampler's torch device")
    run.add_argument("--solver-device", help="the model's torch device (default: --device)")
    run.add_argument("--workers", type=int, help="how many solves run at once")
    run.add_argument("--scheduler", metavar="ADDRESS", help="run the solves on this Dask cluster")
    run.add_argument(
        "--slurm", type=int, metavar="JOBS", help="run the solves in up to so many SLURM jobs"
    )
    run.add_argument(
        "--slurm-option",
        nargs="+",
        action="extend",
        default=[],
        metavar="KEY=VALUE",
        help="options of dask-jobqueue's SLURMCluster, such as walltime=04:00:00 job_cpu=16",
    )
    run.set_defaults(slurm_defaults={})
    run.add_argument(
        "--no-shipped-zoo", action="store_true", help="do not start from the pre-trained networks"
    )
    run.add_argument(
        "--validate", type=int, metavar="N", help="afterwards, compare with N fresh solves"
    )
    run.add_argument("--no-progress", action="store_true", help="show no progress bar")
    run.add_argument("--no-report", action="store_true", help="write no report")

    report = command("report", "running:report", "write a study's HTML report")
    ask = command("ask", "running:ask", "print new points to solve, as CSV")
    tell = command(
        "tell", "running:tell", "add solves from a table; an empty or NaN output is a failure"
    )
    status = command(
        "status", "upkeep:status", "list a study's solves, failures and pending points"
    )
    retry = command("retry", "upkeep:retry", "set the failed solves aside, to be solved again")
    discard = command("discard", "upkeep:discard", "set solves aside, without destroying them")
    discard.add_argument(
        "--solve", type=int, nargs="+", default=[], metavar="N", help="numbers from `status`"
    )
    for sub in (report, ask, tell, status, retry, discard):
        sub.add_argument("directory", type=Path, help="the study's directory, or its study file")
    ask.add_argument("-n", "--count", type=int, default=1, help="how many points (default: 1)")
    ask.add_argument(
        "--pending", action="store_true", help="print the points that are still pending instead"
    )
    tell.add_argument("table", type=Path, help="a table with a column for each input and output")
    tell.add_argument(
        "--outputs",
        nargs="+",
        metavar="NAME",
        help="the output columns (default: all other columns of numbers)",
    )

    predict = command("predict", "reading:predict", "evaluate a surrogate")
    stats = command("stats", "reading:stats", "print a surrogate's statistics")
    calibrate = command(
        "calibrate", "reading:calibrate", "find the inputs from measurements, without new solves"
    )
    export = command("export", "reading:export", "write a surrogate as an ONNX file")
    export.add_argument("-o", "--output", type=Path, help="the file (default: surrogate.onnx)")
    for sub in (predict, stats, calibrate, export):
        sub.add_argument("source", type=Path, help="a study's directory, or a saved surrogate")
    predict.add_argument("table", type=Path, nargs="?", help="a table with a column for each input")
    for sub in (predict, discard):
        sub.add_argument(
            "--at",
            nargs="+",
            action="append",
            metavar="NAME=VALUE",
            help="one point; may be repeated",
        )
    predict.add_argument("--errors", action="store_true", help="add the error indicator")
    stats.add_argument(
        "--quantiles",
        type=float,
        nargs="+",
        default=[0.05, 0.5, 0.95],
        metavar="P",
        help="quantile levels",
    )
    stats.add_argument(
        "--exceed",
        type=float,
        nargs="+",
        default=[],
        metavar="VALUE",
        help="the probability of exceeding these",
    )

    zoo = command("zoo", "reading:zoo", "list a zoo's networks, or show one")
    zoo.add_argument("directory", type=Path, nargs="?", help="the zoo (default: the shipped one)")
    zoo.add_argument("--network", metavar="NAME", help="show this network in full")

    for sub in (run, ask, tell):
        sub.add_argument(
            "--accept-changed-model",
            action="store_true",
            help="go on although the model looks different, or cannot be checked",
        )
        sub.add_argument("--fit", choices=_FITS, help="default: auto, or the stored study's")
        sub.add_argument(
            "--measure", choices=_MEASURES, help="default: auto, or the stored study's"
        )
        sub.add_argument("--seed", type=int, help="default: 0, or the stored study's")
    for sub in (run, ask):
        sub.add_argument(
            "--threshold",
            nargs="+",
            metavar="[NAME=]VALUE",
            help="place the solves for P(output > VALUE)",
        )
    for sub in (ask, tell):
        sub.add_argument("--problem", help=f"for a new study: {_PROBLEM_HELP}")
        sub.add_argument(
            "--input",
            action="append",
            metavar="NAME=LOWER:UPPER",
            help="for a new study: a uniform input; may be repeated",
        )
    for sub in (run, ask, report, calibrate):
        _add_calibration(sub)
    for sub in (run, ask, report):
        _add_design(sub)
    for sub in (run, report, stats, calibrate):
        sub.add_argument(
            "--samples", type=Path, metavar="FILE", help="write the posterior's draws as CSV"
        )
    for sub in (tell, predict, run, ask, report, calibrate):
        sub.add_argument("--encoding", help="the table's code page, such as cp1252")
        sub.add_argument(
            "--decimal", choices=".,", help="the table's decimal mark, where it is ambiguous"
        )
    for sub in (tell, run, ask, report, calibrate):
        sub.add_argument(
            "--axis",
            metavar="NAME",
            help="the table's column of times or frequencies; the other columns are curves over it",
        )
    for sub in (report, ask, predict):
        sub.add_argument("-o", "--output", type=Path, help="the file to write")
    for sub in (run, report):
        sub.add_argument(
            "--zoo", type=Path, help="the zoo of a PINN problem (default: DIRECTORY/zoo)"
        )
    for sub in (stats, zoo, status, calibrate):
        sub.add_argument("--json", action="store_true", help="print JSON")
    return parser


def _add_calibration(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("calibration")
    group.add_argument(
        "--measured",
        type=Path,
        metavar="TABLE",
        help="a column for each measured output and each known input, and a row for each test",
    )
    group.add_argument(
        "--measured-column",
        nargs="+",
        metavar="NAME",
        help="instead, these columns each hold all entries of the output, from top to bottom",
    )
    group.add_argument(
        "--noise",
        nargs="+",
        metavar="[NAME=]DEVIATION",
        help="the noise's standard deviation; LOWER:UPPER is an unknown one, log-uniform there",
    )
    group.add_argument(
        "--noise-covariance", type=Path, metavar="TABLE", help="or else its covariance matrix"
    )
    group.add_argument(
        "--relative-noise",
        nargs="+",
        metavar="[NAME=]SHARE",
        help="noise beside --noise, as a share of the output",
    )
    group.add_argument("--tails", metavar="FREEDOM", help="heavy tails against outliers, such as 4")
    group.add_argument(
        "--model-error",
        metavar="SHARE",
        help="the model's own smooth error, such as 0.02, or `true` to estimate it",
    )


def _add_design(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("design")
    group.add_argument("--choose", nargs="+", metavar="INPUT", help="the inputs to choose")
    for aim in ("minimize", "maximize"):
        group.add_argument(
            f"--{aim}",
            action="append",
            metavar="NAME",
            help=f"the output or input to {aim}; several give a front",
        )
    group.add_argument(
        "--statistic", metavar="LEVEL", help="a quantile's level, such as 0.95 (default: mean)"
    )
    for side in ("most", "least"):
        group.add_argument(
            f"--at-{side}",
            nargs="+",
            action="extend",
            metavar="NAME=VALUE[@RISK]",
            help="a limit, and the probability with which it may fail; without one, on the mean",
        )


def _with_study_file(
    parser: argparse.ArgumentParser, arguments: Sequence[str] | None, options: argparse.Namespace
) -> argparse.Namespace:
    """Let a study file stand for its directory, and give the flags that were not typed."""
    given = vars(options)
    command = options.action.partition(":")[2]
    keys = ["file"] if command == "check" else _SUBJECTS
    key = next((k for k in keys if k == "file" or is_study_file(given.get(k))), None)
    if key is None:
        return options
    from nippas_torch._cli.study_file import StudyFile

    file = StudyFile(Path(given[key]))
    goal, others = file.flags()
    typed = {flag for flag in _GOAL_FLAGS if given.get(flag)}
    takes_goal = command in ("run", "ask", "check", "calibrate")
    goal = _beside(typed, goal) if takes_goal else {}
    # A typed place to run replaces the file's.
    if given.get("scheduler") or given.get("slurm"):
        others = {k: v for k, v in others.items() if k not in ("scheduler", "slurm")}
    others = others if command == "run" or key == "problem" else {}
    options.parser.set_defaults(**goal, **others)
    options = parser.parse_args(arguments)
    if key in ("directory", "source"):
        if command != "run":
            from nippas_torch._cli.edits import check_edits

            accepts = given.get("accept_changed_model", False)
            check_edits(file, command, has_goal=takes_goal or bool(typed), accepts=accepts)
        if command in ("ask", "tell") and not (options.problem or options.input):
            options.problem = str(given[key])
        setattr(options, key, file.directory)
    elif options.directory is None:
        options.directory = file.directory
    return options


def _beside(typed: set[str], goal: dict[str, Any]) -> dict[str, Any]:
    """Return what is left of a file's goal. A whole typed goal replaces it, and a part its part."""
    own = next((flags for flags in _GOALS if goal.keys() & flags), ())
    is_whole = "choose" in typed or ("measured" in typed and not typed.isdisjoint(_RIVALS[0]))
    if is_whole or not typed <= set(own):
        return {}
    replaced = typed.union(*(flags for flags in _RIVALS if typed.intersection(flags)))
    return {flag: value for flag, value in goal.items() if flag not in replaced}


def _terminate(number: int, frame: Any) -> None:
    raise SystemExit(128 + number)


def _show_warning(has_file: bool, message: Warning | str, *details: Any, **more: Any) -> None:
    from tqdm import tqdm

    text = for_a_study_file(str(message)) if has_file else message
    tqdm.write(f"nippas: warning: {text}", file=sys.stderr)


@contextlib.contextmanager
def _importing() -> Iterator[None]:
    """Keep the collector off what is imported. Going through it took a tenth of a short run."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 0, 2 for bad input, or 128 plus a signal's number."""
    parser = _parser()
    options = parser.parse_args(arguments)
    handler = signal.signal(signal.SIGTERM, _terminate)
    try:
        with warnings.catch_warnings(), printing():
            has_file = any(is_study_file(vars(options).get(key)) for key in _SUBJECTS)
            warnings.showwarning = functools.partial(_show_warning, has_file)
            # A command's module is imported when it runs, so that the help comes at once.
            # A caller who passes arguments has a process of their own, whose collector we leave.
            with _importing() if arguments is None else contextlib.nullcontext():
                command = pkgutil.resolve_name(f"nippas_torch._cli.{options.action}")
            command(_with_study_file(parser, arguments, options))
    except NippasError as error:
        print(
            f"nippas: error: {replacing(str(error), credentials_in(str(error)))}", file=sys.stderr
        )
        return 2
    except (KeyboardInterrupt, SystemExit) as stop:
        print(
            "nippas: interrupted; finished solves are kept, and the same command goes on",
            file=sys.stderr,
        )
        code = getattr(stop, "code", 128 + signal.SIGINT)
        return code if isinstance(code, int) and code else 1
    except BrokenPipeError:
        return 128 + 13
    finally:
        signal.signal(signal.SIGTERM, handler)
    return 0
