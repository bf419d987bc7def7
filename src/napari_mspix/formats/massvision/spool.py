"""Spectra that arrive in any order, kept in scratch files until they can be read in order."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_mspix.engine.kernels.entries import gather
from napari_mspix.model.arrays import Array, frozen
from napari_mspix.model.data.block import Block, block_regions
from napari_mspix.model.data.source import ImageInfo, Source
from napari_mspix.model.geometry.region import Region


class PixelSpool(Source):
    """Call `add` for each batch of pixels and then `finish`; after that it is a source."""

    def __init__(self, info: ImageInfo, folder: Path) -> None:
        super().__init__(info)
        self._folder, self._n_entries, self._all_whole = folder, 0, True
        # Where each pixel's entries start and stop. They count from 1, so 0 means "no row".
        size = math.prod(info.shape)
        self._runs: Array = np.memmap(folder / "runs", np.int64, "w+", shape=(size, 2))
        self._entries: tuple[Array, ...] = ()
        self._append(np.zeros(1), np.zeros(1))

    def is_repeat(self, pixels: Array) -> Array:
        """Return which of some pixel numbers have come before, in this batch or another."""
        repeats = np.ones(len(pixels), dtype=bool)
        repeats[np.unique(pixels, return_index=True)[1]] = False
        return np.asarray(repeats | (self._runs[pixels, 0] > 0))

    def add(self, pixels: Array, spectra: Array) -> None:
        """Keep the (pixels, channels) of some pixels, numbered in reading order."""
        filled = spectra != 0
        counts, values = filled.sum(axis=1), spectra[filled]
        stops = self._n_entries + np.cumsum(counts)
        self._runs[pixels] = np.column_stack([stops - counts, stops])
        self._all_whole &= bool(((values == np.rint(values)) & (abs(values) <= 2**53)).all())
        self._append(np.nonzero(filled)[1], values)

    def finish(self) -> None:
        self._entries = tuple(
            frozen(np.memmap(self._folder / name, dtype, "r"))
            for name, dtype in (("channels", np.uint32), ("intensities", np.float64))
        )
        dtype = np.dtype(np.int64 if self._all_whole else np.float64)
        self.info = replace(self.info, dtype=dtype, n_entries=self._n_entries)

    def _append(self, channels: Array, intensities: Array) -> None:
        with (self._folder / "channels").open("ab") as file:
            file.write(channels.astype(np.uint32).data)
        with (self._folder / "intensities").open("ab") as file:
            file.write(intensities.data)
        self._n_entries += len(channels)

    def _blocks(self, region: Region, channels: range | None) -> Iterator[Block]:
        depth = len(self.info.axis)
        for part in block_regions(region, depth * region.shape[1], depth):
            starts, stops = map(frozen, self._runs_in(part).reshape(-1, 2).T)
            numbers, values = (gather(starts, stops, entries) for entries in self._entries)
            counts = (stops - starts).astype(np.uint32)
            yield Block.from_entries(part, counts, numbers, values.astype(self.info.dtype))

    def _sampled(self, region: Region) -> Array:
        return np.asarray(self._runs_in(region)[..., 0] > 0)

    def _runs_in(self, region: Region) -> Array:
        return self._runs.reshape(*self.info.shape, 2)[region.slices]

    def _close(self) -> None:
        self._runs, self._entries = np.empty((0, 2), np.int64), ()  # unmaps the files
