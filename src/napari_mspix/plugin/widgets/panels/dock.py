"""The Analysis dock, with the five steps of the work; and the Layers menu's ways into it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import napari
from qtpy.QtCore import QEvent, QSize, Qt, QTimer
from qtpy.QtWidgets import (
    QApplication,
    QBoxLayout,
    QFrame,
    QGridLayout,
    QLabel,
    QPushButton,
    QScrollArea,
    QSizePolicy,
    QWidget,
)

from napari_mspix.plugin.host import dock_of, show_dock
from napari_mspix.plugin.layers.images import Viewer, unwrapped
from napari_mspix.plugin.layers.link import ViewerLink, link_of
from napari_mspix.plugin.widgets import parts, saving
from napari_mspix.plugin.widgets.pane import PANEL, Pane
from napari_mspix.plugin.widgets.panels.ions.table import IonsPanel
from napari_mspix.plugin.widgets.panels.ions.ticks import TickedBar
from napari_mspix.plugin.widgets.panels.messages import Messages
from napari_mspix.plugin.widgets.panels.prepare.baseline import BaselinePanel
from napari_mspix.plugin.widgets.panels.prepare.calibration import CalibrationPanel
from napari_mspix.plugin.widgets.panels.prepare.drift import DriftPanel
from napari_mspix.plugin.widgets.panels.prepare.history import HistoryPanel
from napari_mspix.plugin.widgets.panels.prepare.normalization import NormalizationBar
from napari_mspix.plugin.widgets.panels.regions.classes import ClassesPanel
from napari_mspix.plugin.widgets.panels.regions.rois import RoisPanel
from napari_mspix.plugin.widgets.panels.regions.segments import SegmentsPanel
from napari_mspix.plugin.widgets.panels.results.cells import CellsPanel
from napari_mspix.plugin.widgets.panels.results.check import CheckPanel
from napari_mspix.plugin.widgets.panels.results.colocalization import ColocalizationPanel
from napari_mspix.plugin.widgets.panels.results.comparison import ComparisonPanel
from napari_mspix.plugin.widgets.panels.results.components import ComponentsPanel
from napari_mspix.plugin.widgets.panels.results.depth_profile import DepthPanel
from napari_mspix.plugin.widgets.panels.results.figure import FigurePanel
from napari_mspix.plugin.widgets.panels.results.group_test import TestsPanel
from napari_mspix.plugin.widgets.panels.results.isotopes import IsotopesPanel
from napari_mspix.plugin.widgets.panels.results.line_profile import ProfilePanel
from napari_mspix.plugin.widgets.panels.results.methods import MethodsPanel
from napari_mspix.plugin.widgets.panels.results.roi_table import TablePanel
from napari_mspix.plugin.widgets.panels.results.standards import StandardsPanel
from napari_mspix.plugin.widgets.panels.samples.file import FilePanel, ImageBar
from napari_mspix.plugin.widgets.panels.samples.picture import PicturePanel
from napari_mspix.plugin.widgets.panels.samples.sections import SectionsPanel
from napari_mspix.plugin.widgets.panels.samples.tissue import TissuePanel
from napari_mspix.plugin.widgets.panels.toolbar import Toolbar
from napari_mspix.session import summaries
from napari_mspix.session.exploration import Exploration

WIDTH = 410
_BUTTONS_ACROSS = 5
_NO_IMAGE = "Press Open, or drop a file on the canvas. Several files can be opened as one study."


@dataclass(frozen=True)
class Heading:
    """A step of the work. Its `bar` stays above whichever of its panels is open."""

    title: str
    summary: Callable[[Exploration], str]
    bar: Callable[[ViewerLink], Pane] | None
    panels: dict[str, type[Pane]]

    @property
    def guide(self) -> str:
        return f"guides/{self.title.lower()}.md"


HEADINGS = (
    Heading(
        "Samples",
        summaries.samples,
        ImageBar,
        {
            "sections": SectionsPanel,
            "tissue": TissuePanel,
            "alignment": PicturePanel,
            "file": FilePanel,
        },
    ),
    Heading(
        "Prepare",
        summaries.prepare,
        NormalizationBar,
        {
            "history": HistoryPanel,
            "baseline": BaselinePanel,
            "calibration": CalibrationPanel,
            "drift": DriftPanel,
        },
    ),
    Heading("Ions", summaries.ions, None, {"ions": IonsPanel}),
    Heading(
        "Regions",
        summaries.regions,
        None,
        {"rois": RoisPanel, "segments": SegmentsPanel, "classes": ClassesPanel},
    ),
    Heading(
        "Results",
        summaries.results,
        TickedBar,
        {
            "table": TablePanel,
            "check": CheckPanel,
            "tests": TestsPanel,
            "comparison": ComparisonPanel,
            "colocalization": ColocalizationPanel,
            "profile": ProfilePanel,
            "isotopes": IsotopesPanel,
            "standards": StandardsPanel,
            "components": ComponentsPanel,
            "figure": FigurePanel,
            "methods": MethodsPanel,
            "cells": CellsPanel,
            "depth": DepthPanel,
        },
    ),
)


class Analysis(QWidget):
    """One step is open at a time. A panel is made when it is first shown."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__()
        self.link = link = link_of(napari_viewer)
        self.space = link.workspace
        self.toolbar, self.messages = Toolbar(link), Messages(self.space)
        self.steps = [
            _Step(link, heading, n, self.toolbar) for n, heading in enumerate(HEADINGS, 1)
        ]
        each = (item for step in self.steps for item in (step.header, (step.body, 1)))
        items = self.toolbar, *each, self.messages
        layout: Any = parts.arrange(self, QBoxLayout.Direction.TopToBottom, items, 2).layout()
        layout.setSpacing(2)
        self.setMinimumWidth(WIDTH)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        self._is_placed, self._is_fitted, self._open = False, False, ""
        self.space.changed.connect(self._follow)
        self._follow()
        QTimer.singleShot(0, self.take_place)

    def sizeHint(self) -> QSize:
        return QSize(WIDTH, 600)  # the plots inside would ask for twice the width

    def show_panel(self, name: str) -> Any:
        """Open a panel by its name in `HEADINGS`, and return it."""
        self.space.view[PANEL] = name
        self.space.changed.emit()
        return next(step.panels[name] for step in self.steps if name in step.panels)

    def take_place(self) -> None:
        """Take the full height and no more than the width, and fit the image to what is left."""
        with parts.unless_deleted():
            if self._is_placed or (found := dock_of(self)) is None:
                return
            (dock, window), self._is_placed = found, True
            window.setCorner(Qt.Corner.BottomRightCorner, Qt.DockWidgetArea.RightDockWidgetArea)
            window.resizeDocks([dock], [WIDTH], Qt.Orientation.Horizontal)
            QApplication.sendPostedEvents(None, QEvent.Type.LayoutRequest)
            self.space.post(self._fit_view)

    def _fit_view(self) -> None:
        if self._is_placed and not self._is_fitted and self.space.current is not None:
            self._is_fitted = True
            self.link.viewer.reset_view()

    def _follow(self) -> None:
        with parts.unless_deleted():
            name, current = self.space.view.get(PANEL, "ions"), self.space.current
            if current is not None and not self._is_fitted:  # its layer's controls take room too
                self.space.post(self._fit_view)
            if name != self._open:
                if self._open:
                    self.link.put_down_tool()  # or the next click on the image would draw
                self._open = name
                for step in sorted(self.steps, key=lambda step: name in step.heading.panels):
                    step.open(name)
            for step in self.steps:
                step.summary.setText("" if current is None else step.heading.summary(current))
                for key, button in step.buttons.items():
                    button.setVisible(key == name or step.heading.panels[key].is_for(current))
                if name in step.panels:
                    self.messages.set_hint(_NO_IMAGE if current is None else step.panels[name].hint)


class _Step:
    """A header that says what has been done, over the buttons of its panels and one of those."""

    def __init__(self, link: ViewerLink, heading: Heading, number: int, toolbar: Toolbar) -> None:
        self._link, self.heading, self._last = link, heading, next(iter(heading.panels))
        self.panels: dict[str, Pane] = {}
        self.buttons: dict[str, QPushButton] = {}
        self.bar: Any = None
        self.button, self.help = QPushButton(), QPushButton("?")
        self.summary, title = parts.note(wrap=False), QLabel(f"{number}  {heading.title}")
        title.setStyleSheet("font-weight: bold; background: transparent; min-width: 84px")
        self.summary.setStyleSheet("background: transparent")
        inside: Any = parts.arrange(
            self.button, QBoxLayout.Direction.LeftToRight, (title, (self.summary, 1)), 0
        )
        inside.layout().setContentsMargins(6, 0, 4, 0)
        self.button.setAccessibleName(heading.title)
        self.button.clicked.connect(lambda: self._go_to(self._last))
        self.help.setToolTip(f"The guide to {heading.title}")
        self.help.clicked.connect(lambda: toolbar.show_manual(heading.guide))
        for button in (self.button, self.help):
            button.setFocusPolicy(Qt.FocusPolicy.NoFocus)
            button.setStyleSheet("QPushButton { padding: 2px 7px; min-height: 18px }")
        self.header = parts.row((self.button, 1), self.help)
        self.body = QScrollArea()
        self.body.setWidgetResizable(True)
        self.body.setFrameShape(QFrame.Shape.NoFrame)
        self.body.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)

    def open(self, name: str) -> None:
        """Show a panel if it is one of these, and otherwise fold up."""
        is_open = name in self.heading.panels
        if is_open and name not in self.panels:
            page: Any = self.body.widget() or self._page()
            self.panels[name] = self.heading.panels[name](self._link)
            page.layout().addWidget(self.panels[name], 1)
        for other, panel in self.panels.items():
            panel.setVisible(other == name)
        for other, button in self.buttons.items():
            parts.mark(button, other == name)
        self._last = name if is_open else self._last
        parts.mark(self.button, is_open)
        self.body.setVisible(is_open)
        for pane in (self.bar, self.panels.get(name)):
            if pane is not None:
                pane.follow()

    def _page(self) -> QWidget:
        chooser, heading = QWidget(), self.heading
        grid = QGridLayout(chooser)
        grid.setContentsMargins(4, 2, 4, 0)
        grid.setSpacing(2)
        for number, (name, kind) in enumerate(heading.panels.items()):
            button = self.buttons[name] = QPushButton(kind.title)
            button.setFocusPolicy(Qt.FocusPolicy.NoFocus)
            button.clicked.connect(partial(self._go_to, name))
            grid.addWidget(button, *divmod(number, _BUTTONS_ACROSS))
        self.bar = heading.bar and heading.bar(self._link)
        page = parts.column(*filter(None, [self.bar]), chooser)
        chooser.setHidden(len(heading.panels) == 1)
        self.body.setWidget(page)
        return page

    def _go_to(self, name: str, *_: object) -> None:
        space = self._link.workspace
        space.view[PANEL] = name
        space.notices = [n for n in space.notices if n.level != "info"]  # or they hide its hint
        space.changed.emit()
        self.open(name)  # a click on the chosen button has unmarked it


def show_panel(viewer: Viewer, name: str) -> Any:
    """Dock the steps, if they are not docked already, at one panel, and return that."""
    dock: Analysis = show_dock(unwrapped(viewer), "Analysis")
    return dock.show_panel(name)


def show_peaks() -> None:
    show_panel(napari.current_viewer(), "ions")


def show_comparison() -> None:
    show_panel(napari.current_viewer(), "comparison")


def show_segments() -> None:
    show_panel(napari.current_viewer(), "segments")


def show_alignment() -> None:
    show_panel(napari.current_viewer(), "alignment")


def show_history() -> None:
    show_panel(napari.current_viewer(), "history")


def save_script() -> None:
    panel = show_panel(napari.current_viewer(), "methods")
    panel.action(partial(saving.script, panel))()


def apply_to_others() -> None:
    panel = show_panel(napari.current_viewer(), "methods")
    panel.action(partial(saving.replay, panel))()
