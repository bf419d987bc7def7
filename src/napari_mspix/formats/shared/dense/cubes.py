"""Reading a dense HDF5 cube in place, however it is chunked.

Images are read pixel by pixel, but a chunk may span many rows, or a whole ion image. Decoded
chunks are then kept, in memory or in a temporary file, until the rows in them have been read.
"""

import contextlib
import functools
import math
import shutil
import tempfile
import threading
from collections.abc import Sequence
from pathlib import Path

import h5py
import numpy as np

from napari_mspix.engine import cache
from napari_mspix.engine.threads import parallel
from napari_mspix.formats.shared.hdf5.arrays import Hdf5Array
from napari_mspix.model.arrays import Array, DType
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.limits import check_limit

#: Decoded chunks take at most this much memory; more go to a temporary file.
MEMORY_BYTES = 2**28
#: `Hdf5Array` keeps this much by itself, for each of a few threads.
SMALL_BYTES = 2**22
#: What fetching one chunk, or one stretch of a plain dataset, costs in decoded bytes.
_FETCH_BYTES = 2**12
_UNQUESTIONED_BYTES = 2**27
#: Ten times what gzip can reach.
_MAX_RATIO = 10_000


def open_array(dataset: object, path: Path, ndim: int, what: str) -> Hdf5Array:
    """Return a dataset of numbers, refusing one that claims far more than its file can hold."""
    if not isinstance(dataset, h5py.Dataset):
        raise MassImageError(f"{path}: the dataset {what} is missing.")
    if dataset.ndim != ndim:
        raise MassImageError(f"{path}: {what} has {dataset.ndim} dimensions instead of {ndim}.")
    if dataset.is_virtual:
        raise MassImageError(f"{path}: {what} is a virtual dataset; save it as an ordinary one.")
    room = max(_MAX_RATIO * Path(dataset.file.filename).stat().st_size, _UNQUESTIONED_BYTES)
    check_limit(path, f"bytes in {what}", math.prod(dataset.shape) * dataset.dtype.itemsize, room)
    return Hdf5Array(dataset, path)


class Cube:
    """A dataset of (rows, columns, channels), or of (spectra, channels) as a single column."""

    def __init__(self, array: Hdf5Array, transpose: bool = False) -> None:
        self._array, self._transpose = array, transpose
        self.dtype, self.shape = array.dtype, self._arranged(array.shape)
        self.chunks = self._arranged(array.chunks) if array.chunks else None
        height = min(self.chunks[0], self.shape[0]) if self.chunks else 1
        band_bytes = max(height * math.prod(self.shape[1:]) * self.dtype.itemsize, 1)
        # Each thread may be in a band of its own, and moving on to the next.
        n_bands = min(parallel.THREADS + 1, -(-self.shape[0] // max(height, 1)))
        self._in_memory = n_bands * band_bytes <= MEMORY_BYTES
        self._bands = functools.lru_cache(max(n_bands, MEMORY_BYTES // band_bytes))(self._new_band)
        self._lock = threading.Lock()

    def cost(self, region: Region, channels: slice) -> int:
        """Return about how many bytes must be decoded to read a box."""
        size = self.dtype.itemsize
        if self.chunks is None:
            spectrum = (channels.stop - channels.start) * size + _FETCH_BYTES
            return region.size * min(spectrum, self.shape[2] * size)
        sides = zip((*region.slices, channels), self.chunks, strict=True)
        n_chunks = math.prod(len(_touched(side, step)) for side, step in sides)
        return n_chunks * (math.prod(self.chunks) * size + _FETCH_BYTES)

    def read(self, region: Region, channels: slice) -> Array:
        """Return (rows, columns, channels)."""
        if self.chunks is None or not self._is_wasteful(region, channels, self.chunks):
            return self._fetch(region, channels)
        parts = []
        for part in region.tiles(self.chunks[0], self.shape[1]):
            with self._lock:
                band = self._bands(part.top - part.top % self.chunks[0])
            parts.append(band.read(part, channels) if band else self._fetch(part, channels))
        return np.concatenate(parts)

    def close(self) -> None:
        self._bands.cache_clear()
        self._array.close()

    def _is_wasteful(self, region: Region, channels: slice, chunks: tuple[int, ...]) -> bool:
        """Return whether a read would leave most of what it decodes to be decoded again."""
        rows, columns = (
            len(_touched(s, n)) * n for s, n in zip(region.slices, chunks[:2], strict=True)
        )
        band = Region(0, 1, 0, self.shape[1])
        return rows * columns > 1.5 * region.size and self.cost(band, channels) > SMALL_BYTES

    def _new_band(self, top: int) -> "_Band | None":
        assert self.chunks is not None
        region = Region(top, min(top + self.chunks[0], self.shape[0]), 0, self.shape[1])
        depth = min(self.chunks[2], self.shape[2])
        shape = (-(-self.shape[2] // depth), *region.shape, depth)
        store = np.empty(shape, self.dtype) if self._in_memory else _on_disk(shape, self.dtype)
        return None if store is None else _Band(self, region, self.chunks[1], store)

    def _fetch(self, region: Region, channels: slice) -> Array:
        rows, columns = region.slices
        if self._array.ndim == 2:
            return self._array[rows, channels][:, None]
        if self._transpose:
            return self._array[columns, rows, channels].swapaxes(0, 1)
        return self._array[rows, columns, channels]

    def _arranged(self, sides: tuple[int, ...]) -> tuple[int, ...]:
        if len(sides) == 2:
            return sides[0], 1, sides[1]
        return (sides[1], sides[0], sides[2]) if self._transpose else sides


def read_cheapest(copies: Sequence[Cube], region: Region, channels: slice) -> Array:
    """Read a box from whichever copy of a cube has the chunks that suit it."""
    return min(copies, key=lambda copy: copy.cost(region, channels)).read(region, channels)


class _Band:
    """The rows of one row of chunks, each chunk decoded when it is first needed.

    `store` is (layers of chunks, rows, columns, channels in a layer), so that filling in an
    ion image does not touch all of it.
    """

    def __init__(self, cube: Cube, region: Region, width: int, store: Array) -> None:
        self._fetch, self._region, self._width, self._store = cube._fetch, region, width, store
        self._decoded = np.zeros((len(store), -(-region.right // width)), dtype=bool)
        self._lock = threading.Lock()

    def read(self, region: Region, channels: slice) -> Array:
        depth = self._store.shape[3]
        layers, across = _touched(channels, depth), _touched(region.slices[1], self._width)
        with self._lock:
            missing = np.argwhere(~self._decoded[np.ix_(layers, across)])
            if len(missing):
                chunks = missing + np.array([layers.start, across.start])
                parallel.run(self._decode, np.array_split(chunks, min(len(chunks), 16)))
        values = self._store[(slice(layers.start, layers.stop), *region.within(self._region))]
        first = channels.start - layers.start * depth
        spectra = values.transpose(1, 2, 0, 3).reshape(*region.shape, -1)
        return spectra[..., first : first + channels.stop - channels.start]

    def _decode(self, chunks: Array) -> None:
        depth, band = self._store.shape[3], self._region
        for layer, across in chunks.tolist():
            part = band & Region(0, band.bottom, across * self._width, (across + 1) * self._width)
            values = self._fetch(part, slice(layer * depth, (layer + 1) * depth))
            self._store[(layer, *part.within(band), slice(values.shape[2]))] = values
            self._decoded[layer, across] = True


def _touched(side: slice, step: int) -> range:
    """Return the numbers of the chunks that a slice meets."""
    return range(side.start // step, -(-side.stop // step))


def _on_disk(shape: tuple[int, ...], dtype: DType) -> Array | None:
    """Return an array in a file that vanishes with it, or None if there is no room for one."""
    with contextlib.suppress(OSError):
        cache.folder().mkdir(parents=True, exist_ok=True)
        if 2 * math.prod(shape) * dtype.itemsize < shutil.disk_usage(cache.folder()).free:
            with tempfile.TemporaryFile(dir=cache.folder()) as file:
                return np.asarray(np.memmap(file, dtype, "w+", shape=shape))
    return None
