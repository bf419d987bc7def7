"""Any ROI's pixels as polygons."""

import numpy as np

from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.affine import Rows, as_rows
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.geometry.shapes import Shape

#: Tracing holds the ROI's whole bounding box in memory.
_MAX_PIXELS = 2**26


def outline_shapes(roi: Roi, shape: tuple[int, int], name: str, color: str) -> list[Shape]:
    """Return polygons that cover exactly an ROI's pixels in an image of `shape`.

    There is one, with its holes, for each part whose pixels are joined by their sides. Outlines
    pass midway between pixel centres, so no centre lies on one.

    Examples
    --------
    >>> ring = Roi.rectangle((0, 0), (2, 2)) - Roi.pixel(1, 1)
    >>> [len(part.holes) for part in outline_shapes(ring, (9, 9), "ring", "#ff8000")]
    [1]
    """
    from scipy import ndimage
    from skimage.measure import find_contours

    box = roi.bounds(shape)
    if box.size > _MAX_PIXELS:
        raise MassImageError(
            f"{name}: it spans {box.size:,} pixels, and at most {_MAX_PIXELS:,} can be traced "
            "into shapes; use a smaller part of it."
        )
    # An empty margin closes the outlines that meet the image's border.
    frame = Region(box.top - 1, box.bottom + 1, box.left - 1, box.right + 1)
    mask = np.zeros(frame.shape, dtype=bool)
    for region, piece in roi.pieces(box):
        mask[region.within(frame)] = piece
    labels, n_parts = ndimage.label(mask)
    rings: list[list[Rows]] = [[] for _ in range(n_parts)]
    for contour in find_contours(mask, 0.5, fully_connected="low"):  # type: ignore[no-untyped-call]
        # Each vertex lies between a pixel of its part and one of no part.
        sides = (tuple(side(contour[0]).astype(int)) for side in (np.floor, np.ceil))
        part = max(labels[pixel] for pixel in sides) - 1
        rings[part].append(as_rows(_corners(contour[:-1]) + np.array([frame.top, frame.left])))
    # A part's outer ring reaches higher than any of its holes.
    ordered = (sorted(part, key=min) for part in rings)
    return [Shape(name, color, "polygon", outer, tuple(holes)) for outer, *holes in ordered]


def _corners(ring: Array) -> Array:
    """Leave out the vertices in the middle of straight stretches."""
    steps = np.roll(ring, -1, axis=0) - ring
    return np.asarray(ring[(steps != np.roll(steps, 1, axis=0)).any(axis=1)])
