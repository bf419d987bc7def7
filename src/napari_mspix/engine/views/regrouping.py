"""Sources that add another's entries up in new channels: peaks, bins, or its own axis."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_mspix.engine.entries import compact, point_mz
from napari_mspix.engine.entries.windows import WindowSet
from napari_mspix.engine.kernels.entries import check_channels
from napari_mspix.engine.views import View
from napari_mspix.model.arrays import Array, sum_dtype
from napari_mspix.model.data.block import Block
from napari_mspix.model.data.source import Source
from napari_mspix.model.data.step import DataStep
from napari_mspix.model.errors import MassImageError, warn
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.limits import MAX_CHANNELS
from napari_mspix.model.mz.axis import Axis
from napari_mspix.model.mz.ion import Selection
from napari_mspix.model.mz.window import Window
from napari_mspix.model.progress import Progress


@dataclass(frozen=True)
class SumPeaks(DataStep):
    name, title = "sum_peaks", "peak sums"

    windows: tuple[Selection, ...]
    names: tuple[str, ...] | None = None

    def apply(self, image: Any, progress: Progress | None) -> Source:
        if self.names is not None and len(self.names) != len(self.windows):
            raise MassImageError(f"{image.path}: each peak window needs one name.")
        return PeakSums(image.source, self.windows, self.names)

    def __str__(self) -> str:
        count = len(self.windows)
        return f"Each spectrum was reduced to its sum in {count:,} peak window{'s' * (count != 1)}."


@dataclass(frozen=True)
class BinChannels(DataStep):
    name, title = "bin_channels", "bins"

    width: float

    def apply(self, image: Any, progress: Progress | None) -> Source:
        return EvenBins(image.source, self.width)

    def __str__(self) -> str:
        return f"Channels were added up in bins {self.width:g} wide."


class _Regrouped(View):
    """A view on an axis of its own, whose channels hold sums of the base's entries."""

    def __init__(self, base: Source, axis: Axis, note: str) -> None:
        info = base.info
        regrouped = info.with_axis(axis).with_facts(**({"binning": None} if info.own_mz else {}))
        super().__init__(
            base,
            regrouped,
            dtype=sum_dtype(info.dtype),
            max_count=None,
            n_entries=min(info.n_entries, info.shape[0] * info.shape[1] * len(axis)),
            metadata=regrouped.metadata | {"regrouped": note},
            own_mz=False,
        )


class PeakSums(_Regrouped):
    """One channel for each window, at the window's `position`. Windows may overlap.

    Attributes
    ----------
    given_order
        The place of each channel's window among those that were given.
    """

    def __init__(
        self, base: Source, windows: Sequence[Window | str], names: Sequence[str] | None = None
    ) -> None:
        info = base.info
        if not len(windows):
            raise MassImageError(f"{info.path}: there are no peak windows to integrate.")
        self.given_order = sorted(range(len(windows)), key=lambda n: info.axis.position(windows[n]))
        ordered = [windows[number] for number in self.given_order]
        self._windows = WindowSet.of(info, ordered)
        if names is None and all(isinstance(window, str) for window in windows):
            names = list(map(str, windows))
        centers = np.array([info.axis.position(window) for window in ordered])
        labels = None if names is None else tuple(names[number] for number in self.given_order)
        axis = Axis(centers, info.axis.kind, labels, None, True)
        super().__init__(base, axis, f"sums in {len(windows)} peak windows")

    def _blocks(self, region: Region, channels: range | None) -> Iterator[Block]:
        for whole in self.base.blocks(region):
            block = self._windows.numbered(whole)
            yield replace(block, intensities=block.intensities.astype(self.info.dtype, copy=False))


class EvenBins(_Regrouped):
    """Bins of `width` (Da on an m/z axis), centred on its multiples."""

    keeps_mobility = True

    def __init__(self, base: Source, width: float) -> None:
        axis, self._width = base.info.axis, width
        if not 0 < width < np.inf or (axis.values[-1] - axis.values[0]) / width > MAX_CHANNELS:
            raise MassImageError(f"{base.info.path}: {width!r} is not a usable bin width.")
        if base.info.own_mz:  # a point may be in any bin, and just beyond the ends of the axis
            first, last = self._numbers(_reach(axis))
            self._bins = np.arange(first, last + 1)
        else:
            self._bins, self._table = np.unique(self._numbers(axis.values), return_inverse=True)
        binned = Axis(self._bins * width, axis.kind, centroid=axis.centroid)
        super().__init__(base, binned, f"sums in bins {width:g} wide")

    def _numbers(self, mz: Array) -> Array:
        return np.asarray(np.floor(mz / self._width + 0.5))

    def _blocks(self, region: Region, channels: range | None) -> Iterator[Block]:
        for whole in self.base.blocks(region):
            block = compact(whole)
            if block.mz is None:
                check_channels(block.channels, len(self._table))
                bins = self._table[block.channels]
            else:
                bins = self._numbers(point_mz(block, self.base.info)) - self._bins[0]
                bins = np.clip(bins, 0, len(self._bins) - 1)
            values = block.intensities.astype(self.info.dtype, copy=False)
            yield replace(block, channels=bins.astype(np.uint32), intensities=values, mz=None)


class _OnAxis(View):
    """The entries without their own m/z. It notes how far that moves those that are read."""

    def __init__(self, base: Source) -> None:
        sentence = "Intensities are summed in the bins of this axis."
        super().__init__(base, base.info.with_facts(binning=sentence), own_mz=False)
        self.shifts_ppm = [0.0]

    def _blocks(self, region: Region, channels: range | None) -> Iterator[Block]:
        for block in map(compact, self.base.blocks(region, channels)):
            before, block = point_mz(block, self.base.info), replace(block, mz=None)
            counted = (block.intensities != 0) & (before > 0)
            ratios = point_mz(block, self.info)[counted] / before[counted]
            self.shifts_ppm.append(1e6 * float(np.abs(ratios - 1).max(initial=0)))
            yield block


@contextmanager
def on_shared_axis(source: Source, name: Path | str) -> Iterator[Source]:
    """Yield a source for a format with one axis; afterwards, warn of what that did to its m/z."""
    if not source.info.own_mz:
        yield source
        return
    view = _OnAxis(source)
    yield view
    if shift := max(view.shifts_ppm):
        warn(
            name,
            f"this format has one axis for all pixels, so points were moved to its bins, by up "
            f"to {shift:.3g} ppm. mspix, processed imzML and mzMLb keep each point's own m/z.",
        )


def _reach(axis: Axis) -> Array:
    """Return the least and the greatest m/z that the first and the last bin can hold."""
    ends, values = axis.values[[0, -1]], axis.values
    margins = np.abs(ends) * 1e-5
    if not axis.is_centroid and len(values) > 1:
        margins = np.array([values[1] - values[0], values[-1] - values[-2]])
    return np.asarray(ends + margins * (-1, 1))
