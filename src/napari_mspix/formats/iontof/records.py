"""The records of a ``.grd``: five uint32 for each ion, and no header."""

import bisect
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from napari_mspix.engine.cache.maps import map_array
from napari_mspix.formats.iontof.properties import Properties
from napari_mspix.formats.shared.events import sorting
from napari_mspix.formats.shared.events.sorting import Batch, Layout
from napari_mspix.formats.shared.pixels import check_spread, warn_of_interruption
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.limits import check_limit
from napari_mspix.model.progress import Progress, report, stage

RECORD_BYTES = 20
#: At 25 ps a channel, this is a flight of over 800 µs.
MAX_CHANNELS = 2**25
_SCAN, _SHOT, _X, _Y, _CHANNEL = range(5)
#: How many ions of a scan are looked at for its end, and how many cannot be absent by chance.
_TAIL, _MANY = 2**20, 20


def is_cut(path: Path) -> bool:
    return bool(path.stat().st_size % RECORD_BYTES)


def stops_early(path: Path) -> bool:
    """Return whether the last scan lacks rows in which the one before it promises many ions."""
    ions = map_array(path, "<u4", (path.stat().st_size // RECORD_BYTES, 5))
    start = bisect.bisect_left(ions[:, _SCAN], number := int(ions[-1, _SCAN]))
    last, before = ions[start:][-_TAIL:], ions[:start][-_TAIL:]
    before = before[before[:, _SCAN] == number - 1]
    if not len(last) or (last[:, _SCAN] != number).any():  # the scans are in another order
        return False
    beyond = int(np.count_nonzero(before[:, _Y] > last[:, _Y].max()))
    return beyond * min(len(last) / max(len(before) - beyond, 1), 1) > _MANY


def read_events(
    path: Path, stated: Properties, progress: Progress
) -> tuple[Layout, Iterator[Batch]]:
    """Find the bounds of the ions in one pass, and yield the ions in a second."""
    if not (n_ions := path.stat().st_size // RECORD_BYTES):
        raise MassImageError(f"{path}: it holds no ions.")
    lows, highs, shots, is_ordered, previous = [], [], [], True, 0
    for records in _records(path, stage(progress, 0, 0.2)):
        scans = records[_SCAN]
        is_ordered &= not (scans[1:] < scans[:-1]).any() and bool(scans[0] >= previous)
        previous = int(scans[-1])
        lows.append(int(scans.min()))
        highs.append(records.max(axis=1).tolist())
        if len(own := records[_SHOT, scans == lows[0]]):
            shots += [int(own.min()), int(own.max())]
    last, _, right, bottom, latest = np.max(highs, axis=0).tolist()
    first, (rows, columns) = min(lows), stated.shape or (bottom + 1, right + 1)
    if bottom >= rows or right >= columns:
        raise MassImageError(
            f"{path}: its ions reach x = {right:,} and y = {bottom:,}, beyond the {columns:,} × "
            f"{rows:,} pixels of its properties; it is damaged, or they are another run's."
        )
    check_limit(path, "scans", n_scans := last + 1 - first, min(sorting.MAX_PLANES, n_ions))
    check_limit(path, "flight-time channels", latest + 1, MAX_CHANNELS)
    check_spread(path, (rows, columns), n_ions)
    if is_cut(path):  # its last scan is not whole; of scans in another order, none may be
        n_scans = (n_scans - 1) * is_ordered
        if not n_scans:
            warn_of_interruption(path, 0, 1, "scans")
    # Shots are counted through the scan, or in each pixel. Anything else contradicts the file.
    span, each = max(shots) + 1 - min(shots), stated.shots
    fits = span == each or 0.75 < span / max(each * rows * columns, 1) <= 1

    def batches() -> Iterator[Batch]:
        for records in _records(path, stage(progress, 0.2, 1)):
            scans, _, x, y, channels = records[:, records[_SCAN] < first + n_scans]
            yield Batch(scans - first, y.astype(np.int64) * columns + x, channels)

    return Layout(n_scans, rows, columns, latest + 1, each * fits), batches()


def _records(path: Path, progress: Progress) -> Iterator[Array]:
    """Yield batches with a row for each field."""
    n_ions = path.stat().st_size // RECORD_BYTES
    with path.open("rb") as file:
        for done in range(0, n_ions, sorting.BATCH):
            report(progress, done, n_ions)
            size = RECORD_BYTES * min(sorting.BATCH, n_ions - done)
            if len(data := file.read(size)) < size:
                raise MassImageError(f"{path}: it changed while being read; open it again.")
            yield np.ascontiguousarray(np.frombuffer(data, "<u4").reshape(-1, 5).T)
