"""What windows select of a source, arranged so that one pass over the entries serves them all."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from napari_mspix.engine.entries import compact
from napari_mspix.engine.entries.intervals import Intervals
from napari_mspix.engine.entries.moves import Move, stored_bounds
from napari_mspix.engine.kernels.entries import check_channels
from napari_mspix.model.arrays import Array, frozen, ranks_in_runs
from napari_mspix.model.data.block import Block
from napari_mspix.model.data.source import ImageInfo, Source
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.mz.axis import ion_channels
from napari_mspix.model.mz.mobility import ANY_MOBILITY, MobilityRange
from napari_mspix.model.mz.window import Window


@dataclass(frozen=True)
class Span:
    """The entries of a run of channels or, with `bounds`, those whose own m/z lies within them.

    In that case `channels` are all that can hold such an entry. With `mobility`, only the entries
    in that range count.
    """

    channels: range
    bounds: tuple[float, float] | None = None
    mobility: MobilityRange | None = None


def everything(info: ImageInfo) -> Span:
    return Span(ion_channels(info.axis))


def span_of(info: ImageInfo, selection: Window | str | None) -> Span:
    """Return what a window, or a channel's name, selects; None selects every ion."""
    if selection is None:
        return everything(info)
    if isinstance(selection, str):
        return Span(info.axis.channels(selection))
    if selection.mobility is not None:
        info.require_mobility(f"the window {selection}")
    if info.own_mz:
        return span_between(info, selection.low, selection.high, selection.mobility)
    return Span(info.axis.channels(selection), None, selection.mobility)


def span_between(
    info: ImageInfo, low: float, high: float, mobility: MobilityRange | None = None
) -> Span:
    """Return the span of the entries whose own m/z is from `low` to `high`."""
    if low > high:
        return Span(range(0), (low, high))
    find = info.axis.values.searchsorted
    start, stop = int(find(low, "left")) - 1, int(find(high, "right")) + 1
    return Span(range(max(start, 0), min(stop, len(info.axis))), (low, high), mobility)


def stored_spans(spans: Sequence[Span], moves: Sequence[Move], stored: ImageInfo) -> list[Span]:
    """Return the spans of a recalibrated image as spans of its `stored` entries."""
    bounds = np.array([span.bounds for span in spans if span.bounds])
    if not (moves and len(bounds)):
        return list(spans)
    lows, highs = (iter(x.tolist()) for x in stored_bounds(moves, *bounds.T))
    return [
        span_between(stored, next(lows), next(highs), s.mobility) if s.bounds else s for s in spans
    ]


class WindowSet:
    """Some spans of an image with `n_channels`, which may overlap.

    Kernels go by a block's channels. Where m/z decides instead, `label` numbers the intervals
    between the windows' ends, and puts those numbers in the channels' place. Where mobility has
    a say too, no numbering makes each window a run, so the entries are `numbered` by window.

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
        self._runs, self._n_intervals = self.windows, self.n_labels
        self._has_mobility = any(span.mobility for span in spans)
        if self._has_mobility:
            self.windows = [range(n, n + bool(run)) for n, run in enumerate(self._runs)]
            self.n_labels = len(spans)
        self.covered = _covering(self.windows)

    @classmethod
    def of(cls, info: ImageInfo, selections: Sequence[Window | str | None]) -> "WindowSet":
        return cls([span_of(info, selection) for selection in selections], len(info.axis))

    def __len__(self) -> int:
        return len(self.spans)

    def label(self, block: Block) -> Block:
        """Return a block whose channels are labels."""
        return self.numbered(block) if self._has_mobility else self._by_mz(block)

    def numbered(self, block: Block) -> Block:
        """Return a block with an entry for each window that one is in, as its channel."""
        block = compact(block)
        entries, numbers = self.pairs(block)
        ends = entries.searchsorted(np.cumsum(block.counts, dtype=np.int64))
        counts = np.diff(ends, prepend=0).astype(np.uint32)
        return Block.from_entries(block.region, counts, numbers, block.intensities[entries])

    def pairs(self, block: Block) -> tuple[Array, Array]:
        """Return the entries of a compact block that are in a window, and the number of each's."""
        labels, (firsts, counts, numbers) = self._by_mz(block).channels, self._members
        check_channels(labels, self._n_intervals)
        entries = np.flatnonzero(self._is_used.take(labels))
        places, copies = firsts.take(labels := labels[entries]), counts.take(labels)
        if copies.sum() > len(entries):
            entries, places = entries.repeat(copies), places.repeat(copies) + ranks_in_runs(copies)
        numbers = numbers.take(places)
        if not self._has_mobility:
            return entries, numbers
        assert block.mobility is not None
        own, (lows, highs) = block.mobility[entries], self._mobilities
        inside = (lows.take(numbers) <= own) & (own <= highs.take(numbers))
        return entries[inside], numbers[inside]

    def _by_mz(self, block: Block) -> Block:
        if self._edges is None:
            return block
        block = compact(block)
        assert block.mz is not None
        return replace(block, channels=self._intervals.find(block.mz))

    def blocks(self, source: Source, region: Region) -> Iterator[Block]:
        """Yield labelled blocks, which may lack the entries that are in no window."""
        return map(self.label, self.unlabelled(source, region))

    def unlabelled(self, source: Source, region: Region) -> Iterator[Block]:
        return (source.blocks if self._edges is None else source.points)(region, self.channels)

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
    def _members(self) -> tuple[Array, Array, Array]:
        """The windows that each label of m/z is in: where its list starts, its length, and all."""
        starts, lengths = np.array([(run.start, len(run)) for run in self._runs]).reshape(-1, 2).T
        labels = np.repeat(starts, lengths) + ranks_in_runs(lengths)
        numbers = np.repeat(np.arange(len(self), dtype=np.uint32), lengths)
        counts = np.bincount(labels, minlength=self._n_intervals)
        return np.cumsum(counts) - counts, counts, numbers[np.argsort(labels, kind="stable")]

    @cached_property
    def _is_used(self) -> Array:
        return np.asarray(self._members[1] > 0)

    @cached_property
    def _mobilities(self) -> Array:
        return np.array([span.mobility or ANY_MOBILITY for span in self.spans]).T.copy()

    @cached_property
    def _intervals(self) -> Intervals:
        assert self._edges is not None
        return Intervals(self._edges)


def _covering(runs: Sequence[range]) -> range:
    used = [run for run in runs if run] or [range(0)]
    return range(min(run.start for run in used), max(run.stop for run in used))


def disjoint(spans: Sequence[Span]) -> list[Span]:
    """Return spans of the same entries, of which no two have one in common."""
    if any(span.mobility for span in spans):
        return list(_disjoint_strips(spans))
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


def _disjoint_strips(spans: Sequence[Span]) -> Iterator[Span]:
    """Cut the mobilities at every span's ends, so that only m/z is left to merge by."""
    ranges = [span.mobility or ANY_MOBILITY for span in spans]
    cuts = {cut for low, high in ranges for cut in (low, math.nextafter(high, math.inf))}
    for low, stop in pairwise(sorted(cuts)):
        strip = low, stop if stop == math.inf else math.nextafter(stop, -math.inf)
        inside = (s for s, own in zip(spans, ranges, strict=True) if own[0] <= low <= own[1])
        merged = disjoint([replace(span, mobility=None) for span in inside])
        yield from (replace(span, mobility=strip) for span in merged)
