"""A binned image as blocks, in which a pixel has the entries of all that it is the sum of."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from napari_mspix.engine.entries import compact, pixel_lengths, tidy
from napari_mspix.engine.image import MassImage
from napari_mspix.engine.kernels.entries import gather
from napari_mspix.engine.views import View
from napari_mspix.model.arrays import Array, sum_dtype
from napari_mspix.model.data import block as blocks
from napari_mspix.model.data.block import Block
from napari_mspix.model.data.source import ImageInfo, Source
from napari_mspix.model.errors import EntryError, MassImageError
from napari_mspix.model.geometry.grids import by_cell, cells_over, cells_within, pixels_under
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.geometry.runs import RunsRoi, mask_runs
from napari_mspix.model.limits import MAX_PIXEL_ENTRIES
from napari_mspix.model.progress import Progress, report
from napari_mspix.processing.binning.reader import BinnedReader

_ROWS_JUDGED = 32


class _Piece(NamedTuple):
    """A compact block, and the number of the cell that each of its pixels goes to."""

    block: Block
    cells: Array


class Binned(View):
    """A cell is sampled only if all of its pixels are, and they lie in one section.

    Attributes
    ----------
    is_full
        Whether every cell is sampled.
    is_speckled
        Whether the base's unsampled pixels are only empty ones. Then any pixel will do for a cell.
    shares_kept
        The share of each section's sampled pixels that lie in sampled cells.
    """

    reader_type = BinnedReader
    keeps_mobility = True

    def __init__(self, image: MassImage, factor: int, progress: Progress | None) -> None:
        base, info = image.source, image.source.info
        self.image, self.factor = image, factor
        self._cell_entries = factor**2 * max(info.n_entries // Region.whole(info.shape).size, 1)
        can_merge = not info.own_mz and info.mobility is None
        if not can_merge and self._cell_entries > MAX_PIXEL_ENTRIES:
            raise MassImageError(
                f"{info.path}: a bin of {factor} × {factor} pixels would hold more than "
                f"{MAX_PIXEL_ENTRIES:,} points; choose a smaller bin."
            )
        # Repeated channels add up wherever they are read, so they are merged only to save memory.
        self._merges = self._cell_entries > blocks.BLOCK_SIZE and can_merge
        super().__init__(
            base,
            _binned_info(info, factor),
            dtype=sum_dtype(info.dtype) if self._merges else info.dtype,
            max_count=info.max_count and info.max_count * factor**2,
        )
        self.offset = 0, 0
        measured = None if info.is_study else base.count_sampled()
        self.is_full = measured == Region.whole(info.shape).size
        self.is_speckled = not self.is_full and _is_speckled(base)
        self._n_sampled, self.shares_kept = 0, dict[str, float]()
        for section in info.sections:
            cells = cells_within(section.region, factor)
            kept = cells.size if self.is_full else _count(self, cells, factor, progress)
            total = _count(base, section.region, 1, progress) if measured is None else measured
            self._n_sampled += kept
            if self.is_speckled:
                kept, total = cells.size, section.region.size
            self.shares_kept[section.name] = kept * factor**2 / total if total else bool(cells.size)

    def count_sampled(self) -> int:
        return self._n_sampled

    def _sampled(self, region: Region) -> Array:
        if self.is_full:
            return np.ones(region.shape, bool)
        sampled = np.zeros(region.shape, bool)
        join = np.logical_or if self.is_speckled else np.logical_and
        for section in self.info.sections:
            for band in _bands(section.region & region, self.factor):
                pixels = self.base.sampled(pixels_under(band, self.factor))
                sampled[band.within(region)] = by_cell(join, pixels, self.factor)
        return sampled

    def _blocks(self, region: Region, channels: range | None) -> Iterator[Block]:
        each = self._cell_entries
        for cells in blocks.block_regions(region, each * region.shape[1], each):
            sampled, pieces = self._sampled(cells).ravel(), list[_Piece]()
            for block in self.base.blocks(pixels_under(cells, self.factor), channels):
                rows, columns = (side // self.factor for side in np.ogrid[block.region.slices])
                numbers = (rows - cells.top) * cells.shape[1] + columns - cells.left
                pieces.append(_Piece(compact(block), numbers.ravel()))
                if self._merges:
                    merged = tidy(self._joined(cells, pieces, sampled), self.info)
                    pieces = [_Piece(merged, np.arange(cells.size))]
            yield self._joined(cells, pieces, sampled)

    def _joined(self, cells: Region, pieces: Sequence[_Piece], sampled: Array) -> Block:
        for block, _ in pieces:  # `gather` checks no bounds
            if (block.counts.sum(axis=1, dtype=np.int64) != block.stops - block.starts).any():
                raise EntryError("the pixels' counts do not match the stored entries")
        lengths = np.concatenate([pixel_lengths(piece.block) for piece in pieces])
        numbers, stops = np.concatenate([piece.cells for piece in pieces]), np.cumsum(lengths)
        kept = np.flatnonzero((lengths > 0) & sampled[numbers])
        kept = kept[np.argsort(numbers[kept], kind="stable")]
        counts = np.bincount(numbers[kept], lengths[kept], cells.size).astype(np.uint32)
        channels, values, *others = (
            gather(stops[kept] - lengths[kept], stops[kept], np.concatenate(arrays))
            for arrays in zip(*(piece.block.entries for piece in pieces), strict=True)
        )
        values = values.astype(self.info.dtype, copy=False)
        return pieces[0].block.refilled(counts, (channels, values, *others), cells)


def _is_speckled(source: Source) -> bool:
    """Return whether counts lack pixels all over, and not in patches.

    An mspix of few counts cannot say that an empty pixel was measured, unless its writer took care.
    """
    info, n_changes, n_rarer = source.info, 0, 0
    if info.dtype.kind == "f" or not (info.format.startswith("mspix") or info.is_study):
        return False
    for box in (section.region for section in info.sections):
        for top in range(box.top, box.bottom, box.shape[0] // _ROWS_JUDGED + 1):
            (row,) = source.sampled(replace(box, top=top, bottom=top + 1))
            n_changes += int(np.count_nonzero(row[1:] != row[:-1]))
            n_rarer += min(int(row.sum()), int((~row).sum()))
    # At random, there are one to two changes for each pixel of the rarer kind.
    return n_changes > max(n_rarer / 2, _ROWS_JUDGED * 4 * len(info.sections))


def _bands(cells: Region, side: int) -> Iterator[Region]:
    return cells.tiles(max(blocks.BLOCK_SIZE // max(cells.shape[1] * side**2, 1), 1), cells.right)


def _count(source: Source, region: Region, side: int, progress: Progress | None) -> int:
    count = 0
    for band in _bands(region, side):
        report(progress, band.top, source.info.shape[0])
        count += int(np.count_nonzero(source.sampled(band)))
    return count


def _binned_info(info: ImageInfo, factor: int) -> ImageInfo:
    """Return an image's facts on the grid of its bins. Regions keep the bins wholly in them."""

    def larger(size: tuple[float, float] | None) -> tuple[float, float] | None:
        return size and (float(size[0] * factor), float(size[1] * factor))

    facts, whole = info.facts, cells_within(Region.whole(info.shape), factor)
    sections = tuple(
        replace(s, region=cells_within(s.region, factor), pixel_size_um=larger(s.pixel_size_um))
        for s in facts.sections
    )
    regions = {}
    for name, runs in facts.regions.items():
        roi, found = RunsRoi(runs), [runs[:0]]
        for band in _bands(cells_over(roi.extent(info.shape), factor) & whole, factor):
            inside = by_cell(np.logical_and, roi.mask(pixels_under(band, factor)), factor)
            found.append(mask_runs(band, inside))
        regions[name] = np.concatenate(found)
    # The instrument's pixel numbers no longer hold, but the first pixel's place on the stage does.
    stage = facts.stage_offset_um
    if (size := info.pixel_size_um) is not None:
        (x, y), (top, left) = facts.origin or (1, 1), facts.crop_origin or (0, 0)
        across, down = stage or (0, 0)
        moved = across + (x + left - 1) * size[1], down + (y + top - 1) * size[0]
        stage = moved if stage or (min(moved) >= 0 and any(moved)) else None
    return replace(info, shape=whole.shape, pixel_size_um=larger(size)).with_facts(
        crop_origin=None,
        origin=None,
        stage_offset_um=stage,
        sections=sections or None,
        regions=regions or None,
    )
