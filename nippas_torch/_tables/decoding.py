"""From a table file's bytes to its text."""

import codecs
from collections.abc import Sequence
from pathlib import Path

from nippas_torch._base.errors import InputError
from nippas_torch._tables.labels import name_key

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp850",
    "cp437",
    "mac_roman",
    "cp932",
    "gbk",
)


def marked_encoding(start: bytes) -> str | None:
    """Return the encoding that a byte-order mark shows, or the zeros of UTF-16."""
    encoding = next((name for mark, name in _MARKS if start.startswith(mark)), None)
    if encoding is None and b"\0" in start:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return encoding


def decoded(path: Path, content: bytes, encoding: str | None, wanted: Sequence[str] | None) -> str:
    """Return a file's text. The `wanted` names help to find its code page."""
    encoding = encoding or marked_encoding(content)
    try:
        return content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
    # Digits are the same in all code pages, so one under which the wanted names appear will do.
    for page in _CODE_PAGES if wanted and encoding is None else ():
        text = content.decode(page, errors="replace")
        if all(name_key(name) in name_key(text[:100_000]) for name in wanted or ()):
            return text
    raise InputError(
        f"{path}, row {line}: the text is not {encoding or 'UTF-8'}; name its code page with "
        "encoding= (--encoding), such as cp1252"
    )
