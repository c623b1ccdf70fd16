"""Reads a program's text in pieces, so that a file of any size takes little memory."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

from nippas_torch._tables.decoding import marked_encoding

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
