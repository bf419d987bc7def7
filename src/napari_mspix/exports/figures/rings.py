"""The outlines of a figure's ROIs, each traced within its own box."""

from collections.abc import Iterator, Sequence

import numpy as np

from napari_mspix.engine.sums import scan
from napari_mspix.exports.figures.arrangement import Arrangement
from napari_mspix.model.arrays import Array
from napari_mspix.model.geometry.grids import cells_over
from napari_mspix.model.geometry.partition import Partition, partitioned
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.geometry.roi import BAND_PIXELS, Roi


def trace(
    rois: Sequence[Roi], shape: tuple[int, int], arrangement: Arrangement
) -> Iterator[list[Array]]:
    """Yield the rings round the cells that have any of each ROI, as (x, y) in the picture."""
    from skimage.measure import find_contours  # it is slow to import

    level = arrangement.level
    for box, counts in cell_counts(rois, shape, level):
        rings = []
        for old, new in arrangement.moves:
            if (part := old & box).size:
                corner = np.array([part.left + new.left - old.left, part.top + new.top - old.top])
                found = find_contours(np.pad(counts[part.within(box)] > 0, 1), 0.5)  # type: ignore[no-untyped-call]
                rings += [(ring[:, ::-1] - 0.5 + corner) * 2**level for ring in found]
        yield rings


def cell_counts(
    rois: Sequence[Roi], shape: tuple[int, int], level: int
) -> Iterator[tuple[Region, Array]]:
    """Yield the cells round each ROI, and how many of its pixels each has."""
    for roi, extent in zip(rois, _extents(rois, shape), strict=True):
        counts = np.zeros((box := cells_over(extent, 1 << level)).shape)
        for region, mask in roi.pieces(extent):
            scan.add_pixels(mask, region, level, box.pixels(level, shape), counts)
        yield box, counts


def _extents(rois: Sequence[Roi], shape: tuple[int, int]) -> list[Region]:
    """A label's own extent is the whole image, so one pass finds those of all that share one."""
    from scipy import ndimage

    extents = [Region(0, 0, 0, 0)] * len(rois)
    for places, group in partitioned({str(place): roi for place, roi in enumerate(rois)}):
        if not isinstance(group, Partition):
            extents[places[0]] = group.extent(shape)
            continue
        for band in group.extent(shape).tiles(max(BAND_PIXELS // shape[1], 1), shape[1]):
            boxes = ndimage.find_objects(group.numbers(band) + 1, len(places))
            for place, box in zip(places, boxes, strict=True):
                if box:
                    own = Region(box[0].start, box[0].stop, box[1].start, box[1].stop)
                    extents[place] |= own.shifted(band.top, band.left)
    return extents
