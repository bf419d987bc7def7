"""A recording's spectra as rows of a given width, as a laser's trace, or as a stack of planes."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from napari_mspix.formats.laser.trace import MAX_SWEEPS, SWEEP_COUNTS, Trace
from napari_mspix.formats.lines.options import Options
from napari_mspix.formats.lines.placement import pixel_size
from napari_mspix.formats.shared.events import sorting
from napari_mspix.formats.shared.events.sorting import Batch, Layout
from napari_mspix.formats.shared.scans import Channel
from napari_mspix.formats.tofwerk.recording import Recording
from napari_mspix.model.arrays import Array
from napari_mspix.model.data.block import Block, block_regions
from napari_mspix.model.data.source import ImageInfo, Source
from napari_mspix.model.errors import EntryError, MassImageError, warn
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.limits import MAX_SIDE, check_limit
from napari_mspix.model.progress import Progress, report


class Folded(Source):
    """Each spectrum is a pixel, in reading order. Only whole rows are read quickly."""

    def __init__(self, recording: Recording, options: Options) -> None:
        path, count = recording.path, recording.n_spectra
        if options.width is None:
            bufs = " × ".join(f"{size:,}" for size in recording.shape)
            advice = (
                f"it does not say where its {count:,} spectra lie (writes × bufs × segments: "
                f"{bufs}); give the pixels in a row (width), or the laser's log (log)."
            )
            if count > MAX_SIDE:
                raise MassImageError(f"{path}: {advice}")
            warn(path, advice)
        width = options.width or count
        shape, interval = (-(-count // width), width), recording.spectrum_s
        info = ImageInfo(
            path=path,
            format="tofwerk",
            shape=shape,
            axis=recording.axis,
            dtype=np.dtype(np.float64),
            n_entries=count * len(recording.axis),
            pixel_size_um=pixel_size(path, shape, interval, options),
            metadata=recording.metadata | {"scan_interval_s": interval},
            compressed=True,
        )
        super().__init__(info)
        self._recording, self._serpentine = recording, options.serpentine

    def _numbers(self, region: Region) -> Array:
        (rows, columns), width = np.ogrid[region.slices], self.info.shape[1]
        is_reversed = self._serpentine & (rows % 2 == 1)
        return np.asarray(rows * width + np.where(is_reversed, width - 1 - columns, columns))

    def _blocks(self, region: Region, channels: range | None) -> Iterator[Block]:
        depth = len(self.info.axis)
        for part in block_regions(region, depth * self.info.shape[1], depth):
            values, sampled = np.zeros((*part.shape, depth)), self._sampled(part)
            if len(numbers := self._numbers(part)[sampled]):
                spectra = range(int(numbers.min()), int(numbers.max()) + 1)
                values[sampled] = self._recording.dense(spectra)[numbers - spectra.start]
            kept = values != 0
            counts = kept.sum(axis=2, dtype=np.uint32)
            yield Block.from_entries(part, counts, kept.nonzero()[2].astype("u4"), values[kept])

    def _sampled(self, region: Region) -> Array:
        return self._numbers(region) < self._recording.n_spectra


def as_trace(recording: Recording, folder: Path, progress: Progress) -> Trace:
    axis, count = recording.axis, recording.n_spectra
    check_limit(recording.path, "spectra", count, MAX_SWEEPS)
    times = np.asarray(np.memmap(folder / "times", np.float64, "w+", shape=count))
    values = np.asarray(np.memmap(folder / "values", np.float64, "w+", shape=(count, len(axis))))
    for spectra in recording.runs(count):
        report(progress, spectra.start, count)
        part = slice(spectra.start, spectra.stop)
        times[part], values[part] = recording.times(spectra), recording.dense(spectra)
        _check(values[part], times[part])
    channels = tuple(map(Channel, axis.values.tolist(), axis.names or ()))
    return Trace(channels, SWEEP_COUNTS, times, values, recording.spectrum_s, recording.metadata)


def as_planes(recording: Recording, progress: Progress) -> tuple[Layout, Iterator[Batch]]:
    """A write is a plane, a buf a row, and a segment a pixel. Only whole planes are kept."""
    n_pixels = math.prod(shape := recording.shape[1:])
    stop = recording.n_spectra - recording.n_spectra % n_pixels

    def batches() -> Iterator[Batch]:
        held: list[list[Array]] = []
        for spectra in recording.runs(stop):
            report(progress, spectra.start, stop)
            held.append([own for own in recording.sparse(spectra) if own is not None])
            if spectra.stop == stop or sum(len(own[0]) for own in held) > sorting.BATCH // 2:
                numbers, channels, *values = map(np.concatenate, zip(*held, strict=True))
                _check(*values)
                yield Batch(numbers // n_pixels, numbers % n_pixels, channels, *values)
                held.clear()

    return Layout(stop // n_pixels, shape[0], shape[1], len(recording.axis)), batches()


def _check(*arrays: Array) -> None:
    if not all((np.abs(values) < 1e15).all() for values in arrays):
        raise EntryError("some of its counts or times are impossible")
