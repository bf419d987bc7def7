"""Beside the spectrum of an image with ion mobility: the current ion's mobilogram."""

from functools import partial
from typing import Any

import numpy as np
from magicgui import widgets
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QStackedWidget

from napari_mspix.analysis.mobility import mobility_map
from napari_mspix.model.arrays import Array
from napari_mspix.model.mz.axis import Axis
from napari_mspix.model.mz.combination import first_term
from napari_mspix.model.mz.mobility import MobilityRange, cross_section
from napari_mspix.model.mz.spectrum import Spectrum
from napari_mspix.model.mz.window import Window, mobility_range
from napari_mspix.plugin.host import Signal
from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import parts
from napari_mspix.plugin.widgets.explorer.mobility_map import MobilityMap
from napari_mspix.plugin.widgets.explorer.picker import WindowPicker
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.plugin.widgets.plot import Trace
from napari_mspix.plugin.widgets.theme import Palette
from napari_mspix.session import ions, tasks
from napari_mspix.session.exploration import Exploration

_MAP_HINT = "Click an ion, or hold Shift and drag a box round it. Scroll to zoom."
_MAP_DELAY_MS, _MOST_COLUMNS = 120, 1200
#: A mobilogram is shown where it is above this share of its top, but over at least so much 1/K0.
_FAINT, _LEAST_SPAN = 0.03, 0.25


class MobilityPane(Pane):
    """Its `pages` hold the spectrum's plot, and the map that can take its place.

    Nothing is built until an image with mobility is `offer`ed.
    """

    hinted = Signal(str)

    def __init__(self, link: ViewerLink, spectrum: WindowPicker) -> None:
        super().__init__(link)
        self.pages, self._spectrum = QStackedWidget(), spectrum
        self.pages.addWidget(spectrum)
        self._is_built = False
        #: The mobilogram that is drawn, and the image and range of the map that was last asked for.
        self._drawn: Any = None
        self._mapped: Any = None
        self._steps: Array | None = None
        self._frame: MobilityRange | None = None
        self.hide()

    def offer(self, has_mobility: bool) -> None:
        if has_mobility and not self._is_built:
            self._build()
        if self._is_built:
            self.setVisible(has_mobility)
            self.pages.setCurrentIndex(has_mobility and self.as_map.value)

    def _build(self) -> None:
        self._is_built, self.plot, self.map = True, WindowPicker(), MobilityMap()
        self.plot.getAxis("left").hide()
        self.plot.setToolTip("Click a peak, or hold Shift and drag, to choose a range of mobility.")
        self.plot.dragged.connect(self.passing(lambda e, *ends: ions.set_mobility(e, _short(ends))))
        self.plot.clicked.connect(self.passing(ions.select_hump))
        self.plot.hovered.connect(self._on_hovered)
        self.map.boxed.connect(
            self.passing(lambda e, mz, own: ions.select(e, Window(*mz, mobility=_short(own))))
        )
        self.map.clicked.connect(
            self.passing(lambda e, mz, own: ions.select_between(e, mz[0], mz[1], own))
        )
        self.pages.addWidget(self.map)
        self.as_map = widgets.CheckBox(text="Map", tooltip="Show m/z against mobility")
        self.as_map.changed.connect(self._on_map)
        self.whole = self.button(
            "All mobilities",
            "Take away the ion's range of 1/K0",
            partial(ions.set_mobility, mobility=None),
        )
        self._timer = QTimer(self)
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self._read_map)
        self.map.box.sigXRangeChanged.connect(self._on_map_zoomed)
        self._spectrum.box.sigXRangeChanged.connect(self._on_spectrum_zoomed)
        self.link.viewer.events.theme.connect(self._on_theme)
        self._on_theme()
        self.setMinimumWidth(170)
        self.fill(parts.row(self.as_map, parts.STRETCH, self.whole), (self.plot, 1), margin=0)

    def watched(self, exploration: Exploration) -> object:
        found, document = exploration.results.latest(tasks.MOBILOGRAM), exploration.document
        return exploration.image, found, document.window, document.settings.log

    def refresh(self, exploration: Exploration) -> None:
        if (steps := exploration.image.source.info.mobility) is None:
            return
        if steps.values is not self._steps:
            self._steps, self._drawn = steps.values, None
            self.plot.set_axis(Axis(steps.values, centroid=False))
            self.plot.getAxis("bottom").setLabel("1/K0")
        limits = self._spectrum.box.state["limits"]["xLimits"]
        if not (self._mapped and self._mapped[0] is exploration.image) and None not in limits:
            self._mapped = exploration.image, None
            self.map.set_extent(limits, steps.values)
            self._on_spectrum_zoomed()
            self._timer.start(0)
        found = exploration.results.latest(tasks.MOBILOGRAM)
        if found is not self._drawn and found and found.inputs[1] is exploration.image:
            self._drawn = found
            self._draw(steps.values, found.value["intensity"].to_numpy())
        window = None if (shown := exploration.document.window) is None else first_term(shown)
        own = mobility_range(window)
        if own is None and self.whole.enabled and self._frame:  # its range may have led elsewhere
            self.plot.box.setXRange(*self._frame, padding=0)
        self.plot.set_log(exploration.document.settings.log)
        self.plot.set_window(own and Window(*np.clip(own, *steps.values[[0, -1]] * (0.99, 1.01))))
        self.map.set_window(window if isinstance(window, Window) else None)
        self.whole.enabled = own is not None

    def forget(self) -> None:
        self._drawn = self._mapped = self._steps = None

    def _draw(self, steps: Array, values: Array) -> None:
        seen = steps[values > _FAINT * values.max(initial=0)]
        self.plot.describe = lambda at: f"{at:.3f}" * (at in seen)
        self.plot.set_traces([Trace("mobilogram", Spectrum(steps, values))])
        if len(seen):
            half = max(0.7 * np.ptp(seen), _LEAST_SPAN / 2)
            middle = (seen[0] + seen[-1]) / 2
            self._frame = middle - half, middle + half
            self.plot.box.setXRange(*self._frame, padding=0)

    def _on_map(self, is_on: bool) -> None:
        self.pages.setCurrentIndex(is_on)
        if is_on:
            self._on_spectrum_zoomed()
            self._timer.start(0)
            self.hinted.emit(_MAP_HINT)

    def _on_spectrum_zoomed(self, *_: object) -> None:
        ends = self._spectrum.box.viewRange()[0]
        if self.as_map.value and ends != self.map.box.viewRange()[0]:
            self.map.box.setXRange(*ends, padding=0)

    def _on_map_zoomed(self, _: object, ends: tuple[float, float]) -> None:
        if self.pages.currentWidget() is self.map:
            self._timer.start(_MAP_DELAY_MS)
            if not np.allclose(ends, self._spectrum.box.viewRange()[0], rtol=1e-12, atol=0):
                self._spectrum.box.setXRange(*ends, padding=0)

    def _read_map(self) -> None:
        if (
            exploration := self.space.current
        ) is None or self.pages.currentWidget() is not self.map:
            return
        image, (low, high) = exploration.image, self.map.box.viewRange()[0]
        if (wanted := (image, (low, high))) == self._mapped or image.source.info.mobility is None:
            return
        self._mapped, count = wanted, int(np.clip(self.map.box.width(), 100, _MOST_COLUMNS))

        def done(sums: Array) -> None:
            with parts.unless_deleted():
                if self._mapped and self._mapped[0] is image:
                    self.map.show_sums(sums, low, high)

        work = partial(mobility_map, image, low, high, count)
        exploration.run("map", "Reading the map of mobility", work, done, supersedes=True)

    def _on_hovered(self, mobility: float) -> None:
        text, current = f"1/K0 {mobility:.4f}", self.space.current
        window = current and tasks.over_all_mobilities(current.document)
        if isinstance(window, Window) and window.half_width < 1 < window.position:
            text += f"; CCS {cross_section(mobility, window.position):.1f} Å² if singly charged"
        self.hinted.emit(text)

    def _on_theme(self, *_: object) -> None:
        with parts.unless_deleted():
            for plot in (self.plot, self.map):
                plot.set_palette(Palette.of(self.link.viewer))


def _short(ends: Any) -> MobilityRange:
    """Return a dragged range with no more digits than its name shows."""
    return round(ends[0], 4), round(ends[1], 4)
