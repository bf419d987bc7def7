"""The picture's side: the pieces that stand out from its background."""

from dataclasses import dataclass

import numpy as np

from napari_mspix.analysis.registration.detail import blurred, colors_on
from napari_mspix.formats.pictures import PictureLevels
from napari_mspix.model.arrays import Array
from napari_mspix.model.geometry.grids import to_pixels

OVERVIEW_CELLS, MOST_PIECES = 2**18, 8


@dataclass(frozen=True, eq=False)
class Slide:
    """An overview's mask of tissue, its matrix to the picture, and the points of each piece."""

    tissue: Array
    to_picture: Array
    pieces: list[Array]


def read_slide(picture: PictureLevels) -> Slide:
    """Find the pieces, the largest first. They only say where to look, so they may be rough."""
    from scipy import ndimage

    step = max(np.sqrt(np.prod(picture.shape, dtype=float) / OVERVIEW_CELLS), 1)
    shape = tuple(np.ceil(np.divide(picture.shape, step)).astype(int))
    colors, known = colors_on(picture, np.linalg.inv(to_pixels(step)), shape)
    tissue = _foreground(blurred(colors, known, 1), known) if known.any() else known
    # Opening takes off dust and thin strokes of a pen, and closing joins what a tear has parted.
    solid = ndimage.maximum_filter(ndimage.minimum_filter(tissue, 3), 7)
    solid = ndimage.minimum_filter(solid, 5)
    labels, _ = ndimage.label(solid)
    areas = np.bincount(labels.ravel())[1:]
    largest = [n for n in np.argsort(-areas)[:MOST_PIECES] if areas[n] > max(areas.max() / 300, 60)]
    pieces = [np.argwhere(ndimage.binary_fill_holes(labels == n + 1)) for n in largest]
    return Slide(ndimage.binary_fill_holes(solid), to_pixels(step), pieces)


def _foreground(colors: Array, known: Array) -> Array:
    """The background is the border's usual colour, in a light that changes slowly."""
    from scipy import ndimage

    rows, columns = np.indices(known.shape, np.float32) / max(known.shape) - 0.5
    terms = np.array([rows**m * columns**n for m in range(3) for n in range(3 - m)])
    border = known & ~ndimage.minimum_filter(known, 9, mode="constant")
    background = np.median(colors[:, border], axis=1)[:, None, None]
    distance = np.linalg.norm(colors - background, axis=0)
    glass = border & (distance <= np.quantile(distance[border], 0.7))
    for _ in range(5):
        some = np.flatnonzero(glass)[:: int(glass.sum()) // 4000 + 1]
        places, seen = (planes.reshape(len(planes), -1)[:, some].T for planes in (terms, colors))
        fit = np.linalg.lstsq(places, seen)[0]
        distance = np.linalg.norm(colors - np.tensordot(fit.T, terms, 1), axis=0)
        noise = 4 * np.median(distance[glass])
        glass = known & (distance <= noise)
    if not (rest := known & ~glass).any():
        return np.asarray(rest)
    return np.asarray(known & (distance > max(noise, 0.25 * np.quantile(distance[rest], 0.7))))
