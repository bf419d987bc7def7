"""One image of an imzML file as a source, read in place."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from napari_mspix.engine.cache import Entry
from napari_mspix.formats.imzml.binary import StoredArrays, map_file, unused_mz
from napari_mspix.formats.imzml.catalogue import ListedImage
from napari_mspix.formats.imzml.channels import Continuous, Processed, find_channels
from napari_mspix.formats.mzml.index import MOBILITY, SpectrumIndex, said_of_all
from napari_mspix.formats.shared.spectra import fit_grid
from napari_mspix.model.arrays import Array
from napari_mspix.model.block import Block, DenseRows, block_regions
from napari_mspix.model.errors import MassImageError, warn
from napari_mspix.model.fingerprint import Fingerprint
from napari_mspix.model.limits import MAX_PIXEL_ENTRIES, check_limit
from napari_mspix.model.progress import Progress
from napari_mspix.model.region import Region
from napari_mspix.model.source import ImageInfo, Source

#: Looking a spectrum up takes about as much memory as this many entries.
_LOOKUP_COST = 16
#: Points come in blocks this many times smaller than others, to stay in the processor's cache.
_CACHED_SHARE = 4


class ImzmlSource(Source):
    """Spectra are kept sorted by pixel, so memory follows their number and not the grid's size."""

    def __init__(
        self,
        path: Path,
        binary: Path,
        fingerprint: Fingerprint,
        index: SpectrumIndex,
        image: ListedImage,
        bin_ppm: float | None,
        progress: Progress,
    ) -> None:
        # All images of a file share a grid, so that they lie on top of one another.
        y, x = (index.records[name].astype(np.int64) for name in ("y", "x"))
        grid = fit_grid(path, y, x, index.header.grid, index.header.exact_grid)
        pixels = ((y - grid.origin[0]) * grid.shape[1] + x - grid.origin[1])[image.numbers]
        order = np.argsort(pixels, kind="stable")
        self._pixels, records = pixels[order], index.records[image.numbers[order]]
        firsts = np.flatnonzero(np.diff(self._pixels, prepend=-1))
        self._n_sampled = len(firsts)
        if repeats := len(records) - len(firsts):
            warn(path, f"{repeats:,} of its spectra repeat a position, and were added to it.")
        max_count = int(np.add.reduceat(records["mz_length"], firsts).max())
        check_limit(path, "points in one pixel", max_count, MAX_PIXEL_ENTRIES)

        data, centroid = map_file(binary), said_of_all(records["centroid"])
        mz, intensities = (
            StoredArrays(n, records, index.encodings, data) for n in ("mz", "intensity")
        )
        entry, has_mobility = Entry(fingerprint, path), MOBILITY in index.header.metadata
        unused = unused_mz(index.header.unused, data)
        layout = find_channels(path, mz, unused, centroid, bin_ppm, has_mobility, entry, progress)
        self._open: tuple[Continuous | Processed, StoredArrays] | None = layout, intensities
        info = ImageInfo(
            path=path,
            format="imzml",
            shape=grid.shape,
            axis=layout.axis,
            dtype=intensities.dtype,
            n_entries=int(mz.lengths.sum()),
            fingerprint=fingerprint,
            pixel_size_um=index.header.pixel_size_um,
            metadata=index.header.metadata | image.metadata | grid.metadata | layout.metadata,
            max_count=max_count,
            compressed=True,  # every read copies its entries and finds their channels
            own_mz=isinstance(layout, Processed) and layout.shared.own_mz,
        )
        super().__init__(info)
        is_plain = isinstance(layout, Continuous) and layout.is_in_order and not repeats
        self.is_dense = is_plain and intensities.is_rows_of(len(layout.axis))

    def rows(self, region: Region) -> DenseRows | None:
        self.check()
        if not self.is_dense or (opened := self._open) is None:
            return None
        spectra, pixels = self._spectra_in(region)
        return DenseRows(region, *opened[1].as_rows(spectra), pixels)

    def count_sampled(self) -> int:
        return self._n_sampled

    def _blocks(self, region: Region, channels: range | None) -> Iterator[Block]:
        return self._read(region, channels, placed=True)

    def _points(self, region: Region, channels: range) -> Iterator[Block]:
        return self._read(region, channels, placed=not self.info.own_mz)

    def _read(self, region: Region, channels: range | None, placed: bool) -> Iterator[Block]:
        wanted = channels or range(len(self.info.axis))
        for part in block_regions(region, region.shape[1] * _LOOKUP_COST, _LOOKUP_COST):
            yield from self._part_blocks(part, wanted, placed)

    def _part_blocks(self, part: Region, wanted: range, placed: bool) -> Iterator[Block]:
        """Find the points first and cut blocks afterwards, so that a narrow window needs few."""
        if (opened := self._open) is None:
            raise MassImageError(f"{self.info.path}: the image is closed; open it again.")
        layout, intensities = opened
        spectra, cells = self._spectra_in(part)
        skips, counts = layout.narrow(spectra, wanted)
        plane = np.bincount(cells, counts, part.size).astype(np.uint32).reshape(part.shape)
        start = done = 0
        costs = plane if placed else plane.astype(np.int64) * _CACHED_SHARE
        for piece in block_regions(part, costs.sum(axis=1), lambda row: costs[row - part.top]):
            done += piece.size
            stop = int(np.searchsorted(cells, done))
            points = spectra[start:stop], skips[start:stop], counts[start:stop]
            if placed or isinstance(layout, Continuous):
                channels, mz = layout.points(*points)
            else:  # finding each point's channel on a long axis would take most of the time
                mz = layout.mz.read(*points)
                channels = np.empty(len(mz), np.uint8)
            entries = channels, intensities.read(*points), mz
            yield Block.from_entries(piece, plane[piece.within(part)], *entries)
            start = stop

    def _spectra_in(self, region: Region) -> tuple[Array, Array]:
        """Return the spectra in a region, and which of its pixels, in reading order, each is at."""
        corners = np.arange(region.top, region.bottom) * self.info.shape[1] + region.left
        firsts = np.searchsorted(self._pixels, corners)
        counts = np.searchsorted(self._pixels, corners + region.shape[1]) - firsts
        rows = np.repeat(np.arange(len(corners)), counts)
        spectra = np.arange(len(rows)) + (firsts - (np.cumsum(counts) - counts))[rows]
        return spectra, self._pixels[spectra] - corners[rows] + rows * region.shape[1]

    def _sampled(self, region: Region) -> Array:
        sampled = np.zeros(region.size, dtype=bool)
        sampled[self._spectra_in(region)[1]] = True
        return sampled.reshape(region.shape)

    def _close(self) -> None:
        self._open = None
