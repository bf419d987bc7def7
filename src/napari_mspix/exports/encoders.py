"""Streaming a lazy image into a TIFF or a PNG."""

import struct
import tempfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any, BinaryIO

import dask.array as da
import numpy as np
import tifffile

from napari_mspix.engine.census import ValueRange
from napari_mspix.formats.shared.staging import check_space
from napari_mspix.model.arrays import Array, DType, native_dtype
from napari_mspix.model.errors import MassImageError, warn
from napari_mspix.model.progress import Progress, report, stage

_TILE = 256
_STRIP_PIXELS = 2**24
_PNG_WHITE = 2**16 - 1


def write_tiff(
    array: da.Array | Array,
    path: Path,
    pixel_size_um: tuple[float, float] | None,
    names: Sequence[str] | None,
    progress: Progress | None,
) -> None:
    """Write tiled, zlib-compressed TIFF; OME-TIFF if the name says so."""
    if isinstance(array, da.Array) and array.ndim == 3 and array.chunksize[0] > 1:
        with tempfile.TemporaryFile(dir=path.parent) as scratch:
            array = _by_plane(array, scratch, path, stage(progress, 0, 0.5))
        progress = stage(progress, 0.5, 1)
    ome = path.stem.lower().endswith(".ome")
    dtype: DType = np.dtype(np.uint8) if array.dtype == bool else array.dtype
    if dtype.kind != "f" and dtype.itemsize == 8:
        dtype = _narrowed(array, path, ome, stage(progress, 0, 0.5))
        progress = stage(progress, 0.5, 1)
    metadata: dict[str, Any] = {"axes": "CYX"[-array.ndim :]}
    if names is not None:
        # XML cannot hold control characters, escaped or not.
        metadata["Channel"] = {"Name": ["".join(filter(str.isprintable, n)) for n in names]}
    layout: dict[str, Any] = {}
    if pixel_size_um is not None:
        height, width = pixel_size_um
        metadata |= {"PhysicalSizeX": width, "PhysicalSizeY": height}
        layout = {"resolution": (1e4 / width, 1e4 / height), "resolutionunit": "CENTIMETER"}
    tiles = (
        strip[top : top + _TILE, left : left + _TILE].astype(dtype)
        for strip in _strips(array, progress)
        for top in range(0, len(strip), _TILE)
        for left in range(0, strip.shape[1], _TILE)
    )
    with tifffile.TiffWriter(path, bigtiff=array.size * dtype.itemsize > 2**31, ome=ome) as tiff:
        tiff.write(
            tiles,
            shape=array.shape,
            dtype=dtype,
            tile=(_TILE, _TILE),
            compression="zlib",
            compressionargs={"level": 2},
            photometric="minisblack",
            metadata=metadata,
            buffersize=2**26,
            **layout,
        )
    report(progress, 1.0)  # tifffile stops at the last tile, before the strips can say so


def write_png(
    array: da.Array,
    path: Path,
    pixel_size_um: tuple[float, float] | None,
    progress: Progress | None,
) -> None:
    """Write 16-bit grey PNG. Libraries need the whole image in memory for that; this does not."""
    low, high, whole = 0.0, 0.0, True
    for strip in _strips(array, stage(progress, 0, 0.5)):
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
        for strip in _strips(array, stage(progress, 0.5, 1)):
            grey = np.clip(np.rint(np.nan_to_num((strip - low) / step)), 0, _PNG_WHITE)
            # Each row starts with its filter type, which is 0: none.
            rows = np.pad(np.ascontiguousarray(grey, ">u2").view(np.uint8), ((0, 0), (1, 0)))
            _png_chunk(file, b"IDAT", compressor.compress(rows.data))
        _png_chunk(file, b"IDAT", compressor.flush())
        _png_chunk(file, b"IEND", b"")


def _by_plane(array: da.Array, scratch: IO[bytes], path: Path, progress: Progress) -> Array:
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


def _strips(array: da.Array | Array, progress: Progress | None) -> Iterator[Array]:
    """Compute each plane in strips of whole TIFF tiles, several dask chunks at a time."""
    rows, columns = array.shape[-2:]
    height = _TILE << max((_STRIP_PIXELS // (_TILE * columns)).bit_length() - 1, 0)
    planes = [array] if array.ndim == 2 else list(array)
    for number, plane in enumerate(planes):
        for top in range(0, rows, height):
            report(progress, number * rows + top, len(planes) * rows)
            yield np.asarray(plane[top : top + height])
    report(progress, 1.0)


def _narrowed(array: da.Array | Array, path: Path, ome: bool, progress: Progress) -> DType:
    """Choose a type for 64-bit integers, which OME-TIFF lacks and Fiji does not open."""
    found = ValueRange()
    for strip in _strips(array, progress):
        found.include(strip)
    for dtype in (np.int32, np.uint32):
        if np.iinfo(dtype).min <= found.smallest and found.largest <= np.iinfo(dtype).max:
            return np.dtype(dtype)
    if not ome:
        return native_dtype(array.dtype)
    if max(found.largest, -found.smallest) > 2**53:
        raise MassImageError(f"{path.name}: OME-TIFF cannot hold such large counts; use .tif.")
    return np.dtype(np.float64)


def _png_chunk(file: BinaryIO, kind: bytes, data: bytes) -> None:
    file.write(
        struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
    )
