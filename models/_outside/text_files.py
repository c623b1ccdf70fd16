"""Reads a program's text in pieces, so that a file of any size takes little memory."""

import codecs
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from nippas_torch._base.decoding import marked_encoding
from nippas_torch._base.errors import SolveError

_PIECE, _SHOWN = 2**20, 2000
_ALARM = re.compile(r"error|fatal|abort|fail", re.IGNORECASE)


def pieces_of(path: Path, encoding: str | None = None) -> Iterator[str]:
    """Yield whole lines, about a megabyte at a time. Each ends with a line feed."""
    with path.open("rb") as file:
        start = file.read(2**16)
    # A stray zero in a log is no sign of UTF-16.
    found = marked_encoding(start if start.count(0) > len(start) / 5 else start.replace(b"\0", b""))
    if (encoding := encoding or found) is None:
        try:
            codecs.getincrementaldecoder(encoding := "utf-8")().decode(start)
        except UnicodeDecodeError:
            encoding = "cp1252"
    with path.open(encoding=encoding, errors="replace") as text:
        while piece := text.read(_PIECE) + text.readline(16 * _PIECE):
            yield piece if piece.endswith("\n") else piece + "\n"


def line_with(text: str, paths: Sequence[Path]) -> str | None:
    """Return the first line that holds the text."""
    for piece in (piece for path in paths if path.is_file() for piece in pieces_of(path)):
        if (place := piece.find(text)) >= 0:
            return piece[piece.rfind("\n", 0, place) + 1 : piece.find("\n", place)].strip()[:300]
    return None


def check_log(paths: Sequence[Path], needed: Sequence[str], forbidden: Sequence[str]) -> None:
    for text in forbidden:
        if (line := line_with(text, paths)) is not None:
            raise SolveError(f"the program printed {text!r}: {line!r}")
    for text in needed:
        if line_with(text, paths) is None:
            raise SolveError(f"the program did not print {text!r}")


def last_words(output: Path, errors: Path) -> str:
    """Return the end of what a failed program wrote: its errors, or else its output."""
    for path, title in ((errors, "stderr"), (output, "output")):
        if not path.is_file():
            continue
        with path.open("rb") as file:
            file.seek(max(path.stat().st_size - _SHOWN, 0))
            lines = file.read().decode(errors="replace").strip().splitlines()
        if path is output:
            lines = [line for line in lines if line.strip()]
            alarms = [number for number, line in enumerate(lines) if _ALARM.search(line)]
            lines = lines[alarms[0] :][:8] if alarms else lines[-4:]
        if lines:
            return f"; its {title} ends:\n" + "\n".join(lines)
    return ""
