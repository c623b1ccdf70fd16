"""From an .xlsx workbook to its cells, as text."""

import io
import re
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any

from nippas_torch._base.errors import InputError

# Damaged XML raises subclasses of SyntaxError, and the others come from deep inside the reader.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, SyntaxError),
    *(AttributeError, LookupError, TypeError, ValueError),
)


def is_workbook(content: bytes) -> bool:
    return content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def sheets(path: Path, content: bytes) -> dict[str, list[tuple[int, list[str]]]]:
    """Return each visible sheet's rows that are not blank, with their numbers."""
    try:
        # The quicker python-calamine shows no formulas, so it would miss those never calculated.
        import openpyxl
    except ImportError:
        raise InputError(
            f'{path} is a workbook; save it as CSV, or install the extra: pip install ".[xlsx]"'
        ) from None
    try:
        with warnings.catch_warnings():
            # They are about styles and extensions, which do not matter here.
            warnings.simplefilter("ignore")
            results, typed = (
                openpyxl.load_workbook(io.BytesIO(content), data_only=flag)
                for flag in (True, False)
            )
        has_placeholders = _asks_for_calculation(content)
    except _DAMAGE as error:
        raise InputError(
            f"{path} is damaged, or is not an .xlsx workbook ({error}); save it as .xlsx or CSV"
        ) from None
    return {
        sheet.title: _rows(sheet, typed[sheet.title], has_placeholders)
        for sheet in results.worksheets
        if sheet.sheet_state == "visible"
    }


def _asks_for_calculation(content: bytes) -> bool:
    """Libraries that cannot calculate store zeros and set this flag, which openpyxl hides."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = [name for name in archive.namelist() if name.endswith("workbook.xml")]
        return any(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read(name)) for name in parts)


def _text(result: Any, typed: Any, has_placeholders: bool) -> str:
    if typed.data_type == "f":
        is_empty_text = result.value is None and result.data_type in ("s", "str")
        is_placeholder = result.value is None or (has_placeholders and result.value == 0)
        if is_placeholder and not is_empty_text:
            # It stays a formula, so that it is taken neither for a gap nor for a number.
            formula = str(getattr(typed.value, "text", typed.value))
            return formula if formula.startswith("=") else f"={formula}"
    return "" if result.value is None else str(result.value)


def _rows(sheet: Any, typed: Any, has_placeholders: bool) -> list[tuple[int, list[str]]]:
    # The public ways to iterate would create every cell up to the farthest formatted one.
    texts = {
        place: text
        for place, cell in sheet._cells.items()
        if (text := _text(cell, typed.cell(*place), has_placeholders))
    }
    last_row, width = (max((place[axis] for place in texts), default=0) for axis in (0, 1))
    for area in sheet.merged_cells.ranges:
        if text := texts.get((area.min_row, area.min_col), ""):
            for row in range(area.min_row, min(area.max_row, last_row) + 1):
                columns = range(area.min_col, min(area.max_col, width) + 1)
                texts |= {(row, column): text for column in columns}
    return [
        (row, [texts.get((row, column), "") for column in range(1, width + 1)])
        for row in sorted({row for row, _ in texts})
    ]
