"""Arrays in one file that is mapped rather than read, so that many open images cost little memory.

It has a CRC-32 of all that follows, the length of a JSON list of the arrays, that list, and then
the arrays, each at a multiple of 64 bytes.
"""

import json
import struct
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import BinaryIO

import numpy as np

from napari_mspix.engine.cache.maps import map_array
from napari_mspix.model.arrays import Array, frozen

_HEAD, _ALIGNMENT = struct.Struct("<II"), 64
#: On Windows, a map keeps its entry from being deleted, which smaller arrays are not worth.
_WORTH_MAPPING = 2**21


def save_mappable(file: BinaryIO, arrays: Mapping[str, Array]) -> None:
    listed = json.dumps([(name, a.dtype.str, a.shape) for name, a in arrays.items()]).encode()
    file.write(_HEAD.pack(0, len(listed)) + listed)
    checksum = zlib.crc32(listed)
    for array in arrays.values():
        for data in (bytes(-file.tell() % _ALIGNMENT), np.ravel(array).view(np.uint8).data):
            file.write(data)
            checksum = zlib.crc32(data, checksum)
    file.seek(0)
    file.write(_HEAD.pack(checksum, len(listed)))


def load_mapped(path: Path) -> dict[str, Array] | None:
    """Return read-only arrays, or None if anything is wrong with the file."""
    try:
        is_large = path.stat().st_size >= _WORTH_MAPPING
        data = frozen(map_array(path, np.uint8) if is_large else np.fromfile(path, np.uint8))
        checksum, length = _HEAD.unpack_from(data.data)
        if zlib.crc32(data[_HEAD.size :].data) != checksum:
            return None
        arrays, place = {}, _HEAD.size + length
        for name, dtype, shape in json.loads(data[_HEAD.size : place].tobytes()):
            place += -place % _ALIGNMENT
            arrays[name] = np.ndarray(shape, dtype, data, place)
            place += arrays[name].nbytes
    except (OSError, ValueError, TypeError, struct.error):
        return None
    return arrays
