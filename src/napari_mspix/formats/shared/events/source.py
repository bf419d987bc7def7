"""Sorted events as an image, and as its planes."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from napari_mspix.compiler import Signed, kernel
from napari_mspix.engine.entries import pixel_lengths, select_entries, tidy
from napari_mspix.engine.kernels.entries import gather
from napari_mspix.engine.plane_shifts import warn_of_drift
from napari_mspix.engine.views.planes import PlaneSum
from napari_mspix.formats.shared.events.sorting import Events
from napari_mspix.formats.shared.pixels import planes_note
from napari_mspix.model.arrays import Array, frozen
from napari_mspix.model.data.block import Block, block_regions
from napari_mspix.model.data.fingerprint import Fingerprint
from napari_mspix.model.data.planes import Planes, chosen_planes
from napari_mspix.model.data.source import ImageInfo, Source
from napari_mspix.model.errors import EntryError, MassImageError
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.mz.axis import Axis

#: Drift is looked for in this many of the strongest ions, and in the sum of all.
_N_STRONGEST = 4
#: In a smaller field, the noise of few counts often passes for drift.
_LEAST_SIDE = 64
#: Without a calibration, an ion is taken to fill one of this many parts of the axis.
_N_PARTS = 500
#: Finding a run of events takes about as much memory as this many entries.
_RUN_COST = 4


class EventSource(Source):
    """The sum of the planes that the option `plane` names. `facts` go into the `ImageInfo`.

    `channel_ns` is the width of a channel, if channels are the ticks of an ion counter.
    """

    def __init__(
        self,
        path: Path,
        events: Events,
        fingerprint: Fingerprint,
        axis: Axis,
        plane: int | range | str | None,
        channel_ns: float = 0.0,
        **facts: Any,
    ) -> None:
        layout, metadata = events.layout, facts.pop("metadata")
        numbers = chosen_planes(path, plane, layout.n_planes)
        info = ImageInfo(
            path=path,
            shape=(layout.rows, layout.columns),
            axis=axis,
            dtype=np.dtype(np.float64 if len(events.values) else np.uint32),
            n_entries=len(events.channels),
            metadata=metadata
            | {"planes": planes_note(numbers, layout.n_planes, plane is not None)},
            fingerprint=replace(fingerprint, key=Fingerprint.of([], fingerprint.key, numbers).key),
            **facts,
        )
        super().__init__(info)
        self._events: Events | None = events
        self._numbers, self._channel_ns, self._found = numbers, channel_ns, dict[object, Any]()
        self._unknown = np.broadcast_to(np.nan, len(axis))
        try:
            if min(info.shape) >= _LEAST_SIDE:
                warn_of_drift(self.planes, info)
        except BaseException:
            self.close()
            raise

    @property
    def planes(self) -> "EventPlanes":
        times = self._unknown, self._unknown
        return EventPlanes(
            self._numbers,
            self._plane,
            *times,
            found=self._found,
            source=self,
            channel_ns=self._channel_ns,
        )

    @property
    def events(self) -> Events:
        if (events := self._events) is None:
            raise MassImageError(f"{self.info.path}: the image is closed; open it again.")
        return events

    def _blocks(self, region: Region, channels: range | None) -> Iterator[Block]:
        return self.planes.blocks(range(len(self._numbers)), region, channels)

    def _plane(self, place: int, region: Region, channels: range) -> Array:
        return _dense(self.planes.blocks(range(place, place + 1), region), region, channels)

    def _close(self) -> None:
        self._events = None


@dataclass(frozen=True, eq=False, kw_only=True)
class EventPlanes(Planes):
    """Planes that are read ion by ion, since a plane of a million channels would not fit.

    Attributes
    ----------
    dead_channels
        For how many channels an ion blinds the detector, once that is corrected; otherwise 0.
    """

    source: EventSource
    channel_ns: float
    dead_channels: int = 0

    @property
    def n_shots(self) -> int:
        """The shots at one pixel in all planes, or 0 if that is not known."""
        return self.source.events.layout.shots * len(self.numbers)

    def summed(self, place: int, region: Region, channels: Iterable[int]) -> Array:
        """Return the file's sum of some channels in one plane."""
        wanted = np.zeros(len(self.dwell_s), bool)
        wanted[slice(channels.start, channels.stop) if type(channels) is range else [*channels]] = 1
        sums = np.empty(region.shape)
        for block in self.source.planes.blocks(range(place, place + 1), region):
            values = block.intensities * wanted[block.channels]
            own = np.bincount(_pixels(block), values, block.region.size)
            sums[block.region.within(region)] = own.reshape(block.region.shape)
        return sums

    def candidates(self, n_channels: int) -> list[range]:
        """Return the channels of each of the strongest ions, and then all channels."""
        axis = self.source.info.axis
        if axis.is_centroid:
            starts = np.arange(n_channels)
        elif axis.kind == "mz":
            starts = np.flatnonzero(np.diff(np.rint(axis.values), prepend=-np.inf))
        else:
            starts = np.arange(0, n_channels, n_channels // _N_PARTS + 1)
        strongest = np.argsort(-np.add.reduceat(self.source.events.totals, starts))[:_N_STRONGEST]
        bounds = np.append(starts, n_channels)
        return [*(range(*bounds[n : n + 2]) for n in strongest), range(n_channels)]

    def blocks(
        self, places: range, region: Region, channels: range | None = None
    ) -> Iterator[Block]:
        """Yield the sum of the planes at some places, aligned and corrected, where `covered`."""
        blocks = self._counted(places, region)
        if not self.dead_channels:
            return blocks
        if 0 < len(places) < len(self.numbers):
            raise MassImageError(
                f"{self.source.info.path}: its dead time was corrected in the sum of its planes, "
                "so it has no single planes; do this without the correction, or open some planes."
            )
        return (self.corrected(block, channels)[0] for block in blocks)

    def corrected(self, block: Block, channels: range | None = None) -> tuple[Block, Array]:
        """Return a block without dead-time losses, and each entry's shots that were left live."""
        if channels is not None:
            first = max(channels.start - self.dead_channels, 0)
            block = select_entries(
                block, (block.channels >= first) & (block.channels < channels.stop)
            )
        block = tidy(block, self.source.info)
        values, live = np.empty(block.n_entries), np.empty(block.n_entries, np.int64)
        counts, lengths = frozen(block.intensities.astype(np.int64)), frozen(pixel_lengths(block))
        _weigh(lengths, block.channels, counts, self.dead_channels, self.n_shots, values, live)
        return replace(block, intensities=values), live

    def _counted(self, places: range, region: Region) -> Iterator[Block]:
        events, info = self.source.events, self.source.info
        shifts = np.zeros((len(self.numbers), 2), int) if self.shifts is None else self.shifts
        # Neighbouring planes that are moved alike are one run of events.
        changes = (p for p in places[1:] if (shifts[p] != shifts[p - 1]).any())
        groups = list(pairwise([places.start, *changes, places.stop])) if places else []
        covered, cost = self.covered(info.shape), _RUN_COST * max(len(groups), 1)
        for part in block_regions(region, cost * region.shape[1], cost):
            starts, stops = np.zeros((2, *part.shape, len(groups)), np.int64)
            for number, (first, stop) in enumerate(groups if (part & covered).size else ()):
                inside = part & covered
                stored = inside.shifted(*(-shifts[first]).tolist()).slices
                ends = [
                    own.reshape(info.shape)[stored].flatten()
                    for own in (events.offsets[:-1], events.offsets[1:])
                ]
                if stop - first < events.layout.n_planes:
                    skipped = self.numbers.start - 1
                    _narrow(events.planes, first + skipped, stop + skipped, *ends)
                for runs, own in zip((starts, stops), ends, strict=True):
                    runs[(*inside.within(part), number)] = own.reshape(inside.shape)
            if (starts < 0).any() or (starts > stops).any() or (stops > len(events.planes)).any():
                raise EntryError("its sorted copy in the cache does not add up")
            counts = (stops - starts).sum(axis=2)
            for piece in block_regions(part, counts.sum(axis=1), partial(_row, counts, part.top)):
                box = piece.within(part)
                take = partial(gather, starts[box].ravel(), stops[box].ravel())
                channels = take(events.channels)
                values = take(events.values) if len(events.values) else np.ones_like(channels)
                yield Block.from_entries(piece, counts[box].astype(np.uint32), channels, values)


class CorrectedSum(PlaneSum):
    """The sum of planes with `dead_channels`, whose counts are no longer whole."""

    def __init__(self, base: Source, planes: EventPlanes) -> None:
        super().__init__(base, planes)
        self.info = replace(self.info, dtype=np.dtype(np.float64))


def _row(counts: Array, top: int, row: int) -> Array:
    return np.asarray(counts[row - top])


def _pixels(block: Block) -> Array:
    return np.repeat(np.arange(block.region.size), pixel_lengths(block))


def _dense(blocks: Iterable[Block], region: Region, channels: range) -> Array:
    """Return (channels, rows, columns), in the blocks' type."""
    out = None
    for block in blocks:
        if out is None:
            out = np.zeros((len(channels), *region.shape), block.intensities.dtype)
        kept = (block.channels >= channels.start) & (block.channels < channels.stop)
        rows, columns = np.divmod(_pixels(block)[kept], block.region.shape[1])
        places = block.channels[kept] - channels.start, rows, columns
        np.add.at(out[(slice(None), *block.region.within(region))], places, block.intensities[kept])
    return np.zeros((len(channels), *region.shape)) if out is None else out


@kernel
def _narrow(planes: Array, first: int, stop: int, starts: Array, stops: Array) -> None:
    """Cut each run of events down to those from plane `first` to before `stop`."""
    for run in range(len(starts)):
        start = starts[run]
        own = planes[start : stops[run]]
        starts[run] = start + np.searchsorted(own, first)
        stops[run] = start + np.searchsorted(own, stop)


@kernel
def _weigh(
    lengths: Array, channels: Array, counts: Array, dead: int, shots: int, out: Array, left: Array
) -> None:
    """Each ion counts for all shots over those in which the detector could still have seen it."""
    stop = 0
    for length in lengths:
        oldest, stop, live = stop, stop + Signed(length), shots
        for entry in range(oldest, stop):
            while Signed(channels[entry]) - Signed(channels[oldest]) >= dead:
                live, oldest = live + counts[oldest], oldest + 1
            out[entry] = 0.0
            for _ in range(counts[entry]):
                out[entry] += shots / max(live, 1)
                live -= 1
            left[entry] = live
