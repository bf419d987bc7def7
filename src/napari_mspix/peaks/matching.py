"""Pairing the ions of a mass list with peaks."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from napari_mspix.chemistry.targets import Target, parse_mz
from napari_mspix.model.arguments import checked
from napari_mspix.model.arrays import Array
from napari_mspix.model.mz.mobility import SAME_ION, MobilityRange
from napari_mspix.peaks.detection import Peak


@checked
@dataclass(frozen=True)
class Match:
    """A target and its peak. `error_ppm` is positive when the peak lies above the target."""

    target: Target
    peak: Peak
    error_ppm: float


@checked
def match_peaks(
    targets: Iterable[Target | str],
    peaks: Sequence[Peak],
    *,
    ppm: float | None = None,
    da: float | None = None,
) -> list[Match]:
    """Pair each target with the nearest peak in its window; leave out those that have none.

    `ppm` or `da` is for targets without a tolerance. With neither, such a target matches a
    peak whose own window holds it. One with a mobility matches only a peak that has it, within 2%.

    Examples
    --------
    >>> peak = Peak(100.001, Window(99.9, 100.1), area=50, height=20, snr=9)
    >>> round(match_peaks([Target(100.0)], [peak], ppm=20)[0].error_ppm)
    10
    """
    ordered = sorted(peaks, key=lambda peak: peak.mz)
    centers, matches = np.array([peak.mz for peak in ordered]), []
    for target in (parse_mz(given) if isinstance(given, str) else given for given in targets):
        near = nearest_first(ordered, centers, target.mz, target.mobility)
        if target.has_tolerance or (ppm, da) != (None, None):
            near = [peak for peak in near if peak.mz in target.window(ppm=ppm, da=da)]
        else:
            near = [peak for peak in near if target.mz in peak.window]
        for peak in near[:1]:
            error = (peak.mz / target.mz - 1) * 1e6 if target.mz else math.nan
            matches.append(Match(target, peak, error))
    return matches


def nearest_first(
    peaks: Sequence[Peak], centers: Array, mz: float, mobility: MobilityRange | float | None = None
) -> list[Peak]:
    """Return the peak on each side of an m/z, among ascending peaks that lie at `centers`.

    Of peaks that were split, it is the one at `mobility`, or with none the strongest.
    """
    above = int(np.searchsorted(centers, mz))
    sides = (_of_mobility(peaks, n, mobility) for n in (above - 1, above) if 0 <= n < len(peaks))
    return sorted(dict.fromkeys(filter(None, sides)), key=lambda peak: abs(peak.mz - mz))


def _of_mobility(
    peaks: Sequence[Peak], place: int, mobility: MobilityRange | float | None
) -> Peak | None:
    alike, low = [peaks[place]], peaks[place].window.low
    for direction in (-1, 1) if alike[0].window.mobility else ():
        other = place + direction
        while 0 <= other < len(peaks) and peaks[other].window.low == low:
            alike.append(peaks[other])
            other += direction
    if mobility is None or alike[0].mobility is None:
        return max(alike, key=lambda peak: peak.strength)
    if isinstance(mobility, tuple):
        inside = (peak for peak in alike if mobility[0] <= (peak.mobility or 0) <= mobility[1])
        return max(inside, key=lambda peak: peak.strength, default=None)
    misses = {abs((peak.mobility or 0) - mobility): peak for peak in alike}
    return misses[min(misses)] if min(misses) <= SAME_ION * mobility else None


def lies_at(peak: Peak, mz: float, ppm: float) -> bool:
    """Return whether a peak is that of an ion without a tolerance."""
    return mz in peak.window or abs(peak.mz - mz) <= 1e-6 * ppm * abs(mz)
