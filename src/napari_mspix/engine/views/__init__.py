"""Sources that show another source cropped, normalised or on a new axis."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_mspix.engine.entries import (
    compact,
    pixel_lengths,
    point_mz,
    select_entries,
    select_pixels,
)
from napari_mspix.engine.entries.moves import Move, moved
from napari_mspix.engine.entries.windows import Span, span_of
from napari_mspix.engine.kernels.entries import check_channels
from napari_mspix.engine.sums import dense
from napari_mspix.engine.sums.scan import Normalizer, pixel_norms
from napari_mspix.model.arrays import Array
from napari_mspix.model.data.block import Block, DenseRows
from napari_mspix.model.data.source import Source
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.mz.axis import Axis
from napari_mspix.model.mz.window import Window


class View(Source):
    """A source that passes another's blocks through. Closing it leaves the other open."""

    is_finite = True
    reads_files = False

    def __init__(self, base: Source, **changes: Any) -> None:
        super().__init__(replace(base.info, **changes))
        self.base = base
        #: Where its first pixel lies in the source under all views.
        self.offset: tuple[int, int] = base.offset if isinstance(base, View) else (0, 0)

    def _blocks(self, region: Region, channels: range | None) -> Iterator[Block]:
        return self.base.blocks(region, channels)

    def _sampled(self, region: Region) -> Array:
        return self.base.sampled(region)

    def check(self) -> None:
        self.base.check()
        if self.closed:
            super().check()


class Relabelled(View):
    """The same channels at other positions, to which `moves` take the entries' own m/z."""

    def __init__(self, base: Source, axis: Axis, moves: Sequence[Move]) -> None:
        super().__init__(base, axis=axis)
        self._moves = moves

    def _blocks(self, region: Region, channels: range | None) -> Iterator[Block]:
        for block in self.base.blocks(region, channels):
            if block.mz is not None:
                block = compact(block)
                block = replace(block, mz=moved(self._moves, point_mz(block, self.base.info)))
            yield block


class Normalized(View):
    """Each pixel over its normaliser, or zero where that is zero."""

    def __init__(self, base: Source, normalizer: Normalizer) -> None:
        super().__init__(base, dtype=np.dtype(np.float64), fingerprint=None)
        self._normalizer, self.is_dense = normalizer, base.is_dense

    def rows(self, region: Region) -> DenseRows | None:
        by, norms = self._normalizer, np.zeros((*region.shape, 1))
        if by == "median" or (rows := self.base.rows(region)) is None:
            return None
        if isinstance(by, Span):
            if not dense.add_runs(self.base, [by.channels], 0, region, norms):
                return None
            divisors = norms.ravel()[rows.pixels]
        elif (folded := dense.fold(rows, len(self.info.axis))) is None:
            return None
        else:
            divisors = folded.figures[by]
        return replace(rows, scales=1 / np.where(divisors == 0, np.inf, divisors))

    def _blocks(self, region: Region, channels: range | None) -> Iterator[Block]:
        for block in map(compact, self.base.blocks(region)):
            norms = pixel_norms(block, self.base.info, self._normalizer).ravel()
            divisors = np.repeat(np.where(norms == 0, np.inf, norms), pixel_lengths(block))
            yield replace(block, intensities=np.divide(block.intensities, divisors, out=divisors))


class InRoi(View):
    """The bounding box of an ROI, in which the pixels outside the ROI are unsampled."""

    def __init__(self, base: Source, roi: Roi) -> None:
        self._roi, self._box = roi, roi.bounds(base.info.shape)
        if not self._box.size:
            raise MassImageError(f"{base.info.path}: the ROI holds none of the image's pixels.")
        share = self._box.size / Region.whole(base.info.shape).size
        super().__init__(
            base,
            shape=self._box.shape,
            n_entries=int(base.info.n_entries * share) + 1,
            metadata={**base.info.metadata, "crop_origin_pixels": self._origin(base)},
        )
        self.offset = self.offset[0] + self._box.top, self.offset[1] + self._box.left

    def _origin(self, base: Source) -> list[int]:
        earlier = base.info.metadata.get("crop_origin_pixels")
        match earlier:
            case [int(top), int(left)]:
                return [top + self._box.top, left + self._box.left]
        return [self._box.top, self._box.left]

    def _blocks(self, region: Region, channels: range | None) -> Iterator[Block]:
        top, left = self._box.top, self._box.left
        for block in self.base.blocks(region.shifted(top, left), channels):
            mask = self._roi.mask(block.region)
            inside = block if mask.all() else select_pixels(block, mask)
            yield replace(inside, region=block.region.shifted(-top, -left))

    def _sampled(self, region: Region) -> Array:
        region = region.shifted(self._box.top, self._box.left)
        return np.asarray(self.base.sampled(region) & self._roi.mask(region))


class InWindow(View):
    """Only the entries in a window."""

    def __init__(self, base: Source, window: Window | str) -> None:
        self._span = span_of(base.info, window)
        if not (channels := self._span.channels):
            raise MassImageError(f"{base.info.path}: it has no channel in the window {window}.")
        metadata = dict(base.info.metadata)
        for key in channel_lists(metadata, len(base.info.axis)):
            metadata[key] = metadata[key][channels.start : channels.stop]
        super().__init__(base, axis=base.info.axis.take(channels), metadata=metadata)

    def _blocks(self, region: Region, channels: range | None) -> Iterator[Block]:
        wanted = self._span.channels
        for block in map(compact, self.base.blocks(region, wanted)):
            check_channels(block.channels, len(self.base.info.axis))
            numbers = block.channels.astype(np.uint32)
            inside = (numbers >= wanted.start) & (numbers < wanted.stop)
            if self._span.bounds is not None:
                mz, (low, high) = point_mz(block, self.base.info), self._span.bounds
                inside &= (mz >= low) & (mz <= high)
            yield select_entries(replace(block, channels=numbers - np.uint32(wanted.start)), inside)


def channel_lists(metadata: dict[str, Any], n_channels: int) -> list[str]:
    """Return the keys whose value is a list with one item for each channel."""
    return [
        key
        for key, value in metadata.items()
        if isinstance(value, list) and len(value) == n_channels and key != "crop_origin_pixels"
    ]
