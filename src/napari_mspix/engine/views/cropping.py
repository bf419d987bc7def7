"""Keeping part of an image: an ROI's pixels, or a window's entries."""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Self, cast

import numpy as np

from napari_mspix.engine.entries import compact, point_mz, select_entries, select_pixels
from napari_mspix.engine.entries.windows import span_of
from napari_mspix.engine.kernels.entries import check_channels
from napari_mspix.engine.views import View
from napari_mspix.model.arrays import Array
from napari_mspix.model.data.block import Block, DenseRows
from napari_mspix.model.data.source import ImageInfo, Source
from napari_mspix.model.data.step import DataStep
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.frozen_array import FrozenArray
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.geometry.runs import RunsRoi, mask_runs
from napari_mspix.model.mz.ion import Selection
from napari_mspix.model.mz.mobility import describe_mobility
from napari_mspix.model.progress import Progress

#: A recipe keeps an ROI's outline up to this many runs of pixels.
MAX_RUNS = 2**17


@dataclass(frozen=True)
class Crop(DataStep):
    """Keep `box`, in which the pixels outside an ROI are unsampled.

    Attributes
    ----------
    outline
        Each of the ROI's runs less the one before; None if it fills the box, or has too many.
    checksum
        Of its runs, which tells two ROIs of too many apart.
    """

    name, title = "crop", "crop"

    box: Region
    n_pixels: int
    outline: FrozenArray | None = None
    checksum: int = 0
    roi: Any = field(default=None, compare=False, repr=False, metadata={"exclude": True})

    @classmethod
    def of(cls, roi: Roi, info: ImageInfo) -> Self:
        box, n_pixels, n_runs, checksum, kept = Region(0, 0, 0, 0), 0, 0, 0, []
        for region, mask in roi.pieces(roi.extent(info.shape)):
            runs = np.ascontiguousarray(mask_runs(region, mask), "<i8")
            box, checksum, n_runs = (
                box | region,
                zlib.crc32(runs.data, checksum),
                n_runs + len(runs),
            )
            n_pixels += int(np.diff(runs[:, 1:]).sum())
            kept += [runs] * (n_runs <= MAX_RUNS)
        if not box.size:
            raise MassImageError(f"{info.path}: the ROI holds none of the image's pixels.")
        if n_pixels == box.size:
            return cls(box, n_pixels)
        steps = np.diff(np.concatenate(kept), axis=0, prepend=0) if n_runs <= MAX_RUNS else None
        return cls(box, n_pixels, None if steps is None else FrozenArray(steps), checksum, roi)

    def apply(self, image: Any, progress: Progress | None) -> Source:
        if not (box := self.box).size or box & Region.whole(image.shape) != box:
            raise MassImageError(f"{image.path}: it is too small for this step. {self}")
        if (roi := self.pixels) is None:
            raise MassImageError(
                f"{image.path}: the crop cannot be done again: its ROI was too ragged to keep."
            )
        return _InBox(image.source, box, None if self.n_pixels == box.size else roi)

    @property
    def pixels(self) -> Roi | None:
        """What it keeps, unless that was too ragged to store."""
        box, roi = self.box, cast(Roi | None, self.roi)
        if self.n_pixels == box.size:
            return Roi.rectangle((box.top, box.left), (box.bottom - 1, box.right - 1))
        if roi is None and self.outline is not None and self.outline.values.shape[1:] == (3,):
            return RunsRoi(np.cumsum(self.outline.values.astype(np.int64), axis=0))
        return roi

    def __str__(self) -> str:
        box = self.box
        roi = f"an ROI of {self.n_pixels:,} pixels in " * (self.n_pixels != box.size)
        return (
            f"The image was cropped to {roi}rows {box.top} to {box.bottom - 1} and columns "
            f"{box.left} to {box.right - 1}, counted from 0."
        )


@dataclass(frozen=True)
class KeepWindow(DataStep):
    name, title = "keep_window", "m/z range"

    window: Selection

    def apply(self, image: Any, progress: Progress | None) -> Source:
        return _InWindow(image.source, self.window)

    def __str__(self) -> str:
        if isinstance(window := self.window, str):
            return f"Only the channel {window} was kept."
        mobility = describe_mobility(window.mobility) + "," * bool(window.mobility)
        return f"Only the range from {window.low:.10g} to {window.high:.10g}{mobility} was kept."


class _InBox(View):
    keeps_mobility = True

    def __init__(self, base: Source, box: Region, roi: Roi | None) -> None:
        self._roi, self._box = roi, box
        share = box.size / Region.whole(base.info.shape).size
        top, left = base.info.facts.crop_origin or (0, 0)
        super().__init__(
            base,
            base.info.with_facts(crop_origin=(top + box.top, left + box.left)),
            shape=box.shape,
            n_entries=int(base.info.n_entries * share) + 1,
        )
        self.offset = self.offset[0] + box.top, self.offset[1] + box.left
        self.is_dense = base.is_dense

    def rows(self, region: Region) -> DenseRows | None:
        if (rows := self.base.rows(own := region.shifted(self._box.top, self._box.left))) is None:
            return None
        kept: Any = slice(None) if self._roi is None else self._roi.mask(own).ravel()[rows.pixels]
        scales = None if rows.scales is None else rows.scales[kept]
        return DenseRows(region, rows.values, rows.starts[kept], rows.pixels[kept], scales)

    def _blocks(self, region: Region, channels: range | None) -> Iterator[Block]:
        return self._cut(self.base.blocks, region, channels)

    def _points(self, region: Region, channels: range) -> Iterator[Block]:
        return self._cut(self.base.points, region, channels)

    def _binned(self, region: Region, channels: None) -> Iterator[Block]:
        return self._cut(self.base.binned, region)

    def _cut(
        self, read: Callable[..., Iterator[Block]], region: Region, *channels: range | None
    ) -> Iterator[Block]:
        top, left = self._box.top, self._box.left
        for block in read(region.shifted(top, left), *channels):
            if self._roi is not None and not (mask := self._roi.mask(block.region)).all():
                block = select_pixels(block, mask)
            yield replace(block, region=block.region.shifted(-top, -left))

    def _sampled(self, region: Region) -> Array:
        sampled = self.base.sampled(region := region.shifted(self._box.top, self._box.left))
        return sampled if self._roi is None else np.asarray(sampled & self._roi.mask(region))


class _InWindow(View):
    keeps_mobility = True

    def __init__(self, base: Source, window: Selection) -> None:
        self._span = span_of(base.info, window)
        if not (channels := self._span.channels):
            raise MassImageError(f"{base.info.path}: it has no channel in the window {window}.")
        super().__init__(base, base.info.with_axis(base.info.axis.take(channels), channels))

    def _blocks(self, region: Region, channels: range | None) -> Iterator[Block]:
        wanted = self._span.channels
        for block in map(compact, self.base.blocks(region, wanted)):
            check_channels(block.channels, len(self.base.info.axis))
            numbers = block.channels.astype(np.uint32)
            inside = (numbers >= wanted.start) & (numbers < wanted.stop)
            if self._span.bounds is not None:
                mz, (low, high) = point_mz(block, self.base.info), self._span.bounds
                inside &= (mz >= low) & (mz <= high)
            if self._span.mobility is not None:
                own, (low, high) = cast(Array, block.mobility), self._span.mobility
                inside &= (own >= low) & (own <= high)
            yield select_entries(replace(block, channels=numbers - np.uint32(wanted.start)), inside)
