"""TIFF and its whole-slide kinds. tifffile finds the levels and decodes each tile."""

import itertools
import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from napari_mspix.formats.pictures.levels import (
    Level,
    PictureLevels,
    from_array,
    from_levels,
    shown_dtype,
    unreadable,
)
from napari_mspix.formats.shared.reading import choose_image
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError, warn
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.limits import MAX_DECOMPRESSED_BYTES

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
#: A level whose tiles or strips are larger than this is decoded once, and kept.
LARGE_SEGMENT_BYTES = 2**25
_MICROMETRES = {"nm": 1e-3, "µm": 1.0, "um": 1.0, "micron": 1.0, "mm": 1e3, "cm": 1e4}


def open_tiff(path: Path, number: int) -> PictureLevels:
    import tifffile

    with tifffile.TiffFile(path) as file:
        series = file.series[choose_image(path, number, len(file.series))]
        size, axes = _pixel_size(file, series, number), series.axes
        if series.is_multifile:
            raise MassImageError(f"{path}: its planes lie in several files; save them as one.")
        if "S" not in axes and len(axes) == 3 and series.shape[2] in (3, 4):
            return from_array(series.asarray(), path, size)  # colours, stored as narrow pages
        if skipped := math.prod(series.shape) // math.prod(_layout(series)[1]) - 1:
            warn(path, f"it has {skipped + 1:,} focal planes or times; the middle one is shown.")
        levels: list[Level] = []
        for stored in sorted(series.levels, key=lambda one: -one.keyframe.imagewidth):
            levels.append(level := _level(path, stored))
            if len(levels) > 1:
                level.factors = _factors(levels[-2], level)
    return from_levels(levels, path, size, "S" in axes)


def _factors(finer: Level, level: Level) -> tuple[float, float]:
    """Scanners reduce by a whole number, and drop or pad what is left over. Others stretch."""
    fine, coarse = np.array(finer.shape[:2]), np.array(level.shape[:2])
    whole = round(fine.max() / coarse.max())
    steps = (whole, whole) if (np.abs(fine / whole - coarse) < 1).all() else fine / coarse
    return float(finer.factors[0] * steps[0]), float(finer.factors[1] * steps[1])


def _layout(series: Any) -> tuple[list[int], tuple[int, ...]]:
    """Return which of a series' pages make the picture, and its shape with any channels last."""
    page = series.keyframe
    outer = {
        at: (axis, length)
        for at, (axis, length) in enumerate(zip(series.axes, series.shape, strict=True))
        if axis not in "YXS"
    }
    # Unless a page has all the colours, pages are channels where the file does not say otherwise.
    names = "" if page.samplesperpixel > 1 else "C" if "C" in series.axes else "QI"
    channel = next((at for at, (axis, _) in outer.items() if axis in names), None)
    numbers = np.arange(math.prod(n for _, n in outer.values()))
    numbers = numbers.reshape([n for _, n in outer.values()])
    chosen = numbers[
        tuple(slice(None) if at == channel else n // 2 for at, (_, n) in outer.items())
    ]
    count = chosen.size * page.samplesperpixel
    return np.ravel(chosen).tolist(), (page.imagelength, page.imagewidth, count)


def _level(path: Path, series: Any) -> Level:
    (numbers, shape), key = _layout(series), series.keyframe
    dtype = shown_dtype(key.dtype)
    if key.imagedepth > 1 or dtype.kind not in "uif":
        raise MassImageError(f"{path}: it holds a volume or complex numbers, not a picture.")
    if series.dataoffset is not None:  # also where only the first page is listed, as by ImageJ
        starts = [series.dataoffset + n * key.nbytes for n in numbers]
        readers = [partial(_read_plain, path, key, start) for start in starts]
    else:
        readers = [_reader(path, series[n]) for n in numbers]

    def read(region: Region) -> Array:
        with unreadable(path):
            parts = [reader(region) for reader in readers]
        values = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2)
        return np.asarray(values if shape[2] > 1 else values[..., 0], dtype)

    return Level(shape if shape[2] > 1 else shape[:2], dtype, read)


def _reader(path: Path, page: Any) -> partial[Array]:
    """Return a function from a region to a page's (rows, columns, samples). It keeps no file."""
    key = page.keyframe
    ends = np.add(page.dataoffsets, page.databytecounts)
    if len(ends) < math.prod(key.chunked) or ends.max() > path.stat().st_size:
        raise MassImageError(f"{path}: some of its pixels are missing; the copy may be incomplete.")
    if page.is_final:
        return partial(_read_plain, path, key, page.dataoffsets[0])
    if math.prod(key.chunks) * key.dtype.itemsize > LARGE_SEGMENT_BYTES:
        if key.nbytes > MAX_DECOMPRESSED_BYTES:
            raise MassImageError(
                f"{path}: it is compressed in pieces too large to read; save it as a pyramidal "
                "OME-TIFF."
            )
        return partial(_cut, page.asarray().reshape(key.shaped))
    key.init_decode()  # which is not safe on several threads
    return partial(_read_segments, path, page, page.jpegtables)


def _cut(values: Array, region: Region) -> Array:
    """tifffile's five axes are separate samples, depth, rows, columns and interleaved samples."""
    return np.array(np.moveaxis(values[:, 0, *region.slices], 0, -1)).reshape(*region.shape, -1)


def _read_plain(path: Path, key: Any, start: int, region: Region) -> Array:
    dtype = key.dtype.newbyteorder(key.parent.byteorder)
    return _cut(np.memmap(path, dtype, "r", start, key.shaped), region)


def _read_segments(path: Path, page: Any, tables: bytes | None, region: Region) -> Array:
    key = page.keyframe
    planes, _, rows, columns, samples = key.shaped
    height, width = (key.tilelength, key.tilewidth) if key.is_tiled else (key.rowsperstrip, columns)
    down, across = -(-rows // height), -(-columns // width)
    values = np.zeros((*region.shape, planes, samples), key.dtype)
    wanted: Sequence[range] = (
        range(planes),
        range(region.top // height, (region.bottom - 1) // height + 1),
        range(region.left // width, (region.right - 1) // width + 1),
    )
    with path.open("rb") as file:
        for plane, row, column in itertools.product(*wanted):
            index = (plane * down + row) * across + column
            if not (page.dataoffsets[index] and page.databytecounts[index]):
                continue  # a scanner may leave out empty tiles
            file.seek(page.dataoffsets[index])
            data = file.read(page.databytecounts[index])
            tile = key.decode(data, index, jpegtables=tables, jpegheader=key.jpegheader)[0][0]
            top, left = row * height - region.top, column * width - region.left
            tile = tile[max(-top, 0) : len(values) - top, max(-left, 0) : values.shape[1] - left]
            values[max(top, 0) :, max(left, 0) :, plane][: len(tile), : tile.shape[1]] = tile
    return values.reshape(*region.shape, -1)


def _pixel_size(file: Any, series: Any, number: int) -> tuple[float, float] | None:
    """Dots an inch are ignored, since they are nearly always a printer's."""
    import tifffile

    page = series.keyframe
    try:
        if series.kind == "ome":
            facts = ElementTree.fromstring(file.ome_metadata).findall(".//{*}Pixels")[number].attrib
            height, width = (
                float(facts[name]) * _MICROMETRES[facts.get(f"{name}Unit", "µm")]
                for name in ("PhysicalSizeY", "PhysicalSizeX")
            )
        elif series.kind == "svs":
            height = width = float(
                tifffile.tifffile.svs_description_metadata(page.description)["MPP"]
            )
        else:
            unit = {3: "cm", 4: "mm", 5: "um"}.get(page.resolutionunit)
            unit = unit or (file.imagej_metadata or {})["unit"].replace("\\u00B5", "µ")
            width, height = (_MICROMETRES[unit] / count for count in page.resolution)
    except (LookupError, ValueError, ZeroDivisionError, ElementTree.ParseError):
        return None
    return (height, width) if 0 < height < 1e6 and 0 < width < 1e6 else None
