"""HDI's text export: rows of channel numbers and masses, and then a row for each pixel."""

import contextlib
import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from napari_mspix.formats.mspix.converted import open_converted
from napari_mspix.formats.shared.dense.labels import marked_axis, numbered_axis
from napari_mspix.formats.shared.pixels import PixelList, RowSource, check_spread
from napari_mspix.formats.shared.scans import Channel
from napari_mspix.formats.shared.tables import Row, Table, open_table
from napari_mspix.formats.shared.tables.spooling import spool_rows
from napari_mspix.formats.waters.stage import Raster
from napari_mspix.model.arrays import Array
from napari_mspix.model.data.fingerprint import Fingerprint
from napari_mspix.model.data.source import ImageInfo, Source
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.progress import Progress

#: A pixel's row starts with a running number, x and y. It may end with a function and a scan.
_LEADING, _TRAILING = 3, 2
_LARGEST_MZ = 1e5


@dataclass(frozen=True)
class _Heading:
    """The rows of masses, and a stand-in for the header of the pixels' rows, which have none."""

    masses: list[Row]
    columns: Row


def locate(path: Path) -> Path | None:
    """Return the path if it starts as an export does."""
    with contextlib.suppress(MassImageError), open_table(path, quiet=True) as table:
        return path if _find_heading(table) else None
    return None


def open_source(path: Path, *, progress: Progress | None = None) -> Source:
    """Read the table once into the cache."""
    return open_converted(Fingerprint.of([path], "hdi"), path, partial(_spool, path), progress)


def read_positions(path: Path) -> Array | None:
    """Return each pixel's y, x, function and scan; None if a file is no export that has those."""
    if locate(path) is None:
        return None
    with open_table(path, interruptible=True) as table:
        heading = _find_heading(table)
        if heading is None or len(heading.columns.cells) == len(heading.masses[0].cells):
            return None
        batches = [values[:, [2, 1, -2, -1]] for _, values in table.numbers(heading.columns)]
    return np.concatenate([np.empty((0, 4)), *batches])


def transitions(
    precursors: Sequence[float], products: Sequence[float], used: Counter[str]
) -> tuple[Channel, ...]:
    """Name transitions as other formats do. One that has been `used` gets a number."""
    channels = []
    for precursor, product in zip(precursors, products, strict=True):
        used[name := f"{precursor:.7g}→{product:.7g}"] += 1
        channels.append(
            Channel(float(f"{product:.7g}"), name + f" ({used[name]})" * (used[name] > 1))
        )
    return tuple(channels)


def _find_heading(table: Table) -> _Heading | None:
    def is_numbering(row: Row) -> bool:
        numbers = row.cells[_LEADING:]
        return row.indent == _LEADING and numbers == tuple(map(str, range(1, len(numbers) + 1)))

    first = next((n for n, row in enumerate(table.head[:9]) if is_numbering(row)), None)
    if first is None:
        return None
    width, rest = len(table.head[first].cells), table.head[first + 1 :]
    masses = list(itertools.takewhile(lambda row: not row.cell(1) and not row.cell(2), rest))
    if not masses or len(rest) == len(masses) or any(len(row.cells) != width for row in masses):
        return None
    n_columns = width + _TRAILING * (len(rest[len(masses)].cells) > width)
    return _Heading(masses, Row(masses[-1].line, ("column",) * n_columns, n_columns))


def _spool(path: Path, folder: Path, progress: Progress) -> Source:
    with open_table(path, interruptible=True) as table:
        if (heading := _find_heading(table)) is None:
            raise MassImageError(f"{path}: it holds no pixels.")
        if len(heading.masses) > 2:
            raise table.error(heading.masses[2].line, "a third row of masses cannot be read")
        masses = [
            [table.number(c, row.line, _LARGEST_MZ) for c in row.cells[_LEADING:]]
            for row in heading.masses
        ]
        rows = spool_rows(table, heading.columns, slice(1, 3), folder, progress)
    if len(masses) == 2:
        mz, names = zip(*transitions(masses[0], masses[1], Counter()), strict=True)
        axis, order = marked_axis(mz, names, path)
    else:
        axis, found = numbered_axis(np.array(masses[0]), path)
        axis, order = replace(axis, centroid=True), np.arange(len(axis)) if found is None else found
    raster = Raster.of(path, positions := rows[:, [2, 1]])
    y, x = (raster.pixels(positions) if raster else np.zeros(positions.shape, int)).T
    shape = int(y.max()) + 1, int(x.max()) + 1
    check_spread(path, shape, len(rows))
    size = raster.pixel_size_um if raster else None
    info = ImageInfo(
        path, "waters-hdi", shape, axis, rows.dtype, len(rows) * len(axis), pixel_size_um=size
    )
    return RowSource(info, PixelList(path, shape, y, x), rows, _LEADING + order)
