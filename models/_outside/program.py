"""A black box that runs an outside program."""

import contextlib
import functools
import hashlib
import json
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.errors import InputError, ModelError, SolveError
from nippas_torch._base.files import digest_of_file
from nippas_torch._base.options import table_of, text_of, texts_of
from nippas_torch._base.secrets import credentials_in, looks_random, masked, secrets_among
from nippas_torch._solver.blackbox import BlackBox, Solution, defines
from nippas_torch._solver.capabilities import (
    OWNER,
    Capabilities,
    Capable,
    Installed,
    KeptSolves,
    Program,
)
from nippas_torch._solver.reads import unobserved
from nippas_torch._solver.records import ProgramError, Record, Role, recorded
from nippas_torch._spaces.domain import Domain
from nippas_torch._spaces.notation import Notation
from nippas_torch._spaces.space import Space, checked_names, domain_of
from nippas_torch._tables.decoding import checked_encoding
from nippas_torch._tables.labels import check_same_places
from nippas_torch.models._checks import inputs
from nippas_torch.models._outside.commands import LOGS, Command, run_in_turn
from nippas_torch.models._outside.deck import Deck, Watched, inside
from nippas_torch.models._outside.field_picks import FieldPick
from nippas_torch.models._outside.folders import FINISHED, KEEPS, Folders
from nippas_torch.models._outside.formulas import formulas_of
from nippas_torch.models._outside.includes import included_files, variables_in
from nippas_torch.models._outside.kept import Kept, Setup
from nippas_torch.models._outside.picking import Pick
from nippas_torch.models._outside.result_files import FORMATS, check_placeholders, read_results
from nippas_torch.models._outside.text_files import last_words
from nippas_torch.models._outside.verdicts import check_log, check_reports

_Paths = str | PathLike[str] | Sequence[str | PathLike[str]]
_Texts = str | Sequence[str]
# A format may round an input by at most this share of its standard deviation.
_COARSEST = 0.01
#: A model that is only compared with a stored one needs no installed program.
IS_TO_BE_RUN = ContextVar("is_to_be_run", default=True)


class ExternalProgram(BlackBox, Capable):
    """Runs `command` once for each solve, in a new folder under `directory`, without a shell.

    command: the program and its arguments. "{name}" becomes that input's value, and
        "{parameters}" the path of parameters.json, which maps names to values.
    names: the inputs' names, in the space's order, or the space itself. With the space, a category
        is written as its label, and a count as a whole number.
    output: the file that the program writes in its folder: .npz or .json with "values" and
        optionally "terms", or with named numbers; or .npy or a table with the values alone.
    terms: a separate file with the terms, one row each (.npy, .json or a table).
    timeout: seconds after which the program and its child processes are ended.
    coefficients, source, qoi, linear: the equation, as for `BlackBox`, if terms are returned.
    decimal: the decimal mark of its tables, where a line such as 0,25 does not show it.
    commands: several that run in turn; `command` is short for a list of one. Each is a line or a
    list.
    files: files and folders to copy for each solve, with {{name}} or {{name:10.4e}} filled in.
        Of "case/", what is in it is copied. `verbatim` ones are copied as they are.
    integers: the inputs that are written as whole numbers.
    outputs: in place of `output`, maps each output's name to where it is: a "file", and "after",
        "column", "take", "x" and the other keys of the manual's page on programs.
    must_print, must_not_print: texts by which the log shows success, or failure. The log is what
        the commands print, and the files named in `logs`.
    may_print: texts that make a line harmless, though it reports an error as `*ERROR` does.
    environment: variables to set for the commands.
    keep: which solves' folders stay: "all", "failed" or "none".
    constants: further values for the files and the commands by name, such as a mesh's size.
    derived: formulas by name, such as {"diameter": "2 * radius"}, which are placed like inputs.
    encoding: that of the program's files and logs, such as "cp1252". The default is UTF-8.
    base: the folder that relative paths start from; the default is the current one.

    >>> model = ExternalProgram(["sh", "-c", "echo [{a}] > output.json"], ["a"], "work")
    >>> model([0.5]).values.tolist()
    [0.5]
    """

    _reads_the_environment = True

    def __init__(
        self,
        command: Sequence[str | PathLike[str]] | None = None,
        names: Sequence[str] | Space = (),
        directory: str | PathLike[str] = "work",
        *,
        output: str = "output.json",
        terms: str | None = None,
        timeout: float | None = None,
        coefficients: Callable[[Tensor], Tensor] | None = None,
        source: Callable[[Tensor], Tensor] | None = None,
        qoi: Callable[[Tensor], Tensor] | None = None,
        linear: bool = False,
        decimal: str | None = None,
        commands: str | Sequence[str | Sequence[str | PathLike[str]]] | None = None,
        files: _Paths = (),
        verbatim: _Paths = (),
        integers: _Texts = (),
        outputs: Mapping[str, Mapping[str, Any]] | None = None,
        must_print: _Texts = (),
        must_not_print: _Texts = (),
        logs: _Texts = (),
        environment: Mapping[str, Any] | None = None,
        keep: str = "all",
        base: str | PathLike[str] = ".",
        constants: Mapping[str, float | str] | None = None,
        may_print: _Texts = (),
        derived: Mapping[str, str] | None = None,
        encoding: str | None = None,
    ) -> None:
        super().__init__()
        if commands is None and (isinstance(command, str) or not command):
            raise InputError(
                f"command must be a list of arguments, since no shell is used; got {command!r}"
            )
        if commands is not None and (command is not None or not commands):
            raise InputError("give either `command`, or one or more `commands`")
        special = domain_of(names).special if isinstance(names, Space) else None
        names = names.names if isinstance(names, Space) else names
        if len(names) == 0:
            raise InputError("names must list the inputs, in the space's order")
        self.names = checked_names(names, len(names))
        self._notation = Notation(self.names, special)
        self._constants = table_of(constants or {}, "constants")
        for name, value in self._constants.items():
            if name in (*self.names, "parameters") or not isinstance(value, str | int | float):
                raise InputError(f"constants: {name!r} must be a number or text, and not an input")
        for file in filter(None, (output, terms)):
            if Path(file).suffix.lower() not in FORMATS:
                raise InputError(f"cannot read {file!r}: use one of {', '.join(FORMATS)}")
        if timeout is not None and (isinstance(timeout, str) or not timeout > 0):
            raise InputError(f"timeout must be a positive number of seconds, got {timeout!r}")
        home = Path(base).expanduser().absolute()
        self.directory = home / Path(directory).expanduser()
        self.output = output
        self.terms = terms
        self.timeout = timeout
        self.decimal = decimal
        checked_encoding(encoding)
        self._encoding = encoding
        self.linear = linear or type(self).linear
        for name, function in (("coefficients", coefficients), ("source", source), ("qoi", qoi)):
            if function is not None:
                setattr(self, name, function)
        self._keep = text_of(keep, "keep", KEEPS)
        picks = table_of({} if outputs is None else outputs, "outputs")
        self._picks = {name: _pick_of(picks[name], name) for name in picks}
        if picks and terms:
            raise InputError("picked `outputs` are no solution, so they take no terms")
        self._needed = texts_of(must_print, "must_print")
        self._forbidden = texts_of(must_not_print, "must_not_print")
        self._harmless = texts_of(may_print, "may_print")
        self._logs = [inside(name, "logs") for name in texts_of(logs, "logs")]
        variables = table_of(environment or {}, "environment")
        self._environment = {name: str(value) for name, value in variables.items()}
        texts = [name for name, value in self._constants.items() if isinstance(value, str)]
        texts += self._notation.labels
        numbers = [name for name in (*self.names, *self._constants) if name not in texts]
        self._formulas = formulas_of({} if derived is None else derived, numbers, texts)
        varying = [*self.names, *(formula.name for formula in self._formulas)]
        whole = [text_of(name, "integers", varying) for name in texts_of(integers, "integers")]
        whole += [name for name, one in self._notation.discrete.items() if one["is_whole"]]
        whole += [name for name, value in self._constants.items() if isinstance(value, int)]
        for formula in self._formulas:
            if formula.is_whole(whole):
                whole.append(formula.name)
        known = [*varying, *self._constants]
        lines = [list(command or ())] if commands is None else commands
        self._commands = [
            Command(line, known, whole) for line in ([lines] if isinstance(lines, str) else lines)
        ]
        copied = texts_of(files, "files"), texts_of(verbatim, "verbatim")
        self._deck = Deck(*copied, home, known, whole, self._is_left_out, encoding)
        search = self._environment.get("PATH")
        for one in self._commands:
            with (
                contextlib.nullcontext() if IS_TO_BE_RUN.get() else contextlib.suppress(InputError)
            ):
                one.locate(home, self._deck.files, search, one is self._commands[0])
        self._scripts = self._scripts_of(home)
        self._fields = self._deck.fields + [f for one in self._commands for f in one.fields]
        self._check_files(home)

    def _results(self) -> set[str]:
        """Return the files that a solve must make itself. A stale copy would pass for a result."""
        own = [pick.file for pick in self._picks.values()] or [self.output, self.terms or ""]
        return {*filter(None, own), *self._logs, *LOGS, "parameters.json"}

    def _is_left_out(self, path: Path, name: str) -> bool:
        is_study = (path / "study.safetensors").exists() or self.directory.is_relative_to(path)
        is_study_file = (
            path.suffix == ".toml" and path.is_file() and b"[inputs" in path.read_bytes()
        )
        return is_study or is_study_file or name in self._results()

    def _scripts_of(self, home: Path) -> list[Watched]:
        """Return the files outside the deck that the commands name, other than installed ones."""
        paths = [
            Path(word) for one in self._commands for word in one.words[1:] if os.path.isabs(word)
        ]
        for one in self._commands:
            if os.path.dirname(one.words[0]) and os.path.isabs(one.program):
                with open(one.program, "rb") as file:
                    is_own = file.read(2) == b"#!" or not os.path.isabs(one.words[0])
                if is_own:
                    paths.append(home / one.program)
        return [Watched(path, path.name) for path in paths if os.path.isfile(path)]

    def _check_files(self, home: Path) -> None:
        for name in self._results() & self._deck.files.keys():
            raise InputError(f"files: {name} is a result, so a copy must not stand in for it")
        first = self._commands[0]
        for word in [*first.words[1:], first.redirected.get("<", "")]:
            is_script = (
                Path(word).suffix in (".py", ".sh", ".m", ".jl", ".R")
                or word in first.redirected.values()
            )
            is_beside = is_script and not os.path.isabs(word) and os.path.isfile(home / word)
            if is_beside and os.path.normpath(word) not in self._deck.files:
                raise InputError(
                    f"commands: {word} is not in the solve's folder; add it to `files`"
                )
        used = {field.name for field in self._fields}
        for formula in reversed(self._formulas):
            used |= formula.uses if formula.name in used else set()
        unused = [name for name in (*self.names, *self._constants) if name not in used]
        if unused and not self._reads_parameters():
            raise InputError(
                f"the input {unused[0]!r} stands in no file and no command; write "
                f"{{{{{unused[0]}}}}} where its value belongs, or remove the input"
            )

    def _reads_parameters(self) -> bool:
        """Tell whether the program may take its inputs from parameters.json."""
        is_named = any(field.name == "parameters" for field in self._fields)
        if is_named or self._deck.mentions("parameters.json"):
            return True
        # Without files and fields, the inputs can reach the program in no other way.
        if not (self._deck.files or self._fields):
            return True
        if any("parameters.json" in word for one in self._commands for word in one.words):
            return True
        return any(b"parameters.json" in one.path.read_bytes() for one in self._scripts)

    def settings(self) -> dict[str, Any]:
        """Return what identifies the program. The place where it is installed may change."""
        lines = [
            " ".join(Path(word).name if os.path.isabs(word) else word for word in one.words)
            + "".join(f" {sign} {file}" for sign, file in one.redirected.items())
            for one in self._commands
        ]
        # The empty entry tells these settings from those that a single `command` once had.
        found: dict[str, Any] = {"command": "; ".join(lines), "arguments": None}
        found |= {"output": self.output, "terms": self.terms}
        files = {
            one.content.name: one.content for one in (*self._deck.files.values(), *self._scripts)
        }
        picks = {name: pick.settings() for name, pick in self._picks.items()}
        # Of very many files, an identity names only the first.
        whole = hashlib.sha256(repr(sorted(map(repr, files.values()))).encode()).hexdigest()[:12]
        found |= {"outputs": picks, "environment": self._environment, "files": files}
        found |= {"constants": self._constants} if self._constants else {}
        found |= {"derived": self._derived} if self._formulas else {}
        return {"all files": whole if len(files) > 200 else None} | found

    @property
    def _described_too(self) -> dict[str, Any]:
        """What identifies the program on this machine, at this moment."""
        variables = {
            f"${name}": os.environ.get(name)
            for name in variables_in(self._sources)
            if name not in self._environment
        }
        programs = [one.program for one in self._commands if os.path.isabs(one.program)]
        installed = Installed(repr([_digest_of_program(program) for program in programs]))
        found = {"the environment": variables, "the installed program": installed}
        return found | {"derived": self._derived}

    @property
    def _derived(self) -> dict[str, str]:
        return {formula.name: formula.text for formula in self._formulas}

    @property
    def _sources(self) -> list[Path]:
        return [one.path for one in (*self._deck.files.values(), *self._scripts)]

    def _masked(self, text: str) -> str:
        """Return a text without the credentials of the commands and of their environment."""
        secrets = secrets_among(self._environment.items())
        for command in self._commands:
            secrets |= credentials_in(str(command)) | set(filter(looks_random, command.words))
        return masked(text, secrets)

    def _values(self, z: Any) -> dict[str, float]:
        """Return the inputs as the program reads them, which is with the fewest digits written."""
        point = inputs(z, self, len(self.names), self.names).tolist()
        values = dict(zip(self.names, point, strict=True))
        numbers = values.keys() - self._notation.labels.keys()
        for field in 2 * [field for field in self._fields if field.name in numbers]:
            values[field.name] = field.written(values[field.name])
        return values

    def _texts(self, values: dict[str, float]) -> dict[str, Any]:
        """Return what the files get: labels for categories, the constants and derived values."""
        found = self._notation.by_name([*values.values()]) | self._constants
        for formula in self._formulas:
            found[formula.name] = formula.value(found)
        return found

    @property
    def _folders(self) -> Folders:
        return Folders(self.directory, self._keep)

    def forward(self, z: Tensor) -> Solution:
        values = self._values(z)
        # What this process opens for a solve are the program's own copies and results.
        with unobserved() as reads:
            if reads is not None:
                reads.files |= self._included(values)
            return self._solve(values)

    def _included(self, values: dict[str, float]) -> set[str]:
        """Return the files outside its folder that the solve at these values may read."""
        folder = self.directory / "solve"
        texts = {"parameters": "", **self._texts(values)}
        lines = [*self._deck.filled_lines(texts).values(), *self._environment.values()]
        lines += [word for command in self._commands for word in command.filled(texts)[1:]]
        found = included_files(self._sources, lines, folder, {**os.environ, **self._environment})
        return found - {str(one.path) for one in self._scripts}

    def _solve(self, values: dict[str, float]) -> Solution:
        owner = OWNER.get()
        claim = {"owner": owner, "model": self._mark(), "point": [*values.values()]}
        folder = self._folders.new(claim if owner else None)
        try:
            solution = self._solve_in(folder, values, is_claimed=owner is not None)
        except ProgramError:
            if not (owner or self._folders.is_kept(has_failed=True)):
                self._folders.settle(folder.name, None)
            raise
        if owner or self._folders.is_kept(has_failed=False):
            return solution
        self._folders.settle(folder.name, None)
        return replace(solution, info={})

    def _solve_in(
        self,
        folder: Path,
        values: dict[str, float],
        sources: dict[str, str] | None = None,
        *,
        is_claimed: bool = False,
    ) -> Solution:
        try:
            self._run(values, folder, folder / FINISHED if is_claimed else None)
            return self._read(folder, sources)
        except (SolveError, InputError) as error:
            place = f" (in {folder})" if self._folders.is_kept(has_failed=True) else ""
            target = self._commands[-1].redirected.get(">", LOGS[0])
            words = last_words(folder / target, folder / LOGS[1])
            cause = self._masked(str(error)) + place + self._masked(words)
            raise ProgramError(cause, {"folder": folder.name}) from None

    def _run(self, values: dict[str, float], folder: Path, mark: Path | None) -> None:
        for script in self._scripts:
            script.check()
        texts: dict[str, float | str] = {
            "parameters": str(folder / "parameters.json"),
            **self._texts(values),
        }
        try:
            folder.mkdir(parents=True, exist_ok=True)
            (folder / "parameters.json").write_text(json.dumps(self._texts(values)))
            self._deck.write(folder, texts)
        except OSError as error:
            raise ModelError(f"cannot write to {folder}: {error.strerror}") from None
        run_in_turn(self._commands, texts, folder, self._environment, self.timeout, mark)

    def _read(self, folder: Path, sources: dict[str, str] | None = None) -> Solution:
        """Return a folder's results. `sources` is told where each picked output was found."""
        written = [one.redirected[">"] for one in self._commands if ">" in one.redirected]
        logs = {folder / name: self._encoding for name in (*LOGS, *self._logs, *written)}
        listings = {
            folder / pick.file: pick.encoding or self._encoding
            for pick in self._picks.values()
            if isinstance(pick, Pick) and not pick.file.endswith(".npz")
        }
        check_log(
            {path: listings.get(path, own) for path, own in logs.items()},
            self._needed,
            self._forbidden,
        )
        check_reports(logs | listings, self._harmless)
        info = {"folder": folder.name}
        picked: dict[str, Any] = {}
        for name, pick in self._picks.items():
            try:
                picked[name], ({} if sources is None else sources)[name] = pick.read(
                    folder, self._encoding
                )
            except (SolveError, InputError) as error:
                raise SolveError(f"output {name!r}: {error}") from None
        if picked:
            return Solution(picked, info=info)
        found, names = read_results(folder / self.output, "values", self.decimal, self._encoding)
        if self.terms is not None:
            arrays, _ = read_results(folder / self.terms, "terms", self.decimal, self._encoding)
            found["terms"] = arrays["terms"]
        check_placeholders(found["values"].real.cpu().numpy().reshape(-1), self.output)
        terms = found.get("terms")
        return Solution(
            found["values"].flatten(),
            None if terms is None else terms.reshape(len(terms) if terms.ndim > 1 else 1, -1),
            info=info,
            names=names,
        )

    def _mark(self) -> str:
        return hashlib.sha256(repr(ExternalProgram.settings(self)).encode()).hexdigest()[:16]

    def _capabilities(self) -> Capabilities:
        # A subclass that changes the inputs or the results has solves that no folder shows.
        is_plain = type(self).forward is ExternalProgram.forward
        return Capabilities(program=_Program(self) if is_plain else None)


def _pick_of(given: Any, name: str) -> Pick | FieldPick:
    is_field = isinstance(given, Mapping) and "field" in given
    return (FieldPick if is_field else Pick).of(given, name)


def _digest_of_program(path: str) -> str | None:
    try:
        return _digest_at(path, os.stat(path).st_mtime_ns)
    except OSError:
        return None


@functools.cache
def _digest_at(path: str, time: int) -> str:
    """A program may have hundreds of megabytes, so it is read again only if its `time` changes."""
    return digest_of_file(Path(path))


class _Program(Program):
    def __init__(self, model: ExternalProgram) -> None:
        self._model = model
        self._folders = model._folders
        self.has_equation = defines(model, "coefficients")

    def about(self) -> dict[str, Any]:
        model = self._model
        return {
            "commands": [model._masked(str(command)) for command in model._commands],
            "files": {name: one.content.digest for name, one in model._deck.files.items()},
            "units": {name: pick.unit for name, pick in model._picks.items() if pick.unit},
            "limits": {k: pick.limit for k, pick in model._picks.items() if pick.limit is not None},
            "axes": {
                k: one.x
                for k, one in model._picks.items()
                if isinstance(one, Pick) and one.x in one.titles
            },
        }

    def check(self, domain: Domain) -> None:
        model = self._model
        check_same_places(model.names, domain.names, "the program's")
        if len(model.names) != len(domain.names):
            return
        notation = domain.notation
        if model._notation.labels != notation.labels:
            raise InputError("the program needs the labels of this space; give it names=space")
        z = domain.chart.inverse(domain.spread_evenly(256, 0)).cpu()
        for field in model._fields:
            for label in notation.labels.get(field.name, ()):
                field.label(label)
        columns = self._spread(z)
        for field in (field for field in model._fields if field.name in columns):
            column = columns[field.name]
            error = max(abs(field.written(value) - value) for value in column.tolist())
            spread = 0.0 if field.name in notation.discrete else float(column.std())
            if error > _COARSEST * spread + 1e-11 * float(column.abs().max()):
                size = f"its deviation is {spread:.2g}" if column.diff().any() else "it is fixed"
                size = "it is discrete" if field.name in notation.discrete else size
                raise InputError(
                    f"{field.where}: the format {field.form!r} rounds {field.name} by up to "
                    f"{error:.2g}, and {size}; give it more digits"
                )

    def _spread(self, z: Tensor) -> dict[str, Tensor]:
        """Return the values at these points of the inputs, and of the formulas that vary."""
        model = self._model
        found = dict(zip(model.names, z.T, strict=True))
        rows = []
        for point in z.tolist() if model._formulas else ():
            with contextlib.suppress(SolveError):
                rows.append(model._texts(dict(zip(model.names, point, strict=True))))
        # The user who writes a formula as a whole number wants it rounded.
        rounded = {field.name for field in model._fields if (field.form or "").endswith("d")}
        for name in {formula.name for formula in model._formulas} - rounded:
            column = z.new_tensor([row[name] for row in rows])
            found |= {name: column} if column.diff().any() else {}
        return {name: one for name, one in found.items() if name not in model._notation.labels}

    def kept(self, places: Sequence[Path]) -> KeptSolves:
        model = self._model
        setup = Setup(
            names=model.names,
            labels=model._notation.labels,
            constants=model._constants,
            derived=model._derived,
            output_names=list(model._picks) or None,
            deck=model._deck,
            commands=model._commands,
            directory=model.directory,
            reads_parameters=model._reads_parameters,
            texts=model._texts,
            read=self._recorded,
            masked=model._masked,
        )
        return Kept(setup, places)

    def _recorded(self, folder: Path, point: Tensor, role: Role) -> Record:
        return recorded(self._model, point, role, self._model._read(folder))

    def check_files(self) -> None:
        for file in (*self._model._deck.files.values(), *self._model._scripts):
            file.check()

    def written(self, point: Tensor) -> Tensor:
        try:
            return point.new_tensor([*self._model._values(point).values()])
        except InputError:
            # The solve reports it.
            return point

    def filed(self, record: Record, number: int) -> tuple[Record, Callable[[], None]]:
        name = record.info.get("folder")
        if (
            record.is_told
            or not isinstance(name, str)
            or not (self._folders.directory / name).is_dir()
        ):
            return record, lambda: None
        is_kept = self._folders.is_kept(record.cause is not None)
        final = self._folders.numbered(name, number) if is_kept else None
        info = {key: entry for key, entry in record.info.items() if key != "folder"}
        cause = record.cause and record.cause.replace(name, final or name)
        record = replace(record, cause=cause, info=info | ({"folder": final} if final else {}))
        return record, lambda: self._folders.settle(name, final)

    def left_behind(self, owner: str, is_known: Callable[[list[float]], bool]) -> Iterator[Record]:
        model = self._model
        for folder, claim in self._folders.claimed():
            if claim["owner"] != owner:
                continue
            is_finished = (folder / FINISHED).exists()
            if is_finished and claim["model"] == model._mark() and not is_known(claim["point"]):
                point = torch.tensor(claim["point"], dtype=torch.float64, device="cpu")
                try:
                    record = self._recorded(folder, point, Role.GREEDY)
                except (SolveError, InputError):
                    record = None
                if record is not None and record.cause is None:
                    times = [(folder / n).stat().st_mtime for n in (FINISHED, "parameters.json")]
                    yield replace(record, seconds=max(times[0] - times[1], 0.0))
                    continue
            is_kept = self._folders.is_kept(has_failed=False)
            self._folders.settle(
                folder.name, folder.name.replace("solve", "unused") if is_kept else None
            )
