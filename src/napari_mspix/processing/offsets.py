"""How far each section's masses lie from the others', and what that does to a window."""

import weakref
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_mspix.engine import cache
from napari_mspix.engine.image import MassImage
from napari_mspix.formats.study.sections import section_images
from napari_mspix.ions import usual_peaks
from napari_mspix.model.arrays import Array
from napari_mspix.model.mz.window import Window
from napari_mspix.model.progress import Progress, report, stage
from napari_mspix.peaks.detection import strongest

#: Words of `misplacement`, by which the window knows what to offer.
APART = "ppm apart"
#: So many of a section's strongest peaks are matched, up to so far off or to their own width.
_N_PEAKS, _FURTHEST_PPM = 300, 200.0
_LEAST_MATCHES, _LEAST_FOR_SLOPE = 3, 8
#: A window suffers if where a section lies changes this share of its sum.
_LOSS = 0.1
#: That is judged on so many sections, for the windows that hold so many of their points.
_MOST_JUDGED, _LEAST_POINTS = 8, 100

_known: "weakref.WeakKeyDictionary[MassImage, Offsets]" = weakref.WeakKeyDictionary()


class Offsets(NamedTuple):
    """Each section's error against the median of all, which is a straight line in m/z.

    Attributes
    ----------
    ppm
        The errors at the two values of `mz`, as (sections, 2). They stay so beyond those, and are
        NaN for a section that shares too few peaks with the others.
    """

    mz: tuple[float, float]
    ppm: Array

    def at(self, mz: Array) -> Array:
        """Return the errors as (sections, m/z values)."""
        along = np.interp(mz, self.mz, (0, 1))
        return np.asarray(self.ppm @ np.array([1 - along, along]))


def has_masses(image: MassImage) -> bool:
    """Return whether its m/z values were measured, and can so be off."""
    return image.axis.kind == "mz" and image.axis.names is None


def section_offsets(study: MassImage, progress: Progress | None = None) -> Offsets:
    """Match each section's strongest peaks with the others'. The first time, it reads them all."""
    if study not in _known:
        sections, peaks = section_images(study).values(), []
        for done, section in enumerate(sections):
            part = stage(progress, done / len(sections), (done + 1) / len(sections))
            peaks.append(strong_peaks(section, part)[0])
        reference = max(peaks, key=lambda own: own.shape[1])[0]
        low, high = reference[[0, -1]].tolist() if len(reference) else (1.0, 2.0)
        ppm = np.array([_line(own, reference, (low, high)) for own in peaks])
        if (is_matched := np.isfinite(ppm[:, 0])).any():
            ppm -= np.median(ppm[is_matched], axis=0)
        _known[study] = Offsets((low, high), ppm)
    return _known[study]


def strong_peaks(section: MassImage, progress: Progress | None) -> tuple[Array, int]:
    """Return the m/z and the half-widths of its strongest peaks, and how many it has in all."""
    entry = cache.Entry(section.source.info.fingerprint, section.path)
    if not (stored := entry.load("strong-peaks")):
        peaks = usual_peaks(section, progress)
        chosen = sorted((p.mz, p.window.half_width) for p in strongest(peaks, _N_PEAKS) if p.mz > 0)
        stored = {"peaks": np.reshape(chosen, (-1, 2)).T, "count": np.array(len(peaks))}
        entry.store("strong-peaks", **stored)
    report(progress, 1)
    return stored["peaks"], int(stored["count"])


def _line(peaks: Array, reference: Array, ends: tuple[float, float]) -> Array:
    """Return how far some peaks lie above those of a reference, in ppm, at two m/z values."""
    mz, widths = peaks
    if min(len(mz), len(reference)) < _LEAST_MATCHES:
        return np.full(2, np.nan)
    line, middles = np.zeros(2), (reference[1:] + reference[:-1]) / 2
    for is_first in (True, False, False):
        expected = np.interp(mz, ends, line)
        errors = 1e6 * (mz / reference[middles.searchsorted(mz / (1 + 1e-6 * expected))] - 1)
        is_near = np.abs(errors) <= np.maximum(_FURTHEST_PPM, 1e6 * widths / mz)
        shared = min(_count_within(mz, reference), _count_within(reference, mz))
        if is_near.sum() < max(_LEAST_MATCHES, shared / 3):
            return np.full(2, np.nan)
        rest = errors - expected - np.median((errors - expected)[is_near])
        kept = is_near & (np.abs(rest) <= 4.5 * np.median(np.abs(rest[is_near])) + 1e-3)
        if is_first or kept.sum() < _LEAST_FOR_SLOPE:
            line = np.full(2, np.median(errors[kept]))
        else:
            line = np.polynomial.Polynomial.fit(mz[kept], errors[kept], 1)(np.array(ends))
    return line


def _count_within(mz: Array, others: Array) -> int:
    return int(((mz >= others[0] - 1) & (mz <= others[-1] + 1)).sum())


def misplacement(study: MassImage, windows: Sequence[Window], progress: Progress) -> str | None:
    """Say if the sections lie so far apart that some windows hold more of a peak in one."""
    windows = [window for window in windows if window.low > 0 and np.isfinite(window.high)]
    if len(study.sections) < 2 or not (windows and has_masses(study)):
        return None
    ends = np.array([(window.low, window.high) for window in windows]).T
    errors = section_offsets(study, progress).at(ends.mean(axis=0))
    if len(matched := np.flatnonzero(np.isfinite(errors[:, 0]))) < 2:
        return None
    extremes = errors[matched].min(axis=0), errors[matched].max(axis=0)
    spreads, widths = extremes[1] - extremes[0], 1e6 * np.diff(ends, axis=0)[0] / ends.sum(axis=0)
    if not (spreads > _LOSS / 2 * widths).any():
        return None
    # Put each section in the places of the two furthest, and between, to see what that changes.
    places, sections = np.array([*extremes, 0 * spreads]), list(section_images(study).values())
    sums, points, n_pixels = np.zeros(places.shape), np.zeros(places.shape), 0
    for number in matched[:: -(-len(matched) // _MOST_JUDGED)]:
        spectrum = sections[number].spectrum()
        moved = ends[:, None] * (1 + 1e-6 * (errors[number] - places))
        info, n_pixels = sections[number].source.info, n_pixels + spectrum.n_pixels
        are_points = info.axis.is_centroid and not info.own_mz
        sums += _sums(spectrum.mz, np.maximum(spectrum.intensity, 0), moved, are_points)
        presence = spectrum.presence
        points += np.inf if presence is None else _sums(spectrum.mz, presence.pixels, moved, True)
    is_judged = (points.max(axis=0) >= min(_LEAST_POINTS, n_pixels / 8)) & (sums.max(axis=0) > 0)
    suffers = is_judged & (sums.min(axis=0) < (1 - _LOSS) * sums.max(axis=0))
    if not suffers.any() or suffers.sum() < is_judged.sum() / 4:
        return None
    names, typical = list(study.sections), np.median(errors[matched][:, suffers], axis=1)
    low, high = (names[matched[place]] for place in (typical.argmin(), typical.argmax()))
    return (
        f"the sections' masses are up to {np.ptp(typical):.1f} {APART} ({low} and {high}), so "
        f"windows of ± {np.median(widths[suffers]):.2g} ppm hold more of a peak in some than in "
        "others; align the masses (align_masses), or widen the windows."
    )


def _sums(mz: Array, values: Array, ends: Array, are_points: bool) -> Array:
    """Return the sums between pairs of `ends`. Unless channels `are_points`, they count in part."""
    running = np.append(0, np.cumsum(values, dtype=np.float64))
    if are_points or len(mz) < 2:
        return np.asarray(
            running[mz.searchsorted(ends[1], "right")] - running[mz.searchsorted(ends[0])]
        )
    after = np.clip(mz.searchsorted(ends), 1, len(mz) - 1)
    nearest = after - (ends - mz[after - 1] < mz[after] - ends)
    # Unused bins are left out of an axis, so the nearer neighbour shows a channel's width.
    steps = np.diff(mz, prepend=-np.inf, append=np.inf)
    share = np.clip(
        (ends - mz[nearest]) / np.minimum(steps[nearest], steps[nearest + 1]) + 0.5, 0, 1
    )
    return np.asarray(np.diff(running[nearest] + share * values[nearest], axis=0)[0])
