"""Which ROIs the pixels of a block are in, without a mask of the block for each."""

from collections.abc import Iterator, Mapping
from functools import reduce
from operator import or_

import numpy as np

from napari_mspix.model.arrays import Array
from napari_mspix.model.geometry.partition import Partition, partitioned
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.geometry.roi import Roi, strips

_BAND_VALUES = 2**22
_STRIP_COLUMNS = 64


class Membership:
    """Holds one label image for the ROIs that share one, and a trimmed mask for each other."""

    def __init__(self, rois: Mapping[str, Roi], region: Region) -> None:
        self._region, self._count = region, len(rois)
        self._labels: list[Array] = []
        self._masks: list[tuple[int, Region, Array]] = []
        for places, group in partitioned(rois):
            if isinstance(group, Partition):
                self._labels.append(np.append(places, self._count)[group.numbers(region)])
                continue
            touched = (part for part, _ in strips(group, region, _STRIP_COLUMNS))
            pieces = group.pieces(reduce(or_, touched, Region(0, 0, 0, 0)))
            self._masks += [(places[0], piece, mask.copy()) for piece, mask in pieces]

    def first(self) -> Array:
        """Return the number of each pixel's first ROI, or -1."""
        found = reduce(np.minimum, self._labels, np.full(self._region.shape, self._count))
        for place, piece, mask in self._masks:
            part = found[piece.within(self._region)]
            np.minimum(part, place, out=part, where=mask)
        return np.where(found < self._count, found, -1)

    def rows(self, sampled: Array) -> Iterator[Array]:
        """Yield whether each sampled pixel is in each ROI, a band of pixels at a time."""
        region = self._region
        height = max(_BAND_VALUES // (region.shape[1] * self._count), 1)
        for band in region.tiles(height, region.right):
            # The last column takes the pixels that have no label.
            inside, own = np.zeros((*band.shape, self._count + 1), bool), band.within(region)
            for labels in self._labels:
                np.put_along_axis(inside, labels[own][..., None], True, axis=2)
            for place, piece, mask in self._masks:
                if piece.top < band.bottom and band.top < piece.bottom:
                    part = piece & band
                    inside[*part.within(band), place] = mask[part.within(piece)]
            yield inside[sampled[own], :-1]
