"""The explorer dock."""

from qtpy.QtCore import QEvent, Qt, QTimer
from qtpy.QtWidgets import (
    QApplication,
    QBoxLayout,
    QDockWidget,
    QMainWindow,
    QSizePolicy,
    QSplitter,
    QStackedWidget,
    QTabWidget,
    QWidget,
)

from napari_mspix.plugin.layers.images import Viewer
from napari_mspix.plugin.layers.link import link_of
from napari_mspix.plugin.widgets import parts
from napari_mspix.plugin.widgets.explorer.file_pane import FilePane
from napari_mspix.plugin.widgets.explorer.ions_pane import IonsPane
from napari_mspix.plugin.widgets.explorer.notices import Notices
from napari_mspix.plugin.widgets.explorer.rois_pane import RoisPane
from napari_mspix.plugin.widgets.explorer.spectrum_pane import SpectrumPane
from napari_mspix.plugin.widgets.explorer.undo_buttons import UndoButtons
from napari_mspix.plugin.widgets.explorer.window_bar import WindowBar

NO_IMAGE = (
    "No mass image is open.\n\n"
    "Drop an mspix, imzML, OpenMSI, MassVision, mzMLb or MassHunter file on the canvas,\n"
    "or try File > Open Sample > napari-mspix."
)
_HEIGHT, _MIN_WIDTH = 270, 400


class Explorer(QWidget):
    """Choose ions, draw ROIs and see their spectra."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__()
        link = link_of(napari_viewer)
        self.space = space = link.workspace
        self.bar, self.spectrum = WindowBar(link), SpectrumPane(link)
        self.ions, self.rois, self.file = IonsPane(link), RoisPane(link), FilePane(link)
        self.plot, self.notices = self.spectrum.plot, Notices(space)
        self.tabs = QTabWidget()
        for pane, title in ((self.ions, "Ions"), (self.rois, "ROIs"), (self.file, "File")):
            self.tabs.addTab(pane, title)
        parts.remember_page(self.tabs, space.view, "explorer")
        self.tabs.setCornerWidget(parts.row(self.bar.file))
        splitter = QSplitter()
        splitter.addWidget(self.spectrum)
        self.history = UndoButtons(space)
        splitter.addWidget(side := parts.column((self.tabs, 1), self.history))
        splitter.setStretchFactor(0, 1)
        self.tabs.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        side.setMinimumWidth(320)

        self.empty = parts.note(NO_IMAGE)
        self.empty.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.setContentsMargins(0, 0, 6, 0)
        self._pages = QStackedWidget()
        self._pages.addWidget(self.empty)
        self._pages.addWidget(parts.column(self.bar, (splitter, 1)))
        parts.arrange(self, QBoxLayout.Direction.TopToBottom, (self.notices, (self._pages, 1)), 0)
        self.notices.follow()
        # Otherwise the moment that it spends at the side would widen the whole window.
        self.setMinimumWidth(_MIN_WIDTH)
        self._moved = False
        space.changed.connect(self._follow)
        self.bar.keep.changed.connect(self._show_ions)
        self._follow()
        QTimer.singleShot(0, self.move_under_canvas)

    def move_under_canvas(self) -> None:
        """Leave the side, where napari puts every new dock, since a spectrum needs width."""
        dock = self.parentWidget()
        window = dock and dock.parentWidget()
        if self._moved or not (isinstance(dock, QDockWidget) and isinstance(window, QMainWindow)):
            return
        self._moved, areas = True, Qt.DockWidgetArea
        # The side docks keep the full height, which a laptop's screen cannot spare.
        window.setCorner(Qt.Corner.BottomLeftCorner, areas.LeftDockWidgetArea)
        if window.dockWidgetArea(dock) in (areas.LeftDockWidgetArea, areas.RightDockWidgetArea):
            window.addDockWidget(areas.BottomDockWidgetArea, dock)
        window.resizeDocks([dock], [_HEIGHT], Qt.Orientation.Vertical)
        # Now, so that napari fits the first image to the canvas that is left.
        QApplication.sendPostedEvents(None, QEvent.Type.LayoutRequest)

    def _follow(self) -> None:
        with parts.unless_deleted():
            self._pages.setCurrentIndex(self.space.current is not None)

    def _show_ions(self) -> None:
        self.tabs.setCurrentWidget(self.ions)
