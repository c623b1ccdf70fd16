"""What commands print."""

import contextlib
import io
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from nippas_torch._base.markup import aligned


def emit(text: str, path: Path | None) -> None:
    """Write a table to a file or to the terminal."""
    # This imports torch, which `nippas list` does without.
    from nippas_torch._base.user_files import write_for_user

    # Without the mark, spreadsheets read other letters in the local code page.
    marked = text if text.isascii() else "\ufeff" + text
    if path is not None:
        write_for_user(path, marked.encode())
    elif sys.stdout.isatty() or (sys.stdout.encoding or "utf-8").lower() == "utf-8":
        print(text, end="")
    else:
        # Windows gives a pipe a narrow code page.
        with printing(encoding="utf-8"):
            print(marked, end="")


@contextlib.contextmanager
def printing(encoding: str | None = None) -> Iterator[None]:
    """Print in this `encoding`, or in the stream's own with escapes for letters that it lacks."""
    stream = sys.stdout
    if not isinstance(stream, io.TextIOWrapper):
        yield
        return
    own_encoding = stream.encoding
    own_errors = stream.errors
    stream.reconfigure(encoding=encoding, errors="backslashreplace")
    try:
        yield
    finally:
        stream.reconfigure(encoding=own_encoding, errors=own_errors)


def print_table(rows: Sequence[Sequence[str]]) -> None:
    print(aligned(rows))
