"""The ions that share a window of m/z, and that ion mobility tells apart."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, signal

from napari_mspix.model.arrays import Array
from napari_mspix.model.mz.axis import midpoints
from napari_mspix.model.mz.mobility import MobilityRange
from napari_mspix.model.mz.spectrum import Spectrum
from napari_mspix.model.mz.window import Window
from napari_mspix.model.progress import Progress, stage

#: The sums that are held at once.
_MOST_CELLS = 2**22
#: Mobilograms are smoothed by a Gaussian of this share of 1/K0, or else of so many steps.
_SIGMA, _LEAST_SIGMA = 0.002, 0.8
#: A hump must rise above its valley by this share of its height, and by so many standard errors.
_DIP, _LEAST_SNR = 0.25, 4.0
#: It must reach this share of the tallest, and it ends at this share of its own height.
_FAINTEST, _FOOT = 0.02, 0.01
#: Sections may differ by this share of 1/K0, judged on so many of the strongest ions.
_MOST_SHIFT, _N_JUDGED = 0.003, 50


class Part(NamedTuple):
    """One hump of a mobilogram, with its `share` of the intensity."""

    mobility: float
    extent: MobilityRange
    share: float
    snr: float
    #: How far its mean m/z lies above that of all the window's parts.
    mz_offset: float = 0.0
    n_points: float = 0.0


def parts_of_windows(
    windows: Sequence[Window], spectrum: Spectrum, progress: Progress | None
) -> Iterator[list[Part]]:
    """Yield the parts of each window, in the pixels of a spectrum."""
    reader, axis = spectrum._mobilograms, spectrum.axis
    if not reader.is_open:
        reader.warn("it is closed, so its peaks were not split by ion mobility.")
        yield from [[]] * len(windows)
        return
    steps, is_centroid = reader.steps.values, axis is None or axis.is_centroid
    size, shifts, is_split = max(_MOST_CELLS // len(steps), 1), [], False
    for start in range(0, len(windows), size):
        own = windows[start : start + size]
        share = stage(progress, start / len(windows), (start + len(own)) / len(windows))
        sums, sections = np.zeros((4, len(own), len(steps))), []
        channels = [spectrum.mz.searchsorted([w.low, w.high]) for w in own]
        judged = np.argsort([-spectrum.intensity[a:b].sum() for a, b in channels])[:_N_JUDGED]
        for section in reader(own, share):
            sums += section
            sections.append(section[0, judged])
        values, variances, moments, counts = sums
        if not is_centroid and (used := values > 0).any():
            # A profile's points are sums of ions, and most steps hold only stray single ones.
            variances = np.abs(values) * np.median(variances[used] / values[used])
        shifts += [_shifts(np.array(sections), steps)] * (len(sections) > 1)
        for window, *planes, along, n in zip(own, values, variances, moments, counts, strict=True):
            parts = humps(steps, *planes)
            is_split |= len(parts) > 1
            yield _with_offsets(parts, steps, planes[0], along * (window.high - window.low), n)
    if is_split and shifts:
        _warn_of_shifts(reader, np.concatenate(shifts, axis=1))


def humps(steps: Array, values: Array, variances: Array) -> list[Part]:
    """Return the peaks of one mobilogram, whose ranges do not overlap."""
    if not (total := values.sum()) > 0:
        return []
    step = float(np.median(np.diff(steps)))
    sigma = max(_SIGMA * steps[len(steps) // 2] / step, _LEAST_SIGMA)
    smooth = np.pad(ndimage.gaussian_filter1d(values, sigma, mode="constant"), 1)
    spread = np.pad(ndimage.gaussian_filter1d(variances, sigma / 2**0.5, mode="constant"), 1)
    tops, found = signal.find_peaks(smooth, _FAINTEST * smooth.max(), prominence=0)
    rises, left, right = (found[name] for name in ("prominences", "left_bases", "right_bases"))
    valleys = np.where(smooth[left] > smooth[right], left, right)
    noise = np.sqrt((spread[tops] + spread[valleys]) / (2 * math.sqrt(math.pi) * sigma))
    snr = rises / np.maximum(noise, 1e-300)
    kept = (snr >= _LEAST_SNR) & (rises >= _DIP * smooth[tops])
    tops, snr, smooth, parts = tops[kept] - 1, snr[kept], smooth[1:-1], []
    cuts = [a + _lowest(smooth[a:b]) for a, b in pairwise(tops)]
    edges = np.concatenate([steps[:1] - step / 2, midpoints(steps), steps[-1:] + step / 2])
    edges = edges.round(max(math.ceil(-math.log10(step / 5)), 3))
    for top, start, stop, own in zip(tops, [0, *cuts], [*cuts, len(steps)], snr, strict=False):
        first, last = _above(smooth, top, start, stop, _FOOT)
        upper = slice(*_above(smooth, top, start, stop, 0.5))
        weights = smooth[upper] - smooth[top] / 2
        extent = float(edges[first]), float(edges[last])
        mobility = float(weights @ steps[upper] / weights.sum())
        parts.append(Part(mobility, extent, float(values[first:last].sum() / total), float(own)))
    return parts


def _lowest(values: Array) -> int:
    """Return the middle of the lowest values, and never the first."""
    places = np.flatnonzero(values == values.min())
    return max(int(places[len(places) // 2]), 1)


def _above(values: Array, top: int, start: int, stop: int, share: float) -> tuple[int, int]:
    """Return the run round a top, within two bounds, that stays above a share of it."""
    low = start + np.flatnonzero(values[start:stop] < share * values[top])
    return int(low[low < top].max(initial=start - 1)) + 1, int(low[low > top].min(initial=stop))


def _with_offsets(
    parts: list[Part], steps: Array, values: Array, moments: Array, counts: Array
) -> list[Part]:
    if len(parts) < 2:
        return parts
    runs = [slice(*steps.searchsorted(part.extent)) for part in parts]
    weights, sums = np.array([(values[run].sum(), moments[run].sum()) for run in runs]).T
    offsets = sums / np.where(weights > 0, weights, np.inf) - sums.sum() / weights.sum()
    return [
        part._replace(mz_offset=offset, n_points=float(counts[run].sum()))
        for part, run, offset in zip(parts, runs, offsets.tolist(), strict=True)
    ]


def _shifts(sections: Array, steps: Array) -> Array:
    """Return the log of each ion's 1/K0 in each section, at its tallest hump; or else NaN."""
    found = np.full(sections.shape[:2], np.nan)
    for place in np.ndindex(found.shape):
        values = np.maximum(sections[place], 0)
        if parts := humps(steps, values, np.zeros(len(steps))):
            found[place] = math.log(max(parts, key=lambda part: part.share).mobility)
    return found


def _warn_of_shifts(reader: Any, places: Array) -> None:
    """Between sections that are calibrated differently, one range cuts an ion differently."""
    if (places := places[:, np.isfinite(places).all(axis=0)]).shape[1] < 3:
        return
    shifts = np.median(places - places.mean(axis=0), axis=1)
    if np.ptp(shifts) > _MOST_SHIFT:
        reader.warn(
            f"its sections differ in 1/K0 by up to {np.ptp(shifts):.1%}, so a peak that was split "
            "by mobility may differ between them for that reason alone. Test such ions over all "
            "mobilities too: find_peaks(…, mobility=False), or Ions > Peaks."
        )
