"""Bins for spectra that have too many distinct m/z values for an exact axis.

Centroids get bins of one width in ppm, about as wide as their scatter. That would not do for
profiles: bins of any other width than the profile's own step catch now more and now fewer points,
and the mean becomes a comb. Their bins follow the instrument's sampling instead.
"""

import math
from pathlib import Path

import numpy as np

from napari_mspix.formats.shared.spectra.shared import SharedAxis
from napari_mspix.model.arrays import Array
from napari_mspix.model.limits import MAX_CHANNELS, check_limit, check_request
from napari_mspix.model.mz.axis import Axis
from napari_mspix.model.mz.scatter import as_ppm, measure_scatter

#: The widths, in ppm, that centroids' bins may have. Each is twice the last, so that bins nest.
_WIDTHS = (0.125, 0.25, 0.5, 1.0, 2.0, 4.0)
_MAX_BINS = 2**22
#: No ion is lighter. Lower values, from padding or the start of a flight, join the first bin.
_LOWEST_MZ = 0.5
#: Heavier values join the last of the centroids' bins.
_HIGHEST_MZ = 1e8
#: Evenly spaced points closer than this are a profile, even in a file that says otherwise.
_SURELY_PROFILE_PPM = 100.0
#: Neighbouring steps of a profile differ by less than this share.
_EVEN = 0.2
#: How many points are taken together, which averages out their rounding.
_STRETCH = 128
_KNOTS = 2**17
#: So many values stay in the processor's cache from one operation to the next.
_CACHED = 2**15


def occupied_bins(values: Array, ppm: float, centroid: bool | None) -> SharedAxis:
    """Return those bins of one width that hold any of some ascending values."""
    numbers, firsts = np.unique(_bin_numbers(values, ppm), return_index=True)
    axis = Axis(np.exp(numbers * _log_step(ppm)), centroid=centroid)
    return SharedAxis(axis, values[firsts[1:]], _sentence(ppm))


def even_bins(
    path: Path, extent: tuple[float, float], ppm: float, centroid: bool | None
) -> SharedAxis:
    """Return all bins of one width over a range. Images with the same width share their bins."""
    first, last = _bin_numbers(np.array(extent), ppm)
    advice = f"they span m/z {extent[0]:g} to {extent[1]:g}, so raise bin_ppm"
    check_request(path, f"bins of {ppm:g} ppm", int(last - first) + 1, MAX_CHANNELS, advice)
    numbers, step = np.arange(first, last + 1), _log_step(ppm)
    axis = Axis(np.exp(numbers * step), centroid=centroid)
    return SharedAxis(axis, np.exp((numbers[1:] - 0.5) * step), _sentence(ppm))


class CentroidBins:
    """Bins that are `ppm` wide, and which of them are in use."""

    def __init__(self, ppm: float) -> None:
        self._ppm = ppm
        # The system supplies only those pages that are written to.
        self._used = np.zeros(int(1e6 * math.log(_HIGHEST_MZ / _LOWEST_MZ) / self._ppm) + 1, bool)

    @classmethod
    def suiting(cls, sample: Array, n_spectra: int) -> "CentroidBins":
        """Return bins that suit the scatter of the points of some spectra."""
        values, counts = np.unique(sample[sample >= _LOWEST_MZ], return_counts=True)
        scatter = measure_scatter(as_ppm(values), counts, n_spectra) if len(values) else None
        wanted = _WIDTHS[-1] if scatter is None else 1.7 * scatter
        return cls(max([_WIDTHS[0], *(width for width in _WIDTHS if width <= wanted)]))

    def add(self, mz: Array) -> None:
        """Note the bins of some values. Several threads may do this at once."""
        for start in range(0, len(mz), _CACHED):
            numbers = np.multiply(mz[start : start + _CACHED], 1 / _LOWEST_MZ, dtype=np.float64)
            np.log(np.fmax(numbers, 1.0, out=numbers), out=numbers)
            numbers *= 1e6 / self._ppm
            self._used[np.fmin(numbers, len(self._used) - 1, out=numbers).astype(np.intp)] = True

    def finish(self, centroid: bool | None) -> SharedAxis:
        numbers, ppm = np.flatnonzero(self._used), self._ppm
        while len(numbers) > _MAX_BINS:
            numbers, ppm = np.unique(numbers // 2), 2 * ppm
        centers = _LOWEST_MZ * np.exp((numbers + 0.5) * ppm / 1e6)
        # Fewer digits make the axis much shorter as text, and move it by under 1% of a bin.
        scales = 10.0 ** (9 - np.floor(np.log10(centers)))
        axis = Axis(np.rint(centers * scales) / scales, centroid=centroid is not False)
        return SharedAxis.for_drawing(axis, f"bins {ppm:g} ppm wide")


def width_of(axis: Axis) -> float:
    """Return the width, in ppm, of the `CentroidBins` that are most like an axis's."""
    step = np.diff(as_ppm(axis.values[axis.values > 0])).min(initial=_WIDTHS[-1])
    return min(_WIDTHS, key=lambda width: abs(width - step))


def profile_steps(example: Array, centroid: bool | None) -> Array | None:
    """Return which steps of a spectrum are a profile's, or None if it is not plainly one.

    The `example`'s values ascend, are distinct, and come from `usable`.
    """
    steps = np.diff(example)
    like_next = np.abs(np.diff(steps)) < _EVEN * steps[1:]
    even = np.flatnonzero(like_next[1:] & like_next[:-1]) + 1
    if len(even) >= max(len(steps) / 4, 8):
        fine = np.median(steps[even] / example[even]) * 1e6 < _SURELY_PROFILE_PPM
        if fine or centroid is False or (centroid is None and np.median(steps[even]) < 0.5):
            return even
    return None


def usable(mz: Array) -> Array:
    """Return the distinct values of a spectrum that an ion can have, ascending."""
    return np.unique(mz[mz >= _LOWEST_MZ])


def profile_bins(
    path: Path, extent: tuple[float, float], example: Array, even: Array
) -> SharedAxis:
    """Return bins centred on the points of `example`, and continued where it has none."""
    knots = np.geomspace(max(extent[0], _LOWEST_MZ), extent[1], _KNOTS)
    middles = (example[even] + example[even + 1]) / 2
    steps = _step_at((knots[1:] + knots[:-1]) / 2, middles, np.diff(example)[even])
    # A ruler that counts the profile's steps from the lowest m/z.
    ruler = np.append(0, np.cumsum(np.diff(knots) / steps))
    check_limit(path, "points in a profile", int(min(ruler[-1], 1e18)), MAX_CHANNELS)

    # Bend the ruler slightly, so that the example's points fall on whole numbers.
    marks = np.interp(example, knots, ruler)
    whole = np.append(0, np.cumsum(np.rint(np.diff(marks))))
    ruler += np.interp(ruler, marks[::_STRETCH], (whole - marks)[::_STRETCH])
    ruler = np.maximum.accumulate(ruler)

    numbers = np.arange(round(ruler[0]), round(ruler[-1]) + 1)
    widths = steps / knots[1:] * 1e6
    narrow, wide = (f"{float(f'{width:.2g}'):g}" for width in (widths.min(), widths.max()))
    return SharedAxis.for_drawing(
        Axis(np.interp(numbers, ruler, knots), centroid=False),
        "bins that follow the profile's own sampling, "
        f"{narrow if narrow == wide else f'{narrow} to {wide}'} ppm wide",
    )


def _step_at(wanted: Array, mz: Array, steps: Array) -> Array:
    """Estimate a profile's step anywhere, from its steps at some m/z.

    Each kind of analyser has a power law. What the law leaves over is interpolated.
    """
    x, y = np.log(mz), np.log(steps)
    third = len(x) // 3
    power = np.median((y[-third:] - y[:third]) / (x[-third:] - x[:third]))
    power = np.clip(power, 0, 2)  # from a quadrupole's to an ion cyclotron's
    places, levels = [], []
    for part in np.array_split(np.arange(len(x)), max(len(x) // _STRETCH, 1)):
        rest = y[part] - power * x[part]
        typical = np.abs(rest - np.quantile(rest, 0.5, method="lower")) < _EVEN
        places.append(x[part][typical].mean())
        levels.append(rest[typical].mean())
    return np.asarray(np.exp(power * np.log(wanted) + np.interp(np.log(wanted), places, levels)))


def _log_step(ppm: float) -> float:
    return math.log1p(ppm * 1e-6)


def _bin_numbers(values: Array, ppm: float) -> Array:
    return np.asarray(np.rint(np.log(np.maximum(values, _LOWEST_MZ)) / _log_step(ppm)))


def _sentence(ppm: float) -> str:
    return f"Intensities are summed in bins {ppm:g} ppm wide."
