"""An ion's isotope peaks as an analyser resolves them, by the recipe of METASPACE's version 3."""

import bisect
import functools
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from napari_mspix.compiler import inner, kernel
from napari_mspix.model.arrays import Array

Analyzer: TypeAlias = Literal["orbitrap", "fticr", "tof"]

N_PEAKS = 4
#: The width of a peak grows with this power of its m/z.
WIDENING = {"tof": 1.0, "orbitrap": 1.5, "fticr": 2.0}
#: Resolving powers at m/z 200 are snapped to these, in thousands.
_POWERS, _BREAKS = (70, 100, 140, 250, 280, 500, 750, 1000), (85, 120, 195, 265, 390, 625, 875)
_SIGMA_TIMES_POWER = 173.31
#: Lines below this share of the tallest are left out; within one element, far less.
_FAINTEST, _FAINTEST_PART = 1e-4, 1e-8
#: Lines this many standard deviations apart do not affect each other's peaks.
_APART = 7.0


class Lines(NamedTuple):
    """The masses of a molecule's isotopologues, and their abundances with the tallest at 1."""

    masses: Array
    heights: Array

    def plus(self, other: "Lines", faintest: float = _FAINTEST) -> "Lines":
        heights = np.multiply.outer(self.heights, other.heights)
        kept = heights >= faintest
        return Lines(np.add.outer(self.masses, other.masses)[kept], heights[kept])


def fine_structure(atoms: Mapping[str, int]) -> Lines:
    return functools.reduce(Lines.plus, (element_lines(*pair) for pair in atoms.items()))


@functools.cache
def element_lines(symbol: str, count: int) -> Lines:
    """Return the lines of so many atoms of an element, or of an isotope such as ``"13C"``."""
    import molmass

    if count > 1:
        half = element_lines(symbol, count // 2)
        both = half.plus(element_lines(symbol, count - count // 2), _FAINTEST_PART)
        # The same isotopes, drawn in another order, are the same line.
        _, firsts, same = np.unique(both.masses.round(7), return_index=True, return_inverse=True)
        masses, heights = both.masses[firsts], np.bincount(same, both.heights)
    else:
        named = re.sub(r"\D", "", symbol)
        known = molmass.ELEMENTS[symbol.removeprefix(named)].isotopes
        isotopes = [known[int(named)]] if named else list(known.values())
        masses, heights = np.array([(i.mass, 1 if named else i.abundance) for i in isotopes]).T
    return Lines(masses, heights / heights.max())


@dataclass(frozen=True)
class Resolution:
    """`power` is at m/z 200."""

    analyzer: Analyzer
    power: float

    def peaks(self, lines: Lines, charge: int, out: Array) -> None:
        """Put the m/z and the heights of the tallest peaks, ascending, in two rows of zeros.

        The tallest is 100.
        """
        import molmass

        order = lines.masses.argsort()
        mz = (lines.masses[order] - charge * molmass.ELECTRON.mass) / abs(charge)
        power = 1000 * _POWERS[bisect.bisect(_BREAKS, self.power / 1000)]
        sigma = _SIGMA_TIMES_POWER / power * (mz[0] / 200) ** WIDENING[self.analyzer]
        _tallest_maxima(mz, lines.heights[order], sigma, out)


@kernel
def _tallest_maxima(mz: Array, heights: Array, sigma: float, out: Array) -> None:
    """Find the maxima of a sum of Gaussians, by where its slope turns downwards."""
    count = start = 0
    for stop in range(1, len(mz) + 1):
        if stop < len(mz) and mz[stop] - mz[stop - 1] < _APART * sigma:
            continue
        step, left, was_rising = sigma / 4, mz[start] - sigma / 8, True
        while left < mz[stop - 1]:
            is_rising = _shape(mz, heights, start, stop, sigma, left + step)[1] > 0
            if was_rising and not is_rising:
                low, high = left, left + step
                for _ in range(14):
                    middle = (low + high) / 2
                    if _shape(mz, heights, start, stop, sigma, middle)[1] > 0:
                        low = middle
                    else:
                        high = middle
                at = mz[start] if stop - start == 1 else (low + high) / 2
                count = _keep(at, _shape(mz, heights, start, stop, sigma, at)[0], count, out)
            left, was_rising = left + step, is_rising
        start = stop
    top = 0.0
    for peak in range(count):
        top = max(top, out[1, peak])
    for peak in range(count):
        out[1, peak] = 100 * (out[1, peak] / top)


@inner
def _keep(mz: float, height: float, count: int, out: Array) -> int:
    """Add a peak to the `count` in `out`, from which the lowest goes if there is no room."""
    if count == out.shape[1]:
        lowest = 0
        for peak in range(count):
            lowest = peak if out[1, peak] < out[1, lowest] else lowest
        if height <= out[1, lowest]:
            return count
        count -= 1
        for peak in range(lowest, count):
            out[0, peak], out[1, peak] = out[0, peak + 1], out[1, peak + 1]
    out[0, count], out[1, count] = mz, height
    return count + 1


@inner
def _shape(
    mz: Array, heights: Array, start: int, stop: int, sigma: float, at: float
) -> tuple[float, float]:
    """Return the sum's value and, but for a factor, its slope."""
    value = slope = 0.0
    for line in range(start, stop):
        distance = (mz[line] - at) / sigma
        part = heights[line] * np.exp(-distance * distance / 2)
        value, slope = value + part, slope + part * distance
    return value, slope
