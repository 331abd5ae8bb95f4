"""Tables with named columns: CSV, TSV and xlsx in, CSV out."""

import csv
import io
import itertools
import os
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, quoted, require, suggest
from .array_files import check_archive
from .sorts import TABLE, expecting, sort_by_name
from .spelling import MM_PER_SPELLING, NumberError, parse_numbers
from .text import library_errors, read_bytes, read_text

MAX_TABLE_BYTES = 2**30
MAX_ROWS = 20_000_000
LENGTH_ALIASES = {f"{name}_{unit}": name for name in (*"xyz", "width", "height") for unit in MM_PER_SPELLING}

_HEADER_WITHIN = 200
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_UNIT = re.compile(r"|-|[(\[]\D*[)\]]|(1/)?[cm]?m|a\.?u\.?|counts|[mu\u00b5n]?[AVWs]")
_ONE_COLUMN = re.compile(r"\s*[^,\s]+ *\n *-?\d+,\d+ *\n")  # whose commas are decimal
_Row = tuple[int, list[str]]


class Table:
    """The rows below a header. Column names are in lower case, with underscores for spaces."""

    def __init__(
        self, path: Path, header: Sequence[str], rows: Iterable[_Row], aliases: Mapping[str, str], mark: str
    ) -> None:
        self.path = path
        self.columns = _column_names(header, aliases)
        self._header = header
        self._mark = mark
        self._lines: list[int] = []
        self._rows: list[list[str]] = []
        for line, cells in rows:
            content = "".join(cells).strip()
            if not content or cells == header or (content[0] == "#" and len(cells) != len(header)):
                continue
            if len(cells) > len(header) and "".join(cells[len(header) :]).strip():
                raise InputError(
                    f"{path}, line {line}: {len(cells)} fields under a header of {len(header)}. Name every "
                    "column, and if decimals have commas, separate the fields with semicolons."
                )
            self._lines.append(line)
            self._rows.append(cells)
        self._units: list[str] = []
        if len(self._rows) > 1 and all(_UNIT.fullmatch(cell.strip()) for cell in self._rows[0]):
            self._units, _ = self._rows.pop(0), self._lines.pop(0)
        while self._rows and self._rows[-1][0].strip().lower() in ("total", "sum", "mean", "average"):
            del self._rows[-1], self._lines[-1]
        if not self._rows:
            raise InputError(f"{path}: there are no rows below the header.")
        if len(self._rows) > MAX_ROWS:
            raise InputError(f"{path}: {len(self._rows):,} rows are over the limit of {MAX_ROWS:,}.")

    def __len__(self) -> int:
        return len(self._rows)

    def __contains__(self, column: str) -> bool:
        return column in self.columns

    def where(self, row: int) -> str:
        return f"{self.path}, line {self._lines[row]}"

    def unit(self, column: str) -> str | None:
        """What follows a column's name, as in ``x (mm)`` or ``x_mm``, or stands in a row of units."""
        index = self.columns.index(column)
        below = (cell for cell in self._units[index : index + 1] if cell.strip("-()[] "))
        written = re.sub(r"(?i)(?<=[(\[][cmnu\u00b5]) ", "", " ".join([self._header[index], *below]))  # (m V)
        found = re.search(r"[(\[_ ]([^()\[\]_ ]+)[)\] ]*$", written[:100])
        return (found[1].strip("- ") or None) if found else None

    def text(self, column: str) -> list[str]:
        cells = [cell.strip() for cell in self._cells(column)]
        return [cell[1:] if cell[:1] == "'" and _FORMULA.match(cell) else cell for cell in cells]

    def numbers(self, column: str, *, finite: bool = False) -> np.ndarray:
        """A column's values. An empty cell or ``NA`` is NaN, or an error if they must be ``finite``."""
        cells = self._cells(column)
        if (unit := self.unit(column) or "").lower() in ("%", "db", "dbm", "dbv"):
            raise InputError(f"{self.path}: the column '{column}' is in {unit}. Convert it to plain values.")
        try:
            values = parse_numbers(cells, decimal_mark=self._mark)
            if finite and not np.isfinite(values).all():
                raise NumberError(int(np.argmin(np.isfinite(values))), "is not a finite number")
        except NumberError as error:
            cell = quoted(cells[error.index].strip())
            raise InputError(f"{self.where(error.index)}: {cell} in column '{column}' {error}.") from None
        return values

    def lengths(self, column: str, mm: float) -> np.ndarray:
        """A column's values in mm. Unless the header states a unit, each counts ``mm``."""
        return self.numbers(column, finite=True) * MM_PER_SPELLING.get((self.unit(column) or "").lower(), mm)

    def _cells(self, column: str) -> list[str]:
        if column not in self:
            raise InputError(f"{self.path}: there is no column '{column}'. {suggest(column, self.columns)}")
        if self.columns.count(column) > 1:
            raise InputError(f"{self.path}: two columns mean '{column}'. Rename or remove one.")
        index = self.columns.index(column)
        try:
            return [cells[index] for cells in self._rows]
        except IndexError:
            row = next(k for k, cells in enumerate(self._rows) if len(cells) <= index)
            raise InputError(
                f"{self.where(row)}: the row ends before column '{column}'. Is the file cut short?"
            ) from None


def is_table_file(path: Path) -> bool:
    return sort_by_name(path) is TABLE or path.suffix.lower() in (".txt", ".dat")


def read_table(
    path: str | os.PathLike[str],
    required: Sequence[str],
    *,
    aliases: Mapping[str, str] | None = None,
    headerless: bool = False,
) -> Table:
    """The table whose header is the first row that has all the ``required`` columns.

    ``aliases`` maps other names of a column to ours. With ``headerless``, bare rows of as many numbers as
    there are required columns are accepted too.
    """
    path, aliases = Path(path), aliases or {}
    closest: list[str] = []
    bare = None
    wanted = f"a table with the columns {quoted(', '.join(required))}"
    with expecting(path, wanted, TABLE), library_errors(path, "a table"):
        for rows, mark in _interpretations(path):
            filled = (row for row in rows if "".join(row[1]).strip())
            only_titles = headerless
            for position, (line, cells) in enumerate(itertools.islice(filled, _HEADER_WITHIN)):
                names = _column_names(cells, aliases)
                if set(required) <= set(names):
                    return Table(path, cells, rows, aliases, mark)
                if only_titles and not _is_title(names, required):
                    only_titles = False
                    if not bare and _all_numbers(cells, len(required)):
                        bare = [(line, cells), *rows], mark
                score = len(set(required) & set(names)), position == 0 and len(names)
                if score > (len(set(required) & set(closest)), len(closest)):
                    closest = names
        if bare:
            return Table(path, list(required), bare[0], aliases, bare[1])
        missing = [f"'{name}'" for name in required if name not in closest]
        otherwise = f", or nothing but numbers, {len(required)} to a row" if headerless else ""
        raise InputError(
            f"{path}: there is no column {' or '.join(missing[:3])} in {quoted(', '.join(closest))}. "
            f"The table needs a header row that names {', '.join(required)}{otherwise}."
        )


def _is_title(names: list[str], required: Sequence[str]) -> bool:
    """Whether a row above bare numbers is neither one of them nor a header that may mean something else."""
    return names[0][:1].isalpha() and sum(map(bool, names)) < len(required) and not {*names} & {*required}


def _all_numbers(cells: list[str], count: int) -> bool:
    try:
        numbers = parse_numbers(cells[:count], decimal_mark=",")
        return not "".join(cells[count:]).strip() and np.count_nonzero(np.isfinite(numbers)) == count
    except NumberError:
        return False


def _column_names(cells: Sequence[str], aliases: Mapping[str, str]) -> list[str]:
    bare = (re.split(r"[(\[]", cell[:100])[0].strip(" \t#%\"'*:").lower() for cell in cells)
    names = [re.sub(r"[\s\-]+", "_", name) for name in bare]
    present = set(names)
    return [aliases[name] if name in aliases and aliases[name] not in present else name for name in names]


def _interpretations(path: Path) -> Iterator[tuple[Iterator[_Row], str]]:
    """The rows by each separator or worksheet in turn, with the decimal mark that this implies, if any."""
    start = read_bytes(path, count=4, limit=MAX_TABLE_BYTES)
    if start == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{path}: this is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    if start == b"PK\x03\x04":
        yield from ((rows, "") for rows in _worksheets(path))
        return
    text = read_text(path)
    for separator, mark in ((";", ","), ("\t", ""), (",", ""), ("|", "")):
        if separator in text and not (separator == "," and _ONE_COLUMN.match(text)):
            yield _separated_rows(path, text, separator), mark
    yield (
        ((k, line.lstrip("#% ").replace('"', "").split()) for k, line in enumerate(_uncommented(text), 1)),
        "",
    )


def _uncommented(text: str) -> Iterator[str]:
    """The lines, with comments below the first row of numbers left blank: one above may be the header."""
    below = False
    for line in io.StringIO(text):
        comment = line.lstrip().startswith(("#", "%"))
        below = below or (not comment and any(character.isdigit() for character in line))
        yield "" if comment and below else line


def _separated_rows(path: Path, text: str, separator: str) -> Iterator[_Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    for cells in reader:
        if cells and cells[-1].endswith("\n") and cells[-1].count(separator) > 1:
            raise InputError(f"{path}: a quotation mark is never closed, in {quoted(cells[-1])}.")
        yield reader.line_num, cells


def _worksheets(path: Path) -> Iterator[Iterator[_Row]]:
    openpyxl = require("openpyxl", "Reading an Excel file")
    check_archive(path, MAX_TABLE_BYTES)
    with warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(io.BytesIO(read_bytes(path)), read_only=True, data_only=True)
    for sheet in book.worksheets:
        sheet.reset_dimensions()
        yield _padded(itertools.islice(sheet.iter_rows(values_only=True), MAX_ROWS))


def _padded(rows: Iterable[Sequence[Any]]) -> Iterator[_Row]:
    """A worksheet stores no empty cells at the end of a row."""
    width = 0
    for line, row in enumerate(rows, 1):
        width = max(width, len(row))
        yield line, ["" if cell is None else str(cell) for cell in row] + [""] * (width - len(row))


def write_table(path: str | os.PathLike[str], columns: Mapping[str, Any]) -> None:
    """Write columns of equal length as CSV. Text that a spreadsheet would run gets an apostrophe first."""
    from .atomic import replacing

    def inert(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell.lstrip(" ")) else cell

    cells = [map(inert, np.asarray(column).tolist()) for column in columns.values()]
    with replacing(Path(path)) as temporary, open(temporary, "w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(inert, columns))
        writer.writerows(zip(*cells, strict=True))
