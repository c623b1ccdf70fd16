"""Finds what a program's files name outside its folder: other files, and variables.

Decks include libraries in many syntaxes. So every word that is the path of an existing file counts,
and that file is searched in turn.
"""

import functools
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from string import Template

from nippas_torch._base.secrets import is_of_the_machine
from nippas_torch._solver.reads import is_installed

# A line may name a file only if it has a separator or a suffix. Lines of numbers have neither.
_HINT = re.compile(rb"[/\\$]|\.[A-Za-z_]{2}|\.[a-df-zA-DF-Z_]\b|environ|getenv")
_WORD = re.compile(r"""[^\s"'=,;()<>]+""")
_QUOTED = re.compile(r""""([^"]+)"|'([^']+)'|=\s*([^=,]*[^=,\s])""")
_VARIABLE = re.compile(r"""\$\{?(?:env[:(])?(\w+)|%(\w+)%|(?:environ|getenv)\W+(?:get\W+)?(\w+)""")
_MOST_LINES = 5000
_LONGEST_LINE = 4096
_MOST_FILES = 1000
_PIECE = 2**22


def _lines_with_hints(path: Path) -> tuple[str, ...]:
    stat = path.stat()
    return _hinting_lines(path, stat.st_size, stat.st_mtime_ns)


@functools.lru_cache(maxsize=4096)
def _hinting_lines(path: Path, size: int, time: int) -> tuple[str, ...]:
    """Return the lines that may name something. The size and the time outdate the cache."""
    lines: dict[bytes, None] = {}
    with path.open("rb") as file:
        while (piece := file.read(_PIECE) + file.readline(_LONGEST_LINE)) and b"\0" not in piece:
            end = 0
            while len(lines) < _MOST_LINES and (match := _HINT.search(piece, end)):
                start = piece.rfind(b"\n", 0, match.start()) + 1
                end = piece.find(b"\n", match.end()) % (len(piece) + 1)
                lines[piece[start:end][:_LONGEST_LINE]] = None
    return tuple(map(os.fsdecode, lines))


def variables_in(paths: Iterable[Path]) -> list[str]:
    """Return the variables of the environment that these files may read."""
    lines = (line for path in paths for line in _lines_with_hints(path))
    names = {"".join(groups) for line in lines for groups in _VARIABLE.findall(line)}
    return sorted(name for name in names if name.isidentifier() and not is_of_the_machine(name))


def included_files(
    paths: Iterable[Path], lines: Iterable[str], folder: Path, environment: Mapping[str, str]
) -> set[str]:
    """Return the files outside a solve's `folder` that these files or further `lines` name."""
    own = [*lines, *(line for path in paths for line in _lines_with_hints(path))]
    waiting = [(_words(own, environment), folder)]
    # A relative name may count from a folder that is named elsewhere, as a search path is.
    searched = [Path(word) for word in waiting[0][0] if len(word) > 1 and _is_a_folder(word)]
    found: set[str] = set()
    while waiting and len(found) < _MOST_FILES:
        words, home = waiting.pop()
        for base in (home, *searched[:16]):
            for path in {os.path.normpath(base / word) for word in words} - found:
                if _is_data(path) and not Path(path).is_relative_to(folder):
                    found.add(path)
                    inner = _words(_lines_with_hints(Path(path)), environment)
                    waiting.append((inner, Path(path).parent))
    return found


def _is_a_folder(word: str) -> bool:
    return os.path.isabs(word) and os.path.isdir(word) and not is_installed(word)


def _is_data(path: str) -> bool:
    return os.path.isfile(path) and os.access(path, os.R_OK) and not is_installed(path)


def _words(lines: Iterable[str], environment: Mapping[str, str]) -> set[str]:
    found = set()
    for line in lines:
        filled = Template(line).safe_substitute(environment)
        found |= {*_WORD.findall(filled), *("".join(one) for one in _QUOTED.findall(filled))}
    return {os.path.expanduser(word) for word in found if any(map(str.isalpha, word))}
