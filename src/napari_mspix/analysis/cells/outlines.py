"""QuPath's cells, which are outlines, as a label image on a grid finer than the mass image's."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from napari_mspix.exports.geojson import Feature
from napari_mspix.exports.polygons import cut_to, rings_of
from napari_mspix.formats.shared.reading import PathLike
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError, warn
from napari_mspix.model.geometry.affine import transform, translation
from napari_mspix.model.geometry.grids import to_pixels
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.geometry.shapes import Shape

SUFFIXES = (".geojson", ".json")
#: A typical cell is drawn so many dots across, if that makes no more dots than this in all.
_DOTS_ACROSS, _MOST_DOTS = 24, 2**26
_TOO_FEW_ACROSS = 8


def numbered(
    path: Path, cells: Sequence[Feature], box: Region, first: int = 1
) -> list[tuple[int, Shape]]:
    """Return what lies of some cells in a box of the image, numbered in their order."""
    shapes = ((number, shape) for number, cell in enumerate(cells, first) for shape in cell.shapes)
    if not (found := [(n, part) for n, shape in shapes for part in cut_to(shape, box)]):
        raise MassImageError(
            f"{path}: none of its {len(cells):,} cells lies on the image. If they were found on a "
            "picture, align that very picture first."
        )
    return found


def drawn_cells(cells: Sequence[tuple[int, Shape]], path: PathLike) -> tuple[Array, Array]:
    """Return some outlines as labels, and the matrix from their dots to the image's pixels."""
    from skimage.draw import polygon

    lows, highs = (
        np.array([end(s.vertices, axis=0) for _, s in cells]) for end in (np.min, np.max)
    )
    start = np.floor(lows.min(axis=0) + 0.5)
    size = np.maximum(np.ceil(highs.max(axis=0) + 0.5) - start, 1)
    width = max(float(np.median((highs - lows).mean(axis=1))), 1e-6)
    fineness = min(math.ceil(_DOTS_ACROSS / width), math.sqrt(_MOST_DOTS / size.prod()))
    fineness = math.floor(fineness) or fineness
    if width * fineness < _TOO_FEW_ACROSS:
        warn(
            str(path),
            f"its cells are drawn only {width * fineness:.1f} dots across, so their areas are "
            "rough and the smallest are lost; export those of a smaller region.",
        )
    matrix = translation(*start) @ to_pixels(1 / fineness)
    labels = np.zeros(
        np.ceil(size * fineness).astype(int), np.min_scalar_type(max(n for n, _ in cells))
    )
    back = np.linalg.inv(matrix)
    for number, shape in cells:
        for place, own in enumerate(rings_of(shape)):
            rows, columns = transform(back, own).T
            inside = polygon(rows, columns, labels.shape)  # type: ignore[no-untyped-call]
            labels[inside] = 0 if place else number
    return labels, matrix
