"""Sources that show another source cropped, regrouped or on a new axis. Writers read these."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_mspix.engine.entries import compact, select_entries, select_pixels, tidy
from napari_mspix.engine.kernels import BEYOND_AXIS
from napari_mspix.model.arrays import Array, sum_dtype
from napari_mspix.model.axis import Axis
from napari_mspix.model.block import Block
from napari_mspix.model.errors import EntryError, MassImageError
from napari_mspix.model.limits import MAX_CHANNELS
from napari_mspix.model.region import Region
from napari_mspix.model.roi import Roi
from napari_mspix.model.source import Source
from napari_mspix.model.window import Window


class View(Source):
    """A source that passes another's blocks through. Closing it leaves the other open."""

    def __init__(self, base: Source, **changes: Any) -> None:
        super().__init__(replace(base.info, **changes))
        self.base = base

    def _blocks(self, region: Region, channels: range | None) -> Iterator[Block]:
        return self.base.blocks(region, channels)

    def _sampled(self, region: Region) -> Array:
        return self.base.sampled(region)


class Relabelled(View):
    """The same channels at other positions."""

    def __init__(self, base: Source, axis: Axis) -> None:
        super().__init__(base, axis=axis)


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
    """Only the channels in a window."""

    def __init__(self, base: Source, window: Window | str) -> None:
        self._channels = channels = base.info.axis.channels(window)
        if not channels:
            raise MassImageError(f"{base.info.path}: it has no channel in the window {window}.")
        metadata = dict(base.info.metadata)
        for key in channel_lists(metadata, len(base.info.axis)):
            metadata[key] = metadata[key][channels.start : channels.stop]
        super().__init__(base, axis=base.info.axis.take(channels), metadata=metadata)

    def _blocks(self, region: Region, channels: range | None) -> Iterator[Block]:
        low, high = self._channels.start, self._channels.stop
        for whole in self.base.blocks(region, self._channels):
            block = compact(whole)
            if block.channels.max(initial=0) >= len(self.base.info.axis):
                raise EntryError(BEYOND_AXIS)
            numbers = block.channels.astype(np.uint32)
            block = replace(block, channels=numbers - np.uint32(low))
            yield select_entries(block, (numbers >= low) & (numbers < high))


class Regrouped(View):
    """One channel for each run of the base's channels, holding their sum. Runs may overlap."""

    def __init__(self, base: Source, starts: Array, stops: Array, axis: Axis, note: str) -> None:
        info = base.info
        per_channel = channel_lists(info.metadata, len(info.axis))
        metadata = {key: value for key, value in info.metadata.items() if key not in per_channel}
        # For each of the base's channels, the groups that it is in, as a compressed table.
        lengths = stops - starts
        members = np.repeat(starts, lengths) + _ranks(lengths)
        order = np.argsort(members, kind="stable")
        self._groups = np.repeat(np.arange(len(axis), dtype=np.uint32), lengths)[order]
        self._fan_out = np.bincount(members, minlength=len(info.axis))
        self._first = np.cumsum(self._fan_out) - self._fan_out
        super().__init__(
            base,
            axis=axis,
            dtype=sum_dtype(info.dtype),
            max_count=None,
            n_entries=min(info.n_entries, info.shape[0] * info.shape[1] * len(axis)),
            metadata={**metadata, "regrouped": note},
        )

    def _blocks(self, region: Region, channels: range | None) -> Iterator[Block]:
        for whole in self.base.blocks(region):
            block = tidy(whole, self.base.info)
            copies = self._fan_out[block.channels]
            ends = np.concatenate([[0], np.cumsum(copies)])[np.cumsum(block.counts, dtype=np.int64)]
            yield Block.from_entries(
                block.region,
                np.diff(ends, prepend=0).astype(np.uint32),
                self._groups[np.repeat(self._first[block.channels], copies) + _ranks(copies)],
                np.repeat(block.intensities, copies).astype(self.info.dtype, copy=False),
            )


def integrate_peaks(base: Source, windows: Sequence[Window | str]) -> Source:
    """Return a view with one channel for each window, at the window's `position`."""
    axis = base.info.axis
    if not len(windows):
        raise MassImageError(f"{base.info.path}: there are no peak windows to integrate.")
    runs = [axis.channels(window) for window in windows]
    centers = [axis.position(window) for window in windows]
    order = np.argsort(centers, kind="stable")
    starts, stops = np.array([(run.start, run.stop) for run in runs])[order].T
    named = all(isinstance(window, str) for window in windows)
    names = tuple(str(windows[number]) for number in order) if named else None
    peaks = Axis(np.array(centers)[order], axis.kind, names, centroid=True)
    return Regrouped(base, starts, stops, peaks, f"sums in {len(windows)} peak windows")


def bin_channels(base: Source, width: float) -> Source:
    """Return a view in bins of `width` (Da on an m/z axis), centred on its multiples."""
    axis = base.info.axis
    if not width > 0 or (axis.values[-1] - axis.values[0]) / width > MAX_CHANNELS:
        raise MassImageError(f"{base.info.path}: {width!r} is not a usable bin width.")
    bins, starts = np.unique(np.floor(axis.values / width + 0.5), return_index=True)
    binned = Axis(bins * width, axis.kind, centroid=axis.centroid)
    stops = np.append(starts[1:], len(axis))
    return Regrouped(base, starts, stops, binned, f"sums in bins {width:g} wide")


def channel_lists(metadata: dict[str, Any], n_channels: int) -> list[str]:
    """Return the keys whose value is a list with one item for each channel."""
    return [
        key
        for key, value in metadata.items()
        if isinstance(value, list) and len(value) == n_channels and key != "crop_origin_pixels"
    ]


def _ranks(lengths: Array) -> Array:
    """Return 0, 1, ... within each of some runs."""
    starts: Array = np.repeat(np.cumsum(lengths) - lengths, lengths)
    return np.subtract(np.arange(len(starts)), starts, out=starts)
