"""Adding up a source's planes anew."""

from collections.abc import Iterator

import numpy as np

from napari_mspix.engine.views import View
from napari_mspix.model.arrays import Array
from napari_mspix.model.data.block import Block, block_regions
from napari_mspix.model.data.planes import Planes
from napari_mspix.model.data.source import Source
from napari_mspix.model.geometry.region import Region


class PlaneSum(View):
    """The sum of the planes at some `places`, by default all. With none, nothing is sampled."""

    def __init__(self, base: Source, planes: Planes, places: range | None = None) -> None:
        dtype = base.info.dtype if planes.losses is None else np.dtype(np.float64)
        super().__init__(base, dtype=dtype)
        self._all, self._is_whole = planes, places is None
        self._places = range(len(planes.numbers)) if places is None else places
        self._covered = planes.covered(self.info.shape) if self._places else Region(0, 0, 0, 0)

    @property
    def planes(self) -> Planes | None:
        return self._all if self._is_whole else None

    def _blocks(self, region: Region, channels: range | None) -> Iterator[Block]:
        return self._all.blocks(self._places, region, channels) or self._added(region, channels)

    def _added(self, region: Region, channels: range | None) -> Iterator[Block]:
        wanted = channels or range(len(self.info.axis))
        for part in block_regions(region, len(wanted) * region.shape[1], len(wanted)):
            sums = np.zeros((len(wanted), *part.shape), self.info.dtype)
            if (inside := part & self._covered).size:
                own = sums[(slice(None), *inside.within(part))]
                for place in self._places:
                    own += self._all.read(place, inside, wanted)
            yield Block.from_dense(part, sums.transpose(1, 2, 0), wanted.start)

    def _sampled(self, region: Region) -> Array:
        sampled = np.zeros(region.shape, bool)
        if (inside := region & self._covered).size:
            sampled[inside.within(region)] = True
        return sampled
