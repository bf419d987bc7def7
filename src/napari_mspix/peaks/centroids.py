"""The ions among the centroids of many pixels.

Each centroid was a peak in its own pixel, so its height says little more. An ion shows itself
by turning up at the same m/z in pixel after pixel, where noise turns up anywhere. Those that
do so too seldom are left to `rare`.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import ndimage

from napari_mspix.model.arrays import Array, ranks_in_runs
from napari_mspix.model.mz.scatter import NO_SCATTER, as_ppm, measure_scatter
from napari_mspix.model.mz.spectrum import CROWDED_PPM, Presence
from napari_mspix.peaks.noise import local_quantile
from napari_mspix.peaks.picked import Picked, run_sums
from napari_mspix.peaks.rare import SURE, find_rare

# Distances called "sigmas" are in units of the local scatter.
_CELLS_PER_SIGMA = 2
#: Hills this many sigmas apart may be one loosely measured ion.
_NEAR_SIGMAS = 6
#: An ion may also hop between the values of a coarse scale, which are further apart than any
#: scatter explains, or else closer than this many ppm.
_HOP_SIGMAS, _HOP_PPM = 12, 3.5
#: A window reaches this many of its ion's own standard deviations to each side.
_WINDOW_SIGMAS = 4
#: A valley above this share of the lower top parts nothing, however many points there are.
_SHALLOW = 0.7
#: The significance of a hill that may be part of an ion, and of a valley that parts two.
_LIKELY = 2.5
#: The background is the density of stray points among this many hills on either side.
_NEIGHBOURHOOD = 64
_LEAST_SPAN_SIGMAS = 400
#: A list no longer than this holds chosen ions, and no noise. Nor does a table that was picked
#: already, in which hardly any channel is another's ion measured a little differently.
_SHORT_LIST = 200
_MAX_JOINED = 0.05
#: The scatter is measured for about this many ions at a time.
_STRETCH_IONS = 150
#: The significance that an ion in every pixel is given at least.
_EVERYWHERE = 6.25
#: In fewer pixels than this no ion is rare, and noise cannot hide the scatter.
_MANY_PIXELS = 100
#: The scatter that is assumed where it does.
_USUAL_PPM = 1.0
#: In a centroid, a point weighs at most this many of its peak's typical points.
_HEAVIEST = 4
#: A peak this many times as intense as another, and this near, may be the cause of it.
_TOWERS, _SKIRT_PPM = 10, 100.0
#: So many paired points place a faint peak better than all its points do.
_PATCH_PAIRS = 8
#: Side lobes are sought among this many peaks below each.
_MOST_LOBES = 6
#: A peak's stragglers reach this many sigmas beyond its window.
_TAIL_SIGMAS = 5


def pick_listed(mz: Array, intensity: Array, reach_ppm: float) -> Picked:
    """Make a peak of each distinct position that has any intensity."""
    centers = np.unique(mz[intensity > 0])
    starts, stops = mz.searchsorted(centers, "left"), mz.searchsorted(centers, "right")
    areas = run_sums(np.maximum(intensity, 0), starts, stops)
    reach = np.abs(centers) * max(reach_ppm, 1.0) / 1e6
    return Picked(starts, stops, reach, centers, np.full(len(areas), np.inf), areas)


def pick_centroids(
    mz: Array,
    intensity: Array,
    presence: Presence,
    n_pixels: int,
    snr: float,
    merge_ppm: float | None,
) -> Picked:
    """Find the clusters that are no accident. `merge_ppm` replaces the measured scatter."""
    used = np.flatnonzero((intensity > 0) & (presence.pixels > 0) & (mz > 0))
    if not len(used):
        return pick_listed(mz, intensity, CROWDED_PPM)
    ppm, counts = as_ppm(mz[used]), presence.pixels[used].astype(np.float64)
    is_counted = bool(presence.grades.any())  # rather than guessed from bare arrays
    is_large = is_counted and n_pixels >= _MANY_PIXELS
    if merge_ppm is None:
        scatter = _local_scatter(ppm, counts, n_pixels, is_large)
    else:
        scatter = np.full(len(used), merge_ppm / 2)
    hills = _Hills.of(ppm, scatter, counts, presence.crowded[used].astype(np.float64))
    background = hills.background()
    likely = np.flatnonzero(_significance(hills.tops, background) >= _LIKELY)
    ions = hills.join(likely, n_pixels)

    n_joined = len(used) - len(hills.tops) + len(likely) - len(ions)
    is_table = n_joined <= _MAX_JOINED * len(used) and len(likely) >= len(hills.tops) / 2
    is_noisy = not is_table and len(used) > _SHORT_LIST
    if not is_noisy:
        ions = hills.join(np.arange(len(hills.tops)), n_pixels)
        ratios = np.full(len(ions), np.inf)
    else:
        ratios = _ratios(hills, ions, background, n_pixels)
        # A higher `snr` must not leave these to be found again as rare ions.
        ions, ratios = (column[ratios >= min(snr, SURE)] for column in (ions, ratios))

    firsts, stops = hills.firsts[ions].T
    if is_table or hills.step:  # points that repeat exactly have no scatter for a window to fit
        reach = np.full(len(ions), CROWDED_PPM if is_table else max(hills.step / 2, 1.0))
    else:
        firsts, stops, reach = _fit_windows(ppm, counts, firsts, stops, scatter[firsts])
    weights, is_kept = _tempered(intensity[used], counts, firsts, stops), np.ones(len(ions), bool)
    if is_noisy and is_counted and not hills.step:
        strays = (background / hills.cell)[ions[:, 0]]
        is_kept = ~_is_skirt(ppm, scatter, counts, intensity[used], firsts, stops, strays)
    runs = [column[is_kept] for column in (firsts, stops, reach, ratios)]
    if is_noisy and is_large:
        # Where points repeat exactly, neighbouring values may still be one ion.
        scatter, own = np.maximum(scatter, hills.step / 2), Presence(*(c[used] for c in presence))
        rare, points = _rare_ions(ppm, scatter, own, firsts, stops, reach)
        # Most points in a rare ion's window may be noise, which must not move its centroid.
        is_patch = (ratios < 2 * SURE) & (run_sums(own.paired, firsts, stops) >= _PATCH_PAIRS)
        in_patch = _inside(len(ppm), firsts[is_patch], stops[is_patch])
        weights = np.select([_inside(len(ppm), *rare[:2]), in_patch], [points, own.paired], weights)
        runs = [np.append(*pair) for pair in zip(runs, rare, strict=True)]
    firsts, stops, reach, ratios = (column[np.argsort(runs[0])] for column in runs)
    lows, highs = mz[used[firsts]], mz[used[stops - 1]]
    centers = run_sums(weights * mz[used], firsts, stops) / run_sums(weights, firsts, stops)
    centers, areas = np.clip(centers, lows, highs), run_sums(intensity[used], firsts, stops)
    channels = mz.searchsorted(lows, "left"), mz.searchsorted(highs, "right")
    found, is_kept = (*channels, centers * reach / 1e6, centers, ratios, areas), ratios >= snr
    if is_noisy and is_large:
        sizes = run_sums(_tempered(intensity[used], counts, firsts, stops), firsts, stops)
        is_kept &= ~_is_side_lobe(as_ppm(centers), sizes, 2 * scatter[firsts])
    return Picked(*(column[is_kept] for column in found))


def _typical(intensity: Array, counts: Array, firsts: Array, stops: Array) -> Array:
    """Return the geometric mean of each run's points, as far as their sums show it."""
    logs = run_sums(counts * np.log(intensity / counts), firsts, stops)
    return np.asarray(np.exp(logs / run_sums(counts, firsts, stops)))


def _tempered(intensity: Array, counts: Array, firsts: Array, stops: Array) -> Array:
    """Return weights for the runs' centroids, which one point of a hot pixel cannot outweigh."""
    most = np.append(np.inf, _HEAVIEST * _typical(intensity, counts, firsts, stops))
    runs = np.bincount(firsts, minlength=len(counts)).cumsum()
    return np.asarray(np.minimum(intensity, counts * most[runs]))


def _is_skirt(
    ppm: Array,
    scatter: Array,
    counts: Array,
    intensity: Array,
    firsts: Array,
    stops: Array,
    strays: Array,
) -> Array:
    """Return which runs are only part of the weak points strewn beside a much stronger peak.

    `strays` is the background at each, in points per sigma.
    """
    heights, sigma = _typical(intensity, counts, firsts, stops), scatter[firsts]
    centers = run_sums(counts * ppm, firsts, stops) / run_sums(counts, firsts, stops)
    near = centers.searchsorted(centers[:, None] + [-_SKIRT_PPM, _SKIRT_PPM])
    is_weak = np.maximum.reduceat(np.append(heights, 0), near.ravel())[::2] > _TOWERS * heights
    others = counts * ~_inside(len(ppm), firsts[~is_weak], stops[~is_weak])
    running = np.append(0, np.cumsum(others))

    def around(offset: float) -> Array:
        low, high = (ppm.searchsorted(centers + (offset + end) * sigma) for end in (-1.5, 1.5))
        return np.asarray(running[high] - running[low])

    # Another weak ion would fill only one of the two places on its side.
    level = np.maximum(*(np.minimum(around(3.5 * side), around(6.5 * side)) for side in (-1, 1)))
    stands_out = _significance(around(0), 1.5 * level + 1) > 4
    return np.asarray(is_weak & (_significance(level, 3 * strays) > _LIKELY) & ~stands_out)


def _is_side_lobe(ppm: Array, areas: Array, leeway: Array) -> Array:
    """Return which peaks have a twin, as far away on the other side of a much stronger peak."""
    is_lobe, numbers = np.zeros(len(ppm), bool), np.arange(len(ppm))
    for apart in range(1, _MOST_LOBES + 1):
        below, main = numbers[:-apart], numbers[apart:]
        mirrored = 2 * ppm[main] - ppm[below]
        above = np.minimum(ppm.searchsorted(mirrored - leeway[main]), len(ppm) - 1)
        lesser, greater = np.sort([areas[below], areas[above]], axis=0)
        are_twins = (np.abs(ppm[above] - mirrored) <= leeway[main]) & (greater < 3 * lesser)
        are_twins &= (ppm[main] - ppm[below] < _SKIRT_PPM) & (areas[main] > _TOWERS * greater)
        is_lobe[below[are_twins]] = is_lobe[above[are_twins]] = True
    return is_lobe


def _rare_ions(
    ppm: Array, scatter: Array, presence: Presence, firsts: Array, stops: Array, reach: Array
) -> tuple[tuple[Array, ...], Array]:
    """Return the runs, reach and significance of rare ions between some peaks, and their points."""

    def is_clear(margin: Array) -> Array:
        lows, highs = ppm[firsts] - margin, ppm[stops - 1] + margin
        return ~_inside(len(ppm), ppm.searchsorted(lows), ppm.searchsorted(highs, "right"))

    steps = np.diff(ppm, prepend=ppm[0])
    # In bins about as wide as itself the scatter is measured too small.
    scatter = np.clip(step := steps[1:].min(), scatter, 1.4 * scatter)
    # Beside a common ion, any point is paired with that.
    paired = presence.paired * is_clear(reach + CROWDED_PPM)
    is_free = is_clear(reach + _TAIL_SIGMAS * scatter[firsts])
    firsts, stops, ratios, points = find_rare(
        np.cumsum(steps / scatter), step / scatter, paired, presence.grades, is_free
    )
    return (*_fit_windows(ppm, points, firsts, stops, scatter[firsts]), ratios), points


def _inside(length: int, starts: Array, stops: Array) -> Array:
    """Return which positions lie in any of some runs."""
    changes = np.bincount(starts, minlength=length + 1) - np.bincount(stops, minlength=length + 1)
    return np.asarray(np.cumsum(changes[:-1]) > 0)


def by_height(found: Picked, snr: float) -> Picked:
    """Thin out one long list of centroids, of which nothing but their heights is known."""
    if len(found.snr) <= _SHORT_LIST or not np.isinf(found.snr).all():
        return found
    ratios = found.strengths / local_quantile(found.strengths, 0.5, _SHORT_LIST)
    return Picked(*(column[ratios >= snr] for column in found._replace(snr=ratios)))


def _fit_windows(
    ppm: Array, counts: Array, firsts: Array, stops: Array, scatter: Array
) -> tuple[Array, Array, Array]:
    """Cut runs of positions down to their own scatter; add how far, in ppm, to go beyond them."""
    lengths = stops - firsts
    owners = np.repeat(np.arange(len(firsts)), lengths)
    members = firsts[owners] + ranks_in_runs(lengths)
    offsets, weights = ppm[members] - ppm[firsts][owners], counts[members]
    sizes = np.bincount(owners, weights)
    means, squares = (np.bincount(owners, weights * offsets**k) / sizes for k in (1, 2))
    # A few points say little of their scatter, so it starts from that of their neighbours.
    variances = (sizes * np.maximum(squares - means**2, 0) + 4 * scatter**2) / (sizes + 3)
    centers, halves = ppm[firsts] + means, _WINDOW_SIGMAS * np.sqrt(variances)
    firsts = np.maximum(firsts, ppm.searchsorted(centers - halves))
    stops = np.minimum(stops, ppm.searchsorted(centers + halves, "right"))
    # If the positions are bins, a window must take in the whole of its last.
    half_bin = min(np.diff(ppm).min(initial=np.inf) / 1.9, CROWDED_PPM)
    return firsts, stops, np.maximum(halves - (ppm[stops - 1] - ppm[firsts]) / 2, half_bin)


def _local_scatter(ppm: Array, counts: Array, n_pixels: int, is_large: bool) -> Array:
    """Return the scatter at each position. In most analysers it grows with m/z."""
    running = np.cumsum(counts)
    n_stretches = int(np.clip(running[-1] / n_pixels / _STRETCH_IONS, 1, 6))
    bounds = running.searchsorted(np.linspace(0, running[-1], n_stretches + 1)[1:-1])
    found = [
        (np.average(part, weights=weights), measure_scatter(part, weights, n_pixels))
        for part, weights in zip(np.split(ppm, bounds), np.split(counts, bounds), strict=True)
        if len(part)
    ]
    known = np.array([pair for pair in found if pair[1] is not None]).reshape(-1, 2)
    if not len(known):
        # Too few points may be ions to show their scatter, but wide bins hold all of it anyway.
        step = np.diff(ppm).min(initial=np.inf)
        is_hidden = is_large and step < CROWDED_PPM / 2
        return np.full(len(ppm), max(_USUAL_PPM, step / 2) if is_hidden else NO_SCATTER)
    return np.asarray(np.exp(np.interp(ppm, known[:, 0], np.log(known[:, 1]))))


@dataclass(frozen=True, eq=False)
class _Hills:
    """The hills of the points' density, smoothed by their scatter.

    Attributes
    ----------
    firsts
        Each hill's first position, and then the end of the last.
    tops, valleys
        The density, in points, at each one's top and at the foot before it.
    ppm, sigmas
        Where the mean of each one's points lies, on two scales.
    counts, crowded
        The sums of its `Presence`.
    step, cell
        The step, in ppm, of the scale that points are rounded to if they have no other scatter,
        and the sigmas from which each hill gathers stray points.
    """

    firsts: Array
    tops: Array
    valleys: Array
    ppm: Array
    sigmas: Array
    counts: Array
    crowded: Array
    step: float
    cell: Array

    @classmethod
    def of(cls, ppm: Array, scatter: Array, counts: Array, crowded: Array) -> Self:
        steps = np.diff(ppm, prepend=ppm[0]) / scatter
        # Empty stretches are cut down to what the smoothing cannot bridge.
        places = _CELLS_PER_SIGMA * np.cumsum(np.minimum(steps, 7.5))
        cells, beyond = places.astype(np.int64), places % 1
        density = np.bincount(cells, counts * (1 - beyond), cells[-1] + 2)
        density += np.bincount(cells + 1, counts * beyond)
        offsets = np.arange(-3 * _CELLS_PER_SIGMA, 3 * _CELLS_PER_SIGMA + 1) / _CELLS_PER_SIGMA
        density = ndimage.correlate1d(density, np.exp(-(offsets**2) / 2), mode="constant")
        slope = np.diff(density, prepend=0, append=0)
        numbers = np.cumsum((slope[:-1] <= 0) & (slope[1:] > 0))[np.rint(places).astype(np.int64)]
        firsts = np.flatnonzero(np.diff(numbers, prepend=-1))
        tops = np.maximum.reduceat(np.maximum(density[cells], density[cells + 1]), firsts)
        bounds = np.column_stack([cells[np.maximum(firsts - 1, 0)], cells[firsts] + 1]).ravel()
        valleys = np.minimum.reduceat(density, bounds)[::2]

        sizes, crowded, *sums = (
            np.add.reduceat(values, firsts)
            for values in (counts, crowded, counts * ppm, counts * np.cumsum(steps))
        )
        centers, sigmas = (total / sizes for total in sums)
        step = 0.0
        if len(firsts) > 1 and np.median(scatter) < 4 * NO_SCATTER:
            step = min(float(np.quantile(np.diff(centers), 0.1)), CROWDED_PPM)
        cell = np.maximum(np.sqrt(2 * np.pi), step / scatter[firsts])
        ends = np.append(firsts, len(ppm))
        return cls(ends, tops, valleys, centers, sigmas, sizes, crowded, step, cell)

    def background(self) -> Array:
        """Return how high stray points alone would make each hill."""
        numbers = np.arange(len(self.tops))
        lows = np.maximum(numbers - _NEIGHBOURHOOD, 0)
        highs = np.minimum(numbers + _NEIGHBOURHOOD, len(numbers) - 1)
        spans = np.maximum(self.sigmas[highs] - self.sigmas[lows], _LEAST_SPAN_SIGMAS)
        stray = self.counts
        for _ in range(4):  # each round takes out the ions that the last could see
            running = np.append(0, np.cumsum(stray))
            expected = (running[highs + 1] - running[lows] + 1) / spans * self.cell
            is_ion = (_significance(self.tops, expected) > 4) & (self.counts > 1)
            stray = np.where(is_ion, np.minimum(expected, self.counts), self.counts)
        return np.asarray(expected)

    def join(self, chosen: Array, n_pixels: int) -> Array:
        """Return the first hill of each ion among some hills, and the hill after its last."""
        runs, mains = np.column_stack([chosen, chosen + 1]), chosen
        hopping, running = None, np.append(0, np.cumsum(self.counts))
        while len(runs) > 1:
            sizes, crowded = (run_sums(x, *runs.T) for x in (self.counts, self.crowded))
            tops, apart = self.tops[mains], np.diff(self.sigmas[mains])
            # One ion gives a pixel one point. Two ions share some pixels.
            expected = sizes[:-1] * sizes[1:] / n_pixels
            shared = np.maximum(crowded[1:], sizes[:-1] + sizes[1:] - n_pixels)
            take_turns = shared <= 0.15 * expected
            gaps = np.diff(self.ppm[mains])
            may_hop = ((apart > _HOP_SIGMAS) | (gaps < _HOP_PPM)) & (gaps <= CROWDED_PPM)
            if hopping is None:  # two ions may avoid each other, but most pairs will not
                evidence = np.minimum(expected, 1)[may_hop]
                hopping = evidence[take_turns[may_hop]].sum() > 0.6 * evidence.sum()

            lower = np.minimum(tops[:-1], tops[1:])
            between = np.column_stack([runs[:-1, 1], runs[1:, 0] + 1]).ravel()
            valleys = np.minimum.reduceat(np.append(self.valleys, 0), between)[::2]
            unsure = lower - valleys < _LIKELY * np.sqrt(lower + valleys)
            edge_gaps = self.sigmas[runs[1:, 0]] - self.sigmas[runs[:-1, 1] - 1]
            alike = (valleys > _SHALLOW * lower) | (unsure & take_turns)
            links = alike & (edge_gaps <= _NEAR_SIGMAS)
            if hopping:
                # What crowds a pixel's point may be a third ion, below both of these.
                reach = self.ppm.searchsorted(self.ppm[runs[1:, 0]] - CROWDED_PPM)
                third = np.maximum(running[runs[:-1, 0]] - running[reach], 0)
                least = np.maximum(crowded[1:] - third, sizes[:-1] + sizes[1:] - n_pixels)
                steps = (gaps < _HOP_PPM) & (least <= 0.15 * expected)
                links |= _nearest(may_hop & take_turns | steps, gaps)
            links = _towards_higher(links, tops, apart)
            if not links.any():
                break
            starts = np.flatnonzero(np.append(True, ~links))
            stops = np.append(starts[1:], len(runs))
            groups = np.repeat(np.arange(len(starts)), stops - starts)
            mains = mains[np.lexsort((tops, groups))[stops - 1]]
            runs = np.column_stack([runs[starts, 0], runs[stops - 1, 1]])
        return runs


def _nearest(links: Array, gaps: Array) -> Array:
    """Keep the shorter of two links in a row, so that an ion is whole before strays are tried."""
    lengths = np.pad(np.where(links, gaps, np.inf), 1, constant_values=np.inf)
    return np.asarray(links & (gaps <= lengths[:-2]) & (gaps <= lengths[2:]))


def _towards_higher(links: Array, tops: Array, apart: Array) -> Array:
    """Let each hill keep one link to a higher one, the nearer, so that none bridges two ions."""
    rising = tops[1:] > tops[:-1]
    torn = np.flatnonzero(links[:-1] & ~rising[:-1] & links[1:] & rising[1:])
    links = links.copy()
    links[torn + (apart[torn] <= apart[torn + 1])] = False
    return links


def _ratios(hills: _Hills, ions: Array, background: Array, n_pixels: int) -> Array:
    """Return each ion's significance."""
    tops, sizes, expected = (run_sums(x, *ions.T) for x in (hills.tops, hills.counts, background))
    # With very few pixels, even an ion in all of them would be no great surprise.
    most = _significance(np.full(len(ions), 0.7 * n_pixels - 0.5), expected)
    # Half a point less corrects for the counts being whole.
    ratios = _significance(tops - 0.5, expected) * np.clip(_EVERYWHERE / np.maximum(most, 1), 1, 2)
    return np.where(sizes > 1, ratios, 0)


def _significance(found: Array, expected: Array) -> Array:
    """Return how unlikely an excess of counts is, as so many standard deviations."""
    excess = np.maximum(found, expected)
    deviance = excess * np.log(excess / expected) - (excess - expected)
    return np.asarray(np.sqrt(2 * np.maximum(deviance, 0)))
