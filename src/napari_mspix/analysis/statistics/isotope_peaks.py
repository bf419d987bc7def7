"""Which peaks are heavier isotopes of others."""

from collections.abc import Sequence

import numpy as np

from napari_mspix.analysis.features import bin_level, small_tiles
from napari_mspix.engine.image import MassImage
from napari_mspix.engine.threads import parallel
from napari_mspix.model.arguments import checked
from napari_mspix.model.arrays import Array
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.progress import Progress, stage
from napari_mspix.peaks.detection import Peak

_CARBON_13 = 1.003355
#: The spacing may be off by this, or in a profile by a share of the peak's window.
_PPM, _WINDOW_SHARE, _MOST_DA = 5.0, 0.25, 0.2
_LEAST_LIKENESS = 0.5
#: For each Da, M+1 over M in pure carbon, with room for a half more.
_STEEPEST = 1.5 * 0.0108 / 12


@checked
def find_isotopes(
    image: MassImage, peaks: Sequence[Peak], *, progress: Progress | None = None
) -> dict[Peak, Peak]:
    """Return each peak that is a ¹³C isotope of a lighter one, with the first of its series.

    It lies 1.003355 above the one before, is no stronger than carbon allows, and their images
    have a Pearson correlation of 0.5 or more. Only singly charged series are found.

    Examples
    --------
    >>> isotopes = find_isotopes(image, peaks)  # doctest: +SKIP
    >>> monoisotopic = [peak for peak in peaks if peak not in isotopes]  # doctest: +SKIP
    """
    ordered = sorted(peaks, key=lambda peak: peak.mz)
    if image.axis.kind != "mz" or image.axis.names is not None or not (pairs := _spaced(ordered)):
        return {}
    used, places = np.unique(pairs, return_inverse=True)
    likeness = _pearson(image, [ordered[n] for n in used], places.reshape(-1, 2), progress)
    firsts: dict[Peak, Peak] = {}
    for (lighter, heavier), score in zip(pairs, likeness, strict=True):
        if score >= _LEAST_LIKENESS:
            firsts.setdefault(ordered[heavier], firsts.get(ordered[lighter], ordered[lighter]))
    return firsts


def _spaced(peaks: list[Peak]) -> list[tuple[int, int]]:
    mz, pairs = np.array([peak.mz for peak in peaks]), []
    for lighter, peak in enumerate(peaks):
        by_width = min(_WINDOW_SHARE * peak.window.half_width, _MOST_DA) * (peak.share is None)
        reach = max(_PPM * 1e-6 * peak.mz, by_width)
        for heavier in range(*mz.searchsorted(peak.mz + _CARBON_13 + np.array([-reach, reach]))):
            if peaks[heavier].strength <= _STEEPEST * peak.mz * peak.strength:
                pairs.append((lighter, heavier))
    return pairs


def _pearson(image: MassImage, peaks: list[Peak], pairs: Array, progress: Progress | None) -> Array:
    windows, (first, second) = [peak.window for peak in peaks], pairs.T
    level = bin_level(image, windows, image.spectrum(progress=stage(progress, 0, 0.2)))

    def moments(tile: Region) -> tuple[int, Array, Array, Array]:
        sums, sampled = image.peak_table(windows, level, tile)
        rows = sums[sampled > 0] / sampled[sampled > 0, None]
        products = np.einsum("ij,ij->j", rows[:, first], rows[:, second])
        return len(rows), rows.sum(axis=0), np.einsum("ij,ij->j", rows, rows), products

    count, totals, squares, products = 0, np.zeros(len(peaks)), np.zeros(1), np.zeros(1)
    tiles = small_tiles(image, level, len(windows))
    for n, added, squared, multiplied in parallel.imap(moments, tiles, stage(progress, 0.2, 1)):
        count, totals = count + n, totals + added
        squares, products = squares + squared, products + multiplied
    deviations = squares - totals**2 / max(count, 1)
    spreads = np.sqrt(np.where(deviations > 1e-11 * squares, deviations, np.inf))
    shared = products - totals[first] * totals[second] / max(count, 1)
    return np.asarray(shared / (spreads[first] * spreads[second]))
