"""Scoring many ions' images, from exact windows, in a few passes over the file."""

import threading
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from napari_mspix.analysis.annotation import kernels
from napari_mspix.engine.entries import compact, pixel_lengths, point_mz
from napari_mspix.engine.entries.intervals import Intervals
from napari_mspix.engine.entries.windows import span_between
from napari_mspix.engine.threads import parallel, tiling
from napari_mspix.model.arrays import Array
from napari_mspix.model.data.block import Block
from napari_mspix.model.data.source import Source
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.progress import Progress, report, stage

#: Each thread has room for about 30 bytes a pixel.
MAX_PIXELS = 2**24
#: The entries that one pass holds, at 12 bytes each, and that one task scores.
PASS_ENTRIES, _TASK_ENTRIES = 2**25, 2**21


def score_ions(source: Source, peaks: Array, ppm: float, progress: Progress | None) -> Array:
    """Return the columns of `kernels` for each ion, whose `peaks` are (m/z, heights).

    An ion with no first peak, or no other, has zeros.
    """
    mz, heights = peaks[:, 0], np.ascontiguousarray(peaks[:, 1])
    windows = _Windows(source, mz * (1 - ppm * 1e-6), mz * (1 + ppm * 1e-6))
    runs = windows.runs * (heights > 0)[..., None]
    counts = windows.count(stage(progress, 0, 0.2))
    sizes = np.diff(np.append(0, np.cumsum(counts))[runs])[..., 0]
    live = np.flatnonzero((sizes[:, 0] > 0) & sizes[:, 1:].any(axis=1))
    live, costs = live[np.argsort(mz[live, 0])], sizes.sum(axis=1)
    out, room = np.zeros((len(mz), kernels.SUMS + mz.shape[1])), _Room(source.info.shape)
    passes, n_sampled = _batches(live, costs, PASS_ENTRIES), source.count_sampled()

    def score_pass(ions: Array, progress: Progress) -> None:
        starts, pixels, values = windows.collect(runs[ions], counts, stage(progress, 0, 0.6))

        def score(batch: Array) -> None:
            found = np.zeros((len(batch), out.shape[1]))
            task = starts[runs[batch]], heights[batch], pixels, values, n_sampled, room.width
            kernels.score(*task, room.planes, room.levels, room.lists, found)
            out[batch] = found

        parallel.run(score, _batches(ions, costs, _TASK_ENTRIES), stage(progress, 0.6, 1))

    for done, ions in enumerate(passes):
        score_pass(
            ions, stage(stage(progress, 0.2, 1), done / len(passes), (done + 1) / len(passes))
        )
    report(progress, 1)
    return out


def check_size(source: Source) -> None:
    if (size := Region.whole(source.info.shape).size) > MAX_PIXELS:
        raise MassImageError(
            f"{source.info.path}: it has {size:,} pixels, and at most {MAX_PIXELS:,} can be "
            "annotated; write out a part of it first."
        )


def false_discovery_rates(targets: Array, decoys: Array, ratio: int, with_zeros: bool) -> Array:
    """Return each target's FDR, from its score and those of `ratio` times as many decoys."""
    ranked = [np.sort(s if with_zeros else s[s > 0]) for s in (targets, decoys)]
    scores = np.unique(np.concatenate(ranked))
    n_targets, n_decoys = (len(s) - s.searchsorted(scores) for s in ranked)
    rates = np.minimum.accumulate((n_decoys + 1) / (ratio * (n_targets + 1)))
    return np.asarray(np.minimum(np.append(1, rates)[scores.searchsorted(targets, "right")], 1))


class _Windows:
    """Windows as `runs` of labels, which number the intervals between all their ends."""

    def __init__(self, source: Source, lows: Array, highs: Array) -> None:
        ends = np.stack([lows, np.nextafter(highs, np.inf)], axis=-1)
        self._source, self._edges = source, np.unique(ends)
        self._intervals, self.runs = Intervals(self._edges), self._edges.searchsorted(ends) + 1
        self._bands = tiling.bands(source.info, Region.whole(source.info.shape))

    def count(self, progress: Progress) -> Array:
        """Return the number of entries with each label."""
        counts, channels = np.zeros(len(self._edges) + 1, np.int64), self._channels(self.runs)

        def count(band: Region) -> Array:
            found = np.zeros_like(counts)
            for _, labels in self._labelled(band, channels):
                found += np.bincount(labels, minlength=len(counts))
            return found

        return sum(parallel.imap(count, self._bands, progress), counts)

    def collect(self, runs: Array, counts: Array, progress: Progress) -> tuple[Array, Array, Array]:
        """Return where each label starts among the pixels and values of some runs, and those."""
        runs = runs[runs[..., 1] > 0]
        opened, closed = (np.bincount(ends, minlength=len(counts)) for ends in runs.T)
        is_used, channels = np.cumsum(opened - closed) > 0, self._channels(runs)
        starts, width = np.append(0, np.cumsum(counts * is_used)), self._source.info.shape[1] + 2

        def read(band: Region) -> list[tuple[Array, Array, Array]]:
            found = []
            for block, labels in self._labelled(band, channels):
                rows, columns = np.ogrid[block.region.slices]
                numbers = ((rows + 1) * width + columns + 1).astype(np.int32).ravel()
                kept = np.flatnonzero(is_used[labels])
                pixels = np.repeat(numbers, pixel_lengths(block))[kept]
                found.append((labels[kept], pixels, block.intensities[kept].astype(np.float64)))
            return found

        places, pixels, values = starts.copy(), np.empty(starts[-1], np.int32), np.empty(starts[-1])
        for parts in parallel.imap(read, self._bands, progress):
            for part in parts:
                kernels.sort_in(*part, places, pixels, values)
        if (places[:-1] != starts[1:]).any():  # scoring trusts every pixel's number
            raise MassImageError(f"{self._source.info.path}: it changed while being read.")
        return starts, pixels, values

    def _channels(self, runs: Array) -> range:
        ends = self._edges[[runs.min() - 1, runs.max() - 1]]
        return span_between(self._source.info, *ends).channels

    def _labelled(self, band: Region, channels: range) -> Iterator[tuple[Block, Array]]:
        source = self._source
        read = source.points if source.info.own_mz else source.blocks
        for block in map(compact, read(band, channels)):
            yield block, self._intervals.find(point_mz(block, source.info))


class _Room(threading.local):
    """What a thread scores in. Pages that it never touches take no memory."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self.width, size = shape[1] + 2, (shape[0] + 2) * (shape[1] + 2)
        self.planes, self.levels = np.zeros((2, size)), np.zeros((2, size), np.uint8)
        self.lists = np.zeros((4, size + kernels.N_LEVELS), np.int32)
        grid = self.levels[0].reshape(-1, self.width)
        grid[[0, -1]] = grid[:, [0, -1]] = kernels.OUTSIDE


def _batches(ions: Array, costs: Array, most: int) -> list[Array]:
    numbers = (np.cumsum(costs[ions]) - costs[ions]) // most
    bounds = [*np.flatnonzero(np.diff(numbers, prepend=-1)).tolist(), len(ions)]
    return [ions[start:stop] for start, stop in pairwise(bounds)]
