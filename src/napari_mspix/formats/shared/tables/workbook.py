"""The rows of one sheet of an xlsx workbook."""

import contextlib
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import openpyxl

from napari_mspix.formats.shared.tables.rows import Row, tidy_rows
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.limits import MAX_DECOMPRESSED_BYTES, check_limit

_MAX_ROWS = 2**20  # Excel's own limit
_MAX_CELLS = 5 * 10**7
_DOCTYPES = [b"<!DOCTYPE", "<!DOCTYPE".encode("utf-16-le")[:-1]]


def read_sheet(file: BinaryIO, path: Path, sheet: str | None) -> list[Row]:
    """Return a named sheet or, of those with anything in them, the one in view or the first."""
    with _sheets(file, path) as sheets:
        if sheet is not None and sheet not in sheets:
            raise MassImageError(f"{path}: it has no sheet {sheet!r}, only {', '.join(sheets)}.")
        chosen = sheets.values() if sheet is None else [sheets[sheet]]
        return next(filter(None, (_rows(one, path) for one in chosen)), [])


def sheet_names(file: BinaryIO, path: Path) -> tuple[str, ...]:
    with _sheets(file, path) as sheets:
        return tuple(sheets)


@contextlib.contextmanager
def _sheets(file: BinaryIO, path: Path) -> Iterator[dict[str, Any]]:
    """Yield a workbook's sheets by name, with the one in view first."""
    try:
        _check_archive(file, path)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            in_order = sorted(book.worksheets, key=lambda other: other is not book.active)
            yield {sheet.title: sheet for sheet in in_order}
    except MassImageError:
        raise
    except Exception as error:  # zipfile, the XML parsers and openpyxl each have many
        raise MassImageError(f"{path}: this is not a readable xlsx workbook ({error}).") from error


def _check_archive(file: BinaryIO, path: Path) -> None:
    with zipfile.ZipFile(file) as archive:
        size = sum(member.file_size for member in archive.infolist())
        check_limit(path, "bytes when unpacked", size, MAX_DECOMPRESSED_BYTES)
        for member in archive.infolist():
            content = b"" if "/media/" in member.filename else archive.read(member)
            if any(mark in content for mark in _DOCTYPES):
                raise MassImageError(f"{path}: its XML has a DTD, which no workbook needs.")


def _rows(sheet: Any, path: Path) -> list[Row]:
    sheet.reset_dimensions()  # some programs state them wrongly
    records, n_cells = [], 0
    for line, values in enumerate(itertools.islice(sheet.values, _MAX_ROWS), start=1):
        n_cells += len(values)
        if n_cells > _MAX_CELLS:
            raise MassImageError(f"{path}: a sheet has over {_MAX_CELLS:,} cells; save it as CSV.")
        if values:
            records.append((line, [_text(value) for value in values]))
    rows = list(tidy_rows(records))
    width = max((len(row.cells) for row in rows), default=0)
    return [Row(row.line, row.cells, width) for row in rows]


def _text(value: object) -> str:
    text = "" if value is None else str(value)
    # With a fourth decimal, 1.234 cannot be taken for thousands.
    return (
        f"{text}0" if isinstance(value, float) and re.fullmatch(r"-?\d{1,3}\.\d{3}", text) else text
    )
