"""One open image as the user is exploring it. Widgets show this state and call its methods."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
from napari.layers import Image, Layer
from psygnal import Signal

from napari_mspix import analysis
from napari_mspix.engine.image import MassImage, Normalize, Selection
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.progress import Progress, stage
from napari_mspix.model.region import Region
from napari_mspix.model.roi import Roi
from napari_mspix.model.spectrum import Spectrum, Statistic
from napari_mspix.model.window import Window
from napari_mspix.plugin import contrast, layers
from napari_mspix.plugin.layers import Ion, Viewer
from napari_mspix.plugin.pyramid import MAX_VIEW_CELLS, Pyramid, pyramid_of
from napari_mspix.plugin.roi_tracker import RoiTracker

if TYPE_CHECKING:
    from napari_mspix.plugin.jobs import Jobs

Aspect: TypeAlias = Literal["axis", "window", "ions", "spectra", "peaks", "file"]

_LIVE_COLORMAP = "viridis"


class Exploration:
    """The window, layers, spectra and peaks of one image.

    Attributes
    ----------
    image, original
        The image with its calibration, and as it was opened.
    window
        What the user has chosen. The `live` layer follows once a worker has computed it.
    target
        What was typed to choose the window, if it was typed; it may have a formula.
    overall, pixel
        The whole image's spectrum, and the name and spectrum of a clicked pixel.
    """

    changed = Signal(object, str)

    def __init__(self, viewer: Callable[[], Viewer], jobs: "Jobs", image: MassImage) -> None:
        self._viewer, self.jobs = viewer, jobs
        self.image = self.original = image
        self.window: Selection | None = None
        self.target: analysis.Target | None = None
        self.normalize: Normalize = None
        self.statistic: Statistic = "mean"
        self.percentile = contrast.PERCENTILE
        self.live: Image | None = None
        self.overall: Spectrum | None = None
        self.pixel: tuple[str, Spectrum] | None = None
        self.peaks: list[analysis.Peak] = []
        self.mass_list: list[analysis.Target] = []
        self.matches: list[analysis.Match] = []
        self.calibration: analysis.Calibration | None = None
        self.alignment: analysis.Alignment | None = None
        self.fits: dict[str, analysis.Components | analysis.Segments] = {}
        self._match_ppm = 0.0
        self.rois = RoiTracker(self)

    @property
    def viewer(self) -> Viewer:
        return self._viewer()

    @property
    def layers(self) -> list[Layer]:
        return layers.layers_of(self.viewer, self.image)

    @property
    def kept(self) -> list[Image]:
        """The layers of the ions that were kept."""
        ions = [
            layer for layer in self.layers if isinstance(layer, Image) and layer is not self.live
        ]
        return [layer for layer in ions if layer.metadata.get("ion", Ion()).window is not None]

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
        self.run(path, f"Writing {path.name}", lambda p: write(overwrite=True, progress=p))

    def start(self) -> None:
        self._read_overall()
        self.find_peaks()
        self.run("warm-up", "Getting ready", lambda _: _warm_up(self.original))

    def stop(self) -> None:
        self.rois.follow(None)
        self.jobs.cancel(self)

    def on_layer_added(self, layer: Layer) -> None:
        if layers.image_of(layer) is self.image:
            for event in ("name", "colormap"):
                getattr(layer.events, event).connect(self._on_ion_edited)
            self.emit("ions")
        self.rois.on_layer_added(layer)

    def on_layer_removed(self, layer: Layer) -> None:
        layer.events.disconnect(self._on_ion_edited)
        if layer is self.live:
            self.jobs.cancel(self, "live")
            self.live = None
        self.jobs.cancel(self, layer)
        self.rois.on_layer_removed(layer)
        self.emit("ions")

    def _on_ion_edited(self, event: Any) -> None:
        if event.source is not self.live:
            self.emit("ions")

    def select(
        self, window: Selection, target: analysis.Target | None = None, show: bool = True
    ) -> None:
        """Choose a window; the live layer follows, unless `show` is off."""
        self.window, self.target = window, target
        self.emit("window")
        if show:
            self._compute("live", Ion(window, self.normalize), self._show_live, live=True)

    def select_peak(self, low: float, high: float) -> None:
        """Choose the tallest peak between two positions or, failing that, the nearest channel."""
        near = [peak for peak in self.peaks if peak.window.low <= high and peak.window.high >= low]
        if near:
            self._select_at(max(near, key=lambda peak: peak.height).window)
            return
        half_width = self.window.half_width if isinstance(self.window, Window) else high - low
        nearest = self.image.mz[np.abs(self.image.mz - (low + high) / 2).argmin()]
        self._select_at(Window.around(nearest, da=half_width))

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
        if self.window is not None:
            self.select(self.window, self.target)

    def set_percentile(self, percentile: float) -> None:
        self.percentile = percentile
        for layer in self.layers:
            contrast.reset_contrast(layer, percentile)

    def set_statistic(self, statistic: Statistic) -> None:
        self.statistic = statistic
        self._read_overall()
        self.rois.update()

    def keep(self, name: str | None = None, color: Any = None) -> None:
        """Keep the current ion as a layer of its own, and uncover the kept ions."""
        if self.window is None:
            raise MassImageError("Choose an m/z first: type one, or click a peak.")
        ion, window = Ion(self.window, self.normalize), self.window
        name = name or self.name_of(window)

        def add(pyramid: Pyramid) -> None:
            layer = layers.add_ion_layer(
                self.viewer,
                self.image,
                window,
                name=name,
                color=color,
                normalize=ion.normalize,
                pyramid=pyramid,
            )
            contrast.reset_contrast(layer, self.percentile)
            for other in self.layers:
                is_tic = other.metadata.get("ion") == Ion()
                if is_tic or (other is self.live and self.window == window):
                    other.visible = False
            self._raise_live()

        self.jobs.cancel(self, "live")
        shown = self.live is not None and self.live.metadata["ion"] == ion and pyramid_of(self.live)
        add(shown) if shown else self._compute(("keep", ion), ion, add)

    def edit_kept(self, layer: Image, window: Selection) -> None:
        """Give a kept ion another window."""
        ion = replace(layer.metadata["ion"], window=window)
        self._compute(layer, ion, lambda pyramid: self._show(layer, ion, pyramid))

    def show_pixel(self, row: int, column: int) -> None:
        """Plot one pixel's spectrum; a pixel outside the image takes it away again."""

        def show(spectrum: Spectrum) -> None:
            self.pixel = (f"Pixel {row}, {column}", spectrum) if spectrum.n_pixels else None
            self.emit("spectra")

        image = self.image
        self.run("pixel", "Reading a pixel", lambda _: image.spectrum(Roi.pixel(row, column)), show)

    def find_peaks(self, **options: Any) -> None:
        """Find the peaks of the whole image; `options` are those of `analysis.find_peaks`."""

        def show(peaks: list[analysis.Peak]) -> None:
            self.peaks = peaks
            self.match(self.mass_list, self._match_ppm)

        def work(progress: Progress) -> list[analysis.Peak]:
            return analysis.find_peaks(image.spectrum(progress=progress), **options)

        image = self.image
        self.run("peaks", "Finding peaks", work, show)

    def match(self, mass_list: list[analysis.Target], ppm: float) -> None:
        """Name the peaks from a mass list; `ppm` is for rows with no tolerance of their own."""
        self.mass_list, self._match_ppm = mass_list, ppm
        self.matches = analysis.match_peaks(mass_list, self.peaks, ppm=ppm) if mass_list else []
        self.emit("peaks")

    def name_of(self, window: Selection) -> str | None:
        """Return what a typed formula or a mass list calls a window."""
        if self.target is not None and window == self.window and self.target.formula:
            return self.target.label
        return next((m.target.name for m in self.matches if m.peak.window == window), None)

    def calibrate(self, calibration: analysis.Calibration | None) -> None:
        """Put the image on a new axis, or back on its own. Every window keeps its channels."""
        before, shown = self.image, self.layers
        after = self.original if calibration is None else calibration.apply(self.original)

        def moved(window: Any) -> Any:
            if not isinstance(window, Window):
                return window
            return Window(*np.interp([window.low, window.high], before.mz, after.mz))

        self.jobs.cancel(self, "live")
        self.image, self.calibration, self.target = after, calibration, None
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
        self.overall, self.peaks, self.matches = self.on_axis(self.overall), [], []
        self.emit("axis")
        self.find_peaks()

    def on_axis(self, spectrum: Any) -> Any:
        """Return a spectrum, which may date from before a calibration, on the current axis."""
        return spectrum and replace(spectrum, mz=self.image.mz, axis=self.image.axis)

    def build_index(self) -> None:
        work = lambda progress: self.original.build_index(progress=progress)  # noqa: E731
        self.run("index", "Building the ion index", work, lambda _: self.emit("file"))

    def _select_at(self, window: Window) -> None:
        channels, names = self.image.axis.channels(window), self.image.axis.names
        self.select(names[channels[0]] if names and len(channels) == 1 else window)

    def _read_overall(self) -> None:
        def show(spectrum: Spectrum) -> None:
            self.overall = self.on_axis(spectrum)
            self.emit("spectra")

        image, statistic = self.image, self.statistic
        work = lambda progress: image.spectrum(None, statistic, progress=progress)  # noqa: E731
        self.run("overall", "Reading the spectrum", work, show)

    def _compute(self, kind: Any, ion: Ion, done: Callable[..., None], live: bool = False) -> None:
        """Compute an ion's coarse levels, and its tiles in view so that none shows blurred."""
        pyramids = [layer for layer in self.layers if pyramid_of(layer)]
        views = [layers.in_view(layer) for layer in pyramids if layer.visible][-1:]
        image = self.image

        def work(progress: Progress) -> Pyramid:
            pyramid = layers.ion_pyramid(image, ion, stage(progress, 0, 0.9))
            for level, region in views:
                if region.size <= MAX_VIEW_CELLS:
                    pyramid.load(level, region, stage(progress, 0.9, 1))
            return pyramid

        finish = (lambda pyramid: done(ion, pyramid)) if live else done
        self.run(kind, f"Reading {ion.label(image)}", work, finish, live)

    def _show_live(self, ion: Ion, pyramid: Pyramid) -> None:
        if self.live is None:
            data, settings, _ = layers.layer_data(self.image, pyramid, self.layers)
            settings["metadata"]["ion"] = ion
            self.live = Image(data, name=self._live_name(ion), colormap=_LIVE_COLORMAP, **settings)
            layers.insert_above(self.viewer, self.live, self.layers)
            contrast.reset_contrast(self.live, self.percentile)
        else:
            self._show(self.live, ion, pyramid)
            if not self.live.visible:
                self.live.visible = True

    def _show(self, layer: Image, ion: Ion, pyramid: Pyramid) -> None:
        # A name that the user gave to a kept ion stays; the live layer's must never mislead.
        renamed = not layer.name.startswith(layer.metadata["ion"].label(self.image))
        self.jobs.cancel(pyramid_of(layer) or layer, "tiles")
        layers.show_ion(layer, ion, pyramid, self.percentile)
        is_live = layer is self.live
        if is_live or not renamed:
            layer.name = self._live_name(ion) if is_live else ion.label(self.image)
        if not is_live:
            self.emit("ions")

    def _live_name(self, ion: Ion) -> str:
        return f"{ion.label(self.image)} (current)"

    def _raise_live(self) -> None:
        """Keep the live layer above the kept ions, which would otherwise tint it."""
        if self.live is not None and self.kept:
            order = self.viewer.layers
            if (top := order.index(self.kept[-1])) > order.index(self.live):
                order.move(order.index(self.live), top + 1)


def _warm_up(image: MassImage) -> None:
    """Compile the kernels for this file's types before the user needs them."""
    corner, first = Region(0, 1, 0, 1), Window(image.mz[0], image.mz[0])
    for level in (0, 1):
        image.read(first, level, region=corner)
    image.spectrum(Roi.ellipse((1, 1), 1))
