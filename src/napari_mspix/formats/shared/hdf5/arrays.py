"""Reading slices of a dataset from many threads at once.

h5py decompresses under one lock. Here chunks are decoded outside it, straight from a memory map
of the file, and a dataset that is stored plainly is memory-mapped as it is.
"""

import itertools
import math
import threading
from collections import OrderedDict
from pathlib import Path
from typing import Any, cast

import h5py
import numpy as np

from napari_mspix.engine.cache.maps import map_array
from napari_mspix.engine.kernels.entries import gather
from napari_mspix.formats.shared.hdf5 import filters
from napari_mspix.formats.shared.hdf5.files import HDF5_ERRORS, damage_in
from napari_mspix.model.arrays import Array, frozen, native_dtype
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.limits import MAX_DECOMPRESSED_BYTES, check_limit

#: Chunks that a read only partly used are kept, up to this size, for the read next to it.
_KEPT_BYTES = 2**25
#: With more chunks than this, a list of where they lie would take too much memory.
_LISTED_CHUNKS = 2**17


class Hdf5Array:
    """A numeric dataset, which slices like a read-only numpy array in native byte order.

    Attributes
    ----------
    chunks
        The shape of a chunk, or None.
    mapped
        The whole dataset as a memory map, where it is stored plainly; otherwise None.
    """

    def __init__(self, dataset: h5py.Dataset, path: Path | str) -> None:
        self._dataset, self._path = dataset, path
        with damage_in(path):
            if not isinstance(dataset, h5py.Dataset) or dataset.dtype.kind not in "buif":
                raise MassImageError(f"{path}: {dataset.name} should be a dataset of numbers.")
            if dataset.external:
                raise MassImageError(f"{path}: {dataset.name} keeps its values in another file.")
            self.shape: tuple[int, ...] = tuple(dataset.shape or ())
            self.chunks: tuple[int, ...] | None = dataset.chunks
            self._stored, self.dtype = dataset.dtype, native_dtype(dataset.dtype)
            self._chunk_bytes = math.prod(self.chunks or ()) * self._stored.itemsize
            check_limit(path, "bytes in one chunk", self._chunk_bytes, MAX_DECOMPRESSED_BYTES)
            self._filters = filters.pipeline(dataset, path)
            # A type with padding or an odd layout needs the library's conversion.
            plain = dataset.id.get_type() == h5py.h5t.py_create(self._stored)
            self._direct = (
                plain and bool(self.chunks) and set(self._filters) <= filters.DECODED_HERE
            )
            self.mapped = self._map() if plain and self._stored == self.dtype else None
        self._kept: OrderedDict[tuple[int, ...], Array] = OrderedDict()
        self._listed: dict[tuple[int, ...], tuple[int, Array, int, int]] | None = None
        self._lock = threading.Lock()

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: slice | tuple[slice, ...]) -> Array:
        """Return a box, given as slices without steps."""
        if self.mapped is not None:
            return self.mapped[key]
        slices = (*(key if isinstance(key, tuple) else (key,)), *[slice(None)] * self.ndim)
        box = [range(*part.indices(size)) for part, size in zip(slices, self.shape, strict=False)]
        with damage_in(self._path):
            stored = self._assemble(box) if self._direct else self._dataset[key]
        return np.asarray(stored, dtype=self.dtype)

    def gather(self, starts: Array, stops: Array) -> Array:
        """Return ascending runs of a 1-D dataset, end to end, decoding only their chunks."""
        step = self.chunks[0] if self.chunks else 2**16
        # Runs with no whole chunk between them are read as one.
        breaks = np.flatnonzero(starts[1:] // step > (stops[:-1] - 1) // step + 1) + 1
        parts = []
        for first, last in zip(np.split(starts, breaks), np.split(stops, breaks), strict=True):
            if not 0 <= first[0] <= last[-1] <= len(self):
                raise MassImageError(f"{self._path}: it points beyond the end of a dataset.")
            span = self[first[0] : last[-1]]
            if (first[1:] != last[:-1]).any():
                span = gather(frozen(first - first[0]), frozen(last - first[0]), frozen(span))
            parts.append(span)
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def close(self) -> None:
        """Let go of the memory map and the kept chunks. Close the file as well."""
        self.mapped = None
        with self._lock:
            self._kept.clear()
            self._listed = {}

    def _map(self) -> Array | None:
        dataset = self._dataset
        if self.chunks or dataset.is_virtual or not dataset.size or dataset.file.userblock_size:
            return None
        offset = dataset.id.get_offset()
        if offset is None or dataset.id.get_storage_size() != dataset.nbytes:
            return None
        return map_array(dataset.file.filename, self.dtype, self.shape, offset)

    def _assemble(self, box: list[range]) -> Array:
        assert self.chunks is not None
        out = np.empty([len(side) for side in box], dtype=self._stored)
        if not out.size:
            return out
        # For each axis and each chunk along it: its corner, and the overlap in `out` and in it.
        overlaps = [
            [
                (corner, slice(a - side.start, b - side.start), slice(a - corner, b - corner))
                for corner in range(side.start - side.start % step, side.stop, step)
                for a, b in [(max(corner, side.start), min(corner + step, side.stop))]
            ]
            for side, step in zip(box, self.chunks, strict=True)
        ]
        for overlap in itertools.product(*overlaps):
            corner, there, here = zip(*overlap, strict=True)
            target = out[there]
            if target.shape == self.chunks and target.flags.c_contiguous:
                self._decode(corner, target)
            else:
                target[...] = self._partial(corner)[here]
        return out

    def _partial(self, corner: tuple[int, ...]) -> Array:
        assert self.chunks is not None
        with self._lock:
            chunk = self._kept.get(corner)
        if chunk is None:
            chunk = np.empty(self.chunks, dtype=self._stored)
            self._decode(corner, chunk)
            with self._lock:
                self._kept[corner] = chunk
                while len(self._kept) > max(_KEPT_BYTES // self._chunk_bytes, 1):
                    self._kept.popitem(last=False)
        return chunk

    def _decode(self, corner: tuple[int, ...], out: Array) -> None:
        try:
            skipped, raw = self._raw_chunk(corner)
        except HDF5_ERRORS:
            # A chunk that was never written holds the fill value; h5py tells that from damage.
            box = tuple(slice(c, c + n) for c, n in zip(corner, out.shape, strict=True))
            values = self._dataset[box]
            out[tuple(slice(size) for size in values.shape)] = values
        else:
            filters.decode(raw, self._filters, skipped, out)

    def _raw_chunk(self, corner: tuple[int, ...]) -> tuple[int, Any]:
        """Return which filters a chunk skipped, and its bytes: without a copy, where possible."""
        with self._lock:
            if self._listed is None:
                self._listed = self._list_chunks()
            listed = self._listed
        if corner not in listed:
            return cast(tuple[int, Any], self._dataset.id.read_direct_chunk(corner))
        skipped, data, offset, size = listed[corner]
        return skipped, data[offset : offset + size]

    def _list_chunks(self) -> dict[tuple[int, ...], tuple[int, Array, int, int]]:
        dataset = self._dataset
        chunks: list[Any] = []
        if math.prod(self.shape) > _LISTED_CHUNKS * math.prod(self.chunks or ()):
            return {}
        if dataset.file.userblock_size or not hasattr(dataset.id, "chunk_iter"):
            return {}
        dataset.id.chunk_iter(chunks.append)
        data = map_array(dataset.file.filename, np.uint8)
        return {c.chunk_offset: (c.filter_mask, data, c.byte_offset, c.size) for c in chunks}
