"""Ions that too few pixels have for their points to outnumber the noise.

Among only the strongest points, or only those that the next pixel has too, noise is so scarce
that a handful at one m/z is no accident. Either way points are counted and never added up, so
neither a spike nor the shape of the noise's distribution matters.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from napari_mspix.model.arrays import Array
from napari_mspix.peaks.noise import local_quantile

#: The significance that a rare ion needs, after its chance is multiplied by the ways it is sought.
SURE, _TRIALS = 5.0, 100
#: Points are counted this many sigmas to each side, and an ion owns those up to the second.
_CORE, _EXTENT = 2.5, 5.0
#: Strays are also counted this many sigmas beyond each side, and must leave this significance.
_FLANK, _ABOVE_FLANK = 20.0, 3.7
#: The density of strays comes from this many gaps, or this many sigmas, on either side.
_GAPS, _FAR = 32, 100.0
#: Fewer points than this may be spikes that met.
_FEWEST = 4
#: About this many of the strongest points are searched, in steps of this many grades.
_STRONGEST, _GRADE_STEP = 100_000, 4


def find_rare(
    sigmas: Array, step: Array, paired: Array, grades: Array, is_free: Array
) -> tuple[Array, Array, Array, Array]:
    """Return each rare ion's first position, the end of its last, and its significance.

    The fourth array says how many of those ions' points each position has.

    Parameters
    ----------
    sigmas, step
        Ascending positions, and the width of a bin at each, in units of the scatter.
    paired, grades
        Their `Presence`.
    is_free
        Whether each lies outside the peaks that are known.
    """
    found = []
    for places, counts in _selections(paired * is_free, grades * is_free):
        at = sigmas[places]
        ratios = _significance(at, counts, step[places], (sigmas[0], sigmas[-1]))
        found += [(ratios[k], k, places, at, counts) for k in np.flatnonzero(ratios >= SURE)]
    is_free, points, ions = is_free.copy(), np.zeros(len(sigmas)), []
    for ratio, k, places, at, counts in sorted(found, key=lambda item: -item[0]):
        if not is_free[places[k]]:
            continue
        near = _around(at, at[k], _EXTENT)
        center = np.average(at[near], weights=counts[near])
        run = _around(sigmas, center, max(_EXTENT, abs(center - at[k])))
        taken = run.start + np.flatnonzero(~is_free[run])
        first = taken[taken < places[k]].max(initial=run.start - 1) + 1
        stop = taken[taken > places[k]].min(initial=run.stop)
        own = slice(*places.searchsorted([first, stop]))
        if 2 * counts[own].sum() > counts[near].sum():  # or else it is the last one's edge
            points[places[own]], is_free[first:stop] = counts[own], False
            ions.append((first, stop, ratio))
    firsts, stops, ratios = np.array(sorted(ions)).reshape(-1, 3).T
    return firsts.astype(np.int64), stops.astype(np.int64), ratios, points


def _around(values: Array, center: float, reach: float) -> slice:
    return slice(values.searchsorted(center - reach), values.searchsorted(center + reach, "right"))


def _selections(paired: Array, grades: Array) -> Iterator[tuple[Array, Array]]:
    """Yield positions and their counts: of paired points, and then of ever stronger ones."""
    yield np.flatnonzero(paired), paired[paired > 0].astype(np.int64)
    if not len(places := np.flatnonzero(grades)):
        return
    each = grades[places].astype("<u4").view(np.uint8).reshape(-1, 4)
    # The noise's level changes along the axis.
    floor = local_quantile(each[:, 0], max(1 - _STRONGEST / len(places), 0), 2000)
    while (kept := each[:, 0] > floor).any():
        places, each, floor = places[kept], each[kept], floor[kept]
        yield places, np.count_nonzero(each > floor[:, None], axis=1)
        floor = floor + _GRADE_STEP


def _significance(at: Array, counts: Array, step: Array, ends: tuple[float, float]) -> Array:
    """Return by how many standard deviations the points round each position exceed the strays."""
    running = np.append(0, np.cumsum(counts))

    def between(low: Array, high: Array) -> Array:
        return np.asarray(running[at.searchsorted(high, "right")] - running[at.searchsorted(low)])

    def beside(length: float) -> list[Array]:
        starts = (at + _EXTENT, at - _EXTENT - length)
        return [between(start, start + length) / length for start in starts]

    found, width = between(at - _CORE, at + _CORE), 2 * _CORE + step
    # Where strays leave no gaps, there are enough of them to count.
    strays = np.maximum(_density(at, ends), np.minimum(*beside(_FAR)))
    ratios = _as_sigmas(_TRIALS * special.gammainc(found, width * strays))
    # The weak points beside a strong peak are denser than strays, but form no narrow cluster.
    above_flank = _as_sigmas(special.gammainc(found, width * np.maximum(*beside(_FLANK))))
    return np.where((found >= _FEWEST) & (above_flank >= _ABOVE_FLANK), ratios, 0)


def _density(at: Array, ends: tuple[float, float]) -> Array:
    """Return the strays per sigma at each position, with each cluster counted once.

    Between random points, what a gap has beyond any length is on average one over their density.
    """
    beyond = np.diff(at, prepend=ends[0], append=ends[1]) - _EXTENT
    running, numbers = np.append(0, np.cumsum(beyond[beyond > 0])), np.cumsum(beyond > 0)[:-1]
    lows, highs = np.maximum(numbers - _GAPS, 0), np.minimum(numbers + _GAPS, len(running) - 1)
    return np.asarray((highs - lows + 1) / (running[highs] - running[lows] + 1))


def _as_sigmas(chance: Array) -> Array:
    return np.asarray(-special.ndtri(np.clip(chance, 1e-300, 0.5)))
