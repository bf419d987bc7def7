"""Pairing the ions of a mass list with peaks."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from napari_mspix.chemistry.targets import Target, parse_mz
from napari_mspix.model.arguments import checked
from napari_mspix.model.arrays import Array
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
    peak whose own window holds it.

    Examples
    --------
    >>> peak = Peak(100.001, Window(99.9, 100.1), area=50, height=20, snr=9)
    >>> round(match_peaks([Target(100.0)], [peak], ppm=20)[0].error_ppm)
    10
    """
    ordered = sorted(peaks, key=lambda peak: peak.mz)
    centers, matches = np.array([peak.mz for peak in ordered]), []
    for target in (parse_mz(given) if isinstance(given, str) else given for given in targets):
        near = nearest_first(ordered, centers, target.mz)
        if target.has_tolerance or (ppm, da) != (None, None):
            near = [peak for peak in near if peak.mz in target.window(ppm=ppm, da=da)]
        else:
            near = [peak for peak in near if target.mz in peak.window]
        for peak in near[:1]:
            error = (peak.mz / target.mz - 1) * 1e6 if target.mz else math.nan
            matches.append(Match(target, peak, error))
    return matches


def nearest_first(peaks: Sequence[Peak], centers: Array, mz: float) -> list[Peak]:
    """Return the peak on each side of an m/z, among ascending peaks that lie at `centers`."""
    above = int(np.searchsorted(centers, mz))
    return sorted(peaks[max(above - 1, 0) : above + 1], key=lambda peak: abs(peak.mz - mz))


def lies_at(peak: Peak, mz: float, ppm: float) -> bool:
    """Return whether a peak is that of an ion without a tolerance."""
    return mz in peak.window or abs(peak.mz - mz) <= 1e-6 * ppm * abs(mz)
