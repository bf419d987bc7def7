"""One open image as the user is exploring it. Widgets show this state and call its methods."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np
from napari.layers import Layer
from napari.utils.notifications import show_info
from psygnal import Signal

from napari_mspix import analysis
from napari_mspix.analysis.peaks.detection import strongest
from napari_mspix.engine.image import MassImage, Normalize, Selection
from napari_mspix.model.progress import Progress
from napari_mspix.model.region import Region
from napari_mspix.model.roi import Roi
from napari_mspix.model.spectrum import Spectrum, Statistic
from napari_mspix.model.window import Window
from napari_mspix.plugin.jobs import Jobs, plain
from napari_mspix.plugin.layers import contrast, images
from napari_mspix.plugin.layers.images import Ion, Viewer
from napari_mspix.plugin.layers.ion_layers import IonLayers
from napari_mspix.plugin.layers.roi_tracker import RoiTracker

Aspect: TypeAlias = Literal["axis", "window", "ions", "spectra", "peaks", "file"]


class Exploration:
    """The window, layers, spectra and peaks of one image.

    Attributes
    ----------
    image, calibrated, original
        The image with its calibration and drift correction, with the first only, and as opened.
    found_peaks, peaks
        All that were found, and those of them that `min_share` of the pixels have.
    window
        What the user has chosen. The live layer follows once a worker has computed it.
    target
        What was typed to choose the window, if it was typed; it may have a formula.
    overall, pixel
        The whole image's spectrum, and the name and spectrum of a clicked pixel.
    """

    changed = Signal(object, str)

    def __init__(self, viewer: Callable[[], Viewer], jobs: Jobs, image: MassImage) -> None:
        self._viewer, self.jobs = viewer, jobs
        self.image = self.calibrated = self.original = image
        self.window: Selection | None = None
        self.target: analysis.Target | None = None
        self.normalize: Normalize = None
        self.statistic: Statistic = "mean"
        self.percentile = contrast.PERCENTILE
        self.overall: Spectrum | None = None
        self.pixel: tuple[str, Spectrum] | None = None
        self.found_peaks: list[analysis.Peak] = []
        self.peaks: list[analysis.Peak] = []
        self.min_share = 0.0
        self.drift: tuple[tuple[float, ...], float] | None = None
        self.mass_list: list[analysis.Target] = []
        self.matches: list[analysis.Match] = []
        self.calibration: analysis.Calibration | None = None
        self.alignment: analysis.Alignment | None = None
        self.fits: dict[str, analysis.Components | analysis.Segments] = {}
        self._match_ppm, self._clicked = 0.0, (0, 0)
        self.ions, self.rois = IonLayers(self), RoiTracker(self)

    @property
    def viewer(self) -> Viewer:
        return self._viewer()

    @property
    def layers(self) -> list[Layer]:
        return images.layers_of(self.viewer, self.image)

    def emit(self, aspect: Aspect) -> None:
        self.changed.emit(self, aspect)

    def run(
        self,
        kind: Any,
        title: str,
        work: Callable[[Progress], Any],
        done: Callable[[Any], object] | None = None,
        live: bool = False,
    ) -> None:
        """Start a job, which is cancelled if the image is closed."""
        self.jobs.submit((self, kind), title, work, done, live=live)

    def save(self, path: Path, write: Callable[..., object]) -> None:
        """Write a file, which a save dialog has confirmed, in the background."""
        work = lambda progress: write(overwrite=True, progress=progress)  # noqa: E731
        self.run(
            path, f"Writing {path.name}", work, lambda _: show_info(plain(f"Saved {path.name}"))
        )

    def start(self) -> None:
        self._read_overall()
        self.find_peaks()
        self.run("warm-up", "Getting ready", lambda _: _warm_up(self.original))

    def stop(self) -> None:
        self.rois.follow(None)
        self.jobs.cancel(self)

    def on_layer_added(self, layer: Layer) -> None:
        self.ions.on_layer_added(layer)
        self.rois.on_layer_added(layer)

    def on_layer_removed(self, layer: Layer) -> None:
        self.ions.on_layer_removed(layer)
        self.rois.on_layer_removed(layer)

    def select(
        self, window: Selection, target: analysis.Target | None = None, show: bool = True
    ) -> None:
        """Choose a window; the live layer follows, unless `show` is off."""
        self.window, self.target = window, target
        self.emit("window")
        if show:
            self.ions.show(Ion(window, self.normalize))

    def select_peak(self, low: float, high: float) -> None:
        """Choose the strongest peak between two positions or, failing that, the nearest channel."""
        near = [peak for peak in self.peaks if peak.window.low <= high and peak.window.high >= low]
        if near:
            self.select_at(strongest(near)[0].window)
            return
        half_width = self.window.half_width if isinstance(self.window, Window) else high - low
        nearest = self.image.mz[np.abs(self.image.mz - (low + high) / 2).argmin()]
        self.select_at(Window.around(nearest, da=half_width))

    def step(self, direction: int) -> None:
        """Choose the next peak, or named channel, to the right (1) or left (-1)."""
        if (names := self.image.axis.names) is not None:
            channels = (
                range(-1, 0) if self.window is None else self.image.axis.channels(self.window)
            )
            self.select(names[min(max(channels.start + direction, 0), len(names) - 1)])
            return
        here = self.window if isinstance(self.window, Window) else None
        for peak in self.peaks[::direction]:
            if here is None or (
                direction * (peak.mz - here.center) > 0 and here.center not in peak.window
            ):
                self.select(peak.window)
                return

    def set_normalize(self, normalize: Normalize) -> None:
        self.normalize = normalize
        self._read_spectra()
        if self.window is not None:
            self.select(self.window, self.target)

    def set_percentile(self, percentile: float) -> None:
        self.percentile = percentile
        for layer in self.layers:
            contrast.reset_contrast(layer, percentile)

    def set_statistic(self, statistic: Statistic) -> None:
        self.statistic = statistic
        self._read_spectra()

    def show_pixel(self, row: int, column: int) -> None:
        """Plot one pixel's spectrum; a pixel outside the image takes it away again."""

        def show(spectrum: Spectrum) -> None:
            self.pixel = (f"Pixel {row}, {column}", spectrum) if spectrum.n_pixels else None
            self.emit("spectra")

        image, normalize, self._clicked = self.image, self.normalize, (row, column)
        work = lambda _: image.spectrum(Roi.pixel(row, column), "sum", normalize)  # noqa: E731
        self.run("pixel", "Reading a pixel", work, show)

    def find_peaks(self, **options: Any) -> None:
        """Find the peaks of the whole image; `options` are those of `analysis.find_peaks`."""

        def show(peaks: list[analysis.Peak]) -> None:
            self.found_peaks = peaks
            self.set_min_share(self.min_share)

        def work(progress: Progress) -> list[analysis.Peak]:
            return analysis.find_peaks(image.spectrum(progress=progress), **options)

        image = self.image
        self.run("peaks", "Finding peaks", work, show)

    def set_min_share(self, share: float) -> None:
        self.min_share = share
        self.peaks = [
            peak for peak in self.found_peaks if peak.share is None or peak.share >= share
        ]
        self.match(self.mass_list, self._match_ppm)

    def match(self, mass_list: list[analysis.Target], ppm: float) -> None:
        """Name the peaks from a mass list; `ppm` is for rows with no tolerance of their own."""
        self.mass_list, self._match_ppm = mass_list, ppm
        self.matches = analysis.match_peaks(mass_list, self.peaks, ppm=ppm) if mass_list else []
        self.emit("peaks")

    def name_of(self, window: Selection) -> str | None:
        """Return what a typed formula or a mass list calls a window."""
        if self.target is not None and window == self.window and self.target.formula:
            return self.target.label
        if isinstance(window, str):
            return window
        return next((m.target.name for m in self.matches if m.peak.window == window), None)

    def calibrate(self, calibration: analysis.Calibration | None) -> None:
        """Put the image on a new axis, or back on its own. Every window keeps its channels."""
        if self.drift is not None:
            self._show_corrected(self.calibrated, None)
        before, shown = self.image, self.layers
        after = self.original if calibration is None else calibration.apply(self.original)

        def moved(window: Any) -> Any:
            if not isinstance(window, Window):
                return window
            return Window(*np.interp([window.low, window.high], before.mz, after.mz))

        self.jobs.cancel(self, "live")
        self.image = self.calibrated = after
        self.calibration, self.target = calibration, None
        self.fits = {}
        self.window, self.normalize, self.pixel = moved(self.window), moved(self.normalize), None
        for layer in shown:
            layer.metadata["mass_image"] = after
            if (loading := layer.metadata.get("spectrum")) is not None:
                mz = np.interp(loading.mz, before.mz, after.mz)
                layer.metadata["spectrum"] = Spectrum(mz, loading.intensity)
            if (ion := layer.metadata.get("ion")) is not None and ion.window is not None:
                layer.metadata["ion"] = Ion(moved(ion.window), moved(ion.normalize))
                label = layer.metadata["ion"].label(after)
                layer.name = layer.name.replace(ion.label(before), label)
        self.overall, self.found_peaks, self.peaks, self.matches = (
            self.on_axis(self.overall),
            [],
            [],
            [],
        )
        self.emit("axis")
        self.find_peaks()

    def correct_drift(self, drift: tuple[tuple[float, ...], float] | None) -> None:
        """Correct each pixel by some references within so many ppm, or undo that."""
        image = self.calibrated
        if drift is None:
            self.jobs.cancel(self, "drift")
            self._show_corrected(image, None)
            return

        def show(corrected: MassImage) -> None:
            if image is self.calibrated:
                self._show_corrected(corrected, drift)

        work = lambda progress: analysis.correct_drift(image, *drift, progress=progress)  # noqa: E731
        self.run("drift", "Correcting the drift", work, show)

    def _show_corrected(
        self, image: MassImage, drift: tuple[tuple[float, ...], float] | None
    ) -> None:
        """Show an image with other channels. Windows stay at their m/z, and are read again."""
        shown = self.layers
        for kind in ("live", "pixel", "rois", "fit"):
            self.jobs.cancel(self, kind)
        self.image, self.drift, self.fits = image, drift, {}
        for layer in shown:
            layer.metadata["mass_image"] = image
        self.overall, self.pixel, self.found_peaks, self.peaks, self.matches = (
            None,
            None,
            [],
            [],
            [],
        )
        self.rois.forget()
        self.emit("axis")
        self.ions.read_again()
        self._read_spectra()
        self.find_peaks()

    def on_axis(self, spectrum: Any) -> Any:
        """Return a spectrum, which may date from before a calibration, on the current axis."""
        return spectrum and replace(spectrum, mz=self.image.mz, axis=self.image.axis)

    def build_index(self) -> None:
        work = lambda progress: self.image.build_index(progress=progress)  # noqa: E731
        self.run("index", "Building the ion index", work, lambda _: self.emit("file"))

    def select_at(self, window: Window) -> None:
        """Choose a peak's window or, of named channels, which must not add up, its strongest."""
        channels, names = self.image.axis.channels(window), self.image.axis.names
        if not (names and channels):
            self.select(window)
            return
        heights = np.zeros(len(names)) if self.overall is None else self.overall.intensity
        self.select(names[max(channels, key=lambda channel: heights[channel])])

    def _read_spectra(self) -> None:
        self._read_overall()
        self.rois.update()
        if self.pixel is not None:
            self.show_pixel(*self._clicked)

    def _read_overall(self) -> None:
        def show(spectrum: Spectrum) -> None:
            self.overall = self.on_axis(spectrum)
            self.emit("spectra")

        image, options = self.image, (self.statistic, self.normalize)
        work = lambda progress: image.spectrum(None, *options, progress=progress)  # noqa: E731
        self.run("overall", "Reading the spectrum", work, show)


def _warm_up(image: MassImage) -> None:
    """Compile the kernels for this file's types before the user needs them."""
    corner, first = Region(0, 1, 0, 1), Window(image.mz[0], image.mz[0])
    for level in (0, 1):
        image.read(first, level, region=corner)
    image.spectrum(Roi.ellipse((1, 1), 1))
