"""Keeps credentials out of what a study stores and shows, and this machine's paths out of reports.

A credential is known by the name that it stands under, by its place in an address or a header, or
by looking random.
"""

import os
import re
from collections.abc import Iterable
from pathlib import Path

MASK = "***"
# A shorter value would also match parts of ordinary words and numbers.
_SHORTEST = 4
_SHORTEST_VARIABLE = 8
_SURE = r"passw(?:or)?d|passphrase|secret|token|api[-_]?key|access[-_]?key|credentials?"
_LIKELY = rf"{_SURE}|pass|pwd|pw|key|auth|authorization|licen[cs]e|cookie|signature|sig"
_NAME = re.compile(rf"{_SURE}|(?<![a-z])(?:{_LIKELY})(?![a-z])", re.IGNORECASE)
_VALUE = r"""(?P<value>"[^"\n]*"|'[^'\n]*'|[^\s"',;&)\]}]+)"""
_PATTERNS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"://(?P<value>[^/\s'\"]+)@",
        r"://[^/\s:@]*:(?P<value>[^/\s'\"]+)@",
        r"\b(?:bearer|basic) (?P<value>(?=[a-z]*[^a-z\s])[\w.~+/=-]{8,})",
        rf"(?:{_SURE})['\"]?\s*[:=]\s*{_VALUE}",
        rf"(?<![a-z])(?:{_LIKELY})={_VALUE}",
        # An option and its value, also as two entries of a printed list.
        rf"(?<![\w-])--?(?:[\w-]*[-_])?(?:{_LIKELY})(?:['\"],)?\s+(?!-){_VALUE}",
        rf"(?<![\w-])-p(?:['\"],)?\s+(?![-\d{{]){_VALUE}",
        r"(?<![\w-])(?:-u|--user)[=\s'\",]+[^\s:]+:(?P<value>[^\s'\"]+)",
    )
]
_RANDOM = re.compile(r"(?=(?:\D*\d){3})(?=(?:[^A-Za-z]*[A-Za-z]){4})[\w+=-]{16,}")
# These describe the machine, the terminal or the job, and differ from login to login.
_OF_THE_MACHINE = re.compile(
    r"_+\w*|(?:OLD)?PWD|PATH|HOME|SHELL|SHLVL|USER(?:NAME|PROFILE)?|LOGNAME|HOST(?:NAME)?|MAIL|CI"
    r"|TE?MP(?:DIR)?|LANG(?:UAGE)?|COLUMNS|LINES|STY|TZ|PS\d|\w*DISPLAY|\w*TERM\w*|\w*SESSION\w*"
    r"|\w*WINDOW\w*|\w+_THREADS|\w+_VISIBLE_DEVICES|(?:SSH|XDG|LC|LS|TMUX|DBUS|GNOME|KDE|VSCODE|JPY"
    r"|SLURM\w*|SRUN|PBS|LSB|SGE|OMPI|PMIX?|DASK|LOKY|KMP|MALLOC|PYTEST|CONDA|VIRTUAL)(?:_\w*)?"
)
_ABSOLUTE = re.compile(
    r"(?<![\w./~)\]}<-])(?:file://)?(?:[A-Za-z]:[\\/]|\\\\|(?<!:)/(?=[^\s/'\"]+/))"
    r"(?:[^\s\\/'\"<>|,;()]+[\\/]+)*"
)


def names_a_credential(name: str) -> bool:
    return bool(_NAME.search(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name)))


def looks_random(text: str) -> bool:
    """Tell whether a text is like a generated key or a run's identifier."""
    return bool(_RANDOM.fullmatch(text))


def is_of_the_machine(variable: str) -> bool:
    return bool(_OF_THE_MACHINE.fullmatch(variable))


def credentials_in(text: str) -> set[str]:
    """Return the values that a command or a message marks as credentials."""
    found = (match["value"] for pattern in _PATTERNS for match in pattern.finditer(text))
    return {value.strip("'\"") for value in found}


def secrets_among(variables: Iterable[tuple[str, str]]) -> set[str]:
    """Return the values of these variables of an environment that must not be shown."""
    found = set()
    for name, value in variables:
        if is_of_the_machine(name):
            continue
        # A folder's name is needed to understand a message, and is taken out of reports anyway.
        is_telling = len(value) >= _SHORTEST_VARIABLE and not os.path.exists(value)
        if names_a_credential(name) or is_telling:
            found |= {value, *credentials_in(value)}
    return found


def replacing(text: str, secrets: Iterable[str]) -> str:
    """Return the text with a mask in place of each of these values."""
    for secret in sorted(secrets, key=len, reverse=True):
        if len(secret) >= _SHORTEST:
            text = text.replace(secret, MASK)
    return text


def masked(text: str, secrets: Iterable[str] = ()) -> str:
    """Return the text without these values, its own credentials, and the environment's values."""
    return replacing(text, {*secrets, *credentials_in(text), *secrets_among(os.environ.items())})


def without_folders(text: str, known: Iterable[Path] = ()) -> str:
    """Return the text with only the last part of each absolute path.

    The `known` folders are found even if their names hold blanks.
    """
    folders = {str(one) for one in (*known, Path.cwd(), Path.home()) if len(one.parts) > 1}
    for folder in sorted(folders, key=len, reverse=True):
        text = re.sub(re.escape(folder) + r"(?![\w.-])", "/folder/folder", text)
    return _ABSOLUTE.sub("", text)
