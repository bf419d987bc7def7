"""Streaming a lazy image into a PNG."""

import struct
import zlib
from pathlib import Path
from typing import BinaryIO

import dask.array as da
import numpy as np

from napari_mspix.exports.strips import strips
from napari_mspix.model.errors import warn
from napari_mspix.model.progress import Progress, stage

_PNG_WHITE = 2**16 - 1


def write_png(
    array: da.Array,
    path: Path,
    pixel_size_um: tuple[float, float] | None,
    progress: Progress | None,
) -> None:
    """Write 16-bit grey PNG. Libraries need the whole image in memory for that; this does not."""
    low, high, whole = 0.0, 0.0, True
    for strip in strips(array, stage(progress, 0, 0.5)):
        values = strip[np.isfinite(strip)]
        low, high = min(low, float(values.min(initial=0))), max(high, float(values.max(initial=0)))
        whole = whole and values.size == strip.size and bool((values == np.rint(values)).all())
    exact = whole and low == 0 and high <= _PNG_WHITE
    step = 1.0 if exact else (high - low) / _PNG_WHITE or 1.0
    if not exact:
        warn(
            path.name, f"PNG cannot hold these values, so {low:g} to {high:g} is scaled; use .tif."
        )
    compressor = zlib.compressobj(2)
    with path.open("wb") as file:
        file.write(b"\x89PNG\r\n\x1a\n")
        _png_chunk(file, b"IHDR", struct.pack(">IIBBBBB", *array.shape[::-1], 16, 0, 0, 0, 0))
        if pixel_size_um is not None:
            per_metre = (min(round(1e6 / size), 2**31 - 1) for size in pixel_size_um[::-1])
            _png_chunk(file, b"pHYs", struct.pack(">IIB", *per_metre, 1))
        _png_chunk(file, b"tEXt", f"Comment\0intensity = {low!r} + {step!r} * grey".encode())
        for strip in strips(array, stage(progress, 0.5, 1)):
            grey = np.clip(np.rint(np.nan_to_num((strip - low) / step)), 0, _PNG_WHITE)
            # Each row starts with its filter type, which is 0: none.
            rows = np.pad(np.ascontiguousarray(grey, ">u2").view(np.uint8), ((0, 0), (1, 0)))
            _png_chunk(file, b"IDAT", compressor.compress(rows.data))
        _png_chunk(file, b"IDAT", compressor.flush())
        _png_chunk(file, b"IEND", b"")


def _png_chunk(file: BinaryIO, kind: bytes, data: bytes) -> None:
    file.write(
        struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
    )
