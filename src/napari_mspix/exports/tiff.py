"""Streaming a lazy image into a TIFF, with a pyramid if it is a large OME-TIFF."""

import contextlib
import math
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import dask.array as da
import numpy as np
import tifffile

from napari_mspix.engine.sums.census import ValueRange
from napari_mspix.exports.strips import TILE, by_plane, strips
from napari_mspix.formats.shared.staging import check_space
from napari_mspix.model.arrays import Array, DType, native_dtype
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.region import level_shape
from napari_mspix.model.progress import Progress, report, stage

#: An OME-TIFF with a longer side than the first has levels down to a side of the second.
_LARGE_SIDE, _COARSEST_SIDE = 4096, 1024
#: The types that are written as the next, since OME-TIFF or QuPath lacks them.
_WIDER = {"?": np.uint8, "b": np.int16, "e": np.float32, "g": np.float64}


def write_tiff(
    array: da.Array | Array,
    path: Path,
    pixel_size_um: tuple[float, float] | None,
    names: Sequence[str] | None,
    progress: Progress | None,
) -> None:
    """Write tiled, zlib-compressed TIFF; OME-TIFF if the name says so."""
    if array.dtype.kind not in "buif":
        raise MassImageError(f"{path.name}: a TIFF cannot hold values of the type {array.dtype}.")
    if isinstance(array, da.Array) and array.ndim == 3 and array.chunksize[0] > 1:
        with tempfile.TemporaryFile(dir=path.parent) as scratch:
            array = by_plane(array, scratch, path, stage(progress, 0, 0.5))
        progress = stage(progress, 0.5, 1)
    ome, shape = path.stem.lower().endswith(".ome"), (int(array.shape[-2]), int(array.shape[-1]))
    is_large = ome and max(shape) > _LARGE_SIDE
    n_coarser = math.ceil(math.log2(max(shape) / _COARSEST_SIDE)) if is_large else 0
    dtype: DType = native_dtype(_WIDER.get(array.dtype.char, array.dtype))
    suits = not is_large and (dtype == np.int32 or (dtype == np.uint32 and not ome))
    if dtype.kind != "f" and dtype.itemsize >= 4 and not suits:
        dtype = _narrowed(array, path, ome, is_large, stage(progress, 0, 0.4))
        progress = stage(progress, 0.4, 1)
    if is_large:
        check_space(path, array.size * dtype.itemsize // 3)

    metadata: dict[str, Any] = {"axes": "CYX"[-array.ndim :]}
    if names is not None:
        # XML cannot hold control characters, escaped or not.
        metadata["Channel"] = {"Name": ["".join(filter(str.isprintable, n)) for n in names]}
    if pixel_size_um is not None:
        metadata |= {"PhysicalSizeX": pixel_size_um[1], "PhysicalSizeY": pixel_size_um[0]}
    big = array.size * dtype.itemsize > 2**31
    with tifffile.TiffWriter(path, bigtiff=big, ome=ome) as tiff, contextlib.ExitStack() as stack:
        source = strips(array, stage(progress, 0, 0.75 if is_large else 1))
        for level in range(n_coarser + 1):
            coarser = None
            if level < n_coarser:
                scratch = stack.enter_context(tempfile.TemporaryFile(dir=path.parent))
                coarser = _Coarser(scratch, shape, level, dtype)
            first = {"metadata": metadata, "subifds": n_coarser or None}
            tiff.write(
                _tiles(source, dtype, coarser),
                shape=(*array.shape[:-2], *level_shape(shape, level)),
                dtype=dtype,
                tile=(TILE, TILE),
                compression="zlib",
                compressionargs={"level": 2},
                photometric="minisblack",
                buffersize=2**26,
                **_resolution(pixel_size_um, level),
                **({"metadata": None, "subfiletype": 1} if level else first),
            )
            if coarser is not None:
                source = coarser.strips(stage(progress, 1 - 0.25 ** (level + 1), 1))
    report(progress, 1.0)  # tifffile stops at the last tile, before the strips can say so


def _resolution(pixel_size_um: tuple[float, float] | None, level: int) -> dict[str, Any]:
    if pixel_size_um is None:
        return {}
    height, width = (size * 2**level for size in pixel_size_um)
    return {"resolution": (1e4 / width, 1e4 / height), "resolutionunit": "CENTIMETER"}


class _Coarser:
    """The next level, made from strips of this one and kept in a scratch file.

    A cell is the mean of its pixels. Small integers may be labels, so there it is the first.
    """

    def __init__(
        self, scratch: IO[bytes], shape: tuple[int, int], level: int, dtype: DType
    ) -> None:
        self._scratch, self._dtype, self._shape = scratch, dtype, level_shape(shape, level + 1)
        # The last cell of a row or a column may stand for fewer pixels than the others.
        self._weights = [
            np.minimum(size - np.arange(0, size, 2**level), 2**level) for size in shape
        ]
        self._top = 0

    def add(self, strip: Array) -> None:
        heights, widths = self._weights[0][self._top :][: len(strip)], self._weights[1]
        self._top = (self._top + len(strip)) % len(self._weights[0])
        if self._dtype.kind == "f":
            strip = _halved(_halved(strip, heights).T, widths).T
        else:
            strip = strip[::2, ::2]
        self._scratch.write(np.ascontiguousarray(strip, self._dtype).data)

    def strips(self, progress: Progress) -> Iterator[Array]:
        (rows, columns), size = self._shape, self._scratch.tell()
        self._scratch.seek(0)
        while self._scratch.tell() < size:
            for top in range(0, rows, TILE):
                report(progress, 0.75 * self._scratch.tell(), size)
                data = self._scratch.read(min(rows - top, TILE) * columns * self._dtype.itemsize)
                yield np.frombuffer(data, self._dtype).reshape(-1, columns)


def _halved(values: Array, weights: Array) -> Array:
    """Return the weighted mean of each pair of rows; an odd last row stays as it is."""
    out, pairs = values[::2].copy(order="K"), len(values) // 2
    share = (weights[1::2] / (weights[: 2 * pairs : 2] + weights[1::2])).astype(out.dtype)[:, None]
    with np.errstate(invalid="ignore"):
        out[:pairs] *= 1 - share
        out[:pairs] += share * values[1::2]
    return out


def _tiles(source: Iterable[Array], dtype: DType, coarser: _Coarser | None) -> Iterator[Array]:
    for strip in source:
        for top in range(0, len(strip), TILE):
            band = strip[top : top + TILE].astype(dtype, copy=False)
            if coarser is not None:
                coarser.add(band)
            yield from (band[:, left : left + TILE] for left in range(0, band.shape[1], TILE))


def _narrowed(
    array: da.Array | Array, path: Path, ome: bool, has_levels: bool, progress: Progress
) -> DType:
    """Choose a type for wide integers. Fiji opens none of 64 bits, and QuPath no unsigned 32."""
    found = ValueRange()
    for strip in strips(array, progress):
        found.include(strip)
    # The mean of sparse counts is below one, so levels of integers would be empty.
    for dtype in () if has_levels else (np.int32,) if ome else (np.int32, np.uint32):
        if np.iinfo(dtype).min <= found.smallest and found.largest <= np.iinfo(dtype).max:
            return np.dtype(dtype)
    if not ome:
        return native_dtype(array.dtype)
    if max(found.largest, -found.smallest) > 2**53:
        raise MassImageError(f"{path.name}: OME-TIFF cannot hold such large counts; use .tif.")
    return found.float_dtype(path.name)
