"""How far one ion's measured m/z wanders from pixel to pixel."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np

from napari_mspix.model.arrays import Array

#: The scatter, in ppm, of points that repeat a few values rather than spread round one.
NO_SCATTER = 0.02
_WIDEST_PPM = 80.0
_ANCHORS = 50_000
_LEAST_PAIRS = 20


def as_ppm(mz: Array) -> Array:
    """Return positive m/z values on a scale whose differences are in ppm."""
    return np.asarray(np.log(mz) * 1e6)


def measure_scatter(ppm: Array, counts: Array, n_spectra: int) -> float | None:
    """Return the standard deviation of an ion's points, or None if they form no clusters.

    Among evenly strewn points, twice the distance holds twice the neighbours. The distance at
    which that growth stalls is the size of a cluster.

    Parameters
    ----------
    ppm, counts
        Distinct, ascending positions from `as_ppm`, and how many points lie at each.
    n_spectra
        How many spectra they come from, and so the most points that one ion has.
    """
    running = np.append(0, np.cumsum(counts))
    picks = np.linspace(0, running[-1], int(min(running[-1], _ANCHORS)), endpoint=False)
    anchors = running.searchsorted(picks, "right") - 1
    here = ppm[anchors]

    def around(distance: float) -> tuple[Array, Array]:
        if len(here) < _ANCHORS:
            return ppm.searchsorted(here - distance), ppm.searchsorted(here + distance, "right")
        with ThreadPoolExecutor(1) as pool:  # a file's first opening waits for this
            stops = pool.submit(ppm.searchsorted, here + distance, "right")
            return ppm.searchsorted(here - distance), stops.result()

    def neighbours(distance: float) -> Array:
        starts, stops = around(distance)
        return np.asarray(running[stops] - running[starts] - 1)

    # Values are often rounded, to bins or to float32, and nothing shows below that step.
    gaps = np.diff(ppm, prepend=-np.inf, append=np.inf)
    repeats = counts[anchors] - 1
    nearest = np.minimum(gaps[anchors], gaps[anchors + 1])[repeats > 0]
    step = float(np.quantile(nearest, 0.5, method="lower")) if len(nearest) > len(here) / 4 else 0.0
    distance = max(1.05 * step, NO_SCATTER)
    if step:
        beside = neighbours(min(distance, _WIDEST_PPM))
        if repeats.sum() >= 0.6 * beside.sum() or np.median(beside) > 1.2 * n_spectra:
            return NO_SCATTER
    chance = 0 if step else repeats.sum()  # a few repeats are no cluster
    first, steps = distance, 0
    pairs = cache(lambda steps: neighbours(first * 2 ** (steps / 4)).sum() - chance)
    while (distance := first * 2 ** (steps / 4)) < _WIDEST_PPM:
        if pairs(steps) >= 2 * _LEAST_PAIRS and pairs(steps + 4) < 1.45 * pairs(steps):
            return max(_deviation(ppm, counts, here, *around(2.5 * distance)), NO_SCATTER)
        steps += 1
    return None


def _deviation(ppm: Array, counts: Array, here: Array, starts: Array, stops: Array) -> float:
    """Return how far points lie from the mean of their clusters; larger clusters count more."""
    # Wide gaps are closed up, so that the running sum keeps its digits.
    closed = np.cumsum(np.minimum(np.diff(ppm, prepend=ppm[0]), 4 * _WIDEST_PPM))
    moments, running = (np.append(0, np.cumsum(x)) for x in (counts * closed, counts))
    sizes = running[stops] - running[starts]
    offsets = closed[ppm.searchsorted(here)] - (moments[stops] - moments[starts]) / sizes
    return float(np.sqrt((sizes * offsets**2).sum() / (sizes - 1).sum()))
