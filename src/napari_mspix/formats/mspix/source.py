"""An mspix as a source. Memory-mapped data is handed to the kernels without a copy."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from napari_mspix.engine.entries import compact
from napari_mspix.engine.kernels import BEYOND_AXIS, MISCOUNTED
from napari_mspix.engine.kernels.entries import gather
from napari_mspix.formats.mspix import offsets, points
from napari_mspix.formats.mspix.parts import CHANNELS, INTENSITIES, MZ, Parts, Stored
from napari_mspix.formats.shared.hdf5.arrays import Hdf5Array
from napari_mspix.model.arrays import Array, smallest_unsigned
from napari_mspix.model.data.block import Block, block_regions
from napari_mspix.model.data.source import ImageInfo, Source
from napari_mspix.model.errors import EntryError
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.progress import Progress


class MspixSource(Source):
    def __init__(self, parts: Parts, progress: Progress | None = None) -> None:
        self.parts, header = parts, parts.header
        self._offsets = offsets.find_offsets(parts, progress)
        self._ranks = None
        if header.order is not None:
            self._ranks = np.argsort(header.order).astype(smallest_unsigned(len(header.order)))
        self._names = [name for name in (CHANNELS, INTENSITIES, MZ) if name in parts.arrays]
        entries = [parts.get(name) for name in self._names]
        info = ImageInfo(
            path=parts.path,
            format="mspix-loose" if parts.file is None else "mspix",
            shape=header.shape,
            axis=header.axis,
            dtype=entries[1].dtype,
            n_entries=len(entries[1]),
            fingerprint=parts.fingerprint,
            pixel_size_um=header.pixel_size_um,
            metadata=header.metadata,
            max_count=self._offsets.max_count,
            compressed=any(isinstance(array, Hdf5Array) and array.chunks for array in entries),
            own_mz=MZ in parts.arrays,
        )
        super().__init__(info)

    def count_sampled(self) -> int:
        if self.parts.header.marks_unsampled:
            return self._offsets.n_occupied
        return Region.whole(self.info.shape).size

    def _blocks(self, region: Region, channels: range | None) -> Iterator[Block]:
        table = self._offsets.table[region.top : region.bottom]
        first, last = region.left // offsets.SEGMENT, -(-region.right // offsets.SEGMENT)
        if self.info.compressed:  # the entries between a tile's rows are decoded as well
            first, last = 0, -1

        def pixel_entries(row: int) -> Array:
            return offsets.read_counts(self.parts, replace(region, top=row, bottom=row + 1)).ravel()

        for part in block_regions(region, table[:, last] - table[:, first], pixel_entries):
            block = self._block(part)
            if self._ranks is not None:
                block = self._in_axis_order(block, self._ranks)
            yield (
                block
                if block.mz is None
                else points.checked(block, self.info.axis.values, channels)
            )

    def _block(self, region: Region) -> Block:
        table = self._offsets.table[region.top : region.bottom]
        segment, skipped = divmod(region.left, offsets.SEGMENT)
        counts = offsets.read_counts(self.parts, replace(region, left=region.left - skipped))
        starts = table[:, segment]
        if skipped:
            starts = starts + offsets.row_sums(counts, 0, skipped)
        if region.right == self.info.shape[1]:
            stops = table[:, -1]
        else:
            stops = starts + offsets.row_sums(counts, skipped, counts.shape[1])

        stored = [self.parts.get(name) for name in self._names]
        mapped = all(isinstance(array, np.ndarray) and array.flags.aligned for array in stored)
        # A block converts any other type, and would convert the whole file.
        if mapped and stored[0].dtype.kind == "u" and all(mz.dtype == "f8" for mz in stored[2:]):
            entries = [np.asarray(array) for array in stored]
        else:
            entries = [_read_runs(array, starts, stops) for array in stored]
            lengths = stops - starts
            stops = np.cumsum(lengths)
            starts = stops - lengths
        return Block(region, counts[:, skipped:], starts, stops, *entries)

    @staticmethod
    def _in_axis_order(block: Block, ranks: Array) -> Block:
        block = compact(block)
        if block.channels.max(initial=0) >= len(ranks):
            raise EntryError(BEYOND_AXIS)
        return replace(block, channels=ranks[block.channels])

    def _sampled(self, region: Region) -> Array:
        if self.parts.header.marks_unsampled:
            return np.asarray(offsets.read_counts(self.parts, region) > 0)
        return super()._sampled(region)

    def _close(self) -> None:
        self.parts.close()


def _read_runs(array: Stored, starts: Array, stops: Array) -> Array:
    if (starts > stops).any() or (stops[:-1] > starts[1:]).any() or stops[-1] > len(array):
        raise EntryError(MISCOUNTED)
    if isinstance(array, Hdf5Array):
        return array.gather(starts, stops)
    if (starts[1:] == stops[:-1]).all():
        return array[starts[0] : stops[-1]]
    return gather(starts, stops, array)
