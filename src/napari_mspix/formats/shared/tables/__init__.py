"""The one table reader: CSV, TSV, xlsx and pasted cells, as spreadsheets and people save them.

Examples
--------
>>> table = pasted_table("name\\tm/z\\nsodium\\t22,99")
>>> header, row = table.rows()
>>> row.cell(0), table.number(row.cell(1), row.line)
('sodium', 22.99)
"""

import contextlib
import io
from collections.abc import Iterator
from pathlib import Path

from napari_mspix.formats.shared.tables.delimited import DelimitedTable, TextLines
from napari_mspix.formats.shared.tables.numerals import is_number
from napari_mspix.formats.shared.tables.rows import Row, Table
from napari_mspix.formats.shared.text import marked_encoding
from napari_mspix.model.errors import MassImageError, naming, warn

__all__ = ["Row", "Table", "is_number", "open_table", "pasted_table", "sheet_names"]

_ZIP, _OLD_EXCEL = b"PK\3\4", b"\xd0\xcf\x11\xe0"


@contextlib.contextmanager
def open_table(
    path: Path,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    quiet: bool = False,
    interruptible: bool = False,
) -> Iterator[Table]:
    """Open delimited text or an xlsx workbook, which are told apart by content.

    Parameters
    ----------
    decimal
        ``"."`` or ``","``, for a table whose numbers do not show which it uses.
    encoding
        The code page of text without a byte-order mark. By default it is UTF-8 or, with a
        warning, Windows-1252.
    sheet
        A workbook's sheet; by default the one that was in view when it was saved.
    quiet
        Give no warning, because the file is only being looked at.
    interruptible
        An instrument wrote it, so a last line that breaks off is left out, with a warning.
    """
    with naming(path), path.open("rb") as file:
        start = file.read(256)
        file.seek(0)
        if start.startswith(_OLD_EXCEL):
            raise MassImageError(f"{path}: this is an old or locked workbook; save it as xlsx.")
        if start.startswith(_ZIP):
            from napari_mspix.formats.shared.tables import workbook  # openpyxl is slow to load

            yield Table(path, workbook.read_sheet(file, path, sheet), decimal)
            return
        known = marked_encoding(start) or encoding
        try:
            text = io.TextIOWrapper(file, known or "utf-8", None if known else "surrogateescape")
        except LookupError:
            raise MassImageError(f"{path}: there is no text encoding {known!r}.") from None
        with text:
            lines = TextLines(text, path, lambda: file.tell() / max(path.stat().st_size, 1))
            lines.drops_cut_line = interruptible
            yield DelimitedTable(lines, decimal)
    if lines.was_cut and not quiet:
        warn(path, "it was interrupted or cut short, and its last line was left out.")
    if lines.guessed_encoding and not quiet:
        cause = "its text is not UTF-8 and was read as Windows-1252"
        warn(path, f"{cause}; check any accented names, or give its encoding.")


def sheet_names(path: Path) -> tuple[str, ...]:
    """Return a workbook's sheets, from the one in view; none for a file that is no workbook."""
    with naming(path), path.open("rb") as file:
        if file.read(len(_ZIP)) != _ZIP:
            return ()
        from napari_mspix.formats.shared.tables import workbook

        return workbook.sheet_names(file, path)


def pasted_table(text: str, name: str = "pasted text", *, decimal: str | None = None) -> Table:
    """Return the table in some text; errors call it `name`."""
    lines = TextLines(io.StringIO(text.encode(errors="replace").decode(), newline=None), name)
    return DelimitedTable(lines, decimal, pasted=True)
