"""Text and tables as HTML, and tables for a terminal. Everything that goes in is escaped."""

from collections.abc import Iterable, Sequence
from html import escape


def element(tag: str, text: str) -> str:
    return f"<{tag}>{escape(text)}</{tag}>"


def bullets(texts: Iterable[str]) -> str:
    return "<ul>" + "".join(element("li", text) for text in texts) + "</ul>"


def table(rows: Sequence[Iterable[str]]) -> str:
    """The first row is the header."""
    tags = ["th", *["td"] * (len(rows) - 1)]
    lines = (
        "".join(element(tag, cell) for cell in row) for tag, row in zip(tags, rows, strict=True)
    )
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def aligned(rows: Sequence[Sequence[str]]) -> str:
    # A name must not be able to send escape codes to the terminal.
    cells = [[cell if cell.isprintable() else repr(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)
    return "\n".join(lines)
