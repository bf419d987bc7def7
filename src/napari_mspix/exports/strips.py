"""Computing a lazy image a strip at a time, for files that are written from top to bottom."""

from collections.abc import Iterator
from pathlib import Path
from typing import IO

import dask.array as da
import numpy as np

from napari_mspix.formats.shared.staging import check_space
from napari_mspix.model.arrays import Array
from napari_mspix.model.progress import Progress, report

#: A strip's height is a multiple of this, the side of a TIFF's tiles.
TILE = 256
_STRIP_PIXELS = 2**24


def strips(array: da.Array | Array, progress: Progress | None) -> Iterator[Array]:
    """Compute each plane in strips of whole TIFF tiles, several dask chunks at a time."""
    rows, columns = array.shape[-2:]
    height = TILE << max((_STRIP_PIXELS // (TILE * columns)).bit_length() - 1, 0)
    planes = [array] if array.ndim == 2 else list(array)
    for number, plane in enumerate(planes):
        for top in range(0, rows, height):
            report(progress, number * rows + top, len(planes) * rows)
            yield np.asarray(plane[top : top + height])
    report(progress, 1.0)


def by_plane(array: da.Array, scratch: IO[bytes], path: Path, progress: Progress) -> Array:
    """Compute a stack into a scratch file, and return that mapped; it vanishes with the map.

    TIFF is written plane after plane, but a chunk of this stack computes all of its planes.
    """
    depth, rows, columns, step = map(int, (*array.shape, array.chunksize[1]))
    row_bytes = columns * array.itemsize
    check_space(path, depth * rows * row_bytes)
    height = step * max(_STRIP_PIXELS // (depth * step * columns), 1)
    for top in range(0, rows, height):
        report(progress, top, rows)
        for plane, strip in enumerate(np.asarray(array[:, top : top + height])):
            scratch.seek((plane * rows + top) * row_bytes)
            scratch.write(strip.tobytes())

    scratch.flush()
    return np.asarray(np.memmap(scratch, array.dtype, "r", shape=array.shape))
