"""A study file: its inputs, its program, and the flags that its [run] table stands for."""

import contextlib
import hashlib
import itertools
import json
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import webencodings

from nippas_torch._base.errors import InputError
from nippas_torch._base.files import digest_of_file
from nippas_torch._base.options import number_of, positive_of, table_of, text_of, texts_of
from nippas_torch._calibration.measurements import listed_conditions
from nippas_torch._cli.distributions import Inputs
from nippas_torch._solver.levels import Levels
from nippas_torch._spaces.space import Space, domain_of
from nippas_torch._storage.directory import Directory
from nippas_torch.models import ExternalProgram
from nippas_torch.models._outside.program import IS_TO_BE_RUN

_SECTIONS = ("title", "inputs", "correlations", "derived", "program", "outputs", "levels", "run")
_PROGRAM = (
    *("files", "verbatim", "commands", "must_print", "must_not_print", "logs", "environment"),
    *("timeout", "keep", "output", "decimal", "may_print", "encoding"),
)
_LEVEL = ("cost", "constants", "program", "outputs")
_COUNTS = ("max_solves", "workers", "seed", "validate")
_POSITIVE = ("tol", "solve_timeout", "outage_timeout")
_CHOICES = {"relative_to": ("size", "spread"), "fit": None, "scheduler": None}
_GOALS = ("threshold", "calibration", "design")
_CALIBRATION = (
    *("measured", "axis", "at", "noise", "noise_covariance", "relative", "tails", "model_error"),
)
# `noise` may also be a table with the keywords of `nt.Noise`.
_NOISE_KEYS = {"absolute": "noise", "relative": "relative", "tails": "tails"}
#: The entry of a study's `about` that identifies the goal of its file.
GOAL_MARK = "goal of the file"


class StudyFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.base = path.absolute().parent
        try:
            text = webencodings.decode(path.read_bytes(), webencodings.UTF8, "strict")[0]
            self._content = tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
        except OSError as error:
            raise InputError(
                f"cannot read {path}: {error.strerror}; `nippas init` writes one"
            ) from None
        except UnicodeDecodeError as error:
            line = error.object[: error.start].count(b"\n") + 1
            raise InputError(
                f"{path}, line {line}: the text is not UTF-8; save it in that encoding"
            ) from None
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{path}: {error}{_likely_fix(text, str(error))}") from None
        with self._naming():
            table_of(self._content, "the file", _SECTIONS)
            known = (*_COUNTS, *_POSITIVE, *_CHOICES, *_GOALS, "directory", "slurm", "sensors")
            self._run = table_of(self._content.get("run", {}), "[run]", known)
            given = text_of(self._run.get("directory", Path("runs", path.stem)), "run.directory")
            #: Where the study is stored, unless a flag says otherwise.
            self.directory = path.parent / Path(given).expanduser()

    @contextlib.contextmanager
    def _naming(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None

    def _inputs(self) -> Inputs:
        if not self._content.get("inputs"):
            raise InputError("[inputs] is missing or empty")
        return Inputs(self._content["inputs"], self._content.get("correlations", {}), self.base)

    def space(self) -> Space:
        with self._naming():
            space = self._inputs().space
            if "title" in self._content:
                vars(space)["_about"]["title"] = text_of(self._content["title"], "title")
            sensors = self._run.get("sensors")
            vars(space)["_about"]["sensors"] = sensors and _sensors(sensors)
            vars(space)["_about"][GOAL_MARK] = self.goal_mark()
            return space

    def goal_mark(self) -> str:
        """Return a digest of the file's goal, with the tables that it names."""
        goal = {
            key: digest_of_file(one) if isinstance(one, Path) and one.is_file() else one
            for key, one in self._goal().items()
        }
        # Stored studies have the mark of a single objective by its name alone.
        goal |= {
            key: goal[key][0] for key in ("minimize", "maximize") if len(goal.get(key, ())) == 1
        }
        text = json.dumps(goal, sort_keys=True, default=str)
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def nominal(self) -> list[float]:
        return self._inputs().medians()

    def model(self, directory: Path, *, is_run: bool = True) -> ExternalProgram | Levels:
        """Return the model, whose folders are in the study's `directory`."""
        token = IS_TO_BE_RUN.set(is_run)
        try:
            return self._model(directory)
        finally:
            IS_TO_BE_RUN.reset(token)

    def _model(self, directory: Path) -> ExternalProgram | Levels:
        if "levels" not in self._content:
            return self._program(directory, {})
        with self._naming():
            given = self._content["levels"]
            if not isinstance(given, list) or len(given) < 2:
                raise InputError("write [[levels]] twice or more, from the coarsest to the finest")
            levels = [table_of(one, "[[levels]]", _LEVEL) for one in given]
            costs = [one.pop("cost") for one in levels if "cost" in one]
            if len(costs) not in (0, len(levels)):
                raise InputError("[[levels]]: give a `cost` for every level, or for none")
            if any(one == other for one, other in itertools.pairwise(levels)):
                raise InputError("[[levels]]: two are the same; give them other `constants`")
        programs: list[ExternalProgram] = []
        for level in reversed(levels):
            programs.insert(0, self._program(directory, level))
            directory = Directory(directory).coarser_path
        with self._naming():
            return Levels(programs, costs or None)

    def _program(self, directory: Path, level: dict[str, Any]) -> ExternalProgram:
        """A `level` replaces single keys of the program, and whole outputs."""
        with self._naming():
            inputs = self._inputs()
            options = table_of(self._content.get("program", {}), "[program]", _PROGRAM)
            options |= table_of(level.get("program", {}), "levels.program", _PROGRAM)
            outputs = table_of(self._content.get("outputs", {}), "[outputs]")
            outputs |= table_of(level.get("outputs", {}), "levels.outputs")
            if not options.get("commands"):
                raise InputError('[program] needs its commands, such as commands = ["ccx beam"]')
            if not isinstance(options["commands"], str | list):
                raise InputError("program.commands must be a list of texts in quotes")
            if not (outputs or "output" in options):
                raise InputError(
                    '[outputs] is missing; add one such as tip = { file = "beam.dat", column = 4 }'
                )
            if "timeout" in options:
                positive_of(options["timeout"], "program.timeout")
            for key in options.keys() & {"output", "decimal"}:
                text_of(options[key], f"program.{key}")
            model = ExternalProgram(
                names=inputs.space,
                directory=directory.absolute() / "work",
                outputs=outputs,
                constants=level.get("constants"),
                derived=self._content.get("derived"),
                integers=inputs.integers,
                base=self.base,
                **options,
            )
            program = model._capabilities().program
            assert program is not None
            program.check(domain_of(inputs.space))
            return model

    def flags(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the flags that the file sets: those of its goal, and the others."""
        run = self._run
        found = dict[str, Any]()
        with self._naming():
            for key in run.keys() & _COUNTS:
                if type(run[key]) is not int or run[key] < (key != "seed"):
                    raise InputError(
                        f"run.{key} must be a whole number without quotes, got {run[key]!r:.80}"
                    )
                found[key] = run[key]
            found |= {key: positive_of(run[key], f"run.{key}") for key in run.keys() & _POSITIVE}
            found |= {
                key: text_of(run[key], f"run.{key}", _CHOICES[key]) for key in run.keys() & _CHOICES
            }
            if "slurm" in run:
                options = table_of(run["slurm"], "[run.slurm]")
                if type(jobs := options.pop("jobs", None)) is not int or jobs < 1:
                    raise InputError("[run.slurm] needs jobs = N, the most that run at once")
                found |= {"slurm": jobs, "slurm_defaults": options}
            return self._goal(), found

    def _goal(self) -> dict[str, Any]:
        if len(goals := self._run.keys() & _GOALS) > 1:
            raise InputError(f"[run] has the goals {' and '.join(sorted(goals))}; keep one")
        readers = {"threshold": _threshold, "calibration": self._calibration, "design": _design}
        return next((readers[goal](self._run[goal]) for goal in goals), {})

    def _calibration(self, given: Any) -> dict[str, Any]:
        where = "run.calibration"
        keys = table_of(given, f"[{where}]", _CALIBRATION)
        if isinstance(noise := keys.get("noise"), dict) and noise.keys() <= _NOISE_KEYS.keys():
            keys |= {_NOISE_KEYS[key]: value for key, value in keys.pop("noise").items()}
        if at := table_of(keys.pop("at", {}), f"{where}.at"):
            if not isinstance(keys.get("measured"), dict):
                raise InputError(f"{where}.at: give the table of measurements a column for each")
            keys["measured"] |= at
        has_noise = "noise" in keys or "relative" in keys
        if "measured" not in keys or has_noise == ("noise_covariance" in keys):
            raise InputError(f"[{where}] needs `measured`, and `noise` or `noise_covariance`")
        found: dict[str, Any] = {}
        for key, value in keys.items():
            if key in ("noise", "relative"):
                levels = value if isinstance(value, dict) else {"": value}
                found["noise" if key == "noise" else "relative_noise"] = [
                    f"{name}={_level(one, f'{where}.{key}')}" for name, one in levels.items()
                ]
            elif key in ("tails", "model_error"):
                is_estimated = key == "model_error" and isinstance(value, bool)
                size = number_of(float(value) if is_estimated else value, f"{where}.{key}")
                found[key] = "true" if is_estimated and value else repr(size)
            elif key == "measured" and isinstance(value, dict):
                found[key] = {
                    name: [
                        x
                        if isinstance(x, str) and name in at
                        else number_of(x, f"{where}.measured.{name}")
                        for x in (one if isinstance(one, list) else [one])
                    ]
                    for name, one in value.items()
                }
            else:
                text = text_of(value, f"{where}.{key}")
                found[key] = text if key == "axis" else self.base / text
        return found


def _level(value: Any, where: str) -> str:
    """A pair stands for an unknown deviation between two ends."""
    ends = value if isinstance(value, list) and len(value) == 2 else [value]
    return ":".join(repr(positive_of(end, where)) for end in ends)


def _sensors(given: Any) -> dict[str, Any]:
    """Return the keywords of `choose_sensors`."""
    keys = table_of(given, "[run.sensors]", ("count", "noise", "at", "among"))
    if type(keys.get("count")) is not int or "noise" not in keys:
        raise InputError("[run.sensors] needs a whole `count`, and `noise`")
    for one in keys["noise"].values() if isinstance(keys["noise"], dict) else [keys["noise"]]:
        positive_of(one, "run.sensors.noise")
    if "at" in keys:
        keys["at"] = listed_conditions(keys["at"])
    if "among" in keys:
        keys["among"] = texts_of(keys["among"], "run.sensors.among")
    return keys


def _threshold(given: Any) -> dict[str, Any]:
    limits = given if isinstance(given, dict) else {"": given}
    return {
        "threshold": [f"{name}={number_of(one, 'run.threshold')!r}" for name, one in limits.items()]
    }


def _design(given: Any) -> dict[str, Any]:
    where = "run.design"
    keys = table_of(given, f"[{where}]", ("chosen", "minimize", "maximize", "statistic", "limits"))
    if "chosen" not in keys or not keys.keys() & {"minimize", "maximize"}:
        raise InputError(f"[{where}] needs `chosen`, and `minimize` or `maximize`")
    found: dict[str, Any] = {"choose": texts_of(keys.pop("chosen"), f"{where}.chosen")}
    limits = keys.pop("limits", [])
    for limit in limits if isinstance(limits, list) else [limits]:
        own = table_of(limit, f"{where}.limits", ("output", "at_most", "at_least", "risk"))
        name = text_of(own.get("output"), f"{where}.limits: output")
        sides = own.keys() & {"at_most", "at_least"}
        if not sides:
            raise InputError(f"{where}.limits: {name!r} needs `at_most` or `at_least`")
        for side in sides:
            numbers = [
                number_of(own[key], f"{where}.limits: {key}")
                for key in (side, "risk")
                if key in own
            ]
            found.setdefault(side, []).append(f"{name}={'@'.join(map(repr, numbers))}")
    if (level := keys.pop("statistic", "mean")) != "mean":
        found["statistic"] = repr(number_of(level, f"{where}.statistic"))
    return found | {key: texts_of(value, f"{where}.{key}") for key, value in keys.items()}


def _likely_fix(text: str, message: str) -> str:
    number = message.rpartition("line ")[2].partition(",")[0]
    lines = text.splitlines()
    if not number.isdecimal() or int(number) > len(lines):
        return "; a quote or a bracket may be left open"
    line = lines[int(number) - 1].strip()
    fixes = {
        "overwrite": "a key may stand only once",
        "twice": "a table may stand only once",
        "Unescaped": "write / in paths, or put the text in single quotes",
        "hex value": "write / in paths, or put the text in single quotes",
        "Expected '='": 'write key = value, and put a name with blanks in "quotes"',
        "Invalid value": 'put text in "quotes", and a digit before and after a decimal point',
        "Invalid initial character": "keep a { table } on one line, with no comma at its end",
    }
    fix = next((fix for words, fix in fixes.items() if words in message), None)
    fix = "use straight quotes" if set(line) & set("“”„‘’") else fix
    fix = "replace its non-breaking blanks by plain ones" if "\xa0" in line else fix
    return f" in {line!r:.200}; " + (
        fix or "check its commas and brackets, and write 1.0 for 1. or 1,0"
    )
