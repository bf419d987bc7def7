"""The ``.txt`` of one acquisition, read as a stream, where readimc would load it whole."""

import contextlib
import re
from functools import partial
from pathlib import Path

from napari_mspix.formats.imc.records import Marker, as_source
from napari_mspix.formats.mspix.converted import open_converted
from napari_mspix.formats.shared.tables import Row, Table, open_table
from napari_mspix.formats.shared.tables.spooling import spool_rows
from napari_mspix.model.data.fingerprint import Fingerprint
from napari_mspix.model.data.source import Source
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.progress import Progress

_COLUMNS = ["start_push", "end_push", "pushes_duration", "x", "y", "z"]
#: A label may have brackets of its own, so the last pair counts.
_CHANNEL = re.compile(r"(.*)\(([A-Za-z]+)(\d{1,4})[A-Za-z]*\)", re.DOTALL)


def is_export(path: Path) -> bool:
    with contextlib.suppress(MassImageError), open_table(path, quiet=True) as table:
        return _find_header(table) is not None
    return False


def open_export(path: Path, progress: Progress | None) -> Source:
    return open_converted(Fingerprint.of([path], "imc-text"), path, partial(_spool, path), progress)


def _find_header(table: Table) -> Row | None:
    def is_header(row: Row) -> bool:
        return [cell.lower() for cell in row.cells[row.indent :][:6]] == _COLUMNS

    return next(filter(is_header, table.head), None)


def _spool(path: Path, folder: Path, progress: Progress) -> Source:
    with open_table(path, interruptible=True) as table:
        if (header := _find_header(table)) is None:
            raise MassImageError(f"{path}: it holds no pixels.")
        markers = []
        for cell in header.cells[header.indent + len(_COLUMNS) :]:
            if (found := _CHANNEL.fullmatch(cell)) is None:
                raise table.error(header.line, f"{cell[:60]!r} is no channel, such as CD3(Er170Di)")
            markers.append(Marker(found[1], found[2], int(found[3])))
        if not markers:
            raise table.error(header.line, "it names no channel")
        rows = spool_rows(table, header, slice(3, 5), folder, progress)
    return as_source(path, rows[:, 3:], markers, None, format="imc-text")
