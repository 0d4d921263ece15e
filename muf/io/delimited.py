"""Tables with named columns, as CSV files and spreadsheets save them."""

import csv
import io
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..engine.arrays import Array, Complex, Index, Real
from ..engine.errors import InputError, suggestion, warn
from .text import check_last_number, number, read_text

_HEADER_WITHIN = 50  # lines of title and comments that may stand above it
_COMMA_NUMBER = re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


@dataclass(frozen=True, eq=False)
class Table:
    """Text cells by column, and the file's line number of each row.

    `decimal_commas` says that 1,234 is a fraction. A comma that cannot mark thousands is always a decimal one.
    """

    path: Path
    columns: dict[str, list[str]]
    lines: list[int]
    decimal_commas: bool

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.lines[row]}: {cause}")

    def _pointed(self, name: str) -> list[str]:
        cells = self.columns[name]
        commas = [cell for cell in cells if "," in cell]
        if not commas or (not self.decimal_commas and all(_THOUSANDS.fullmatch(cell) for cell in commas)):
            return cells
        if any("." in cell for cell in cells):
            return cells
        return [cell.replace(",", ".") if _COMMA_NUMBER.fullmatch(cell) else cell for cell in cells]

    def numbers(self, name: str, optional: bool = False) -> Real:
        """A column of finite numbers. If `optional`, empty cells are NaN."""
        cells = self._pointed(name)
        try:
            values = np.array([float(cell.replace("_", "x") or "nan") for cell in cells])
        except ValueError:
            try:
                for cell, line in zip(cells, self.lines, strict=True):
                    number(cell or "nan", self.path, line)
            except InputError as error:
                raise InputError(f"{error} in the column '{name}'") from None
            raise
        bad = np.isinf(values) if optional else ~np.isfinite(values)
        if bad.any():
            row = int(bad.argmax())
            found = f"holds '{cells[row]}'" if cells[row] else "is empty"
            raise self.error(row, f"the column '{name}' {found}; expected a finite number")
        return values

    def complex_numbers(self, name: str) -> Complex:
        return self.numbers(f"{name}_re") + 1j * self.numbers(f"{name}_im")

    def counts(self, name: str) -> Index:
        """A column of whole numbers from 1 up."""
        values = self.numbers(name)
        bad = (values < 1) | (values > 1e6) | (values % 1 != 0)
        if bad.any():
            row = int(bad.argmax())
            raise self.error(row, f"{name} is {self.columns[name][row]}; expected a whole number, 1 or more")
        return values.astype(np.int64)

    def labels(self, name: str) -> Array:
        """A column as whole numbers or numbers if all of its cells are such, and else as text."""
        cells = self._pointed(name)
        if all(re.fullmatch(r"[-+]?(0|[1-9]\d{0,17})", cell) for cell in set(cells)):
            return np.array([int(cell) for cell in cells])
        if all(re.fullmatch(r"[-+]?(?!0\d)(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", cell) for cell in set(cells)):
            return np.array([float(cell) for cell in cells])
        return np.array(self.columns[name])

    def by_frequency(self) -> tuple[Real, Index]:
        """The column freq_hz, rising, and the order of rows that gives it."""
        freq_hz = self.numbers("freq_hz")
        order = np.argsort(freq_hz, kind="stable")
        twice = np.flatnonzero(np.diff(freq_hz[order]) == 0)
        if len(twice):
            raise self.error(order[twice[0] + 1], f"freq_hz repeats that of line {self.lines[order[twice[0]]]}")
        return freq_hz[order], order


def _rows(text: str, delimiter: str) -> "csv._reader":  # type: ignore[name-defined]
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


def _find_header(path: Path, lines: list[str], required: Sequence[str]) -> tuple[int, str, list[str]]:
    best: tuple[int, int, str, list[str]] = (-1, 0, ",", [])
    for place, line in enumerate(lines[:_HEADER_WITHIN]):
        for delimiter in ",;\t| ":
            names = [cell.strip() for cell in next(_rows(line.lstrip("#!% "), delimiter), [])]
            score = sum(name in {one.lower() for one in names} for name in required)
            if score > best[0]:
                best = (score, place, delimiter, names)
    score, place, delimiter, names = best
    if score == 0:
        raise InputError(f"{path}: found no header; expected a line with the columns {', '.join(required)}")
    found = [name.lower() for name in names]
    for name in required:
        if name not in found:
            near = suggestion(name, [one for one in found if one not in required])
            hint = f" (is '{near.split(chr(39))[1]}' misspelt?)" if near.startswith("did") else ""
            raise InputError(f"{path}, line {place + 1}: no column '{name}'{hint}; expected {', '.join(required)}")
    return place, delimiter, names


def read_table(path: Path, required: Sequence[str], optional: Sequence[str] = (), text: str | None = None) -> Table:
    """Read a table that has at least the required columns. The known ones are found in any case of letters."""
    text = unicodedata.normalize("NFC", text or read_text(path, has_names=True))
    lines = text.split("\n")
    try:
        place, delimiter, names = _find_header(path, lines, required)
        names = [name.lower() if name.lower() in (*required, *optional) else name for name in names]
        width = max(column for column, name in enumerate(names) if name) + 1
        reader = _rows("\n".join(lines[place + 1 :]), delimiter)
        rows, numbers = [], []
        for row in reader:
            cells = [cell.strip() for cell in row]
            if not any(cells) or (_is_marked(cells) and (len(cells) < width or not any(cells[1:]))):
                continue
            # Only optional cells may be left off the end of a row.
            if any(cells[width:]) or any(name not in optional for name in names[len(cells) : width]):
                raise InputError(
                    f"{path}, line {place + 1 + reader.line_num}: found {len(cells)} cells, and the header has {width}"
                    + ("; is the file cut short?" if len(cells) < width else "")
                )
            rows.append(cells + [""] * (width - len(cells)))
            numbers.append(place + 1 + reader.line_num)
    except csv.Error as error:
        raise InputError(f"{path}: not a readable table ({error})") from None
    if not rows:
        raise InputError(f"{path}: there are no rows below the header")
    marked = [line for row, line in zip(rows, numbers, strict=True) if _is_marked(row)]
    if 0 < len(marked) < len(rows):  # if all are, the mark is part of their names
        warn(f"{path}, line {marked[0]}: {len(marked)} row(s) that start with # or ! are skipped as comments")
        numbers = [line for row, line in zip(rows, numbers, strict=True) if not _is_marked(row)]
        rows = [row for row in rows if not _is_marked(row)]
    columns: dict[str, list[str]] = {}
    for name, column in zip(names[:width], zip(*rows, strict=False), strict=False):
        if name in columns:
            raise InputError(f"{path}, line {place + 1}: the column '{name}' stands twice")
        if name:  # a column without a name is a row number that another program added
            columns[name] = list(column)
    last = max(column for column in range(width) if rows[-1][column])
    if names[last] in (*required, *optional) and names[last].endswith(("_re", "_im", "_dbm", "_dc", "_deg")):
        check_last_number(path, text, [row[last] for row in rows if row[last]], numbers[-1])
    numeric = [columns[name] for name in required if name not in ("load", "state")]
    return Table(path, columns, numbers, _has_decimal_commas(numeric, delimiter))


def _is_marked(cells: list[str]) -> bool:
    return cells[0].startswith(("#", "!"))


def _has_decimal_commas(columns: list[list[str]], delimiter: str) -> bool:
    if any("." in cell for column in columns for cell in column):
        return False
    return delimiter == ";" or any(
        _COMMA_NUMBER.fullmatch(cell) and not _THOUSANDS.fullmatch(cell) for column in columns for cell in column
    )
