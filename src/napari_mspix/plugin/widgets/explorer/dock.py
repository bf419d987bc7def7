"""The explorer dock: the spectrum and its m/z bar, under the canvas."""

from qtpy.QtCore import QEvent, Qt, QTimer
from qtpy.QtWidgets import QApplication, QBoxLayout, QStackedWidget, QWidget

from napari_mspix.plugin.host import dock_of
from napari_mspix.plugin.layers.images import Viewer
from napari_mspix.plugin.layers.link import link_of
from napari_mspix.plugin.widgets import parts
from napari_mspix.plugin.widgets.explorer.spectrum_pane import SpectrumPane
from napari_mspix.plugin.widgets.explorer.window_bar import WindowBar

NO_IMAGE = (
    "No mass image is open.\n\n"
    "Drop a file or an instrument's folder on the canvas,\n"
    "or try File > Open Sample > napari-mspix."
)
_HEIGHT, _MIN_WIDTH = 235, 400


class Explorer(QWidget):
    """Choose ions, and see the spectra."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__()
        link = link_of(napari_viewer)
        self.space = link.workspace
        self.bar, self.spectrum = WindowBar(link), SpectrumPane(link)
        self.plot, self.empty = self.spectrum.plot, parts.note(NO_IMAGE)
        self.empty.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.setContentsMargins(0, 0, 2, 0)
        self._pages = QStackedWidget()
        self._pages.addWidget(self.empty)
        self._pages.addWidget(parts.column(self.bar, (self.spectrum, 1)))
        parts.arrange(self, QBoxLayout.Direction.TopToBottom, [self._pages], 0)
        # Otherwise the moment that it spends at the side would widen the whole window.
        self.setMinimumWidth(_MIN_WIDTH)
        self._moved = False
        self.space.changed.connect(self._follow)
        self._follow()
        QTimer.singleShot(0, self.move_under_canvas)

    def move_under_canvas(self) -> None:
        """Leave the side, where napari puts every new dock, since a spectrum needs width."""
        if self._moved or (found := dock_of(self)) is None:
            return
        (dock, window), areas, self._moved = found, Qt.DockWidgetArea, True
        # The side docks keep the full height, which a laptop's screen cannot spare.
        window.setCorner(Qt.Corner.BottomLeftCorner, areas.LeftDockWidgetArea)
        window.setCorner(Qt.Corner.BottomRightCorner, areas.RightDockWidgetArea)
        if window.dockWidgetArea(dock) in (areas.LeftDockWidgetArea, areas.RightDockWidgetArea):
            window.addDockWidget(areas.BottomDockWidgetArea, dock)
        window.resizeDocks([dock], [_HEIGHT], Qt.Orientation.Vertical)
        # Now, so that napari fits the first image to the canvas that is left.
        QApplication.sendPostedEvents(None, QEvent.Type.LayoutRequest)

    def _follow(self) -> None:
        with parts.unless_deleted():
            if self._pages.currentIndex() != (is_open := self.space.current is not None):
                self._pages.setCurrentIndex(is_open)
            self.bar.follow()
            self.spectrum.follow()
