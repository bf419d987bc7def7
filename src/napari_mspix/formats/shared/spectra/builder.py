"""Finding the axis for spectra with their own m/z arrays, in bounded memory."""

import math
from numbers import Real
from pathlib import Path

import numpy as np

from napari_mspix.compiler import Index, kernel, stands_in_for
from napari_mspix.engine.entries.intervals import as_floats
from napari_mspix.formats.shared.spectra import bins
from napari_mspix.formats.shared.spectra.shared import SharedAxis
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.mz.axis import Axis

#: With more distinct m/z values than this, the axis is binned.
MAX_EXACT = 10**6
#: The scatter of centroids is measured on the first this many points.
_SAMPLE_POINTS = 2**20
_SLOT_BITS, _STEP = 21, 2**16
_GOLDEN_RATIO = 0x9E3779B97F4A7C15


def check_bin_ppm(bin_ppm: float | None) -> float | None:
    """Return the ``bin_ppm`` option as a float, or raise if it is no usable width."""
    if bin_ppm is None:
        return None
    if isinstance(bin_ppm, bool) or not isinstance(bin_ppm, Real) or not 1e-3 <= bin_ppm <= 1e6:
        raise MassImageError(f"bin_ppm must be a width from 0.001 to 1,000,000, not {bin_ppm!r}.")
    return float(bin_ppm)


def axis_of(values: Array, bin_ppm: float | None, centroid: bool | None) -> SharedAxis:
    """Return the axis for distinct, ascending values that are all known."""
    if bin_ppm is None:
        return SharedAxis(Axis(values, centroid=centroid), values[1:])
    return bins.occupied_bins(values, bin_ppm, centroid)


class AxisBuilder:
    """Takes every spectrum's m/z values, on one thread, and then gives their `SharedAxis`.

    The axis is exact up to `MAX_EXACT` distinct values, unless `bin_ppm` asks for bins. Beyond
    that its bins only draw spectra.
    """

    def __init__(self, path: Path, bin_ppm: float | None = None) -> None:
        self._path, self._bin_ppm = path, check_bin_ppm(bin_ppm)
        self._slots = np.full(2**_SLOT_BITS, np.nan)
        self._n_distinct = 0
        self._low, self._high = math.inf, -math.inf
        self._longest: Array = np.empty(0)
        self._sample: list[Array] = []
        self._n_sampled = self._n_spectra = 0
        self._bins: bins.CentroidBins | None = None

    def bin_ahead(self, mz: Array) -> bool:
        """On any thread, do the slow part of `add` if that is possible yet, and say if it was."""
        if (known := self._bins) is not None:
            known.add(mz)
        return known is not None

    def add(self, mz: Array, lengths: Array | None = None, is_binned: bool = False) -> None:
        """Take one spectrum's values or, with their `lengths`, those of several end to end."""
        if not len(mz):
            return
        low, high = float(mz.min()), float(mz.max())
        if not (math.isfinite(low) and math.isfinite(high)):
            raise MassImageError(f"{self._path}: an m/z is not a finite number; it is damaged.")
        self._low, self._high = min(self._low, low), max(self._high, high)
        lengths = np.array([len(mz)]) if lengths is None else lengths
        ends, longest = np.cumsum(lengths), int(lengths.argmax())
        if lengths[longest] > len(self._longest):
            self._longest = mz[ends[longest] - lengths[longest] : ends[longest]].astype(np.float64)
        if (room := _SAMPLE_POINTS - self._n_sampled) > 0:
            self._sample.append(mz[:room].astype(np.float64))
            self._n_sampled += len(self._sample[-1])
            self._n_spectra += int(ends.searchsorted(len(self._sample[-1]))) + 1
        if not self._n_distinct and _surely_too_many(mz):
            self._n_distinct = MAX_EXACT + 1
        if self._n_distinct <= MAX_EXACT:
            self._n_distinct += _insert(as_floats(mz), self._slots, MAX_EXACT - self._n_distinct)
        if self._n_distinct > MAX_EXACT and self._bin_ppm is None and not is_binned:
            if self._bins is None:
                self._bins = bins.CentroidBins.suiting(
                    np.concatenate(self._sample), self._n_spectra
                )
                self._bins.add(self._distinct())
            self._bins.add(mz)

    def finish(self, centroid: bool | None = None) -> SharedAxis:
        """Return the axis. `centroid` is what the file says of its spectra, if anything."""
        if not self._n_distinct:
            raise MassImageError(f"{self._path}: all of its spectra are empty.")
        if self._n_distinct <= MAX_EXACT:
            return axis_of(np.sort(self._distinct()), self._bin_ppm, centroid)
        extent, example = (self._low, self._high), bins.usable(self._longest)
        if self._bins is None:
            assert self._bin_ppm is not None
            return bins.even_bins(self._path, extent, self._bin_ppm, centroid)
        if (even := bins.profile_steps(example, centroid)) is not None:
            return bins.profile_bins(self._path, extent, example, even)
        return self._bins.finish(centroid)

    def _distinct(self) -> Array:
        return np.asarray(self._slots[~np.isnan(self._slots)])


def _surely_too_many(mz: Array) -> bool:
    """Sorting tells this sooner than a hash set does."""
    if len(mz) <= MAX_EXACT:
        return False
    values = np.sort(mz[:_SAMPLE_POINTS])
    return int(np.count_nonzero(values[1:] != values[:-1])) >= MAX_EXACT


@kernel
def _insert(mz: Array, slots: Array, room: int) -> int:
    """Add values to a hash set whose free slots hold NaN; stop once more than `room` are new."""
    added = 0
    for entry in range(len(mz)):
        value = np.float64(mz[entry]) + 0.0  # minus zero becomes zero
        slot = np.float64(value).view(np.uint64) * Index(_GOLDEN_RATIO) >> Index(64 - _SLOT_BITS)
        while slots[slot] != value:
            if np.isnan(slots[slot]):
                slots[slot] = value
                added += 1
                if added > room:
                    return added
            else:
                slot = (slot + Index(1)) & Index(2**_SLOT_BITS - 1)
    return added


@stands_in_for(_insert)
def _insert_plainly(mz: Array, slots: Array, room: int) -> int:
    """It may take a few more values after `room` is exceeded, and put them in other slots."""
    added = 0
    for start in range(0, len(mz), _STEP):
        values = mz[start : start + _STEP] + np.float64(0)
        places = values.view(np.uint64) * Index(_GOLDEN_RATIO) >> Index(64 - _SLOT_BITS)
        places = places.view(np.int64)
        while len(values):
            if (is_free := np.isnan(held := slots.take(places))).any():
                slots[free := places[is_free]] = values[is_free]
                added += 1 + int(np.count_nonzero(np.diff(np.sort(free))))
                held = slots.take(places)
            left = np.flatnonzero(held != values)
            values, places = values[left], places[left] + 1 & 2**_SLOT_BITS - 1
        if added > room:
            break
    return added
