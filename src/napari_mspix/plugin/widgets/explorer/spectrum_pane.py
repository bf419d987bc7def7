"""The explorer's plot, with its readout and its own few controls."""

from dataclasses import replace
from functools import partial
from typing import Any

from magicgui import widgets
from qtpy.QtWidgets import QAbstractSpinBox, QBoxLayout

from napari_mspix.engine.smoothing import MAX_SIGMA
from napari_mspix.model.mz.combination import Combination, first_term, is_ratio
from napari_mspix.model.mz.window import Window, describe_ends
from napari_mspix.peaks.drawing import for_drawing
from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import parts, traces
from napari_mspix.plugin.widgets.explorer.mobility_pane import MobilityPane
from napari_mspix.plugin.widgets.explorer.picker import WindowPicker
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.plugin.widgets.plot import Trace
from napari_mspix.plugin.widgets.theme import Palette
from napari_mspix.processing.binning import BinPixels
from napari_mspix.session import binning, ions, planes
from napari_mspix.session.exploration import Exploration
from napari_mspix.work.recipes import bin_of

_HINT = "Click a peak to see it. Keep overlays it in colour."
_ONE_LINE_WIDTH = 780


class SpectrumPane(Pane):
    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        self.plot = WindowPicker()
        self.plot.setMinimumHeight(120)
        self.readout = parts.note(_HINT, wrap=False)
        self.statistic = parts.choice(["mean", "sum", "max"], "How a region's pixels are combined")
        self.log = widgets.CheckBox(text="log", tooltip="A logarithmic intensity scale")
        self.bound(self.statistic, "statistic")
        self.bound(self.log, "log")
        tooltip = (
            "Sum squares of so many pixels on a side, in every image, table, figure and export"
        )
        self.bin = parts.number(1, 1, 9999, 1, tooltip)
        self.bin.changed.connect(self.passing(binning.set_bin))
        tooltip = (
            "Smooth the picture and the figure by a Gaussian of this σ, in pixels. Never tables."
        )
        self.smooth = self.bound(parts.number(0, 0, MAX_SIGMA, 0.5, tooltip), "picture_smoothing")
        self.smooth.native.setDecimals(1)
        tooltip = "Hue for the ratio, and brightness for the ion that it is divided by"
        self.fade = widgets.CheckBox(text="Fade", tooltip=tooltip)
        self.fade.changed.connect(self.passing(lambda e, is_on: e.set(fade=is_on)))
        tooltip = "Show the whole image. Scroll on the image to zoom, and drag to move it."
        self.fit = self.button("Fit image", tooltip, lambda _: link.viewer.reset_view())
        #: What the plot was last drawn from. Dragging a window need not draw it again.
        self._drawn: object = None

        self.plot.dragged.connect(self.passing(ions.drag))
        self.plot.clicked.connect(self.passing(ions.select_between))
        self.plot.stepped.connect(self.passing(ions.step))
        self.plot.hovered.connect(self._on_hovered)
        self.plot.box.sigXRangeChanged.connect(self._on_zoomed)
        self.plot.describe = partial(traces.describe_peak, self.space)
        self.space.jobs.changed.connect(self.follow)  # a bin may be refused, or cancelled
        link.viewer.events.theme.connect(self._on_theme)
        self._on_theme()
        self.smooth.native.setButtonSymbols(QAbstractSpinBox.ButtonSymbols.NoButtons)
        self.smooth.native.setStyleSheet("min-width: 30px; max-width: 30px; padding: 1px 4px")
        self.bin.native.setStyleSheet("min-width: 34px; max-width: 60px")
        pixels = "Bin", self.bin, "Smooth", self.smooth, self.fade
        controls = parts.row(parts.STRETCH, *pixels, self.statistic, self.log, self.fit)
        self._foot: Any = parts.row((self.readout, 1), controls)
        self.mobility = MobilityPane(link, self.plot)
        self.mobility.hinted.connect(self.readout.setText)
        plots = parts.row((self.mobility.pages, 3), (self.mobility, 1))
        self.fill((plots, 1), self._foot, margin=0)

    def resizeEvent(self, event: Any) -> None:
        """In a narrow dock, the readout gets a line of its own."""
        ways, is_wide = QBoxLayout.Direction, self.width() >= _ONE_LINE_WIDTH
        self._foot.layout().setDirection(ways.LeftToRight if is_wide else ways.TopToBottom)
        super().resizeEvent(event)

    def watched(self, exploration: Exploration) -> object:
        is_binning = self.space.jobs.is_busy((exploration, BinPixels.title))
        document = exploration.document
        return document.window, document.settings.fade, self._plotted(exploration), is_binning

    def refresh(self, exploration: Exploration) -> None:
        axis, document = exploration.image.axis, exploration.document
        if (plotted := self._plotted(exploration)) != self._drawn:
            self._drawn = plotted
            self._draw(exploration)
        window = None if document.window is None else first_term(document.window)
        if isinstance(window, str):
            window = Window.around(axis.values[axis.channels(window).start], da=0)
        self.plot.set_window(window)
        self.mobility.offer(exploration.image.source.info.mobility is not None)
        self.fade.native.setVisible(is_ratio(document.window))
        self.fade.value = planes.fades(document, exploration.sources)
        self.readout.setText(self._summary(exploration))
        if not self.space.jobs.is_busy((exploration, BinPixels.title)):
            self.bin.value = min(bin_of(document.recipe), self.bin.max)

    def forget(self) -> None:
        self._drawn = None
        self.plot.clear_axis()

    def _plotted(self, exploration: Exploration) -> object:
        document = exploration.document
        shown = self._instead(exploration) or traces.measured(exploration)
        pattern = document.target and document.target.formula and (document.target, document.window)
        labels = exploration.found_peaks, exploration.peaks, exploration.listing
        axes = (
            exploration.image,
            document.settings.log,
            document.settings.statistic,
            document.normalize,
        )
        return [(t.name, t.spectrum, t.color, t.is_outdated) for t in shown], pattern, labels, axes

    def _draw(self, exploration: Exploration) -> None:
        axis, document, zoom = exploration.image.axis, exploration.document, exploration.zoom
        if axis is not self.plot.axis:
            self.plot.set_axis(axis)
            if zoom is not None and zoom[0] == axis.kind:
                self.plot.box.setXRange(*zoom[1:], padding=0)
        self.plot.set_log(document.settings.log)
        if shown := self._instead(exploration):
            self.plot.set_traces(shown, "loading" if len(shown) == 1 else "intensity")
            return
        drawn = [
            replace(trace, spectrum=for_drawing(trace.spectrum, exploration.found_peaks))
            for trace in traces.measured(exploration)
        ]
        quantity = traces.describe_quantity(document.settings.statistic, document.normalize)
        self.plot.set_traces([*drawn, *traces.isotope_pattern(exploration)], quantity)

    def _instead(self, exploration: Exploration) -> list[Trace]:
        """Return what takes the place of the spectra: a preview, or a component's loadings."""
        loading = traces.loading(self.link, exploration)
        return traces.baseline_preview(exploration) or ([loading] if loading else [])

    @staticmethod
    def _summary(exploration: Exploration) -> str:
        image, window = exploration.image, exploration.document.window
        if window is None:
            return image.source.info.facts.binning or _HINT
        title = str(window)
        if isinstance(window, Window) and window.centroid is not None:
            title = describe_ends(window)
        if (name := exploration.name_of(window)) not in (None, title):
            title = f"{name}, {title}"
        if isinstance(window, Combination):
            return str(window)
        if image.source.info.own_mz:
            return f"{title}: each pixel's own points"
        count = len(image.axis.channels(window))
        few = {0: "no channel, so the image is empty", 1: "1 channel"}
        return f"{title}: {few.get(count, f'{count:,} channels')}"

    def _on_theme(self, *_: object) -> None:
        with parts.unless_deleted():
            self.plot.set_palette(Palette.of(self.link.viewer))

    def _on_zoomed(self, _: object, ends: tuple[float, float]) -> None:
        if (current := self.space.current) is not None and current.image.axis is self.plot.axis:
            current.zoom = current.image.axis.kind, ends[0], ends[1]

    def _on_hovered(self, position: float) -> None:
        if (current := self.space.current) is not None and self.plot.traces:
            shown = self._instead(current) or traces.measured(current)
            self.readout.setText(traces.describe_position(current, shown, position))
