"""From strokes to patterns, each with a grid of pixels of its own."""

import itertools
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from napari_mspix.formats.laser.log import Stroke
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import warn
from napari_mspix.model.limits import MAX_SIDE, check_limit

MAX_PATTERNS = 5000
#: Lines that are logged one by one are of one map up to this many spots apart; or, if their
#: names differ in more than a number, only if they touch.
_NEAR_SPOTS, _TOUCHING = 5, 1.1
#: The sine of the widest angle between lines that count as parallel.
_PARALLEL = 0.05
#: Pixel widths that differ by less than this are made the same.
_SAME_WIDTH = 1.02
_NUMBERING = re.compile(r"\(copy[ \d]*\)|[\d\W_]", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Pattern:
    """Parallel lines, or spots. A track is a row of pixels or, if it `is_upright`, a column.

    Attributes
    ----------
    tracks, ends
        Each stroke's track, and where along that it starts and stops, in µm from the first pixel.
    pitch, width
        The size of a pixel across the tracks and along them, in µm.
    by_sweep
        Whether a pixel is the way that the stage goes in one sweep.
    """

    name: str
    strokes: Sequence[Stroke]
    tracks: Array
    ends: Array
    pitch: float
    width: float
    is_upright: bool = False
    by_sweep: bool = False

    @property
    def n_along(self) -> int:
        extent = float(self.ends.max()) / self.width
        return max(math.ceil(extent - 1e-6) if self.by_sweep else math.floor(extent + 0.501), 1)

    @property
    def shape(self) -> tuple[int, int]:
        across = int(self.tracks.max()) + 1
        return (self.n_along, across) if self.is_upright else (across, self.n_along)

    @property
    def pixel_size_um(self) -> tuple[float, float]:
        return (self.width, self.pitch) if self.is_upright else (self.pitch, self.width)

    def pixels(self, number: int, shares: Array, n_along: int) -> Array:
        """Return where along its track some sweeps fall, given how far through a stroke each is."""
        start, stop = self.ends[number] / self.width
        places = start + shares * (stop - start)
        if (
            self.by_sweep
        ):  # at the edge of a pixel, jitter would put two in one and none in the next
            places = np.floor(places[0]) + np.rint(places - places[0])
        return np.asarray(places.astype(np.int64).clip(0, n_along - 1))


def find_patterns(
    path: Path, strokes: Sequence[Stroke], sweep_s: float, width_um: float | None
) -> list[Pattern]:
    """Return the patterns in order of time, with distinct names."""
    found, n_askew = list[Pattern](), 0
    for group in _groups(strokes):
        longest = max(group, key=lambda stroke: stroke.length)
        kept = [stroke for stroke in group if _are_parallel(stroke, longest)]
        n_askew += len(group) - len(kept)
        whole = _of_spots(kept) if longest.is_spot else _of_lines(kept, longest, sweep_s, width_um)
        check_limit(path, "pixels on one side", max(whole.shape), MAX_SIDE)
        found += _passes(whole)
        check_limit(path, "patterns", len(found), MAX_PATTERNS)
    if n_askew:
        warn(
            path, f"{n_askew:,} strokes do not run along their pattern's lines, and were left out."
        )
    widths, names, patterns = np.array([p.width * p.by_sweep for p in found]), set[str](), []
    for pattern in found:
        numbered = (f"{pattern.name} ({number})" for number in itertools.count(2))
        name = next(n for n in itertools.chain([pattern.name], numbered) if n not in names)
        names.add(name)
        alike = widths[widths < _SAME_WIDTH * pattern.width].max() if pattern.by_sweep else None
        patterns.append(replace(pattern, name=name, width=float(alike or pattern.width)))
    return patterns


def _groups(strokes: Sequence[Stroke]) -> list[list[Stroke]]:
    """Some programs log each line of a map as a pattern, so those that lie side by side join."""
    groups: list[list[Stroke]] = []
    was_single = False
    for _, run in itertools.groupby(strokes, lambda stroke: (stroke.pattern, stroke.spot)):
        own = list(run)
        if was_single and len(own) == 1 and _continues(groups[-1][-1], own[0]):
            groups[-1] += own
        else:
            groups.append(own)
        was_single = len(own) == 1
    return groups


def _continues(last: Stroke, stroke: Stroke) -> bool:
    if last.spot != stroke.spot or not _are_parallel(last, stroke):
        return False
    is_alike = _NUMBERING.sub("", last.name) == _NUMBERING.sub("", stroke.name)
    reach = (_NEAR_SPOTS if is_alike else _TOUCHING) * max(last.spot.real, last.spot.imag)
    if last.is_spot:
        return abs(stroke.start - last.start) <= reach
    turn = last.length / (last.stop - last.start)
    start, stop = (stroke.start - last.start) * turn, (stroke.stop - last.start) * turn
    overlaps = min(start.real, stop.real) < last.length and max(start.real, stop.real) > 0
    return overlaps and abs(start.imag) <= reach


def _are_parallel(first: Stroke, second: Stroke) -> bool:
    if first.is_spot or second.is_spot:
        return first.is_spot == second.is_spot
    turn = (first.stop - first.start) / (second.stop - second.start)
    return abs(turn.imag) < _PARALLEL * abs(turn)


def _of_spots(strokes: list[Stroke]) -> Pattern:
    places, spot = np.array([stroke.start for stroke in strokes]), strokes[0].spot
    (rows, pitch), (columns, width) = _grid(places.imag, spot.imag), _grid(places.real, spot.real)
    ends = np.repeat(width * (columns[:, None] + 0.5), 2, axis=1)
    return Pattern(strokes[0].name, strokes, rows, ends, pitch, width)


def _of_lines(
    strokes: list[Stroke], longest: Stroke, sweep_s: float, width_um: float | None
) -> Pattern:
    """Lines at a slant are turned to the nearer of the stage's axes."""
    ends, spot = np.array([(stroke.start, stroke.stop) for stroke in strokes]), longest.spot
    way = longest.stop - longest.start
    if is_upright := abs(way.imag) > abs(way.real):  # swap x and y
        ends, spot, way = 1j * ends.conj(), 1j * spot.conjugate(), 1j * way.conjugate()
    ends = ends * abs(way) / way * np.sign(way.real)
    tracks, pitch = _grid(ends.imag.mean(axis=1), spot.imag)
    # A short line's times say little about its speed.
    speed = max(s.speed for s in strokes if s.length > longest.length / 2)
    step = float(f"{speed * sweep_s:.4g}")
    by_sweep = width_um is None and 2 * step > spot.real
    width, along = width_um or (step if by_sweep else spot.real), ends.real - ends.real.min()
    return Pattern(strokes[0].name, strokes, tracks, along, pitch, width, is_upright, by_sweep)


def _grid(places: Array, spot: float) -> tuple[Array, float]:
    """Return the row of each place, and the rows' pitch. A stage steps by 49, 50 and 51 µm."""
    order = np.argsort(places)
    steps, offsets = np.diff(places[order], prepend=places.min()), places - places.min()
    if not (is_step := steps > spot / 20).any():
        return np.zeros(len(places), np.int64), spot
    usual, rows = float(np.quantile(steps[is_step], 0.5, method="lower")), np.empty(len(places))
    rows[order] = np.cumsum(np.rint(steps / usual))
    pitch = offsets.max() / rows.max()
    if np.abs(offsets / pitch - rows).max() > 0.35:  # they are not evenly spaced
        rows = np.rint(offsets / (pitch := min(usual, spot)))
    elif abs(pitch - spot) * rows.max() < spot / 10:
        pitch = spot
    return rows.astype(np.int64), float(f"{pitch:.5g}")


def _passes(pattern: Pattern) -> Iterator[Pattern]:
    """Yield a pattern for each time that the laser went over the same places."""
    seen, passes = defaultdict[int, list[tuple[float, float]]](list), defaultdict(list)
    spots = Counter[tuple[int, float]]()
    for number, (track, ends) in enumerate(zip(pattern.tracks, pattern.ends.tolist(), strict=True)):
        low, high = sorted(ends)
        if low == high:
            count = spots[track, low]
            spots[track, low] += 1
        else:
            count = sum(min(high, b) - max(low, a) > pattern.width for a, b in seen[track][-1000:])
            seen[track].append((low, high))
        passes[count].append(number)
    for count, numbers in sorted(passes.items()):
        yield replace(
            pattern,
            name=pattern.name + f", pass {count + 1}" * bool(count),
            strokes=[pattern.strokes[number] for number in numbers],
            tracks=pattern.tracks[numbers],
            ends=pattern.ends[numbers],
        )
