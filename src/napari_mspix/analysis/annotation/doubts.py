"""Whether an image's m/z is accurate and sharp enough for windows of some ppm to mean anything."""

from typing import NamedTuple

import numpy as np

from napari_mspix.engine.image import MassImage
from napari_mspix.model.arrays import Array
from napari_mspix.model.mz.spectrum import Spectrum
from napari_mspix.model.progress import Progress
from napari_mspix.peaks.detection import Peak, find_peaks, has_centroids, strongest
from napari_mspix.processing.drift import CorrectDrift

#: Below this, a lipid's neighbours of the same whole mass merge with it.
_LEAST_POWER = 15_000
_WIDEST_PPM = 20
#: The least share of a strong ion's signal that its window should hold.
_LEAST_HELD = 0.8
_JUDGED_PEAKS, _MATCHED_PEAKS, _REFERENCES = 20, 150, 5


class Doubts(NamedTuple):
    """Sentences, and the arguments of a drift correction if one would help."""

    notes: list[str]
    references: tuple[float, ...] = ()
    reach_ppm: float = 10.0


def doubts_about(image: MassImage, ions: Array, ppm: float, progress: Progress) -> Doubts:
    """Judge by the strongest peaks. `ions` are the m/z of all that was looked for."""
    total = image.spectrum(progress=progress)
    notes = [f"A window of ± {ppm:g} ppm holds too many formulas to tell one."] * (
        ppm > _WIDEST_PPM
    )
    if not (peaks := strongest(find_peaks(total), _MATCHED_PEAKS)):
        return Doubts(notes)
    judged, is_centroid = peaks[:_JUDGED_PEAKS], has_centroids(total)
    if not is_centroid or image.source.info.facts.binning:
        notes += _coarseness(image, total, judged, ppm, is_centroid)
    shift, matched = _common_error(peaks, np.sort(ions), ppm)
    causes = []
    if abs(shift) > ppm / 2:
        causes.append(f"the strong peaks lie about {shift:+.1f} ppm from the formulas")
    held = np.median([_held(total, peak, ppm) for peak in judged])
    if is_centroid and held < _LEAST_HELD:
        causes.append(
            f"m/z varies between pixels, so that a window holds only {held:.0%} of an ion"
        )
    if not causes:
        return Doubts(notes)
    told = f"The mass error is too large for ± {ppm:g} ppm: {', and '.join(causes)}."
    if any(isinstance(step, CorrectDrift) for step in image.recipe):
        return Doubts([*notes, f"{told} The drift was corrected already, so widen the window."])
    notes.append(f"{told} Correct the drift, or widen the window.")
    widest = max((1e6 * peak.window.half_width / peak.mz for peak in matched), default=0)
    reach = max(10, np.ceil(abs(shift) + min(widest, 5 * ppm)))
    return Doubts(notes, _spread_out(matched), float(reach))


def _coarseness(
    image: MassImage, total: Spectrum, peaks: list[Peak], ppm: float, is_centroid: bool
) -> list[str]:
    mz = np.array([peak.mz for peak in peaks])
    if len(total.mz) < 2:
        return []
    above = total.mz.searchsorted(mz).clip(1, len(total.mz) - 1)
    steps = (total.mz[above] - total.mz[above - 1]) / mz
    widths = steps * [peak.strength / peak.height for peak in peaks]
    if not is_centroid and (power := 1 / np.median(widths)) < _LEAST_POWER:
        return [
            f"Its peaks have a resolving power of about {power:,.0f}, too low to tell formulas."
        ]
    if not image.source.info.own_mz and (step := 1e6 * np.median(steps)) > ppm:
        return [f"Its channels are {step:.2g} ppm apart, too coarse for windows of ± {ppm:g} ppm."]
    return []


def _held(total: Spectrum, peak: Peak, ppm: float) -> float:
    start, stop = total.mz.searchsorted(peak.mz * (1 + np.array([-1e-6, 1e-6]) * ppm))
    return float(total.intensity[start:stop].sum() / (peak.area or 1))


def _common_error(peaks: list[Peak], ions: Array, ppm: float) -> tuple[float, dict[Peak, float]]:
    """Return the error at which far more peaks meet an ion than by chance, and those ions."""
    mz, shifts = np.array([peak.mz for peak in peaks]), np.linspace(-8, 8, 193)[:, None] * ppm
    moved = mz / (1 + 1e-6 * shifts)
    above = ions.searchsorted(moved).clip(0, len(ions) - 1)
    pair = ions[[np.maximum(above - 1, 0), above]]
    nearest = np.where(np.abs(pair[0] - moved) < np.abs(pair[1] - moved), *pair)
    errors = np.abs(moved / nearest - 1) / (1e-6 * ppm / 3)
    # Related formulas, as with Na for C2 less H2, give lesser maxima some ppm beside the true one.
    closeness = np.maximum(1 - errors**2, 0).sum(axis=1)
    best, chance = int(closeness.argmax()), np.median(closeness)
    central = np.flatnonzero(np.abs(shifts[:, 0]) <= ppm / 2)
    if closeness[central].max() > 0.85 * closeness[best]:
        best = int(central[closeness[central].argmax()])
    if closeness[best] < chance + 4 * np.sqrt(chance + 1):
        return 0.0, {}
    met = zip(peaks, nearest[best].tolist(), errors[best] < 1, strict=True)
    return float(shifts[best, 0]), {peak: ion for peak, ion, is_met in met if is_met}


def _spread_out(matched: dict[Peak, float]) -> tuple[float, ...]:
    """Return the ions of strong, common peaks, from along the axis."""
    common = [peak for peak in matched if peak.share is None or peak.share > 0.5] or list(matched)
    ordered = sorted(common[: 4 * _REFERENCES], key=lambda peak: peak.mz)
    parts = (part for part in np.array_split(np.array(ordered, object), _REFERENCES) if len(part))
    return tuple(round(matched[strongest(part)[0]], 6) for part in parts)
