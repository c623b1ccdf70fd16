"""Tells from a program's log whether it has failed, as many exit with 0 all the same.

A line reports an error if it starts with a mark of severity, such as `*ERROR`, `Error:` or `FATAL`,
and goes on with words. One that goes on with a number, as `error: 1e-6` does, is a measurement.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from nippas_torch._base.errors import SolveError
from nippas_torch.models._outside.text_files import check_encoding, pieces_of

_SHOWN = 300
# Every report holds one of these, which are found far faster than a pattern.
_CLUES = (
    *("rror", "RROR", "atal", "ATAL", "r r o r", "bort", "BORT", "Traceback", "forrtl"),
    *("egmentation", "BEEN COMPLETED", "FAILED TO MEET"),
)
_MEASURED = (
    r"(?!\s+(?:estimat|norm|summar|indicator|analysis|toler|control|bound|count|check|messages))"
    r"(?!\W*(?:none|no|n/a|ok|false|off)\W*$)"
)
_NUMBER = r"(?:[-+]?(?:\d*\.\d|\d+\.|\d+[ed][-+]?\d|0\b)|\d+\W*$|nan\b|\[)"
_WORDS = rf"{_MEASURED}(?![\s:=]*{_NUMBER})(?!:?[^=:]*[=:]\s*[-+]?[\d.]+[ed][-+]?\d+\s*$)"
# A time, a rank in brackets or a program's name may stand in front.
_PREFIX = r"\s*(?:[\d:.,T/+-]{8,}\s+(?:-\s+)?|\[[^\]]*\]\s*)*(?:[\w./-]+(?::\d+)*:\s+)?"
_REPORT = re.compile(
    "|".join(
        (
            # CalculiX, Abaqus, ANSYS, LS-DYNA and many programs in Fortran.
            rf"^\s*(?:\*|[*!#>]{{2,}}\s*|-+>\s*)(?:foam )?(?:fatal|error)\b{_WORDS}(?!\s*=)",
            # LAMMPS, SPICE, GROMACS, Fluent, compilers and loggers.
            rf"^{_PREFIX}(?:fatal(?: error)?|error(?: on \w+ \d+)?)\s*(?=:){_WORDS}:\s*\S",
            rf"^(?-i:[A-Z]\w+Error)(?=:){_WORDS}:\s*\S",
            rf"^{_PREFIX}(?:\[\s*(?:error|fatal)\s*\]|(?-i:ERROR|FATAL) -){_WORDS}",
            r"^\s*(?:fatal error\b|error (?:stop|using|report|on line)\b)",
            r"\b(?:user|system) fatal message\b",
            r"\berror termination\b|e r r o r +t e r m i n a t i o n|\bexited with errors?\b",
            r"\b(?:simulation(?:\(s\))?|analysis|job|run|calculation) (?:was |is )?aborted\b",
            r"\bmpi_abort was invoked|\bfortran runtime error|^forrtl: severe|\bsegmentation fault",
            r"^traceback \(most recent call last\)",
            r"\bthe analysis has not been completed|\bfailed to meet solver convergence",
        )
    ),
    re.IGNORECASE,
)


#: Maps files to their encodings.
Files = Mapping[Path, str | None]


def _lines_with(clues: Sequence[str], files: Files) -> Iterator[str]:
    """Yield the lines that hold any of these texts, in order."""
    written = [(path, encoding) for path, encoding in files.items() if path.is_file()]
    for piece in (piece for file in written for piece in pieces_of(*file)):
        lines = {}
        for clue in clues:
            end = 0
            while (place := piece.find(clue, end)) >= 0:
                start = piece.rfind("\n", 0, place) + 1
                end = piece.find("\n", place)
                lines[start] = piece[start:end]
        yield from (lines[start] for start in sorted(lines))


def check_log(files: Files, needed: Sequence[str], forbidden: Sequence[str]) -> None:
    # A text with other letters would be missed in a log of another encoding.
    is_strict = not all(text.isascii() for text in (*needed, *forbidden))
    for path, encoding in files.items():
        if path.is_file():
            check_encoding(path, encoding, is_strict=is_strict)
    for text in forbidden:
        for line in _lines_with([text], files):
            raise SolveError(f"the program printed {text!r}: {line.strip()[:_SHOWN]!r}")
    for text in needed:
        if next(_lines_with([text], files), None) is None:
            raise SolveError(f"the program did not print {text!r}")


def check_reports(files: Files, harmless: Sequence[str]) -> None:
    """Fail at the first reported error that holds none of the `harmless` texts."""
    for line in _lines_with(_CLUES, files):
        if _REPORT.search(line[: 10 * _SHOWN]) and not any(text in line for text in harmless):
            raise SolveError(
                f"the program reported {line.strip()[:_SHOWN]!r}; if that is harmless, name it in "
                "may_print"
            )
