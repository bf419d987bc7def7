"""The peaks of a spectrum, whether it is a profile or a list of centroids."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from napari_mspix.model.arguments import checked
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.mz.axis import Axis, ascending_order, is_uneven, midpoints
from napari_mspix.model.mz.mobility import cross_section
from napari_mspix.model.mz.spectrum import CROWDED_PPM, Presence, Spectrum
from napari_mspix.model.mz.window import Window
from napari_mspix.model.progress import Progress
from napari_mspix.peaks.noise import least_point, one_ion
from napari_mspix.peaks.picked import run_sums

#: Channels that lie this far apart, and are uneven or this few, sample no profile.
_WIDE_GAP, _FEW_CHANNELS = 0.5, 32


@checked
@dataclass(frozen=True)
class Peak:
    """One peak of a spectrum.

    Attributes
    ----------
    mz
        Its centroid; on a time axis, a flight time.
    window
        Its extent. No point lies in the windows of two peaks.
    area
        The sum of the intensities in `window`, background included, as in its ion image.
    height
        The largest intensity in `window`.
    snr
        In a profile, how far it rises above its surroundings, in units of the local noise. Among
        centroids, by how many standard deviations it has more points than chance would bring
        together. It is infinite in a list that is too short to show any noise, or was picked
        already.
    share
        The share of the pixels that have it, from 0 to 1. None in a profile, or if the spectrum
        did not come from an image.
    strength
        Its area above the background, by which peaks are the strongest; by default `area`.
    mobility
        Its 1/K0, if it has a clear one. Peaks that share a range of m/z have a range of 1/K0 in
        their windows, and their shares of the whole `height` and `strength`.
    """

    mz: float
    window: Window
    area: float
    height: float
    snr: float
    share: float | None = field(default=None, kw_only=True)
    strength: float = field(default=math.nan, kw_only=True)
    mobility: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if math.isnan(self.strength):
            object.__setattr__(self, "strength", self.area)

    @property
    def ccs(self) -> float | None:
        """Its collision cross-section in nitrogen, in Å², if it has one charge."""
        return cross_section(self.mobility, self.mz) if self.mobility and self.mz > 0 else None


class _Measured(float):
    """The default of `merge_ppm`, told by its type from a value that was given."""


@checked
def find_peaks(
    spectrum: Spectrum,
    *,
    snr: float = 5.0,
    max_peaks: int | None = None,
    centroid: bool | None = None,
    merge_ppm: float = _Measured(CROWDED_PPM),
    min_share: float = 0.0,
    mobility: bool = True,
) -> list[Peak]:
    """Return the peaks that stand out from the noise, in ascending order.

    Parameters
    ----------
    snr
        The least signal-to-noise ratio.
    max_peaks
        Keep only this many of the strongest.
    centroid
        Whether channels are separate peaks rather than a profile. By default this is judged from
        the axis and the data.
    merge_ppm
        Centroids about this close together are one ion, measured in different pixels. Unless it
        is given, their scatter is measured instead.
    min_share
        Leave out centroids that less than this share of the pixels have, from 0 to 1.
    mobility
        Whether to split peaks by ion mobility, if the spectrum's image has that. It reads the image
        once more.

    Examples
    --------
    >>> mz = np.linspace(20, 30, 1001)
    >>> spectrum = Spectrum(mz, 900 * np.exp(-(((mz - 23) / 0.05) ** 2)))
    >>> [round(peak.mz, 3) for peak in find_peaks(spectrum)]
    [23.0]
    """
    from napari_mspix.peaks import centroids, interleaved, profiles  # scipy is slow

    if not (snr >= 0 and merge_ppm >= 0 and (max_peaks is None or max_peaks >= 0)):
        raise MassImageError("snr, max_peaks and merge_ppm must be zero or more.")
    if not 0 <= min_share <= 1:
        raise MassImageError(f"min_share runs from 0 to 1, not {min_share!r}.")
    mz, intensity, presence = _ascending(spectrum)
    if not (intensity > 0).any():
        return []
    axis, n_pixels = spectrum.axis or Axis(mz), max(spectrum.n_pixels, 1) * spectrum._n_summed
    if not (has_centroids(spectrum) if centroid is None else centroid):
        count = spectrum._n_summed / n_pixels if spectrum.statistic == "mean" else 1.0
        ion = one_ion(intensity, count) or least_point(intensity, presence)
        if (even := interleaved.resample(mz, intensity, presence, n_pixels)) is None:
            found = profiles.pick_profile(mz, intensity, snr, ion, spectrum._smoothing)
        else:
            found = interleaved.on_channels(profiles.pick_profile(*even, snr, ion), even[0], mz)
        presence = None
    elif axis.kind != "mz" or axis.names is not None or not merge_ppm:
        found = centroids.pick_listed(mz, intensity, merge_ppm)
    else:
        given = None if isinstance(merge_ppm, _Measured) else merge_ppm
        counted = (presence, n_pixels) if presence else _guess_presence(mz, intensity)
        found = centroids.pick_centroids(mz, intensity, *counted, snr, given)
        if presence is None and n_pixels == 1:
            found = centroids.by_height(found, snr)
    if not len(found.starts):
        return []

    # Windows end between channels, so that rounding their ends does not change their images.
    edges = np.concatenate([[-np.inf], midpoints(mz), [np.inf]])
    if len(mz) > 1 and np.isinf(found.reach).any():
        edges[[0, -1]] = 2 * mz[[0, -1]] - edges[[1, -2]]
    lows = np.maximum(edges[found.starts], mz[found.starts] - found.reach)
    highs = np.minimum(np.nextafter(edges[found.stops], -np.inf), mz[found.stops - 1] + found.reach)
    runs = np.column_stack([found.starts, found.stops]).ravel()
    areas = run_sums(intensity, found.starts, found.stops)
    heights = np.maximum.reduceat(np.append(intensity, 0), runs)[::2]
    shares = np.full(len(areas), np.nan)
    if presence is not None:
        points = run_sums(presence.pixels.astype(np.int64), found.starts, found.stops)
        shares = np.minimum(points / n_pixels, 1)
    order = np.argsort(-found.strengths, kind="stable")
    kept = np.sort(order[~(shares[order] < min_share)][:max_peaks])
    columns = found.centers, lows, highs, areas, heights, found.snr, shares, found.strengths
    peaks = [
        Peak(
            mz,
            Window(low, high, centroid=mz),
            *figures,
            share=None if math.isnan(share) else share,
            strength=strength,
        )
        for mz, low, high, *figures, share, strength in np.column_stack(columns)[kept].tolist()
    ]
    if not mobility or spectrum._mobilograms is None:
        return peaks
    return sorted(strongest(split_peaks(peaks, spectrum), max_peaks), key=lambda peak: peak.mz)


def split_peaks(
    peaks: list[Peak], spectrum: Spectrum, progress: Progress | None = None
) -> list[Peak]:
    """Return a spectrum's peaks with their mobilities, each as one for every ion that it holds."""
    from napari_mspix.peaks.isomers import parts_of_windows  # scipy is slow

    found = []
    each = parts_of_windows([peak.window for peak in peaks], spectrum, progress)
    for peak, parts in zip(peaks, each, strict=True):
        if len(parts) < 2:
            found.append(replace(peak, mobility=parts[0].mobility if parts else None))
            continue
        for part in parts:
            mz = min(max(peak.mz + part.mz_offset, peak.window.low), peak.window.high)
            sizes = {n: getattr(peak, n) * part.share for n in ("area", "height", "strength")}
            window = replace(peak.window, centroid=mz, mobility=part.extent)
            snr, n_pixels = min(peak.snr, part.snr), max(spectrum.n_pixels, 1) * spectrum._n_summed
            sizes["share"] = peak.share and min(part.n_points / n_pixels, peak.share)
            found.append(
                replace(peak, mz=mz, window=window, snr=snr, mobility=part.mobility, **sizes)
            )
    return sorted(found, key=lambda peak: peak.mz)


def strongest(peaks: Iterable[Peak], count: int | None = None) -> list[Peak]:
    """Return that many of the strongest peaks, or all, with the strongest first."""
    return sorted(peaks, key=lambda peak: -peak.strength)[:count]


def has_centroids(spectrum: Spectrum) -> bool:
    """Return whether a spectrum's channels are centroids, whatever its file may call them."""
    mz, intensity, presence = _ascending(spectrum)
    axis = spectrum.axis or Axis(mz)
    if axis.names is not None:
        return axis.is_centroid
    if not axis.is_centroid:  # some programs call every spectrum a profile
        gaps = np.diff(axis.values)
        if axis.kind != "mz" or not len(gaps) or np.median(gaps) < _WIDE_GAP:
            return False
        return len(axis) <= _FEW_CHANNELS or is_uneven(axis.values)
    if presence is not None and presence.pixels.any():
        # A profile gives a pixel a run of channels, where centroids give it one of the run.
        pixels = presence.pixels.astype(np.int64)
        together = pixels[:-1] + pixels[1:] > 1.5 * spectrum.n_pixels * spectrum._n_summed
        if pixels[1:][together].sum() < pixels.sum() / 4:
            return True
    # Even steps may be whole masses, but also unlabelled flight times or a profile that its file
    # calls centroids. Only in a profile does each channel resemble the next.
    if is_uneven(axis.values):
        return True
    return bool(np.mean(np.diff(intensity) ** 2) >= (0.5 if axis.centroid else 1) * intensity.var())


def _ascending(spectrum: Spectrum) -> tuple[Array, Array, Presence | None]:
    if not isinstance(spectrum, Spectrum):
        raise MassImageError("Expected a Spectrum, such as image.spectrum() or Spectrum(mz, y).")
    mz, intensity = (np.asarray(a, dtype=np.float64) for a in (spectrum.mz, spectrum.intensity))
    if mz.ndim != 1 or mz.shape != intensity.shape or not np.isfinite(mz).all():
        raise MassImageError("A spectrum needs one finite m/z for each intensity.")
    presence = spectrum.presence
    if presence is not None and len(presence.pixels) != len(mz):  # the arrays were replaced
        presence = None
    if (order := ascending_order(mz)) is not None:
        mz, intensity, presence = mz[order], intensity[order], None
    return mz, np.where(np.isfinite(intensity), intensity, 0.0), presence


def _guess_presence(mz: Array, intensity: Array) -> tuple[Presence, int]:
    """Return points and pixels for bare arrays, in which a centroid is one point.

    Where even bins are mostly filled, only their heights can tell how many points they hold.
    """
    points = (intensity > 0).astype(np.int64)
    if not is_uneven(mz):
        ratios = np.maximum(intensity, 0) / np.median(intensity[intensity > 0])
        points = np.ceil(np.minimum(ratios, 1e9)).astype(np.int64)
    return Presence(points, *[np.zeros_like(points)] * 3), int(points.sum())
