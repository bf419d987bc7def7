"""HDF5's common chunk filters, undone and applied outside h5py's global lock."""

import struct
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py
import imagecodecs as _imagecodecs
import numpy as np

from napari_mspix.compiler import Index, kernel
from napari_mspix.model.arrays import Array, frozen
from napari_mspix.model.errors import EntryError, MassImageError
from napari_mspix.model.libraries import optional

imagecodecs: Any = _imagecodecs  # its stubs ask for bytes, but any buffer will do

GZIP, SHUFFLE, FLETCHER32, LZF = 1, 2, 3, 32000
DECODED_HERE = {GZIP, SHUFFLE, FLETCHER32, LZF}


def pipeline(dataset: h5py.Dataset, path: Path | str) -> list[int]:
    """Return a dataset's filters in the order they were applied, and load any plugin for them."""
    properties = dataset.id.get_create_plist()
    filters = [properties.get_filter(number)[0] for number in range(properties.get_nfilters())]
    for missing in (f for f in filters if not h5py.h5z.filter_avail(f)):
        uses = f"{path}: {dataset.name} uses HDF5 filter {missing}"
        plugins = optional("hdf5plugin", f"{uses}, which needs hdf5plugin", "hdf5plugin")
        if not h5py.h5z.filter_avail(missing):
            # It only logs that one of its own libraries did not load.
            if missing in plugins.FILTERS.values():
                raise MassImageError(
                    f"{uses}, whose library in hdf5plugin does not load; reinstall it."
                )
            raise MassImageError(f"{uses}, which not even hdf5plugin provides.")
    return filters


def decode(raw: bytes | Array, filters: Sequence[int], skipped: int, out: Array) -> None:
    """Undo the filters on one chunk, into the contiguous array `out`.

    `skipped` has a bit set for each filter that was left out for this chunk.
    """
    steps = [f for number, f in enumerate(filters) if not skipped >> number & 1]
    steps = [f for f in steps if f != SHUFFLE or out.itemsize > 1]
    target = out.reshape(-1).view(np.uint8)
    data: Array = np.frombuffer(raw, dtype=np.uint8)
    while steps:
        step = steps.pop()
        if step == FLETCHER32:
            data = _without_checksum(data)
            continue
        size = len(data) if step == SHUFFLE else len(target) + 4 * steps.count(FLETCHER32)
        result = target if not steps and size == len(target) else np.empty(size, np.uint8)
        if step == SHUFFLE:
            _unshuffle(data, out.itemsize, result)
        else:
            _expand(step, data, result)
        data = result
    if data is not target:
        if len(data) != len(target):
            raise EntryError("a chunk has the wrong size")
        target[:] = data


def encode(chunk: Array, level: int) -> bytes:
    """Shuffle and gzip one contiguous chunk."""
    planes = chunk.reshape(-1).view(np.uint8).reshape(-1, chunk.itemsize).T
    return bytes(imagecodecs.deflate_encode(np.ascontiguousarray(planes), level=level))


def _expand(codec: int, data: Array, out: Array) -> None:
    function = imagecodecs.deflate_decode if codec == GZIP else imagecodecs.lzf_decode
    try:
        size = len(function(data.data, out=out.data))
    except (RuntimeError, ValueError):
        size = -1
    if size != len(out):
        raise EntryError("a compressed chunk cannot be decoded")


def _without_checksum(data: Array) -> Array:
    if len(data) > 4:
        checksum = imagecodecs.h5checksum_fletcher32(data[:-4].data)
        # HDF5 before 1.6.3 swapped the bytes of each half, and the library still accepts that.
        swapped = struct.pack(">HH", checksum & 0xFFFF, checksum >> 16)
        if data[-4:].tobytes() in (struct.pack("<I", checksum), swapped):
            return data[:-4]
    raise EntryError("a chunk fails its checksum")


def _unshuffle(data: Array, itemsize: int, out: Array) -> None:
    whole = len(data) - len(data) % itemsize
    _interleave(frozen(data[:whole]).reshape(itemsize, -1), out[:whole].view(f"u{itemsize}"))
    out[whole:] = data[whole:]


@kernel
def _interleave(planes: Array, out: Array) -> None:
    out[:] = 0
    for plane in range(planes.shape[0]):
        shift = Index(8 * plane)
        for item in range(len(out)):
            out[item] |= Index(planes[plane, item]) << shift
