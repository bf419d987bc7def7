"""The Analysis dock, and the Layers menu's ways into it."""

import napari
from qtpy.QtCore import QSize, Qt, QTimer
from qtpy.QtWidgets import QDockWidget, QMainWindow, QStackedWidget, QVBoxLayout, QWidget

from napari_mspix.plugin.host import show_dock
from napari_mspix.plugin.layers.images import Viewer, unwrapped
from napari_mspix.plugin.layers.link import link_of
from napari_mspix.plugin.widgets import parts
from napari_mspix.plugin.widgets.panels.alignment import AlignmentPanel
from napari_mspix.plugin.widgets.panels.annotation import AnnotationPanel
from napari_mspix.plugin.widgets.panels.baseline import BaselinePanel
from napari_mspix.plugin.widgets.panels.calibration import CalibrationPanel
from napari_mspix.plugin.widgets.panels.colocalization import ColocalizationPanel
from napari_mspix.plugin.widgets.panels.comparison import ComparisonPanel
from napari_mspix.plugin.widgets.panels.gallery import GalleryPanel
from napari_mspix.plugin.widgets.panels.history import HistoryPanel
from napari_mspix.plugin.widgets.panels.line_profile import ProfilePanel
from napari_mspix.plugin.widgets.panels.peaks import PeaksPanel
from napari_mspix.plugin.widgets.panels.roi_table import TablePanel
from napari_mspix.plugin.widgets.panels.sections import SectionsPanel
from napari_mspix.plugin.widgets.panels.segments import SegmentsPanel
from napari_mspix.plugin.widgets.status import JobStatus


class Analysis(QWidget):
    """One panel at a time, from peaks to the tests of a study."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__()
        link = link_of(napari_viewer)
        self.space = space = link.workspace
        self.peaks, self.calibration = PeaksPanel(link), CalibrationPanel(link)
        self.comparison, self.colocalization = ComparisonPanel(link), ColocalizationPanel(link)
        self.segments, self.alignment = SegmentsPanel(link), AlignmentPanel(link)
        self.gallery, self.sections = GalleryPanel(link), SectionsPanel(link)
        self.table, self.profile = TablePanel(link), ProfilePanel(link)
        self.annotation, self.baseline = AnnotationPanel(link), BaselinePanel(link)
        self.history = HistoryPanel(link, lambda: self.show_panel(self.calibration))
        titles = {
            self.peaks: "Peaks and mass lists",
            self.annotation: "Annotate",
            self.gallery: "Gallery",
            self.sections: "Sections and groups",
            self.table: "ROI table and group tests",
            self.profile: "Line profile",
            self.calibration: "Calibration",
            self.baseline: "Baseline",
            self.comparison: "Compare two ROIs",
            self.colocalization: "Colocalisation",
            self.segments: "Components and segments",
            self.alignment: "Optical image",
            self.history: "History, methods and script",
        }
        self.chooser, self._pages = parts.choice(list(titles.values())), QStackedWidget()
        for panel in titles:
            self._pages.addWidget(panel)
        self.chooser.native.currentIndexChanged.connect(self._pages.setCurrentIndex)
        parts.remember_page(self.chooser.native, space.view, "analysis")
        self.empty = parts.note("Open a mass image to analyse it.")
        layout = QVBoxLayout(self)
        layout.setContentsMargins(2, 2, 2, 2)
        for widget in (self.chooser.native, self.empty, self._pages, JobStatus(space)):
            layout.addWidget(widget, stretch=int(widget is self._pages))
        space.changed.connect(self._follow)
        self._follow()
        QTimer.singleShot(0, self._narrow)

    def sizeHint(self) -> QSize:
        return QSize(330, 400)  # the plots inside would ask for twice the width

    def show_panel(self, panel: QWidget) -> None:
        self.chooser.native.setCurrentIndex(self._pages.indexOf(panel))

    def _narrow(self) -> None:
        """Give up the width that Qt remembers from the explorer's moment at this side."""
        with parts.unless_deleted():
            dock = self.parentWidget()
            window = dock and dock.parentWidget()
            if isinstance(dock, QDockWidget) and isinstance(window, QMainWindow):
                window.resizeDocks([dock], [self.sizeHint().width()], Qt.Orientation.Horizontal)

    def _follow(self) -> None:
        with parts.unless_deleted():
            self.empty.setVisible(self.space.current is None)


def show_analysis(viewer: Viewer, panel: str = "peaks") -> Analysis:
    """Dock the analyses, if they are not docked already, at one panel."""
    dock: Analysis = show_dock(unwrapped(viewer), "Analysis")
    dock.show_panel(getattr(dock, panel))
    return dock


def show_peaks() -> None:
    show_analysis(napari.current_viewer(), "peaks")


def show_comparison() -> None:
    show_analysis(napari.current_viewer(), "comparison")


def show_segments() -> None:
    show_analysis(napari.current_viewer(), "segments")


def show_alignment() -> None:
    show_analysis(napari.current_viewer(), "alignment")


def show_history() -> None:
    show_analysis(napari.current_viewer(), "history")


def save_script() -> None:
    panel = show_analysis(napari.current_viewer(), "history").history
    panel.action(panel.save_script)()


def apply_to_others() -> None:
    panel = show_analysis(napari.current_viewer(), "history").history
    panel.action(panel.apply_to_others)()
