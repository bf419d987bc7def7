"""How wide a profile's peaks are, all along its axis."""

import numpy as np
from scipy import ndimage, signal, stats

from napari_mspix.model.arrays import Array, ranks_in_runs
from napari_mspix.peaks.noise import local_noise

#: Only peaks this far above the noise are measured.
_CLEAR = 10
#: At each scale, the peaks that are this many of its points wide are measured.
_POINTS = (3, 8)
_FALLBACK = 3.0
_PARTS, _TALLEST = 24, 5
#: How far the trend is followed beyond the widths that were measured, as a factor.
_MAX_EXTRAPOLATION = 4


def peak_widths(mz: Array, intensity: Array, ion: float, smoothing: int) -> Array:
    """Return the typical width at half height, in channels, at each channel.

    `ion` is what one ion adds to a spectrum of counts, or zero.
    """
    places, widths = _measure(intensity, ion, smoothing)
    # Weak peaks may be spikes of noise, so each part of the axis goes by its tallest.
    parts = places * _PARTS // len(mz)
    order = np.lexsort((-intensity[places], parts))
    chosen = np.sort(order[ranks_in_runs(np.bincount(parts)) < _TALLEST])
    places, widths = places[chosen], widths[chosen]
    if len(places) < 3:
        return np.full(len(mz), np.exp(np.log(widths).mean()) if len(places) else _FALLBACK)
    # Each kind of analyser has a power law. What the law leaves over is interpolated.
    x = np.log(mz) if mz[0] > 0 else np.log(np.arange(len(mz)) + len(mz) / 8)
    at, y = x[places], np.log(widths)
    power = stats.siegelslopes(y, at)[0] if np.ptp(at) > 0.02 else 0.0
    rest = ndimage.median_filter(y - power * at, 11, mode="mirror")
    fitted, leeway = power * x + np.interp(x, at, rest), np.log(_MAX_EXTRAPOLATION)
    fitted = np.clip(fitted, fitted[places].min() - leeway, fitted[places].max() + leeway)
    return np.asarray(np.clip(np.exp(fitted), 1, max(len(mz) / 4, 1)))


def _measure(intensity: Array, ion: float, smoothing: int) -> tuple[Array, Array]:
    """Return the channel and the width of each clear peak, looking at ever coarser scales."""
    places, widths, scale, values = np.empty(0, np.int64), np.empty(0), 1, intensity
    variance = local_noise(values, 1, 256, smoothing) ** 2
    while len(values) >= 16:
        # A coarse scale has too few points to show where the noise is greater.
        noise = np.maximum(local_noise(values, 1, 256), np.sqrt(variance) + 1e-6 * values.max())
        noise = np.maximum(noise, np.sqrt(ion * (np.maximum(values, 0) + ion)) / 2)
        tops, found = signal.find_peaks(values, prominence=_CLEAR * noise, wlen=41, width=0)
        wide = found["widths"]
        fitting = (wide < _POINTS[1]) & ((wide >= _POINTS[0]) | (scale == 1))
        # What holds a peak that is known already is that peak, or a cluster of peaks.
        lefts, rights = found["left_ips"] - wide / 2, found["right_ips"] + wide / 2
        fitting &= places.searchsorted(scale * lefts) == places.searchsorted(scale * (rights + 1))
        places = np.append(places, tops[fitting] * scale + scale // 2)
        widths = np.append(widths, wide[fitting] * scale)
        order = np.argsort(places)
        places, widths = places[order], widths[order]
        values, variance = (
            x[: len(x) // 2 * 2].reshape(-1, 2).sum(axis=1) for x in (values, variance)
        )
        scale *= 2
    return places, widths
