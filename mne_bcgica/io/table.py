"""Columns of numbers from a text file, however a person or spreadsheet laid it out."""

import csv
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from itertools import product

import numpy as np

_DELIMITERS = ("\t", ";", "|", ",", " ")
MISSING = ("", "n/a", "na", "nan", "#n/a", "null", "none", "-")
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?:[{group}'’ ]\d{{3}})+|\d+)(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:e[+-]?\d+)?",
        re.ASCII | re.IGNORECASE,
    )
    for mark, group in (".,", ",.")
}
_MISTYPED = re.compile(r"[\d.,]+(?:[a-z][\d.,]*)?|-?inf(?:inity)?|#[A-Z/0]+[!?]", re.I)
# A decimal with a slip or a unit in it, or under the other decimal mark, is no heading.
_DECIMAL = re.compile(r"\S{0,2}\d*[.,]+\d[\d.,]*(?: ?\S{1,3})?")
_SHEET_ERROR = re.compile(r"#(?:[A-Z/0]+[!?]|N/A)")
_PANDAS_HEADER = ["", "0"]  # of a table whose columns have no names
_MOST_TITLES = 20
_SAMPLED_LINES = 200


@dataclass
class Table:
    """One way to read a file."""

    columns: list[tuple[str, np.ndarray]]  # heading, and numbers or NaN
    labels: list[list[str]]  # the columns that hold text
    headings: list[str]  # of every column

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.headings)


@dataclass
class _Row:
    line: int
    cells: list[str]
    numbers: list[float]  # NaN where a cell is not a number

    def count(self) -> int:
        return sum(number == number for number in self.numbers)

    def first(self) -> int:
        return next((i for i, x in enumerate(self.numbers) if x == x), -1)

    def words(self) -> list[str]:
        pairs = zip(self.cells, self.numbers, strict=True)
        return [cell for cell, x in pairs if x != x and cell.lower() not in MISSING]


def read_tables(lines: list[str]) -> list[Table]:
    """Read lines with every delimiter and decimal mark that they allow.

    ``1,250`` may be one number or two: only the caller can tell which makes sense.
    """
    # This makes plain spaces and digits of no-break and full-width ones.
    lines = [unicodedata.normalize("NFKC", line).strip(" []") for line in lines]
    sample = "".join(lines[-_SAMPLED_LINES:])
    delimiters = [d for d in _DELIMITERS if d in sample or d == " "]
    marks = ".," if "," in sample else "."
    splits = [_split(lines, *dialect) for dialect in product(delimiters, marks)]
    counts = [sum(row.count() for row in rows) for rows in splits]
    tables, complaints = [], [(0, "it holds no numbers")]
    for rows, count in zip(splits, counts, strict=True):
        if count > max(counts) / 4:  # any other found a few numbers by chance
            try:
                tables.append(_tabulate(rows))
            except ValueError as error:
                complaints.append((count, str(error)))
    if not tables:
        raise ValueError(max(complaints)[1])
    return tables


def _split(lines: list[str], delimiter: str, mark: str) -> list[_Row]:
    rows: list[_Row] = []
    for index, line in enumerate(lines, start=1):
        if comment := line.startswith(("#", "%")) and not _SHEET_ERROR.match(line):
            line = line.lstrip("#% ")  # numpy.savetxt writes its header as a comment
        if '"' in line:
            try:
                cells = next(csv.reader([line], delimiter=delimiter))
            except csv.Error:
                cells = [line]
        else:
            cells = line.split() if delimiter == " " else line.split(delimiter)
        cells = [cell.strip(" \t\"'") for cell in cells]
        if comment and any(row.count() for row in rows[-1:]):
            continue
        if any(cells):
            numbers = [np.nan if comment else _number(cell, mark) for cell in cells]
            rows.append(_Row(index, cells, numbers))
    return rows


def _number(cell: str, mark: str) -> float:
    cell = cell.replace("−", "-")
    if not _NUMBER[mark].fullmatch(cell):
        return np.nan
    return float(re.sub(rf"[^\deE+\-{mark}]", "", cell).replace(",", "."))


def _tabulate(rows: list[_Row]) -> Table:
    filled = [row for row in rows if row.count()]
    if max(row.count() for row in filled) > max(len(filled), 2):
        return _from_rows(rows)

    start = _first_of_table(rows, filled[len(filled) // 2 :])
    above, body = rows[:start], rows[start:]
    width = max(len(row.cells) for row in body)
    if width * len(body) > 10 * sum(len(row.cells) for row in body):
        raise ValueError("its lines differ widely in their number of cells")
    headings = [*(above[-1].cells if above else ()), *[""] * width]
    if width == 1 and above:
        headings = [" ".join(above[-1].cells).strip()]
    # Beside the onsets of an events file, a column may mix numbers and words.
    events = "onset" in map(str.lower, headings)
    table = Table([], [], headings[:width])
    for index, heading in enumerate(headings[:width]):
        cells = [row.cells[index] if index < len(row.cells) else "" for row in body]
        numbers = np.array([(row.numbers[index:] or [np.nan])[0] for row in body])
        text = np.isnan(numbers) & [cell.lower() not in MISSING for cell in cells]
        numeric = np.isnan(numbers).mean() <= 0.5
        if text.any() and (heading.lower() == "onset" if events else numeric):
            raise _not_a_number(body[text.argmax()], cells[text.argmax()])
        if numeric and _DECIMAL.fullmatch(heading):
            raise _not_a_number(above[-1], heading)
        if text.any():
            table.labels.append(cells)
        elif not np.isnan(numbers).all():
            table.columns.append((heading, numbers))
    return table


def _first_of_table(rows: list[_Row], later: list[_Row]) -> int:
    """Find where titles end. They may hold numbers too, but laid out otherwise."""
    first = Counter(row.first() for row in later).most_common(1)[0][0]
    most_words = max(len(row.words()) for row in later)
    start = next(
        index
        for index, row in enumerate(rows)
        if row.first() == first and len(row.words()) <= most_words
    )
    while start and rows[start - 1].count():  # a row with a gap or slip is no title
        cells = rows[start - 1].cells
        if len(cells) != len(rows[start].cells) or cells[:2] == _PANDAS_HEADER:
            break
        start -= 1
    if start > max(len(rows) - start, _MOST_TITLES) or (
        start and _MISTYPED.fullmatch(" ".join(rows[start - 1].cells))
    ):
        raise _not_a_number(rows[start - 1], rows[start - 1].cells[0])
    return start


def _from_rows(rows: list[_Row]) -> Table:
    """Read numbers that run across the page, each row perhaps led by its name."""
    widest = max(row.count() for row in rows)
    start = next(
        i
        for i, row in enumerate(rows)
        if row.count() > widest / 2 or (row.count() and not row.words())
    )
    columns = []
    for row in rows[start:]:
        after = _Row(row.line, row.cells[row.first() :], row.numbers[row.first() :])
        if after.words():
            raise _not_a_number(row, after.words()[0])
        name = " ".join(row.cells[: row.first()]).strip()
        above = " ".join(rows[start - 1].cells).strip() if start else ""
        columns.append((name or above, np.array(after.numbers)))
    joined = np.concatenate([numbers for _, numbers in columns])
    ragged = len({row.count() for row in rows[start:]}) > 1
    if ragged or (np.diff(joined[~np.isnan(joined)]) > 0).all():  # one row, wrapped
        columns = [(columns[0][0], joined)]
    return Table(columns, [], [heading for heading, _ in columns])


def _not_a_number(row: _Row, cell: str) -> ValueError:
    return ValueError(f"line {row.line} has {cell[:40]!r} where a number should be")
