"""The source of a sample, whose entries are all in memory."""

from collections.abc import Iterator

import numpy as np

from napari_mspix.model.arrays import Array
from napari_mspix.model.data.block import Block, block_regions
from napari_mspix.model.data.source import ImageInfo, Source
from napari_mspix.model.geometry.region import Region


class HeldEntries(Source):
    """`entries` are the channels, the intensities and any m/z of all pixels, in reading order."""

    def __init__(self, info: ImageInfo, counts: Array, entries: tuple[Array, ...]) -> None:
        super().__init__(info)
        self._counts, self._entries = counts, entries
        self._offsets = np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])

    def _blocks(self, region: Region, channels: range | None) -> Iterator[Block]:
        most = self.info.max_count or 0
        for part in block_regions(region, most * region.shape[1], most):
            rows = np.arange(part.top, part.bottom) * self.info.shape[1]
            starts, stops = self._offsets[rows + part.left], self._offsets[rows + part.right]
            yield Block(part, self._counts[part.slices], starts, stops, *self._entries)
