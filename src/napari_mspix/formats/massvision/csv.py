"""MassVision's image CSV: height, width and m/z labels, then row, column and intensities."""

import contextlib
import hashlib
import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_mspix.formats.massvision.cells import mz_labels, spectrum_lines, tiles
from napari_mspix.formats.massvision.spool import PixelSpool
from napari_mspix.formats.mspix.converted import open_converted
from napari_mspix.formats.shared.dense.labels import named_axis, numbered_axis
from napari_mspix.formats.shared.dense.sizing import plan
from napari_mspix.formats.shared.notes import in_sections, read_notes, with_notes, write_notes
from napari_mspix.formats.shared.tables import Row, Table, is_number, open_table
from napari_mspix.formats.shared.text import to_json
from napari_mspix.model.arrays import Array
from napari_mspix.model.data.fingerprint import Fingerprint
from napari_mspix.model.data.source import ImageInfo, Source
from napari_mspix.model.errors import MassImageError, warn
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.limits import MAX_METADATA_BYTES, check_limit
from napari_mspix.model.mz.axis import Axis
from napari_mspix.model.progress import Progress, report, stage

#: A size or a position: ``3``, ``3.0``, ``M=3``, or ``3.000e+00`` as numpy saves it.
_WHOLE = re.compile(r"(?:.*=)?\s*\+?(\d{1,15}(?:[.,]\d*)?(?:[eE]\+?\d\d?)?)")
_LARGEST_MZ = 1e5
#: Pixels may be missing, but not nearly all of a huge image's.
_UNQUESTIONED_PIXELS = 2**24
_NOTES_SUFFIX = ".facts.json"


def locate(path: Path) -> Path | None:
    """Return the path if its first rows are an image's header and pixels."""
    with contextlib.suppress(MassImageError), open_table(path, quiet=True) as table:
        return path if _find_header(table) else None
    return None


def open_source(
    path: Path,
    *,
    progress: Progress | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Source:
    """Read the table once into the cache. The options are those of `open_table`."""
    fingerprint = Fingerprint.of([path, *_notes_beside(path)], "massvision-csv", decimal, encoding)
    return open_converted(fingerprint, path, partial(_spool, path, decimal, encoding), progress)


def write(source: Source, path: Path, *, progress: Progress | None = None) -> None:
    """Write every pixel, since MassVision leaves missing ones uninitialised."""
    dtype, census = plan(source, path, stage(progress, 0, 0.1), text=True)
    if dtype.kind == "f" and not census.intensities.floats:
        dtype = np.dtype(np.int64)
    whole, writing = Region.whole(source.info.shape), stage(progress, 0.1, 1)
    with path.open("w", encoding="ascii", newline="") as file:
        file.write(f"{whole.bottom},{whole.right},{mz_labels(source.info.axis)}\n")
        for tile in tiles(source, whole):
            file.write(spectrum_lines(source, tile, dtype))
            report(writing, (tile.bottom - 1) * whole.right + tile.right, whole.size)
    if source.info.facts.recipe or source.info.is_study:
        notes = write_notes(source.info) | {"sha256": _digest(path)}
        path.with_suffix(_NOTES_SUFFIX).write_text(to_json(notes), "ascii")


def _notes_beside(path: Path) -> list[Path]:
    notes = path.with_suffix(_NOTES_SUFFIX)
    return [notes] if path.suffix.lower() == ".csv" and notes.is_file() else []


def _read_notes(path: Path) -> dict[str, Any]:
    """Return the notes beside a table, if they were written with the table as it is now."""
    for file in _notes_beside(path):
        check_limit(file, "bytes of metadata", file.stat().st_size, MAX_METADATA_BYTES)
        notes = read_notes(file.read_bytes() or b" ", file)
        if not notes or notes.get("sha256") == _digest(path):
            return notes
        warn(
            path,
            f"it has changed since {file.name} was written, so the recipe and sections in that "
            "were ignored; delete it, or write the image again.",
        )
    return {}


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _find_header(table: Table) -> tuple[Row, tuple[int, int]] | None:
    """Return the header and the image's shape, or None for a table of another kind."""
    head = [row for row in table.head if not row.cells[0].startswith("# ")]
    place = next((n for n, row in enumerate(head) if len(row.cells) > 2 and _pair(row)), None)
    if place is None:
        return None
    header, below, shape = head[place], head[place + 1 :], _pair(head[place])
    assert shape is not None
    # A title is narrower than the table; the names of other tables' columns are not.
    if any(len(row.cells) >= len(header.cells) for row in head[:place]):
        return None
    inside = sum(_is_pixel(row, shape) for row in below)
    return (header, shape) if inside and 2 * inside >= len(below) else None


def _pair(row: Row) -> tuple[int, int] | None:
    """Return the two whole numbers with which a row starts, if it does."""
    found = (_WHOLE.fullmatch(row.cell(row.indent + column)) for column in (0, 1))
    numbers = [float(match[1].replace(",", ".")) for match in found if match]
    if len(numbers) == 2 and all(number.is_integer() for number in numbers):
        return int(numbers[0]), int(numbers[1])
    return None


def _is_pixel(row: Row, shape: tuple[int, int]) -> bool:
    position = _pair(row)
    return position is not None and position[0] < shape[0] and position[1] < shape[1]


def _spool(
    path: Path, decimal: str | None, encoding: str | None, folder: Path, progress: Progress
) -> Source:
    with contextlib.ExitStack() as on_error:
        with open_table(path, decimal=decimal, encoding=encoding) as table:
            if (found := _find_header(table)) is None:
                raise MassImageError(f"{path}: it has no header of height, width and m/z values.")
            header, shape = found
            axis, order = _read_axis(table, header, path)
            info = ImageInfo(path, "massvision-csv", shape, axis, np.dtype(np.float64), 0)
            room = max(100 * path.stat().st_size, _UNQUESTIONED_PIXELS)
            check_limit(path, "pixels", shape[0] * shape[1], room)
            info = with_notes(info, _read_notes(path))
            wanted = in_sections(info)
            spool = on_error.enter_context(contextlib.closing(PixelSpool(info, folder)))
            n_empty = 0
            for lines, values in table.numbers(header):
                spectra = values[:, 2:] if order is None else values[:, 2 + order]
                empty = ~np.isfinite(spectra)
                n_empty += int(np.count_nonzero(empty))
                spectra[empty] = 0
                pixels = _pixel_numbers(table, lines, values[:, :2], spool)
                kept = slice(None) if wanted is None else wanted.ravel()[pixels]
                spool.add(pixels[kept], spectra[kept])
                report(progress, table.fraction_read)
        if n_empty:
            warn(path, f"{n_empty:,} of its cells are empty or not finite, and count as zero.")
        spool.finish()
        on_error.pop_all()
    return spool


def _read_axis(table: Table, header: Row, path: Path) -> tuple[Axis, Array | None]:
    labels = header.cells[header.indent + 2 :]
    if "" in labels:
        column = header.indent + 3 + labels.index("")
        raise table.error(header.line, f"column {column:,} has no m/z or name")
    if not all(map(is_number, labels)):
        return named_axis(labels, path), None
    mz = [table.number(label, header.line, _LARGEST_MZ) for label in labels]
    return numbered_axis(np.array(mz), path)


def _pixel_numbers(table: Table, lines: Array, positions: Array, spool: PixelSpool) -> Array:
    """Return each row's pixel in reading order, refusing one that is outside or repeated."""

    def refuse(bad: Array, cause: str) -> None:
        if bad.any():
            row, column = positions[bad][0]
            raise table.error(int(lines[bad][0]), f"({row:g}, {column:g}) {cause}")

    rows, columns = shape = spool.info.shape
    inside = (positions >= 0) & (positions < shape) & (positions == np.floor(positions))
    refuse(~inside.all(axis=1), f"is not one of the {rows} × {columns} pixels, counted from 0")
    pixels: Array = positions.astype(np.int64) @ np.array([columns, 1])
    refuse(spool.is_repeat(pixels), "has a row already; keep one of the two")
    return pixels
