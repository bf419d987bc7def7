"""Which scans each pixel gets: by their positions, their times or their order."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from napari_mspix.formats.lines import timing
from napari_mspix.formats.lines.groups import Survey
from napari_mspix.formats.lines.options import Options
from napari_mspix.formats.shared.scans import Run
from napari_mspix.formats.shared.spectra import fit_grid
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError, warn
from napari_mspix.model.limits import check_size

#: An image of more pixels than this must have a scan for every `_MAX_PIXELS_A_SCAN` of them.
_SMALL_IMAGE = 10**7
_MAX_PIXELS_A_SCAN = 1000
#: Scans this many times rarer than the commonest, as of a data-dependent precursor, have no
#: rhythm of their own.
_OCCASIONAL = 8


@dataclass(frozen=True, eq=False)
class ScanPlacement:
    """Pixel ``pixels[k]``, counted in reading order, gets the survey's scan ``scans[k]``."""

    shape: tuple[int, int]
    pixels: Array
    scans: Array
    pixel_size_um: tuple[float, float] | None
    metadata: dict[str, Any] = field(default_factory=dict)


def place(
    path: Path, runs: Sequence[Run | None], survey: Survey, scans: Array, options: Options
) -> ScanPlacement:
    """Lay out some of a survey's scans, which are one group."""
    if len(survey.located):
        return _by_position(path, runs, survey, scans, options)
    if options.width is not None and len(runs) > 1:
        raise MassImageError(f"{path}: width folds a single run, but there are {len(runs)} lines.")
    interval, is_occasional = _interval(survey, scans)
    # A run alone has no neighbour to line up with, so it keeps every scan, unless it is scaled.
    is_timed = len(runs) > 1 or (options.scan_speed_um_s is not None and options.width is None)
    if is_timed and interval is not None:
        rows, columns, placed, width = _by_time(path, survey, scans, interval, is_occasional)
    else:
        rows, columns, placed, width = _by_order(path, survey, scans)
    shape = len(runs), width
    if options.width is not None:
        shape = -(-width // options.width), options.width
        rows, columns = np.divmod(columns, options.width)
    _check_shape(path, shape, survey)
    if options.serpentine:
        columns = np.where(rows % 2, shape[1] - 1 - columns, columns)
    size = pixel_size(path, shape, interval, options)
    metadata = {} if interval is None else {"scan_interval_s": interval}
    return ScanPlacement(shape, rows * shape[1] + columns, placed, size, metadata)


def _by_position(
    path: Path, runs: Sequence[Run | None], survey: Survey, scans: Array, options: Options
) -> ScanPlacement:
    for name in ("scan_speed_um_s", "line_spacing_um", "serpentine", "width"):
        if getattr(options, name):
            raise MassImageError(f"{path}: its scans state their pixels, so {name} does not apply.")
    first = next(run for run in runs if run is not None)
    if len(runs) > 1 and any(run.stands_alone for run in runs if run):
        raise MassImageError(f"{path}: its runs are whole images; open them one at a time.")
    rows = np.searchsorted(survey.starts, survey.located, side="right") - 1
    y, x = (survey.positions + np.array([run.origin if run else (1, 1) for run in runs])[rows]).T
    chosen = np.isin(survey.located, scans)
    placed = survey.located[chosen]
    if not len(placed):
        raise MassImageError(f"{path}: the scans of this image state no pixels, as the others do.")
    spanned = y, x
    if first.stands_alone and first.grid:
        spanned = np.r_[1, first.grid[0], y[chosen]], np.r_[1, first.grid[1], x[chosen]]
    grid = fit_grid(path, *spanned, first.grid, trusted=True)
    _check_shape(path, grid.shape, survey)
    pixels = ((y - grid.origin[0]) * grid.shape[1] + x - grid.origin[1])[chosen]
    if len(placed) < len(scans):
        warn(path, f"{len(scans) - len(placed):,} scans state no pixel and were left out.")
    if len(runs) > 1 and _count_distinct(pixels, rows[chosen]) > _count_distinct(pixels):
        raise MassImageError(f"{path}: its runs cover the same pixels; open them one at a time.")
    if repeats := len(placed) - _count_distinct(pixels, survey.members[placed]):
        warn(path, f"{repeats:,} scans repeat the position of another and were added to it.")
    return ScanPlacement(grid.shape, pixels, placed, first.pixel_size_um, dict(grid.metadata))


def _by_order(path: Path, survey: Survey, scans: Array) -> tuple[Array, Array, Array, int]:
    rows = np.searchsorted(survey.starts, scans, side="right") - 1
    lines = np.split(scans, np.flatnonzero(np.diff(rows)) + 1)
    cycles = [timing.cycle_numbers(survey.members[line]) for line in lines]
    if len({int(numbers[-1]) for numbers in cycles}) > 1:
        warn(path, "its lines differ in length and have no times, so each scan is one pixel.")
    columns = np.concatenate(cycles)
    return rows, columns, scans, int(columns.max()) + 1


def _by_time(
    path: Path, survey: Survey, scans: Array, interval: float, is_occasional: bool
) -> tuple[Array, Array, Array, int]:
    lines = [survey.times[start:stop] for start, stop in pairwise(survey.starts)]
    starts = [times.min(initial=np.inf) for times in lines]
    longest = max(float(np.ptp(times)) for times in lines if len(times))
    width = int(min(longest / interval, 1e18)) + 1
    _check_shape(path, (len(lines), width), survey)
    parts = []
    for row, track in _tracks(survey, scans):
        places = (survey.times[track] - starts[row]) / interval
        if is_occasional:
            columns, picks = np.unique(places.astype(np.int64), return_index=True)
        else:
            # Whatever their place in a cycle, the scans of one cycle share a column.
            columns, picks = timing.nearest_scans(places - places[0] % 1)
        parts.append((np.full(len(columns), row), columns, track[picks]))
    rows, columns, placed = map(np.concatenate, zip(*parts, strict=True))
    n_used = _count_distinct(placed)
    if n_used < max(len(scans), len(placed)):
        warn(
            path,
            "its scans are uneven in time, and each pixel took the nearest: "
            f"{len(scans) - n_used:,} of {len(scans):,} were left out, and "
            f"{len(placed) - n_used:,} pixels repeat one.",
        )
    # A group that stops early still spans the lines, whose last moments may be another's turn.
    return rows, columns, placed, max(int(columns.max()) + 1, width - (not is_occasional))


def _interval(survey: Survey, scans: Array) -> tuple[float | None, bool]:
    """Return the seconds that a pixel lasts, and whether that is the rhythm of other scans."""
    if not np.isfinite(survey.times).all():
        return None, False
    counts = np.bincount(survey.members)
    is_occasional = bool(counts[survey.members[scans]].max() * _OCCASIONAL < counts.max())
    commonest = np.flatnonzero(survey.members == counts.argmax())
    for chosen in (commonest,) if is_occasional else (scans, commonest):
        tracks = (survey.times[track] for _, track in _tracks(survey, chosen))
        if interval := timing.usual_interval(tracks):
            return interval, chosen is commonest
    return None, False


def _tracks(survey: Survey, scans: Array) -> Iterator[tuple[int, Array]]:
    """Yield the scans of each series in each row, in order of time."""
    for row, (start, stop) in enumerate(pairwise(np.searchsorted(scans, survey.starts))):
        if len(line := scans[start:stop]):
            line = line[np.lexsort((survey.times[line], survey.members[line]))]
            for track in np.split(line, np.flatnonzero(np.diff(survey.members[line])) + 1):
                yield row, track


def pixel_size(
    path: Path, shape: tuple[int, int], interval: float | None, options: Options
) -> tuple[float, float] | None:
    """Return the size of a pixel that lasts `interval` seconds, if the options give it."""
    speed, height = options.scan_speed_um_s, options.line_spacing_um
    if speed is None and height is None:
        return None
    if speed is not None and interval is None:
        warn(path, "its scans have no times from which to tell the pixel size.")
    elif speed is None or interval is None or (height is None and shape[0] > 1):
        warn(path, "a pixel size needs both the scan speed and the line spacing, so it has none.")
    else:
        return height or speed * interval, speed * interval
    return None


def _check_shape(path: Path, shape: tuple[int, int], survey: Survey) -> None:
    check_size(path, shape)
    if shape[0] * shape[1] > max(_SMALL_IMAGE, _MAX_PIXELS_A_SCAN * len(survey.times)):
        raise MassImageError(
            f"{path}: its {len(survey.times):,} scans would be spread over {shape[0]:,} × "
            f"{shape[1]:,} pixels; a time or a position is probably damaged."
        )


def _count_distinct(*keys: Array) -> int:
    """Return how many different combinations some arrays hold."""
    order = np.lexsort(keys)
    return 1 + int(np.count_nonzero(np.any([np.diff(key[order]) for key in keys], axis=0)))
