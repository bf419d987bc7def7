"""What a figure shows besides ions: optical pictures, and maps of segments or classes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_mspix.exports.figures.arrangement import Arrangement
from napari_mspix.exports.figures.rings import cell_counts
from napari_mspix.formats.pictures import PictureLevels
from napari_mspix.model.arrays import Array
from napari_mspix.model.data.source import ImageInfo
from napari_mspix.model.geometry.affine import translation
from napari_mspix.model.geometry.grids import cells_over, to_pixels
from napari_mspix.model.geometry.region import Region, level_shape
from napari_mspix.model.geometry.roi import Roi

_MOST_DOTS = 2**23


@dataclass(frozen=True, eq=False)
class Extras:
    """Each section's picture with its matrix, and for each map its ROIs by name and colour."""

    pictures: Mapping[str, tuple[PictureLevels, Array]]
    are_under: bool
    maps: Mapping[str, Sequence[tuple[str, str, Roi]]]


class Raster(NamedTuple):
    """Bytes of red, green, blue and opacity, as arranged. A dot is `side` pixels wide."""

    title: str
    dots: Array
    side: float


def picture_raster(extras: Extras, info: ImageInfo, placed: Arrangement, width: float) -> Raster:
    """Return the pictures about `width` dots wide, each cut off at the edges of its section."""
    rows, columns = placed.shape
    side = max(columns / width, math.sqrt(rows * columns / _MOST_DOTS))
    dots = np.zeros((math.ceil(rows / side), math.ceil(columns / side), 4), np.uint8)
    for band in placed.bands:
        for number, new in band.sections.items():
            if (section := info.sections[number]).name not in extras.pictures:
                continue
            picture, matrix = extras.pictures[section.name]
            old = section.region
            if band.heading:  # it was moved by whole cells
                old = cells_over(old, 1 << placed.level).pixels(placed.level, info.shape)
            box = Region(
                *(round(edge / side) for edge in (new.top, new.bottom, new.left, new.right))
            )
            moved = translation(new.top - old.top, new.left - old.left) @ matrix
            if box.size:
                onto = translation(-box.top, -box.left) @ to_pixels(1 / side) @ moved
                dots[box.slices] = _as_bytes(picture.resampled(onto, box.shape), picture)
    return Raster("Optical image", dots, side)


def _as_bytes(values: Array, picture: PictureLevels) -> Array:
    """Colours keep their full range, and grey runs from its least to its most, as on the canvas."""
    dtype, overview = picture.levels[0].dtype, picture.levels[-1]
    if picture.is_rgb:
        values = values / (np.iinfo(dtype).max if dtype.kind in "ui" else 1)
    else:
        low, high = (float(end(overview[:])) for end in (np.nanmin, np.nanmax))
        values = np.dstack([(values - low) / (high - low or 1)] * 3)
    colors = np.dstack([np.nan_to_num(values).clip(0, 1), np.isfinite(values[..., 0])])
    return np.asarray(np.rint(255 * colors), np.uint8)


def map_raster(
    title: str,
    rois: Sequence[tuple[str, str, Roi]],
    unsampled: Array,
    info: ImageInfo,
    placed: Arrangement,
) -> Raster:
    """Give each cell the colour of the ROI that has most of it."""
    most = np.zeros(level_shape(info.shape, placed.level))
    numbers, found = (
        np.zeros(most.shape),
        cell_counts([r for *_, r in rois], info.shape, placed.level),
    )
    for number, (box, counts) in enumerate(found, 1):
        numbers[box.slices][counts > most[box.slices]] = number
        np.maximum(most[box.slices], counts, out=most[box.slices])
    colors = [(0, 0, 0, 0), *((*bytes.fromhex(color[1:7]), 255) for _, color, _ in rois)]
    shown = np.nan_to_num(placed.apply(np.where(unsampled, 0, numbers))).astype(int)
    return Raster(title, np.array(colors, np.uint8)[shown], 2**placed.level)
