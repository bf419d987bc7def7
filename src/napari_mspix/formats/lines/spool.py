"""Decoded scans, kept on disk until their axis is known and they can be read in pixel order."""

import array
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from napari_mspix.engine.kernels.entries import gather
from napari_mspix.model.arrays import Array, frozen
from napari_mspix.model.data.block import Block, block_regions
from napari_mspix.model.data.source import ImageInfo, Source
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.progress import Progress, report

#: Short scans are handled together, up to about this many points.
_BATCH_POINTS = 2**18
_BATCH_SCANS = 2**10


@dataclass(frozen=True, eq=False)
class ScanSpool:
    """The entries of scan k are those from ``offsets[k]`` to ``offsets[k + 1]`` in each file."""

    folder: Path
    offsets: Array
    is_whole: bool

    def label(self, channels_of: Callable[[Array], Array], progress: Progress | None) -> None:
        """Give each entry the channel of its m/z."""
        with (self.folder / "mz").open("rb") as mz, (self.folder / "channels").open("wb") as out:
            while data := mz.read(8 * _BATCH_POINTS):
                out.write(channels_of(np.frombuffer(data)).astype(np.uint32, copy=False).data)
                report(progress, mz.tell(), 8 * self.offsets[-1])

    def map(self, name: str, dtype: type) -> Array:
        """Return the ``"channels"``, ``"intensities"`` or ``"mz"`` of all entries."""
        is_empty = not self.offsets[-1]  # an empty file cannot be mapped
        return frozen(np.empty(0, dtype) if is_empty else np.memmap(self.folder / name, dtype, "r"))


def write_spool(
    folder: Path, spectra: Iterable[tuple[Array, Array]], on_batch: Callable[[Array, Array], None]
) -> ScanSpool:
    """Keep the points that are not zero. `on_batch` sees all m/z end to end, and their lengths."""
    counts, is_whole = array.array("q", [0]), True
    with (folder / "mz").open("wb") as mz_file, (folder / "intensities").open("wb") as values_file:
        for batch in _batches(spectra):
            is_whole = is_whole and all(v.dtype.kind in "iu" for _, v in batch if len(v))
            lengths = np.array([len(values) for _, values in batch])
            with np.errstate(invalid="ignore"):  # widening a signalling NaN
                mz, values = (np.concatenate(x, dtype=np.float64) for x in zip(*batch, strict=True))
            on_batch(mz, lengths)
            if len(kept := np.flatnonzero(values != 0)) < len(values):
                mz, values = mz[kept], values[kept]
                lengths = np.diff(np.searchsorted(kept, np.cumsum(lengths)), prepend=0)
            counts.extend(lengths.tolist())
            mz_file.write(mz.data)
            values_file.write(values.data)
    return ScanSpool(folder, np.cumsum(counts), is_whole)


class SpooledSource(Source):
    """An image whose pixel ``pixels[k]``, in reading order, holds the spool's scan ``scans[k]``."""

    def __init__(self, info: ImageInfo, spool: ScanSpool, pixels: Array, scans: Array) -> None:
        super().__init__(info)
        order = np.argsort(pixels, kind="stable")
        self._pixels, self._scans, self._offsets = pixels[order], scans[order], spool.offsets
        self._before = np.append(0, np.cumsum(np.diff(spool.offsets)[self._scans]))
        self._entries = [spool.map("channels", np.uint32), spool.map("intensities", np.float64)]
        if info.own_mz:
            self._entries.append(spool.map("mz", np.float64))

    def _edges(self, region: Region, step: int = 1) -> Array:
        """Return how many scans lie before every `step` pixels of each row, and before its end."""
        rows = np.arange(region.top, region.bottom)[:, None] * self.info.shape[1]
        pixels = rows + np.arange(region.left, region.right + 1, step)
        return np.asarray(np.searchsorted(self._pixels, pixels))

    def _blocks(self, region: Region, channels: range | None) -> Iterator[Block]:
        def pixel_entries(row: int) -> Array:
            edges = self._edges(Region(row, row + 1, region.left, region.right))
            return np.asarray(np.diff(self._before[edges[0]]))

        row_entries = np.diff(self._before[self._edges(region, region.shape[1])])[:, 0]
        for part in block_regions(region, row_entries, pixel_entries):
            edges = self._edges(part)
            scans = np.concatenate([self._scans[row[0] : row[-1]] for row in edges])
            runs = frozen(self._offsets[scans]), frozen(self._offsets[scans + 1])
            labels, values, *mz = (gather(*runs, stored) for stored in self._entries)
            counts = np.diff(self._before[edges]).astype(np.uint32)
            yield Block.from_entries(
                part, counts, labels, values.astype(self.info.dtype, copy=False), *mz
            )

    def _sampled(self, region: Region) -> Array:
        return np.asarray(np.diff(self._edges(region)) > 0)

    def _close(self) -> None:
        self._entries = []  # Windows cannot delete a file that is mapped


def _batches(spectra: Iterable[tuple[Array, Array]]) -> Iterator[list[tuple[Array, Array]]]:
    batch, n_points = [], 0
    for spectrum in spectra:
        batch.append(spectrum)
        n_points += len(spectrum[0])
        if n_points >= _BATCH_POINTS or len(batch) == _BATCH_SCANS:
            yield batch
            batch, n_points = [], 0
    if batch:
        yield batch
