"""What windows select of a source, arranged so that one pass over the entries serves them all."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from napari_mspix.engine.entries import compact
from napari_mspix.engine.entries.intervals import Intervals
from napari_mspix.engine.entries.moves import Move, stored_bounds
from napari_mspix.model.arrays import Array, frozen
from napari_mspix.model.data.block import Block
from napari_mspix.model.data.source import ImageInfo, Source
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.mz.axis import ion_channels
from napari_mspix.model.mz.window import Window


@dataclass(frozen=True)
class Span:
    """The entries of a run of channels or, with `bounds`, those whose own m/z lies within them.

    In that case `channels` are all that can hold such an entry.
    """

    channels: range
    bounds: tuple[float, float] | None = None


def everything(info: ImageInfo) -> Span:
    return Span(ion_channels(info.axis))


def span_of(info: ImageInfo, selection: Window | str | None) -> Span:
    """Return what a window, or a channel's name, selects; None selects every ion."""
    if selection is None:
        return everything(info)
    channels = info.axis.channels(selection)
    if info.own_mz and isinstance(selection, Window):
        return span_between(info, selection.low, selection.high)
    return Span(channels)


def span_between(info: ImageInfo, low: float, high: float) -> Span:
    """Return the span of the entries whose own m/z is from `low` to `high`."""
    if low > high:
        return Span(range(0), (low, high))
    find = info.axis.values.searchsorted
    start, stop = int(find(low, "left")) - 1, int(find(high, "right")) + 1
    return Span(range(max(start, 0), min(stop, len(info.axis))), (low, high))


def stored_spans(spans: Sequence[Span], moves: Sequence[Move], stored: ImageInfo) -> list[Span]:
    """Return the spans of a recalibrated image as spans of its `stored` entries."""
    bounds = np.array([span.bounds for span in spans if span.bounds])
    if not (moves and len(bounds)):
        return list(spans)
    ends = zip(*(x.tolist() for x in stored_bounds(moves, *bounds.T)), strict=True)
    return [span_between(stored, *next(ends)) if span.bounds else span for span in spans]


class WindowSet:
    """Some spans of an image with `n_channels`, which may overlap.

    Kernels go by a block's channels. Where m/z decides instead, `label` numbers the intervals
    between the windows' ends, and puts those numbers in the channels' place.

    Attributes
    ----------
    channels
        The image's channels that have to be read.
    windows, covered, n_labels
        Each span's run of labels, the run that covers them all, and how many labels there are.
    """

    def __init__(self, spans: Sequence[Span], n_channels: int) -> None:
        self.spans = tuple(spans)
        self.channels = _covering([span.channels for span in spans])
        self.windows, self.n_labels = [span.channels for span in spans], n_channels
        self._edges: Array | None = None
        if any(span.bounds for span in spans):
            lows, highs = np.array([span.bounds or (-np.inf, np.inf) for span in spans]).T
            edges = np.unique(np.append(lows, np.nextafter(highs, np.inf)))
            self._edges = edges = edges[np.isfinite(edges)]
            firsts, lasts = (edges.searchsorted(ends, "right") for ends in (lows, highs))
            stops = np.where((lows <= highs) & (lows < np.inf) & (highs > -np.inf), lasts + 1, 0)
            self.windows = list(map(range, firsts.tolist(), np.maximum(stops, firsts).tolist()))
            self.n_labels = len(edges) + 1
        self.covered = _covering(self.windows)

    @classmethod
    def of(cls, info: ImageInfo, selections: Sequence[Window | str | None]) -> "WindowSet":
        return cls([span_of(info, selection) for selection in selections], len(info.axis))

    def __len__(self) -> int:
        return len(self.spans)

    def label(self, block: Block) -> Block:
        """Return a block whose channels are labels."""
        if self._edges is None:
            return block
        block = compact(block)
        assert block.mz is not None
        return replace(block, channels=self._intervals.find(block.mz))

    def blocks(self, source: Source, region: Region) -> Iterator[Block]:
        """Yield labelled blocks, which may lack the entries that are in no window."""
        read = source.blocks if self._edges is None else source.points
        return map(self.label, read(region, self.channels))

    @cached_property
    def slots(self) -> list[Array]:
        """Tables from ``label - covered.start`` to a window's number, or to ``len(self)``.

        Windows that overlap go into separate tables. Each table ends with ``len(self)``.
        """
        tables: list[Array] = []
        reach: list[int] = []
        first = self.covered.start
        for number in sorted(range(len(self)), key=lambda number: self.windows[number].start):
            window = self.windows[number]
            if not window:
                continue
            table = next((t for t, stop in enumerate(reach) if stop <= window.start), len(reach))
            if table == len(reach):
                tables.append(np.full(len(self.covered) + 1, len(self), dtype=np.uint32))
                reach.append(0)
            tables[table][window.start - first : window.stop - first] = number
            reach[table] = window.stop
        return [frozen(table) for table in tables]

    @cached_property
    def _intervals(self) -> Intervals:
        assert self._edges is not None
        return Intervals(self._edges)


def _covering(runs: Sequence[range]) -> range:
    used = [run for run in runs if run] or [range(0)]
    return range(min(run.start for run in used), max(run.stop for run in used))


def disjoint(spans: Sequence[Span]) -> list[Span]:
    """Return spans of the same entries, of which no two have one in common."""
    merged: list[Span] = []
    for span in sorted(spans, key=lambda span: span.bounds or (span.channels.start,)):
        last = merged[-1] if merged else Span(range(0))
        if span.bounds and last.bounds and span.bounds[0] <= last.bounds[1]:
            bounds = last.bounds[0], max(last.bounds[1], span.bounds[1])
            merged[-1] = Span(_covering([last.channels, span.channels]), bounds)
        elif not (span.bounds or last.bounds) and span.channels.start < last.channels.stop:
            merged[-1] = Span(_covering([last.channels, span.channels]))
        else:
            merged.append(span)
    return merged
