"""Datasets of lists. The library sets aside as much memory as a list claims before it looks."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from napari_mspix.formats.shared.hdf5 import filters
from napari_mspix.model.arrays import Array
from napari_mspix.model.limits import MAX_DECOMPRESSED_BYTES, check_limit

#: How a list is stored: its length, and where in a heap its items are.
_STORED = np.dtype([("length", "<u4"), ("place", "V12")])


def check_lengths(dataset: h5py.Dataset, path: Path) -> None:
    """Refuse lists that are longer than their file, since their items are never compressed."""
    if dataset.file.id.get_create_plist().get_sizes()[0] == 8 and not dataset.file.userblock_size:
        total = sum(int(own["length"].sum(dtype=np.int64)) for own in _stored(dataset, path))
        size = h5py.check_vlen_dtype(dataset.dtype).itemsize
        check_limit(path, f"items in {dataset.name}", total, path.stat().st_size // size)


def _stored(dataset: h5py.Dataset, path: Path) -> Iterator[Array]:
    if dataset.chunks is None:
        if dataset.size and (offset := dataset.id.get_offset()) is not None:
            yield np.memmap(path, _STORED, "r", offset, dataset.size)
    elif set(pipeline := filters.pipeline(dataset, path)) <= filters.DECODED_HERE - {
        filters.SHUFFLE
    }:
        count = math.prod(dataset.chunks)
        check_limit(path, "bytes in one chunk", count * _STORED.itemsize, MAX_DECOMPRESSED_BYTES)
        chunks: list[Any] = []
        dataset.id.chunk_iter(lambda chunk: chunks.append(chunk.chunk_offset))
        for corner in chunks:
            skipped, raw = dataset.id.read_direct_chunk(corner)
            filters.decode(raw, pipeline, skipped, out := np.empty(count, _STORED))
            yield out
