"""From a log's patterns and a trace to an image, in which a pixel is the mean of its sweeps."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from napari_mspix.engine.views.cubes import DenseSource
from napari_mspix.formats.laser import gas
from napari_mspix.formats.laser.delay import Signal, find_delay, find_stretch
from napari_mspix.formats.laser.log import Stroke
from napari_mspix.formats.laser.patterns import Pattern, find_patterns
from napari_mspix.formats.laser.trace import Trace
from napari_mspix.formats.shared.dense.labels import marked_axis
from napari_mspix.model.arrays import Array
from napari_mspix.model.data.ablation import Ablation
from napari_mspix.model.data.facts import Section
from napari_mspix.model.data.source import ImageInfo, Source
from napari_mspix.model.errors import MassImageError, warn
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.progress import Progress, report

#: An image of more pixels than this must have a sweep for every `_MOST_PIXELS_A_SWEEP` of them.
_SMALL_IMAGE, _MOST_PIXELS_A_SWEEP = 2 * 10**6, 20
#: Sections begin at multiples of this, so that bins and coarse levels keep them apart.
_CORNERS = 8


def assemble(
    path: Path,
    strokes: Sequence[Stroke],
    trace: Trace,
    delay_s: float | None,
    width_um: float | None,
    metadata: dict[str, Any],
    scratch: Path,
    progress: Progress,
) -> Source:
    patterns = find_patterns(path, strokes, trace.sweep_s, width_um)
    pixel_s = max(float(np.median(np.concatenate([_pixel_s(p) for p in patterns]))), trace.sweep_s)
    logged = np.array([stroke[:2] for stroke in strokes])
    signal, delay, rate = _synchronise(path, trace, logged, delay_s, pixel_s)
    washout_s = gas.find_washout(signal, firings := delay + rate * logged)
    if gas.has_strays(signal, firings):
        warn(
            path,
            f"with a delay of {delay:.9g} s, much of the signal comes while the laser is off. "
            "Check the delay, the washout, and that the log and the trace are of one run.",
        )
    del signal
    spans = gas.gas_spans(trace, firings, washout_s)
    gas_times, blank = gas.gas_blank(trace, spans, pixel_s / trace.sweep_s)

    def n_sweeps(pattern: Pattern) -> Array:
        own = delay + rate * np.array([stroke[:2] for stroke in pattern.strokes])
        return np.asarray(np.diff(np.searchsorted(trace.times, own))[:, 0])

    counts = list(map(n_sweeps, patterns))
    if not (patterns := [p for p, own in zip(patterns, counts, strict=True) if own.any()]):
        raise MassImageError(f"{path}: with a delay of {delay:g} s, no sweep falls in any line.")
    if n_empty := sum(np.count_nonzero(own == 0) for own in counts):
        warn(
            path, f"the trace has no sweep for {n_empty:,} of its {len(strokes):,} lines or spots."
        )
    _warn_of_differences(path, patterns)
    regions = _shelved([pattern.shape for pattern in patterns])
    shape = max(region.bottom for region in regions), max(region.right for region in regions)
    if math.prod(shape) > max(_SMALL_IMAGE, _MOST_PIXELS_A_SWEEP * len(trace.times)):
        raise MassImageError(
            f"{path}: {len(trace.times):,} sweeps would be spread over {shape[0]:,} × "
            f"{shape[1]:,} pixels; a position is damaged, or the pixels are too narrow."
        )
    cube = np.memmap(scratch / "cube", np.float64, "w+", shape=(*shape, len(trace.channels)))
    sampled, lines = _fill(np.asarray(cube), trace, patterns, regions, delay, rate, progress)

    mz, names = zip(*trace.channels, strict=True)
    axis, order = marked_axis(mz, names, path)
    sizes = {pattern.pixel_size_um for pattern in patterns}
    metadata = trace.metadata | metadata
    metadata |= {"sweep_s": _short(trace.sweep_s), "washout_s": _short(washout_s, 2)}
    metadata |= {"clock_difference_ppm": round(1e6 * (rate - 1))} if rate != 1 else {}
    n_entries = int(np.count_nonzero(sampled)) * len(axis)
    size = sizes.pop() if len(sizes) == 1 else None
    info = ImageInfo(path, "laser", shape, axis, cube.dtype, n_entries, None, size, metadata)
    sections = tuple(
        Section(pattern.name, region, pattern.pixel_size_um, len(axis))
        for pattern, region in zip(patterns, regions, strict=True)
    )
    blanks = dict(zip(names, blank.T, strict=True))
    info = info.with_facts(
        laser_delay_s=delay,
        polarity="positive",
        intensity_unit=trace.unit,
        sections=sections if len(sections) > 1 else None,
        ablation=Ablation(lines[:, :4].astype(np.int64), lines[:, 4:], gas_times, blanks),
    )
    return _Spooled(info, cube, order, sampled)


class _Spooled(DenseSource):
    def _close(self) -> None:
        self._cube = None  # Windows cannot delete a file that is mapped


def _short(value: float, digits: int = 6) -> float:
    return float(f"{value:.{digits}g}")


def _pixel_s(pattern: Pattern) -> list[float]:
    """Return how long each stroke takes for a pixel."""
    return [(s.stop_s - s.start_s) / max(s.length / pattern.width, 1) for s in pattern.strokes]


def _synchronise(
    path: Path, trace: Trace, logged: Array, delay_s: float | None, pixel_s: float
) -> tuple[Signal, float, float]:
    """Return the signal, and the delay and the rate that take the log's times to the trace's."""
    rough = find_delay(Signal.of(trace), logged).best if delay_s is None else delay_s
    signal, slack_s = Signal.of(trace, logged + rough), max(pixel_s, 1.5 * trace.sweep_s)
    if delay_s is not None:
        return signal, delay_s, 1 + find_stretch(signal, logged, delay_s, slack_s)
    found = find_delay(signal, logged)
    if (rate := 1 + find_stretch(signal, logged, found.best, slack_s)) != 1:
        found = find_delay(signal, rate * logged)
    # Isotopes are measured in turn, so no one delay is right to less than a third of a sweep.
    decade = 10.0 ** math.floor(math.log10(trace.sweep_s / 3))
    step = max(n * decade for n in (1, 2, 5) if n == 1 or n * decade <= trace.sweep_s / 3)
    best, low, high = (round(round(t / step) * step, 9) for t in found)
    if max(high - best, best - low) > slack_s:
        warn(
            path,
            f"its signal does not settle the delay: {best:.9g} s was taken, but others from "
            f"{low:.9g} to {high:.9g} s fit as well, as when lines start and end off the sample. "
            "The picture may be shifted, mirrored or jagged; give the delay (delay_s).",
        )
    return signal, best, rate


def _warn_of_differences(path: Path, patterns: Sequence[Pattern]) -> None:
    def ablated(pattern: Pattern) -> tuple[float, ...]:
        own = max(pattern.strokes, key=lambda stroke: stroke.length)
        return own.spot.real, own.spot.imag, own.speed

    for pattern in patterns:
        usual_s = np.median([stroke.stop_s - stroke.start_s for stroke in pattern.strokes])
        speeds = [s.speed for s in pattern.strokes if s.stop_s - s.start_s > usual_s / 2]
        if max(speeds) > 1.25 * min(speeds):
            between = f"from {min(speeds):.4g} to {max(speeds):.4g} µm/s"
            warn(path, f"the lines of {pattern.name} run {between}; check their X, Y and times.")
    first = ablated(patterns[0])
    if other := next((p for p in patterns if not np.allclose(ablated(p), first, 0.1)), None):
        warn(
            path,
            f"{patterns[0].name} and {other.name} differ in spot size or speed, so compare them "
            "only as ratios to an internal standard.",
        )


def _shelved(shapes: Sequence[tuple[int, int]]) -> list[Region]:
    """Lay patterns out in reading order. In a study's equal cells, standards would dwarf a map."""
    tallest, widest = map(max, zip(*shapes, strict=True))
    down, across = (max(3, math.ceil(share * max(tallest, widest))) for share in (0.08, 0.04))
    area = sum((rows + down) * (columns + across) for rows, columns in shapes)
    regions: list[Region] = []
    top = left = bottom = 0
    for shape in shapes:
        if left and left + shape[1] > max(widest, math.sqrt(2 * area)):
            top, left = -(-(bottom + down) // _CORNERS) * _CORNERS, 0
        regions.append(region := Region.whole(shape).shifted(top, left))
        bottom, left = (
            max(bottom, region.bottom),
            -(-(region.right + across) // _CORNERS) * _CORNERS,
        )
    return regions


def _fill(
    cube: Array,
    trace: Trace,
    patterns: Sequence[Pattern],
    regions: Sequence[Region],
    delay: float,
    rate: float,
    progress: Progress,
) -> tuple[Array, Array]:
    """Put the means in a cube. Return the sampled pixels, and each line's box and times."""
    counts, lines = np.zeros(cube.shape[:2], np.uint32), []
    total = sum(len(pattern.strokes) for pattern in patterns)
    for pattern, region in zip(patterns, regions, strict=True):
        means, weights, n_along = cube[region.slices], counts[region.slices], pattern.n_along
        if pattern.is_upright:
            means, weights = means.swapaxes(0, 1), weights.T
        for number, (stroke, track) in enumerate(zip(pattern.strokes, pattern.tracks, strict=True)):
            start, stop = delay + rate * stroke.start_s, delay + rate * stroke.stop_s
            first, last = np.searchsorted(trace.times, [start, stop])
            if first == last:
                continue
            times = trace.times[first:last]
            pixels = pattern.pixels(number, (times - start) / (stop - start), n_along)
            for part in trace.batches(0, len(times)):
                firsts = np.flatnonzero(np.diff(pixels[part], prepend=-1))
                own, sizes = pixels[part][firsts], np.diff(firsts, append=part.stop - part.start)
                sums = np.add.reduceat(trace.values[first:last][part], firsts)
                sums += means[track, own] * weights[track, own, None]
                weights[track, own] += sizes.astype(np.uint32)
                means[track, own] = sums / weights[track, own, None]
            (low, early), (high, late) = sorted([(pixels[0], times[0]), (pixels[-1], times[-1])])
            sides = (track, track + 1), (low, high + 1)
            rows, columns = sides[::-1] if pattern.is_upright else sides
            lines.append([*np.add(rows, region.top), *np.add(columns, region.left), early, late])
            report(progress, len(lines), total)
    return counts > 0, np.array(lines)
