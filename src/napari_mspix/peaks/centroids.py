"""The ions among the centroids of many pixels.

Each centroid was a peak in its own pixel, so its height says nothing more. An ion shows itself
by turning up at the same m/z in pixel after pixel, where noise turns up anywhere.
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
    if merge_ppm is None:
        scatter = _local_scatter(ppm, counts, n_pixels)
    else:
        scatter = np.full(len(used), merge_ppm / 2)
    hills = _Hills.of(ppm, scatter, counts, presence.crowded[used].astype(np.float64))
    background = hills.background()
    likely = np.flatnonzero(_significance(hills.tops, background) >= _LIKELY)
    ions = hills.join(likely, n_pixels)

    n_joined = len(used) - len(hills.tops) + len(likely) - len(ions)
    is_table = n_joined <= _MAX_JOINED * len(used) and len(likely) >= len(hills.tops) / 2
    if is_table or len(used) <= _SHORT_LIST:
        ions = hills.join(np.arange(len(hills.tops)), n_pixels)
        ratios = np.full(len(ions), np.inf)
    else:
        ratios = _ratios(hills, ions, background, n_pixels)
        ions, ratios = ions[ratios >= snr], ratios[ratios >= snr]

    firsts, stops = hills.firsts[ions].T
    if is_table or hills.step:  # points that repeat exactly have no scatter for a window to fit
        reach = np.full(len(ions), CROWDED_PPM if is_table else max(hills.step / 2, 1.0))
    else:
        firsts, stops, reach = _fit_windows(ppm, counts, firsts, stops, scatter[firsts])
    lows, highs, weights = mz[used[firsts]], mz[used[stops - 1]], intensity[used]
    areas = run_sums(weights, firsts, stops)
    centers = np.clip(run_sums(weights * mz[used], firsts, stops) / areas, lows, highs)
    runs = mz.searchsorted(lows, "left"), mz.searchsorted(highs, "right")
    return Picked(*runs, centers * reach / 1e6, centers, ratios, areas)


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


def _local_scatter(ppm: Array, counts: Array, n_pixels: int) -> Array:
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
        return np.full(len(ppm), NO_SCATTER)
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
