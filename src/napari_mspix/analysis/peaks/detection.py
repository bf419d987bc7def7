"""The peaks of a spectrum, whether it is a profile or a list of centroids."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from napari_mspix.engine.image import MassImage, Selection
from napari_mspix.model.arrays import Array
from napari_mspix.model.axis import Axis, ascending_order
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.spectrum import Spectrum
from napari_mspix.model.window import Window

#: Channels that lie this far apart, and are uneven or this few, sample no profile.
_WIDE_GAP, _FEW_CHANNELS = 0.5, 32


@dataclass(frozen=True)
class Peak:
    """One peak of a spectrum.

    Attributes
    ----------
    mz
        Its centroid; on a time axis, a flight time.
    window
        Its extent. No channel lies in the windows of two peaks.
    area
        The sum of the intensities in `window`, background included, as in its ion image.
    height
        The largest intensity in `window`.
    snr
        How far it rises above its surroundings, in units of the local noise. It is infinite
        in a list of centroids that is too short to show any noise, or was picked already.
    """

    mz: float
    window: Window
    area: float
    height: float
    snr: float


def find_peaks(
    spectrum: Spectrum,
    *,
    snr: float = 5.0,
    max_peaks: int | None = None,
    centroid: bool | None = None,
    merge_ppm: float = 10.0,
) -> list[Peak]:
    """Return the peaks that stand out from the noise, in ascending order.

    Parameters
    ----------
    snr
        The least signal-to-noise ratio.
    max_peaks
        Keep only this many: those of the largest area above the background.
    centroid
        Whether channels are separate peaks rather than a profile. By default this is judged from
        the axis and the data.
    merge_ppm
        Centroids about this close together are one ion, measured in different pixels.

    Examples
    --------
    >>> mz = np.linspace(20, 30, 1001)
    >>> spectrum = Spectrum(mz, 900 * np.exp(-(((mz - 23) / 0.05) ** 2)))
    >>> [round(peak.mz, 3) for peak in find_peaks(spectrum)]
    [23.0]
    """
    from napari_mspix.analysis.peaks import picking  # scipy is slow to import

    if not (snr >= 0 and merge_ppm >= 0 and (max_peaks is None or max_peaks >= 0)):
        raise MassImageError("snr, max_peaks and merge_ppm must be zero or more.")
    mz, intensity = _ascending(spectrum)
    if not (intensity > 0).any():
        return []
    axis = spectrum.axis or Axis(mz)
    if _is_centroid(axis, intensity) if centroid is None else centroid:
        merging = merge_ppm if axis.kind == "mz" and axis.names is None else 0.0
        found = picking.pick_centroids(mz, intensity, snr, merging, spectrum.n_pixels)
        reach = np.abs(found.centers) * max(merge_ppm, 1.0) / 1e6
    else:
        count = 1 / max(spectrum.n_pixels, 1) if spectrum.statistic == "mean" else 1.0
        found = picking.pick_profile(mz, intensity, snr, count)
        reach = (mz[found.stops - 1] - mz[found.starts]) / 2
        reach[reach == 0] = np.inf
    if not len(found.starts):
        return []

    # Windows end between channels, so that rounding their ends does not change their images.
    half_gaps = np.pad(np.diff(mz), 1, "edge") / 2 if len(mz) > 1 else np.zeros(2)
    lows = mz[found.starts] - np.minimum(half_gaps[found.starts], reach)
    highs = mz[found.stops - 1] + np.minimum(half_gaps[found.stops], reach)
    edges, padded = np.column_stack([found.starts, found.stops]).ravel(), np.append(intensity, 0)
    areas = np.add.reduceat(padded, edges)[::2]
    heights = np.maximum.reduceat(padded, edges)[::2]
    kept = np.sort(np.argsort(-found.strengths, kind="stable")[:max_peaks])
    rows = np.column_stack([found.centers, lows, highs, areas, heights, found.snr])[kept]
    return [
        Peak(mz, Window(low, high, centroid=mz), *rest) for mz, low, high, *rest in rows.tolist()
    ]


def peak_selections(image: MassImage, peaks: Iterable[Peak]) -> list[Selection]:
    """Return the peaks' windows or, if the image's channels have names, the names of those in them.

    Transitions and isotopes can share an m/z, and a window would add them up.

    Examples
    --------
    >>> pca(image, peak_selections(image, find_peaks(image.spectrum())))  # doctest: +SKIP
    """
    names = image.axis.names
    if names is None or len(set(names)) < len(names):
        return [peak.window for peak in peaks]
    return [names[channel] for peak in peaks for channel in image.axis.channels(peak.window)]


def _ascending(spectrum: Spectrum) -> tuple[Array, Array]:
    if not isinstance(spectrum, Spectrum):
        raise MassImageError("Expected a Spectrum, such as image.spectrum() or Spectrum(mz, y).")
    mz, intensity = (np.asarray(a, dtype=np.float64) for a in (spectrum.mz, spectrum.intensity))
    if mz.ndim != 1 or mz.shape != intensity.shape or not np.isfinite(mz).all():
        raise MassImageError("A spectrum needs one finite m/z for each intensity.")
    if (order := ascending_order(mz)) is not None:
        mz, intensity = mz[order], intensity[order]
    return mz, np.where(np.isfinite(intensity), intensity, 0.0)


def _is_centroid(axis: Axis, intensity: Array) -> bool:
    if axis.names is not None:
        return axis.is_centroid
    if not axis.is_centroid:  # some programs call every spectrum a profile
        gaps = np.diff(axis.values)
        if axis.kind != "mz" or not len(gaps) or np.median(gaps) < _WIDE_GAP:
            return False
        return len(axis) <= _FEW_CHANNELS or _is_uneven(axis)
    # Even steps may be whole masses, but also unlabelled flight times or a profile that its file
    # calls centroids. Only in a profile does each channel resemble the next.
    if _is_uneven(axis):
        return True
    return bool(np.mean(np.diff(intensity) ** 2) >= (0.5 if axis.centroid else 1) * intensity.var())


def _is_uneven(axis: Axis) -> bool:
    """Judge an axis by the regularity of its steps alone, whatever their size."""
    step = np.ptp(axis.values) / len(axis)
    return not step or Axis(axis.values / (100 * step)).is_centroid
