"""Finding the damage that makes the HDF5 library loop for ever.

Strings of variable length are kept in heaps. The library steps through a heap by its objects'
sizes, and never ends if the size of the free space has become zero, as in a blanked sector.
"""

import mmap
import struct
from pathlib import Path

from napari_mspix.model.errors import EntryError

_SIGNATURE = b"GCOL\x01\0\0\0"
#: A heap starts with its signature and size; an object, with its number and size.
_HEAP, _OBJECT = struct.Struct("<8xQ"), struct.Struct("<H6xQ")
#: Writers put their text before or after their data, so only each end of a file is searched.
_SEARCHED_BYTES = 2**23


def check_heaps(path: Path) -> None:
    """Raise if a heap near either end of an HDF5 file has an object that leads nowhere."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        middle = min(len(data), _SEARCHED_BYTES)
        for start, stop in ((0, middle), (max(len(data) - _SEARCHED_BYTES, middle), len(data))):
            while 0 <= (start := data.find(_SIGNATURE, start, stop)) <= len(data) - _HEAP.size:
                start = _walk(data, start)


def _walk(data: mmap.mmap, heap: int) -> int:
    end = min(heap + _HEAP.unpack_from(data, heap)[0], len(data))
    position = heap + _HEAP.size
    while position + _OBJECT.size <= end:
        number, size = _OBJECT.unpack_from(data, position)
        # Object 0 is the free space, whose size includes its header.
        step = _OBJECT.size + -(-size // 8) * 8 if number else size
        if not 0 < step < 2**63:
            raise EntryError("the sizes in its store of text make no sense")
        position += step
    return position
