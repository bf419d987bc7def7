"""Tables in text: finding the delimiter, and reading rows or, quickly, numbers."""

import csv
import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TextIO, TypeAlias

import numpy as np

from napari_mspix.formats.shared.tables.numerals import is_number
from napari_mspix.formats.shared.tables.parsing import parse_plain
from napari_mspix.formats.shared.tables.rows import HEAD_ROWS, Row, Table, tidy_rows
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError

#: A line's number, from 1, and its text.
Line: TypeAlias = tuple[int, str]

MAX_LINE = 2**27
BATCH_CHARACTERS = 2**22
_HEAD_CHARACTERS = 2**16
_JUDGED_CHARACTERS = 400
#: In order of preference.
_DELIMITERS = "\t;,|"
#: In a name such as SM 34:1;O2, the semicolon separates nothing.
_LIPID_OXYGEN = re.compile(r"(\d:\d\d?);O")
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t ]*\n?', re.IGNORECASE)
_UNDECODED = re.compile("[\udc80-\udcff]")


class TextLines(Iterator[Line]):
    """The numbered lines of a text. One that is not UTF-8 is taken for Windows-1252."""

    def __init__(
        self, text: TextIO, name: Path | str, fraction_read: Callable[[], float] = lambda: 1.0
    ) -> None:
        self.name, self.fraction_read = name, fraction_read
        self.guessed_encoding = self.drops_cut_line = self.was_cut = False
        self._text, self._number, self._before = text, 0, ""

    def __next__(self) -> Line:
        try:
            line = self._text.readline(MAX_LINE)
        except UnicodeError as error:
            encoding = self._text.encoding
            raise MassImageError(f"{self.name}: its {encoding} text is cut or damaged.") from error
        if self.drops_cut_line and line.strip() and line[-1] != "\n":
            self.was_cut = _extent(line) < _extent(self._before)
        if not line or self.was_cut:
            raise StopIteration
        self._before = line
        self._number += 1
        if len(line) == MAX_LINE or "\0" in line:
            raise MassImageError(f"{self.name}, line {self._number:,}: this is not a line of text.")
        if not line.isascii() and _UNDECODED.search(line):
            self.guessed_encoding = True
            line = line.encode(errors="surrogateescape").decode("cp1252", errors="replace")
        return self._number, line.removeprefix("\ufeff")


def _extent(line: str) -> tuple[int, int, int]:
    """Return how far a line of numbers goes: its cells, and the decimals of the last."""
    cells = line.strip().split(next((mark for mark in _DELIMITERS if mark in line), " "))
    _, mark, decimals = cells[-1].replace(",", ".").partition(".")
    return len(list(filter(None, cells))), len(mark), len(decimals)


class DelimitedTable(Table):
    """CSV and its relatives, read as a stream."""

    def __init__(self, lines: TextLines, decimal: str | None, pasted: bool = False) -> None:
        self._lines, self._start = lines, _first_lines(lines)
        if self._start and (declared := _DECLARED.fullmatch(self._start[0][1])):
            self._delimiter, self._start = declared[1], self._start[1:]
        else:
            self._delimiter = _find_delimiter(self._start, lines.name, pasted or decimal == ",")
        head = self._rows(self._start, whole=False)
        super().__init__(lines.name, head, decimal, self._delimiter)

    @property
    def fraction_read(self) -> float:
        return self._lines.fraction_read()

    def rows(self) -> Iterator[Row]:
        return self._rows(itertools.chain(self._start, self._lines))

    def numbers(self, header: Row) -> Iterator[tuple[Array, Array]]:
        last = header.line + sum(cell.count("\n") for cell in header.cells)
        lines = itertools.chain((line for line in self._start if line[0] > last), self._lines)
        blank = f"{self._delimiter} \t\n"
        while batch := _take(lines, BATCH_CHARACTERS):
            if filled := [line for line in batch if line[1].lstrip(blank)]:
                yield self._plain(filled, header) or self._convert(self._rows(filled), header)

    def _plain(self, batch: list[Line], header: Row) -> tuple[Array, Array] | None:
        """Parse lines all at once, or return None if any cell needs a closer look."""
        ending = f"{self._delimiter} \t\n"
        texts = [text.rstrip(ending) for _, text in batch]
        if self._notation.marks != {"."}:
            if len(self._notation.marks) > 1 or any("." in text for text in texts):
                return None
            if self._delimiter != ",":
                texts = [text.replace(",", ".") for text in texts]
        if (values := parse_plain(texts, self._delimiter, len(header.cells))) is None:
            mark = self._delimiter if self._delimiter != " " else None
            try:
                values = np.loadtxt(texts, delimiter=mark, comments=None, quotechar='"', ndmin=2)
            except (ValueError, TypeError):
                return None
        if header.indent or values.shape != (len(batch), len(header.cells)):
            return None
        return np.array([number for number, _ in batch]), values

    def _rows(self, lines: Iterable[Line], whole: bool = True) -> Iterator[Row]:
        return tidy_rows(_records(lines, self._delimiter, self._lines.name, whole))


def _records(
    lines: Iterable[Line], delimiter: str, name: Path | str, whole: bool
) -> Iterator[tuple[int, list[str]]]:
    """Yield each record's first line and cells. Unless `whole`, the text may stop anywhere."""
    taken: list[int] = []

    def texts() -> Iterator[str]:
        for number, text in lines:
            taken.append(number)
            yield text
        taken.append(0)  # only a cell that is still open makes the parser ask beyond the end

    try:
        for cells in csv.reader(texts(), delimiter=delimiter, skipinitialspace=True):
            if not taken[-1]:
                break
            yield taken[0], cells
            taken.clear()
    except (csv.Error, ValueError) as error:
        where = f"{name}, line {taken[0] if taken else 1:,}"
        raise MassImageError(f"{where}: it cannot be split into cells ({error}).") from error
    if whole and taken[0]:
        raise MassImageError(f"{name}, line {taken[0]:,}: a quotation mark is never closed.")


def _take(lines: Iterator[Line], characters: int) -> list[Line]:
    batch = []
    for line in lines:
        batch.append(line)
        characters -= len(line[1]) + 8  # so that very short lines do not pile up
        if characters <= 0:
            break
    return batch


def _first_lines(lines: TextLines) -> list[Line]:
    """Return enough to judge from: a header may be megabytes long, and needs rows below it."""
    start = _take(lines, _HEAD_CHARACTERS) + list(itertools.islice(lines, 4))
    return list(itertools.dropwhile(lambda line: not line[1].strip(), start))


def _find_delimiter(lines: list[Line], name: Path | str, commas_are_decimal: bool) -> str:
    filled = [(n, text[:_JUDGED_CHARACTERS].strip()) for n, text in lines if text.strip()]
    texts = [text for _, text in filled[:HEAD_ROWS]]
    best = max(_DELIMITERS + " ", key=lambda mark: sum(_merit(text, mark) for text in texts))
    if best != ",":
        return best
    # One column of decimal commas looks just like two columns of whole numbers.
    first = next((place for place, text in enumerate(texts) if is_number(text)), None)
    if first is None or any("," in text and not is_number(text) for text in texts[first:]):
        return ","
    if first:
        return "," if "," in texts[first - 1] else ";"
    if commas_are_decimal:
        return ";"
    number, text = next(line for line in filled if "," in line[1])
    raise MassImageError(
        f"{name}, line {number:,}: {text!r} could be one number or two; add a header line."
    )


def _merit(text: str, delimiter: str) -> int:
    """Score a way to split a line: a little for splitting it at all, and more for numbers."""
    if delimiter not in _LIPID_OXYGEN.sub(r"\1", text):
        return 0
    split = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    cells = [cell.strip() for cell in split if cell.strip()]
    numbers = [cell for cell in cells if is_number(cell)]
    if len(split) < 2 or any("\t" in cell for cell in cells):
        return 0
    if delimiter == "\t" and all(cell.endswith((",", ";")) for cell in cells[:-1] or [""]):
        return 0  # the tabs are only padding
    # Names have spaces in them, so spaces separate only numbers; the last may have been cut.
    if delimiter == " " and (len(numbers) < max(len(cells) - 1, 2) or is_number(text)):
        return 0
    return 4 + sum(map(len, numbers))
