"""The commands of a solve. They run in its folder, without a shell."""

import contextlib
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from nippas_torch._base.errors import InputError, ModelError, SolveError
from nippas_torch._base.options import text_of
from nippas_torch._base.secrets import masked
from nippas_torch._base.watchdog import end_group, end_tree, watchdog
from nippas_torch._solver.solving import CANCELLED
from nippas_torch.models._outside.deck import inside
from nippas_torch.models._outside.templates import Field, Template

LOGS = ("stdout.txt", "stderr.txt")
_LAUNCHER = [sys.executable, "-I", "-S", str(Path(__file__).with_name("launcher.py"))]
_OF_A_SHELL = re.compile(r"[|&;]+|\d*[<>&]+\d*|[<>][\w./]+|2>\S+")


class Command:
    """A list of words, or a line. A line may read a file with `<`, and write one with `>`."""

    def __init__(self, given: Any, names: Collection[str], integers: Collection[str]) -> None:
        self.redirected: dict[str, str] = {}
        if isinstance(given, list | tuple) and given:
            self.words = [
                os.fspath(word) if isinstance(word, os.PathLike) else word for word in given
            ]
            if not all(isinstance(word, str) for word in self.words):
                raise InputError(f"commands: each argument must be text, got {given!r:.200}")
        else:
            self.words = self._split(text_of(given, "commands"))
        known = [*names, "parameters"]
        self._arguments = [
            Template(word, "command", known, integers, is_argument=True) for word in self.words[1:]
        ]
        self.program = self.words[0]

    def _split(self, line: str) -> list[str]:
        where = f"commands: {masked(line)!r}"
        try:
            words = shlex.split(line.replace("\\", "\\\\") if os.name == "nt" else line)
        except ValueError as error:
            raise InputError(f"{where}: {error}") from None
        for sign in "<>":
            if sign in words[1:-1]:
                place = words.index(sign)
                self.redirected[sign] = inside(words[place + 1], where)
                del words[place : place + 2]
        if word := next(filter(_OF_A_SHELL.fullmatch, words), None):
            raise InputError(
                f"{where}: {word!r} needs a shell, and none is used. List commands one by one, "
                "write < and > between blanks, or call a script"
            )
        if re.match(r"\w+=", words[0]):
            raise InputError(f"{where}: set variables with `environment`")
        return words

    def __str__(self) -> str:
        return " ".join([shlex.join(self.words), *(f"{s} {f}" for s, f in self.redirected.items())])

    @property
    def fields(self) -> list[Field]:
        return [field for argument in self._arguments for field in argument.fields]

    def locate(
        self, base: Path, copied: Collection[str], search: str | None, is_first: bool
    ) -> None:
        """Find the program: among the copied files, beside them, or on the search path."""
        word = os.path.expanduser(self.words[0])
        own = os.path.normpath(word)
        found = (
            shutil.which(base / word) if os.path.dirname(word) else shutil.which(word, path=search)
        )
        if own in copied and (os.path.dirname(word) or not found):
            self.program = os.path.join(".", own)
        elif found:
            self.program = os.path.abspath(found)
        # An earlier command may build it.
        elif is_first or os.path.isabs(word) or not os.path.dirname(word):
            raise InputError(f"the program {self.words[0]!r} was not found, or is not executable")

    def filled(self, values: Mapping[str, float | str]) -> list[str]:
        return [self.program, *(argument.filled(values) for argument in self._arguments)]


def run_in_turn(
    commands: Sequence[Command],
    values: Mapping[str, float | str],
    folder: Path,
    environment: Mapping[str, str],
    timeout: float | None,
    mark: Path | None,
) -> None:
    """Run all commands within the time limit. The last one leaves the `mark` if it ends well."""
    deadline = None if timeout is None else time.monotonic() + timeout
    for command in commands:
        words = command.filled(values)
        name = Path(command.words[0]).name
        if shutil.which(folder / words[0]) is None:
            raise ModelError(f"cannot start {command.words[0]}: it is missing or not executable")
        launcher = [*_LAUNCHER, str(mark)] if mark and command is commands[-1] else []
        with contextlib.ExitStack() as stack:
            source, target = (command.redirected.get(sign) for sign in "<>")
            try:
                streams = {
                    "stdin": stack.enter_context(open(folder / source if source else os.devnull)),
                    "stdout": stack.enter_context(
                        open(folder / (target or LOGS[0]), "ab" if not target else "wb")
                    ),
                    "stderr": stack.enter_context(open(folder / LOGS[1], "ab")),
                }
            except OSError as error:
                raise SolveError(
                    f"{name}: cannot open {error.filename}: {error.strerror}"
                ) from None
            variables = {**os.environ, "PWD": str(folder), **environment}
            status = _status(launcher + words, folder, variables, streams, deadline)
        if status is None:
            raise SolveError(f"timed out after {timeout:g} s")
        if -status in (signal.SIGTERM, signal.SIGINT, getattr(signal, "SIGHUP", None)):
            # A scheduler signals every process of a job. That must not be stored as a failure.
            time.sleep(1)
        if status:
            how = (
                f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"
            )
            raise SolveError(f"{name if len(commands) > 1 else 'the program'} {how}")


def _status(
    words: list[str],
    folder: Path,
    variables: dict[str, str],
    streams: dict[str, Any],
    deadline: float | None,
) -> int | None:
    with watchdog() as watch:
        try:
            process = subprocess.Popen(
                words, cwd=folder, env=variables, start_new_session=True, **streams
            )
        except OSError as error:
            raise ModelError(f"cannot start {words[0]}: {error.strerror}") from error
        try:
            watch(process.pid)
            while not any(event.is_set() for event in CANCELLED.get()):
                with contextlib.suppress(subprocess.TimeoutExpired):
                    return process.wait(0.1)
                if deadline is not None and time.monotonic() > deadline:
                    return None
            raise SolveError("the run was interrupted")
        finally:
            (end_tree if process.poll() is None else end_group)(process.pid)
            process.wait()
