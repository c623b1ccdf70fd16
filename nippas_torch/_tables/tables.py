"""Tables as people, spreadsheets and programs save them. What is ambiguous is refused."""

import contextlib
import csv
import io
import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nippas_torch._base.errors import DataWarning, InputError, warn
from nippas_torch._base.tensors import CPU
from nippas_torch._tables import cells
from nippas_torch._tables.decoding import decoded
from nippas_torch._tables.footers import MOST_FOOTER_ROWS, footer_of
from nippas_torch._tables.headers import Row, TableLayout, find_layout, is_comment
from nippas_torch._tables.labels import code_of, matches
from nippas_torch._tables.titles import is_remark, is_row_index
from nippas_torch._tables.workbooks import is_workbook, sheets

# The delimiter and the header are found from this many rows.
_FIRST_ROWS = 2000


class Table:
    """A table's columns. Those without a title are a row index, and are left out of `header`."""

    def __init__(
        self, path: Path, layout: TableLayout, decimal: str | None, text: str | None
    ) -> None:
        """`text` is the whole file, if it has more rows than the layout."""
        self.path = path
        self._layout = layout
        self._decimal = decimal
        self._text = text
        titles = layout.header or [str(column + 1) for column in range(layout.width)]
        self.has_header = layout.header is not None
        self._columns = [column for column, title in enumerate(titles) if title]
        self.header = [cells.unescaped(titles[column]) for column in self._columns]
        self._first_rows = self._checked(layout.rows)

    def _checked(self, rows: Iterable[Row]) -> list[Row]:
        width = self._layout.width
        checked = []
        # Between blanks a missing cell leaves no trace, and would shift the others.
        may_be_short = self._layout.delimiter != " " and self.has_header
        for line, row in rows:
            if any(row[width:]) or (len(row) < width and not may_be_short):
                raise InputError(
                    f"{self.path}, row {line}: {len(row)} cells, but the "
                    f"{'header' if self.has_header else 'first row'} has {width} columns"
                )
            checked.append((line, row + [""] * (width - len(row))))
        return checked

    @cached_property
    def _rows(self) -> list[Row]:
        if self._text is None:
            return self._first_rows
        try:
            rows = _split(self._text, self._layout.delimiter)
            return self._checked(
                row for row in rows if row[0] > self._layout.header_line and not is_comment(row[1])
            )
        except csv.Error as error:
            raise InputError(f"cannot read {self.path}: {error}") from None

    def column(self, name: str) -> int | None:
        """Find a column by its exact name, or else in any letter case."""
        found = matches(name, self.header)
        if len(found) > 1:
            raise InputError(
                f"{self.path}: columns {found[0] + 1} and {found[1] + 1} are both named {name!r}"
            )
        return found[0] if found else None

    def data_columns(
        self, beside: Sequence[str] = (), *, keep_counts: bool = False, keep_blanks: bool = False
    ) -> tuple[list[str], list[str]]:
        """Return the titles of the columns of numbers, and those of text or of row numbers.

        A first column of 1, 2, 3 holds row numbers, unless `keep_counts`; any other needs a title
        that says so. With `keep_blanks`, an empty column is one of gaps, unless it is for remarks.
        """
        self._warn_of_untitled_numbers()
        taken = {self.column(name) for name in beside}
        data: list[str] = []
        others: list[str] = []
        for number, title in enumerate(self.header):
            texts = [row[self._columns[number]] for _, row in self._first_rows]
            numeric = sum(cells.is_meant_as_number(t) or t.startswith("=") for t in texts)
            # A column of words may hold the odd number, and one of numbers the odd word.
            is_text = 2 * numeric < sum(map(bool, texts))
            is_text |= not any(texts) and (is_remark(title) or not keep_blanks)
            is_index = (
                self.has_header
                and len(self.header) > 1
                and is_row_index(title, texts, any_title=not keep_counts and number == 0)
            )
            if number not in taken:
                (others if is_text or is_index else data).append(title)
        return data, others

    def _warn_of_untitled_numbers(self) -> None:
        for column in sorted(set(range(self._layout.width)) - set(self._columns)):
            count = sum(cells.is_number(row[column]) for _, row in self._first_rows)
            if column > min(self._columns, default=0) and 2 * count > len(self._first_rows):
                warn(DataWarning(f"{self.path}: column {column + 1} has no title; left out"))

    def row_labels(self) -> list[str] | None:
        """Return the first cell of each row, if these are distinct words."""
        labels = [row[0] for _, row in self._rows]
        is_text = not any(cells.is_meant_as_number(label) or not label for label in labels)
        return labels if is_text and len(set(labels)) == len(labels) else None

    def is_blank(self, title: str) -> bool:
        column = self._columns[self.header.index(title)]
        return not any(row[column] for _, row in self._first_rows)

    def numbers(self, names: Sequence[str], *, allow_missing: bool = False) -> Tensor:
        """Return the named columns (rows, names). With `allow_missing`, gaps become NaN."""
        columns: list[int] = []
        for name in names:
            column = self.column(name)
            if column is None or self._columns[column] in columns:
                raise InputError(
                    f"{self.path}: no column is named {name!r}; the header has {self.header}"
                )
            columns.append(self._columns[column])
        if (quick := self._plain_numbers(columns)) is not None:
            return quick
        mark = self._decimal or self._decimal_mark(self._rows, columns)
        values = [
            self._number(line, column, row[column], mark, allow_missing)
            for line, row in self._rows
            for column in columns
        ]
        return torch.tensor(values, dtype=torch.float64, device=CPU).reshape(-1, len(columns))

    def points(self, names: Sequence[str], labels: Mapping[str, Sequence[str]]) -> Tensor:
        """Return `numbers`, where a column of `labels` gives the number of each row's label."""
        plain = [name for name in names if name not in labels or self.column(name) is None]
        found = dict(zip(plain, self.numbers(plain).T, strict=True)) if plain else {}
        for name in (name for name in names if name not in plain):
            column = self._columns[self.column(name) or 0]
            codes = dict[str, float]()
            for line, row in self._rows:
                if row[column] not in codes:
                    codes[row[column]] = code_of(
                        row[column], labels[name], self._where(line, column)
                    )
            found[name] = torch.tensor(
                [codes[row[column]] for _, row in self._rows], dtype=torch.float64, device=CPU
            )
        return torch.stack([found[name] for name in names], 1)

    def _plain_numbers(self, columns: list[int]) -> Tensor | None:
        """Read a long table with NumPy, unless it has anything unusual in these columns."""
        layout = self._layout
        text = self._text
        if text is None:
            return None
        fields = [(str(one), "f8" if one in columns else "U1") for one in range(layout.width)]
        with contextlib.suppress(ValueError):
            if (self._decimal or self._decimal_mark(self._first_rows, columns)) == ",":
                if layout.delimiter == "," or "." in text:
                    return None
                text = text.replace(",", ".")
            table = np.loadtxt(
                text.split("\n")[layout.header_line :],
                fields,
                comments=None,
                delimiter=None if layout.delimiter == " " else layout.delimiter,
                quotechar='"',
            )
            values = np.stack([table[str(column)] for column in columns], 1)
            return torch.from_numpy(values) if np.isfinite(values).all() else None
        return None

    def _where(self, line: int, column: int) -> str:
        return f"{self.path}, row {line}, column {self.header[self._columns.index(column)]!r}"

    def _decimal_mark(self, rows: list[Row], columns: list[int]) -> str:
        doubtful = None
        for line, row in rows:
            for column, cell in enumerate(row):
                if ("," in cell or "." in cell) and cells.is_number(cell):
                    if not cells.may_have_thousands(cell):
                        return "," if "," in cell else "."
                    if column in columns and ("," in cell or self._layout.delimiter == ";"):
                        doubtful = doubtful or f"{self._where(line, column)}: {cell!r}"
        if doubtful:
            raise InputError(
                f"{doubtful} may have a decimal mark or a thousands separator; say which mark is "
                "decimal with decimal= (--decimal)"
            )
        return "."

    def _number(self, line: int, column: int, cell: str, mark: str, allow_missing: bool) -> float:
        if cells.is_number(cell) and ("." if mark == "," else ",") not in cell:
            value = cells.value_of(cell)
            if math.isfinite(value) or allow_missing:
                return value
        elif allow_missing and cells.is_gap(cell):
            return math.nan
        elif cell.startswith("="):
            raise InputError(
                f"{self._where(line, column)}: the formula {cell!r} was never calculated; open the "
                "file in a spreadsheet program, and save it"
            )
        raise InputError(
            f"{self._where(line, column)}: expected a finite number with {mark!r} as the decimal "
            f"mark and no thousands separators, got {cell!r}"
        )


def read_table(
    path: str | PathLike[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    wanted: Sequence[str] | None = None,
    from_program: bool = False,
) -> Table:
    """Read a delimited file or a workbook. The `wanted` names help to find its header.

    A table `from_program` needs no header, and has no thousands separators.
    """
    path = Path(path).expanduser()
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', got {decimal!r}")
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    text = None
    if is_workbook(content):
        layouts = _sheet_layouts(path, content, wanted, from_program)
        decimal = decimal or "."
    else:
        text = decoded(path, content, encoding)
        text = text.replace("\r\n", "\n").replace("\r", "\n")
        declared = re.match(r'"?sep=(.)"?\n', text)
        text = "\n" + text[declared.end() :] if declared else text
        delimiters = [declared[1]] if declared else ["\t", ";", ",", "|", " "]
        layouts = _text_layouts(text, delimiters, wanted, from_program)
    if any(layout.has_wanted_names and not layout.rows for layout in layouts):
        raise InputError(f"{path}: there are no rows below the header")
    layouts = [layout for layout in layouts if layout.rows]
    if not layouts:
        lacking = "numbers" if from_program else "header row of names with rows of numbers below it"
        raise InputError(f"{path}: found no {lacking}")
    layout = max(layouts, key=TableLayout.merit)
    if from_program and text is not None:
        layout = _unambiguous(path, layout, layouts, decimal)
        has_commas = any("," in c and cells.is_number(c) for _, row in layout.rows for c in row)
        decimal = decimal or ("," if has_commas else ".")
    is_long = text is not None and text.count("\n") >= _FIRST_ROWS
    text = text if is_long else None
    if not from_program:
        layout, text = _without_footer(path, layout, text)
    if layout.rival and layout.width == 1 and not from_program:
        raise InputError(
            f"{path}, row {layout.header_line}: {layout.header} may be a word in place of a "
            f"number, or the column's name below the title {layout.rival[1]}; correct or delete "
            "one of the two rows"
        )
    if layout.rival and layout.width > 1:
        warn(
            DataWarning(
                f"{path}: {layout.header} are taken for the names, and not {layout.rival[1]} in "
                f"row {layout.rival[0]}; if they are units, put them in brackets"
            )
        )
    return Table(path, layout, decimal, text)


def _without_footer(
    path: Path, layout: TableLayout, text: str | None
) -> tuple[TableLayout, str | None]:
    """Leave out rows of summary statistics. Of a long `text`, only the end is looked at."""
    rows = layout.rows
    lines = []
    if text is not None:
        head, *lines = text.rsplit("\n", 8 * MOST_FOOTER_ROWS)
        skipped = head.count("\n") + 1
        with contextlib.suppress(csv.Error):
            rows = [(skipped + n, row) for n, row in _split("\n".join(lines), layout.delimiter)]
    if not (footer := footer_of(rows)):
        return layout, text
    first = footer[0][0]
    labels = [next(filter(None, row)) for _, row in footer]
    warn(DataWarning(f"{path}: from row {first} on, {labels} sum up the other rows; left out"))
    if text is not None:
        text = "\n".join([head, *lines[: first - skipped - 1], ""])
    return replace(layout, rows=[row for row in layout.rows if row[0] < first]), text


def _split(text: str, delimiter: str) -> Iterator[Row]:
    """Yield the rows that are not blank."""
    lines: Iterable[str] = (match[0] for match in re.finditer(r".*\n?", text))
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        if any(row := [cells.cleaned(cell) for cell in row]):
            yield reader.line_num, row


def _text_layouts(
    text: str, delimiters: list[str], wanted: Sequence[str] | None, from_program: bool
) -> list[TableLayout]:
    layouts = []
    for delimiter in delimiters:
        with contextlib.suppress(csv.Error):
            rows = list(itertools.islice(_split(text, delimiter), _FIRST_ROWS))
            # A program's loop often ends each line with the delimiter.
            if from_program and not any(row[-1] for _, row in rows):
                rows = [(line, row[:-1]) for line, row in rows]
            layouts.append(find_layout(rows, delimiter, wanted, not from_program))
    return [layout for layout in layouts if layout is not None]


def _sheet_layouts(
    path: Path, content: bytes, wanted: Sequence[str] | None, from_program: bool
) -> list[TableLayout]:
    found = {}
    for title, sheet in sheets(path, content).items():
        rows = [(line, [*map(cells.cleaned, row)]) for line, row in sheet]
        if layout := find_layout(rows, "\t", wanted, not from_program):
            found[title] = layout
    found = {title: one for title, one in found.items() if one.has_wanted_names} or found
    if len(found) > 1:
        raise InputError(
            f"{path}: the sheets {list(found)} all hold such a table; hide or remove all but one"
        )
    return list(found.values())


def _unambiguous(
    path: Path, best: TableLayout, layouts: list[TableLayout], decimal: str | None
) -> TableLayout:
    """Settle whether lines such as 0,25 hold one number or two."""
    lines = [",".join(row) for _, row in best.rows]
    if best.header or not all("," in line and cells.is_number(line) for line in lines):
        return best
    by_width = {one.width: one for one in layouts if one.merit()[1]}
    if len(by_width) > 1 and decimal is None:
        raise InputError(
            f"{path}: {lines[0]!r} may be one number or two; say which mark is decimal with "
            "decimal=, or write a header"
        )
    return by_width.get(1 if decimal == "," else 2, best)


def format_table(
    header: Sequence[str], rows: Tensor, shown: Callable[[list[float]], list[Any]] | None = None
) -> str:
    """Return CSV with all digits. Text that a spreadsheet would run gets a quote mark.

    `shown` puts labels into a row.
    """
    buffer = io.StringIO()

    def write(row: Sequence[Any]) -> None:
        texts = [
            "'" + one
            if isinstance(one, str) and one.lstrip(" ").startswith(cells.FORMULA_STARTS)
            else str(one)
            for one in row
        ]
        # Quoted, because some spreadsheets split at semicolons and tabs too.
        needs_quotes = re.search(r"[;\t\r]", "".join(texts))
        quoting: Any = csv.QUOTE_ALL if needs_quotes else csv.QUOTE_MINIMAL
        csv.writer(buffer, lineterminator="\n", quoting=quoting).writerow(texts)

    write(header)
    # One format for many rows is faster than a call for each, and needs little memory.
    line = ",".join(["%r"] * len(header)) + "\n"
    for part in rows.split(max(1, 2**16 // len(header))):
        if shown is None:
            buffer.write(line * len(part) % tuple(part.flatten().tolist()))
        else:
            for row in part.tolist():
                write(shown(row))
    return buffer.getvalue()
