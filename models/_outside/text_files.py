"""Reads a program's text in pieces, so that a file of any size takes little memory."""

import io
import re
from collections.abc import Iterator
from pathlib import Path

import webencodings

from nippas_torch._base.errors import SolveError
from nippas_torch._tables.decoding import checked_encoding, not_text

_PIECE = 2**20
_SHOWN = 2000
_ALARM = re.compile(r"error|fatal|abort|fail", re.IGNORECASE)
# UTF-16 without its mark reads as letters with zeros between them.
_WIDE = re.compile(r"(?:[\t-~]\0{1,3}){8}")


def pieces_of(path: Path, encoding: str | None) -> Iterator[str]:
    """Yield whole lines, about a megabyte at a time. Each ends with a line feed.

    A byte that is not of the encoding becomes U+FFFD, so that a stray one spoils no other line.
    """
    with path.open("rb") as file:
        _, found = webencodings.decode(file.read(3), checked_encoding(encoding))
        file.seek(0)
        text = io.TextIOWrapper(file, found.codec_info.name, errors="replace")
        while piece := text.read(_PIECE) + text.readline(16 * _PIECE):
            piece = piece.removeprefix("\ufeff")
            yield piece if piece.endswith("\n") else piece + "\n"


def check_encoding(path: Path, encoding: str | None, *, is_strict: bool) -> None:
    """Refuse a file that is wider than its encoding, or with `is_strict` any byte outside it."""
    row = 1
    for piece in pieces_of(path, encoding):
        place = piece.find("\ufffd") if is_strict else -1
        if row == 1 and (wide := _WIDE.search(piece, 0, _SHOWN)):
            place = wide.start()
        if place >= 0:
            row += piece.count("\n", 0, place)
            raise SolveError(str(not_text(path.name, row, encoding)))
        if not is_strict:
            return
        row += piece.count("\n")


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
