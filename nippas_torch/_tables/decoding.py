"""From a file's bytes to its text: by its byte-order mark, else by `encoding`, else as UTF-8.

No code page is guessed, since a wrong guess garbles names in silence.
"""

import codecs
from pathlib import Path

import webencodings

from nippas_torch._base.errors import InputError


def checked_encoding(encoding: str | None) -> webencodings.Encoding:
    name = encoding or "utf-8"
    try:
        return webencodings.Encoding(name, codecs.lookup(name))
    except (LookupError, TypeError):
        raise InputError(f"unknown encoding {encoding!r}") from None


def decoded(path: Path, content: bytes, encoding: str | None) -> str:
    """Return a file's text, or refuse it with the row that is not in its encoding."""
    try:
        text: str = webencodings.decode(content, checked_encoding(encoding), "strict")[0]
    except UnicodeDecodeError as error:
        raise not_text(path, error.object[: error.start].count(b"\n") + 1, encoding) from None
    # UTF-16 without its mark is valid UTF-8, with a zero beside each letter.
    if "\0" in text:
        raise not_text(path, text[: text.index("\0")].count("\n") + 1, encoding)
    return text


def not_text(path: Path | str, row: int, encoding: str | None) -> InputError:
    return InputError(
        f"{path}, row {row}: the text is not {encoding or 'UTF-8'}; save it as UTF-8, or name its "
        "`encoding` (--encoding), such as cp1252 or utf-16-le"
    )
