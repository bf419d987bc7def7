"""A table of text cells, whatever it was saved as."""

import contextlib
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from napari_mspix.formats.shared.tables.numerals import Notation, readings
from napari_mspix.formats.shared.text import spreadsheet_text
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError

HEAD_ROWS = 200
_JUDGED_CELLS = 20_000
_BATCH_CELLS = 2**18
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none"}
_INFINITE = {"inf", "+inf", "-inf"}
_PADDING = " \t\r\n\u00a0\u202f\u2009\u3000\u200b\ufeff\x1a"


@dataclass(frozen=True)
class Row:
    """A row that is not blank.

    Attributes
    ----------
    line
        Its line in the file, or its row in the sheet, from 1.
    cells
        Its cells without their padding, up to the last that is not empty.
    width
        How many cells it was written with, empty ones included.
    """

    line: int
    cells: tuple[str, ...]
    width: int

    def cell(self, column: int) -> str:
        """Return a cell, which is empty beyond the end of the row."""
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def indent(self) -> int:
        """The column of the first cell that is not empty."""
        return next(column for column, cell in enumerate(self.cells) if cell)


def tidy_rows(records: Iterable[tuple[int, list[str]]]) -> Iterator[Row]:
    """Turn line numbers and raw cells into rows, and leave out the blank ones."""
    for line, raw in records:
        cells = [cell.strip(_PADDING) for cell in raw]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Row(line, tuple(_unguarded(c) if c[:1] == "'" else c for c in cells), len(raw))


class Table:
    """Rows of text. Read them once, with either `rows` or `numbers`.

    Attributes
    ----------
    name
        The path, or what else errors call the table.
    head
        The first rows, in which to look for the header: titles may come before it.
    remarks
        How the rows begin that `numbers` leaves out.
    """

    remarks: tuple[str, ...] = ("# ",)

    def __init__(
        self,
        name: Path | str,
        rows: Iterable[Row],
        decimal: str | None = None,
        delimiter: str | None = None,
    ) -> None:
        if decimal not in (None, ".", ","):
            raise MassImageError(f'{name}: decimal must be "." or ",", not {decimal!r}.')
        self.name, self._rest = name, iter(rows)
        self.head = list(itertools.islice(self._rest, HEAD_ROWS))
        marked = (c for row in self.head for c in row.cells if "." in c or "," in c)
        cells = itertools.islice((c for c in marked if not c[-1].isalpha()), _JUDGED_CELLS)
        self._notation = (
            Notation(frozenset(decimal), grouped=True) if decimal else Notation.of(cells, delimiter)
        )

    def rows(self) -> Iterator[Row]:
        """Yield every row that is not blank, from the first."""
        return itertools.chain(self.head, self._rest)

    def error(self, line: int, cause: str) -> MassImageError:
        """Return an error that names the table and the line; `cause` has no full stop."""
        return MassImageError(f"{self.name}, line {line:,}: {cause}.")

    def number(self, text: str, line: int, limit: float = math.inf) -> float:
        """Return the number in a cell, or in part of one; raise if it is none, or could be two.

        `limit` is more than the value can sensibly be. With 100,000 for an m/z, ``760,585``
        has only one meaning.
        """
        if not (found := readings(text)):
            raise self.error(line, f"{text[:40]!r} is not a number")
        if (value := self._notation.choose(text, found, limit)) is None:
            small, large = sorted(found.values(), key=abs)
            raise self.error(
                line,
                f"{text!r} could be {small:g} or {large:g}; use one decimal mark throughout, "
                "preferably a point, and no thousands separators",
            )
        return value

    def numbers(self, header: Row) -> Iterator[tuple[Array, Array]]:
        """Yield what is below a header, in batches of line numbers and (rows, columns) float64.

        Empty cells are NaN. Comments, and repeats of the header, are left out.
        """
        rows = (row for row in self.rows() if row.line > header.line)
        while batch := list(itertools.islice(rows, max(_BATCH_CELLS // len(header.cells), 1))):
            yield self._convert(batch, header)

    def values(self, cells: Sequence[str], line: int) -> Array:
        """Return some cells of a row as float64. Empty ones are NaN."""
        text, marks = "\n".join(cells), self._notation.marks
        if marks == {"."} or (marks == {","} and "." not in text):
            with contextlib.suppress(ValueError):
                plain = text.replace(",", ".") if "," in marks else text
                return np.array([c or "nan" for c in plain.split("\n")], float).reshape(len(cells))
        return np.array([self._value(cell, line) for cell in cells], float)

    @property
    def fraction_read(self) -> float:
        """How much of the file has been read, for progress."""
        return 1.0

    def _convert(self, rows: Iterable[Row], header: Row) -> tuple[Array, Array]:
        first, width = header.indent, len(header.cells)
        lines, values = [], []
        for row in rows:
            if row.cells == header.cells or row.cells[row.indent].startswith(self.remarks):
                continue
            if row.width < width or len(row.cells) > width or row.indent < first:
                count = row.width if row.width < width else len(row.cells)
                raise self.error(
                    row.line,
                    f"it ends at column {count:,} and does not line up with the header on line "
                    f"{header.line:,}, which ends at column {width:,}",
                )
            lines.append(row.line)
            values.append([self._value(row.cell(c), row.line) for c in range(first, width)])
        return np.array(lines, np.int64), np.array(values, np.float64).reshape(-1, width - first)

    def _value(self, text: str, line: int) -> float:
        if text.isdecimal() or text.lower() in _INFINITE:
            return float(text)
        return math.nan if text.lower() in _MISSING else self.number(text, line)


def _unguarded(cell: str) -> str:
    """Take off the apostrophe that keeps a spreadsheet from running a cell."""
    return cell[1:] if spreadsheet_text(cell[1:]) == cell else cell
