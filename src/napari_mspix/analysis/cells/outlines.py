"""QuPath's cells, which are outlines, as a label image on a grid finer than the mass image's."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from napari_mspix.exports.geojson import Feature
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError, warn
from napari_mspix.model.geometry.affine import transform, translation
from napari_mspix.model.geometry.grids import to_pixels
from napari_mspix.model.geometry.region import Region

SUFFIXES = (".geojson", ".json")
#: A typical cell is drawn so many dots across, if that makes no more dots than this in all.
_DOTS_ACROSS, _MOST_DOTS = 24, 2**26
_TOO_FEW_ACROSS = 8


def drawn_cells(path: Path, cells: Sequence[Feature], box: Region) -> tuple[Array, Array]:
    """Return the labels within a box of the image, and the matrix from their dots to its pixels.

    The outlines are in the image's pixels. Each is numbered by its place among them, from 1.
    """
    from skimage.draw import polygon

    rings = [(n, np.array(s.vertices), s.holes) for n, c in enumerate(cells, 1) for s in c.shapes]
    lows, highs = (
        np.reshape([end(ring, axis=0) for _, ring, _ in rings], (-1, 2)) for end in (np.min, np.max)
    )
    first, last = (box.top - 0.5, box.left - 0.5), (box.bottom - 0.5, box.right - 0.5)
    is_near: Array = np.asarray(((highs > first) & (lows < last)).all(axis=1))
    if not is_near.any():
        raise MassImageError(
            f"{path}: none of its {len(cells):,} cells lies on the image. If they were found on a "
            "picture, align that very picture first."
        )
    start = np.floor(np.maximum(lows[is_near].min(axis=0), first) + 0.5)
    size = np.ceil(np.minimum(highs[is_near].max(axis=0), last) + 0.5) - start
    width = max(float(np.median((highs - lows)[is_near].mean(axis=1))), 1e-6)
    fineness = min(math.ceil(_DOTS_ACROSS / width), math.sqrt(_MOST_DOTS / size.prod()))
    fineness = math.floor(fineness) or fineness
    if width * fineness < _TOO_FEW_ACROSS:
        warn(
            path,
            f"its cells are drawn only {width * fineness:.1f} dots across, so their areas are "
            "rough and the smallest are lost; export those of a smaller region.",
        )
    matrix = translation(*start) @ to_pixels(1 / fineness)
    labels = np.zeros(np.ceil(size * fineness).astype(int), np.min_scalar_type(len(cells)))
    back = np.linalg.inv(matrix)
    for (number, ring, holes), is_drawn in zip(rings, is_near, strict=True):
        for place, own in enumerate([ring, *map(np.array, holes)] if is_drawn else ()):
            rows, columns = transform(back, own).T
            inside = polygon(rows, columns, labels.shape)  # type: ignore[no-untyped-call]
            labels[inside] = 0 if place else number
    return labels, matrix
