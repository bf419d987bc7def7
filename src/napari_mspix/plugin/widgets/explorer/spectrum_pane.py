"""The explorer's plot, with its readout and its own few controls."""

import bisect
from dataclasses import replace
from functools import partial

import numpy as np
from magicgui import widgets

from napari_mspix import analysis
from napari_mspix.analysis.peaks.drawing import for_drawing
from napari_mspix.exports import spreadsheets
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.spectrum import Spectrum
from napari_mspix.model.window import Window
from napari_mspix.plugin.layers.exploration import Exploration
from napari_mspix.plugin.layers.images import image_of
from napari_mspix.plugin.layers.workspace import Workspace
from napari_mspix.plugin.widgets import parts
from napari_mspix.plugin.widgets.explorer.file_pane import IndexOffer
from napari_mspix.plugin.widgets.explorer.picker import WindowPicker
from napari_mspix.plugin.widgets.plot import Trace
from napari_mspix.plugin.widgets.status import JobStatus
from napari_mspix.plugin.widgets.theme import Palette

_HINT = "Click a peak, or Shift-drag a window. Scroll to zoom."
_PIXEL_COLOR, _PATTERN_COLOR = "#8bc34a", "#ff5277"


class SpectrumPane(parts.Pane):
    aspects = ("window", "spectra", "peaks", "selection")

    def __init__(self, space: Workspace) -> None:
        super().__init__(space)
        self.plot = WindowPicker()
        self.plot.setMinimumHeight(120)
        self.readout = parts.note(_HINT, wrap=False)
        self.statistic = parts.choice(["mean", "sum", "max"], "How a region's pixels are combined")
        self.log = widgets.CheckBox(text="log", tooltip="A logarithmic intensity scale")
        self.export = self.menu_button(
            "Export",
            {
                "Spectra as CSV…": self.export_spectra,
                "Plot as PNG…": lambda e: self.export_plot(e, "png"),
                "Plot as SVG…": lambda e: self.export_plot(e, "svg"),
            },
        )
        self.status, self.offer = JobStatus(space.jobs), IndexOffer(space)
        self._has_pattern = False

        self.statistic.changed.connect(self.action(lambda e: e.set_statistic(self.statistic.value)))
        self.log.changed.connect(self.plot.set_log)
        self.plot.dragged.connect(self.passing(lambda e, *ends: e.select(Window(*ends))))
        self.plot.clicked.connect(self.passing(Exploration.select_peak))
        self.plot.stepped.connect(self.passing(Exploration.step))
        self.plot.hovered.connect(self._on_hovered)
        self.plot.describe = partial(describe_peak, space)
        space.viewer.events.theme.connect(self._on_theme)
        self._on_theme()
        controls = parts.row(
            (self.readout, 1), self.status, self.offer, self.statistic, self.log, self.export
        )
        self.fill((self.plot, 1), controls, margin=0)

    def refresh(self, exploration: Exploration, aspect: str | None) -> None:
        axis, window = exploration.image.axis, exploration.window
        self.plot.set_axis(axis)
        self.statistic.value = exploration.statistic
        pattern = self._pattern(exploration)
        if aspect != "window" or pattern or self._has_pattern:
            loading = self._loading(exploration)
            peaks = exploration.found_peaks
            drawn = [
                replace(t, spectrum=for_drawing(t.spectrum, peaks))
                for t in self.spectra(exploration)
            ]
            quantity = "loading" if loading else describe_quantity(exploration.overall)
            self.plot.set_traces(loading or [*drawn, *pattern], quantity)
        self._has_pattern = bool(pattern)
        if aspect in (None, "window"):
            if isinstance(window, str):
                window = Window.around(axis.values[axis.channels(window).start], da=0)
            self.plot.set_window(window)
            self.readout.setText(self._summary(exploration))

    @staticmethod
    def spectra(exploration: Exploration) -> list[Trace]:
        """Return the measured spectra: the image's, the ROIs' and a clicked pixel's."""
        found = [Trace("Whole image", exploration.overall)] if exploration.overall else []
        found += [
            Trace(roi.name, spectrum, roi.color) for roi, spectrum in exploration.rois.results
        ]
        if exploration.pixel is not None:
            found.append(Trace(*exploration.pixel, _PIXEL_COLOR))
        return [Trace(t.name, exploration.on_axis(t.spectrum), t.color) for t in found]

    def _loading(self, exploration: Exploration) -> list[Trace]:
        """Return the spectrum of the component whose layer is selected, if one is."""
        layer = self.space.viewer.layers.selection.active
        if layer is None or image_of(layer) is not exploration.image:
            return []
        spectrum = layer.metadata.get("spectrum")
        return [Trace(layer.name, spectrum, sticks=True)] if spectrum else []

    def _pattern(self, exploration: Exploration) -> list[Trace]:
        """Return a typed formula's isotope pattern, as tall as the spectrum in the window."""
        target, overall, window = exploration.target, exploration.overall, exploration.window
        if target is None or target.formula is None or overall is None or window is None:
            return []
        pattern = analysis.isotope_pattern(target.formula, target.adduct)
        channels = exploration.image.axis.channels(window)
        drawn = for_drawing(overall, exploration.found_peaks).intensity
        height = drawn[channels.start : channels.stop].max(initial=0)
        here = pattern.intensity[np.abs(pattern.mz - target.mz).argmin()]
        scale = height / here if height > 0 else np.nanmax(overall.intensity) / 10
        scaled = Spectrum(pattern.mz, pattern.intensity * scale)
        return [Trace(target.label, scaled, _PATTERN_COLOR, sticks=True)]

    @staticmethod
    def _summary(exploration: Exploration) -> str:
        if exploration.window is None:
            return str(exploration.image.metadata.get("binning", _HINT))
        if exploration.image.source.info.own_mz:
            return f"{exploration.window}: each pixel's own points"
        count = len(exploration.image.axis.channels(exploration.window))
        held = {0: "no channel, so the image is empty", 1: "1 channel"}.get(
            count, f"{count:,} channels"
        )
        return f"{exploration.window}: {held}"

    def _on_theme(self, *_: object) -> None:
        with parts.unless_deleted():
            self.plot.set_palette(Palette.of(self.space.viewer))

    def _on_hovered(self, position: float) -> None:
        if self.space.current is not None and self.plot.traces:
            mz = self.plot.traces[0].spectrum.mz
            start = max(int(np.searchsorted(mz, position)) - 1, 0)
            channel = start + int(np.abs(mz[start : start + 2] - position).argmin())
            values = (
                t.spectrum.intensity[channel] for t in self.plot.traces if t.spectrum.mz is mz
            )
            shown = "  |  ".join(f"{value:.4g}" for value in values)
            self.readout.setText(
                f"{self.space.current.image.axis.label} {mz[channel]:.8g}:  {shown}"
            )

    def export_spectra(self, exploration: Exploration) -> None:
        traces = self._loading(exploration) or self.spectra(exploration)
        if not traces:
            raise MassImageError("There is no spectrum to export yet.")
        if path := parts.ask_save_path(self, exploration, " spectra.csv", "CSV (*.csv)"):
            named: dict[str, Spectrum] = {}
            for trace in traces:
                named[trace.name + " (ROI)" * (trace.name in named)] = trace.spectrum
            exploration.save(
                path, lambda **_: spreadsheets.save_spectra(named, path, overwrite=True)
            )

    def export_plot(self, exploration: Exploration, suffix: str) -> None:
        kinds = f"{suffix.upper()} (*.{suffix})"
        if path := parts.ask_save_path(self, exploration, f" spectrum.{suffix}", kinds):
            self.plot.save(path, overwrite=True)


def describe_peak(space: Workspace, mz: float) -> str:
    """Label a peak with its name, or else with its centroid."""
    exploration = space.current
    if exploration is None:
        return ""
    axis, peaks = exploration.image.axis, exploration.peaks
    if axis.names is not None:
        return ", ".join(axis.names[channel] for channel in axis.channels(Window(mz, mz)))
    after = bisect.bisect_left(peaks, mz, key=lambda peak: peak.window.high)
    if after < len(peaks) and mz in peaks[after].window:
        for match in exploration.matches:
            if match.peak is peaks[after]:
                return f"{match.target.label} ({match.error_ppm:+.1f} ppm)"
        mz = peaks[after].mz
        if peaks[after].window.half_width < 2e-5 * mz < 0.2:
            return f"{mz:.4f}".rstrip("0").rstrip(".")
    return f"{mz:.3f}".rstrip("0").rstrip(".") if mz < 1e4 else f"{mz:.6g}"


def describe_quantity(spectrum: Spectrum | None) -> str:
    """Say what a spectrum's values are, such as ``"mean intensity / TIC"``."""
    if spectrum is None:
        return "intensity"
    by = {"tic": "TIC", "rms": "RMS"}.get(str(spectrum.normalize), spectrum.normalize)
    return f"{spectrum.statistic} intensity" + ("" if by is None else f" / {by}")
