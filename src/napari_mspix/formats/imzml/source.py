"""One image of an imzML file as a source, read in place."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from napari_mspix.engine.cache import Entry
from napari_mspix.formats.imzml.binary import StoredArrays, unused_mz
from napari_mspix.formats.imzml.catalogue import ListedImage
from napari_mspix.formats.imzml.channels import Continuous, Processed, find_channels
from napari_mspix.formats.imzml.mobility import find_steps
from napari_mspix.formats.mzml.index import MOBILITY, SpectrumIndex, has_inverse_k0, said_of_all
from napari_mspix.formats.mzml.patterns import INVERSE_K0
from napari_mspix.formats.shared.notes import read_notes, with_notes
from napari_mspix.formats.shared.pixels import PixelList, block_of, map_file, pieces
from napari_mspix.formats.shared.spectra import fit_grid
from napari_mspix.model.arrays import Array
from napari_mspix.model.data.block import Block, DenseRows
from napari_mspix.model.data.fingerprint import Fingerprint
from napari_mspix.model.data.source import ImageInfo, Source
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.progress import Progress, stage

#: Points come in blocks this many times smaller than others, to stay in the processor's cache.
_CACHED_SHARE = 4


class ImzmlSource(Source):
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
        places = (
            (v - origin)[image.numbers] for v, origin in zip((y, x), grid.origin, strict=True)
        )
        self._pixels = PixelList(path, grid.shape, *places)
        records = index.records[image.numbers[self._pixels.order]]
        max_count = self._pixels.most(records["mz_length"])

        data, centroid = map_file(binary), said_of_all(records["centroid"])
        mz, intensities = (
            StoredArrays(n, records, index.encodings, data) for n in ("mz", "intensity")
        )
        entry, has_mobility = Entry(fingerprint, path), MOBILITY in index.header.metadata
        unused = unused_mz(index.header.unused, data)
        steps = mobility = None
        if has_inverse_k0(records):
            mobility = StoredArrays(INVERSE_K0, records, index.encodings, data)
            steps = find_steps(path, mobility, entry, stage(progress, 0, 0.4))
            progress = stage(progress, 0.4, 1)
        layout = find_channels(path, mz, unused, centroid, bin_ppm, has_mobility, entry, progress)
        self._open: tuple[Continuous | Processed, StoredArrays, StoredArrays | None] | None
        self._open = layout, intensities, mobility if steps else None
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
            mobility=steps,
        )
        super().__init__(with_notes(info, read_notes(index.header.notes, path), bool(bin_ppm)))
        is_plain = (
            isinstance(layout, Continuous) and layout.is_in_order and not self._pixels.n_repeats
        )
        self.seeks = isinstance(layout, Processed) and layout.is_searchable
        self.is_dense = is_plain and not steps and intensities.is_rows_of(len(layout.axis))

    def rows(self, region: Region) -> DenseRows | None:
        self.check()
        if not self.is_dense or (opened := self._open) is None:
            return None
        spectra, pixels = self._pixels.within(region)
        return DenseRows(region, *opened[1].as_rows(spectra), pixels)

    def count_sampled(self) -> int:
        return self._pixels.n_sampled

    def _blocks(self, region: Region, channels: range | None) -> Iterator[Block]:
        return self._read(region, channels, placed=True)

    def _points(self, region: Region, channels: range) -> Iterator[Block]:
        return self._read(region, channels, placed=not self.info.own_mz)

    def _binned(self, region: Region, channels: None) -> Iterator[Block]:
        return self._read(region, channels, placed=True, with_mobility=False)

    def _intensities(self, region: Region, channels: None) -> Iterator[Block]:
        for part, spectra, cells in self._pixels.parts(region):
            stored = self._arrays()[1]
            counts = stored.lengths[spectra]
            for piece, own, places in pieces(part, cells, counts * _CACHED_SHARE):
                values = stored.whole(spectra[own])
                yield block_of(piece, places, (counts[own], np.zeros(len(values), "u1"), values))

    def _arrays(self) -> tuple[Continuous | Processed, StoredArrays, StoredArrays | None]:
        if (opened := self._open) is None:
            raise MassImageError(f"{self.info.path}: the image is closed; open it again.")
        return opened

    def _read(
        self, region: Region, channels: range | None, placed: bool, with_mobility: bool = True
    ) -> Iterator[Block]:
        """Find the points first and cut blocks afterwards, so that a narrow window needs few."""
        for part, spectra, cells in self._pixels.parts(region):
            layout, intensities, mobilities = self._arrays()
            skips, counts = layout.narrow(spectra, channels or range(len(self.info.axis)))
            for piece, own, places in pieces(
                part, cells, counts * (1 if placed else _CACHED_SHARE)
            ):
                points = spectra[own], skips[own], counts[own]
                if placed or isinstance(layout, Continuous):
                    numbers, mz = layout.points(*points)
                else:  # finding each point's channel on a long axis would take most of the time
                    mz = layout.mz.read(*points)
                    numbers = np.empty(len(mz), np.uint8)
                mobility = mobilities.read(*points) if mobilities and with_mobility else None
                entries = counts[own], numbers, intensities.read(*points), mz, mobility
                yield block_of(piece, places, entries)

    def _sampled(self, region: Region) -> Array:
        return self._pixels.sampled(region)

    def _close(self) -> None:
        self._open = None
