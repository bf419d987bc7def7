"""What the plots draw of a document, and what they call it."""

import bisect

import numpy as np

from napari_mspix import analysis
from napari_mspix.exports.description import describe_normalizer
from napari_mspix.model.mz.ion import Normalize
from napari_mspix.model.mz.spectrum import Spectrum
from napari_mspix.model.mz.window import Window
from napari_mspix.peaks.drawing import for_drawing
from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets.plot import Trace
from napari_mspix.session import exports, ions, tasks
from napari_mspix.session.exploration import Exploration
from napari_mspix.session.workspace import Workspace

_PIXEL_COLOR, PATTERN_COLOR = "#8bc34a", "#ff5277"


def measured(exploration: Exploration) -> list[Trace]:
    """Return the spectra of the whole image, the ROIs and a clicked pixel, as far as they are read.

    While an ROI is dragged, its last spectrum stays, as an outdated one.
    """
    document, results, found = exploration.document, exploration.results, []
    colors = {roi.key: roi.color for roi in document.rois} | {tasks.PIXEL: _PIXEL_COLOR}
    alike = tasks.spectrum_inputs(document, exploration.image)
    for key, name in exports.spectrum_names(document).items():
        if (result := results.latest(key)) is not None and result.inputs[:-1] == alike:
            is_outdated = results.get(key) is None
            found.append(Trace(name, result.value, colors.get(key), is_outdated=is_outdated))
    return found


def loading(link: ViewerLink, exploration: Exploration) -> Trace | None:
    """Return the spectrum of the component whose layer is selected and shown, if one is."""
    layer, scene = link.viewer.layers.selection.active, link.scenes.get(exploration)
    is_own = scene is not None and scene.key_of(layer) is not None and layer.visible
    spectrum = layer.metadata.get("spectrum") if is_own else None
    is_covered = ions.shown(exploration.document) is not None
    return Trace(layer.name, spectrum, sticks=True) if spectrum and not is_covered else None


def baseline_preview(exploration: Exploration) -> list[Trace]:
    """Return a pixel's profile and the baseline that is being tried, while there is a preview."""
    if (found := exploration.results.get(tasks.PREVIEW)) is None:
        return []
    pixel, profile, baseline = found
    return [
        Trace("Pixel {}, {}".format(*pixel), profile, _PIXEL_COLOR, sticks=False),
        Trace("its baseline", baseline, PATTERN_COLOR, sticks=False),
    ]


def isotope_pattern(exploration: Exploration) -> list[Trace]:
    """Return a typed formula's isotope pattern, as tall as the spectrum in the window."""
    target, window = exploration.document.target, exploration.document.window
    overall = exploration.results.get(tasks.OVERALL)
    if (
        target is None
        or target.formula is None
        or overall is None
        or not isinstance(window, Window)
    ):
        return []
    pattern = analysis.isotope_pattern(target.formula, target.adduct)
    channels = exploration.image.axis.channels(window)
    drawn = for_drawing(overall, exploration.found_peaks).intensity
    height = drawn[channels.start : channels.stop].max(initial=0)
    here = pattern.intensity[np.abs(pattern.mz - target.mz).argmin()]
    scale = height / here if height > 0 else np.nanmax(overall.intensity) / 10
    scaled = Spectrum(pattern.mz, pattern.intensity * scale)
    return [Trace(target.label, scaled, PATTERN_COLOR, sticks=True)]


def describe_peak(space: Workspace, mz: float) -> str:
    """Label a peak with its name, or else with its centroid."""
    exploration = space.current
    if exploration is None:
        return ""
    axis, peaks = exploration.image.axis, exploration.found_peaks
    if axis.names is not None:
        return ", ".join(axis.names[channel] for channel in axis.channels(Window(mz, mz)))
    if (peak := _peak_at(peaks, mz)) is not None:
        matches = exploration.listing.by_window()
        if peak.window.mobility:  # the spectrum adds its isomers up
            own = (m for w, m in matches.items() if isinstance(w, Window) and mz in w)
            if names := ", ".join(match.target.label for match in own):
                return names
        if (match := matches.get(peak.window)) is not None:
            error = f" ({match.error_ppm:+z.1f} ppm)" * (match.target.span is None)
            return match.target.label + error
        mz = peak.mz
        if peak.window.half_width < 2e-5 * mz < 0.2:
            return f"{mz:.4f}".rstrip("0").rstrip(".")
    return f"{mz:.3f}".rstrip("0").rstrip(".") if mz < 1e4 else f"{mz:.6g}"


def describe_quantity(statistic: str, normalize: Normalize) -> str:
    """Say what a spectrum's values are, such as ``"mean / TIC"``."""
    return statistic + (describe_normalizer(normalize) or " intensity")


def describe_position(exploration: Exploration, shown: list[Trace], position: float) -> str:
    """Give each spectrum's value at a position: in the peak of centroids there, or a channel."""
    if not shown:
        return ""
    mz, peak = shown[0].spectrum.mz, _peak_at(exploration.found_peaks, position)
    start = max(int(np.searchsorted(mz, position)) - 1, 0)
    start += int(np.abs(mz[start : start + 2] - position).argmin())
    stop, where = start + 1, f"{exploration.image.axis.label} {mz[start]:.8g}"
    if peak is not None and peak.share is not None and not exploration.image.axis.names:
        start = int(mz.searchsorted(peak.window.low))
        stop = int(mz.searchsorted(peak.window.high, "right"))
        where = f"peak at {peak.mz:.8g}"
    combine = np.max if shown[0].spectrum.statistic == "max" and stop > start else np.sum
    values = (combine(trace.spectrum.intensity[start:stop]) for trace in shown)
    return f"{where}:  " + "  |  ".join(f"{value:.4g}" for value in values)


def _peak_at(peaks: list[analysis.Peak], mz: float) -> analysis.Peak | None:
    after = bisect.bisect_left(peaks, mz, key=lambda peak: peak.window.high)
    return peaks[after] if after < len(peaks) and mz in peaks[after].window else None
