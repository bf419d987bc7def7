"""The dialog that makes a figure, with a preview."""

from functools import partial

import numpy as np
from magicgui import widgets
from qtpy.QtCore import Qt
from qtpy.QtGui import QPixmap
from qtpy.QtWidgets import QLabel

from napari_mspix.model.errors import MassImageError
from napari_mspix.model.progress import Progress
from napari_mspix.plugin.layers import images
from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import parts
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.session import exports, listing
from napari_mspix.session.exploration import Exploration
from napari_mspix.session.figures import DocumentFigure

_IONS = {
    "kept": "The kept ions",
    "current": "The current ion",
    "list": "The mass list",
    "hits": "The hits",
}
_LAYOUTS = {
    "grid": "A grid, in the layers' colours",
    "viridis": "A grid, all in viridis",
    "overlay": "A colour overlay",
}
_KINDS = "PDF (*.pdf);;SVG (*.svg);;PNG (*.png)"
_PREVIEW = 640, 520


def ask_for_figure(parent: Pane, exploration: Exploration) -> None:
    parent.space.flushing.emit()
    dialog, pane = parts.Form("Figure", "Save…"), FigurePane(parent.link)
    dialog.add("", pane)
    dialog.setMinimumWidth(dialog.sizeHint().width())
    is_accepted = dialog.ask()
    exploration.jobs.cancel(exploration, "preview")
    if is_accepted and not exploration.closed:
        parent.save(exploration, " figure.pdf", _KINDS, figure_of(exploration).write)


def figure_of(exploration: Exploration) -> DocumentFigure:
    return exports.figure(exploration, images.figure_color)


class FigurePane(Pane):
    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        self.ions = self.bound(parts.choice(list(_IONS.values())), "figure_ions", list(_IONS))
        self.kind = self.bound(
            parts.choice(list(_LAYOUTS.values())), "figure_layout", list(_LAYOUTS)
        )
        self.background = self.bound(parts.choice(["white", "black"]), "background")
        tooltip = "One column of a journal is about 85 mm, and two are 180"
        self.width_mm = self.bound(parts.number(180.0, 30, 1000, 5.0, tooltip), "width_mm")
        self.dpi = self.bound(parts.number(300, 50, 2400, 50), "dpi")
        self.rois = self.bound(widgets.CheckBox(text="ROI outlines"), "figure_rois")
        self.spectrum = self.bound(widgets.CheckBox(text="Mean spectrum"), "figure_spectrum")
        self.preview, self.size_note = QLabel(), parts.note()
        self.preview.setFixedSize(*_PREVIEW)
        self.preview.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.preview.setTextFormat(Qt.TextFormat.PlainText)
        self.preview.setWordWrap(True)
        controls = {
            "Ions": self.ions,
            "Layout": self.kind,
            "Background": self.background,
            "Width, mm": self.width_mm,
            "Dots an inch": self.dpi,
        }
        side = parts.column(
            parts.form(controls), self.rois, self.spectrum, self.size_note, parts.STRETCH
        )
        self.fill(parts.row(side, self.preview))

    def watched(self, exploration: Exploration) -> object:
        return exploration.document, exploration.listed_ions(
            listing.of_figure(exploration.document)
        )

    def refresh(self, exploration: Exploration) -> None:
        figure, ratio = figure_of(exploration), self.devicePixelRatioF()

        def work(progress: Progress) -> bytes | MassImageError:
            try:
                return figure.preview(round(1.5 * _PREVIEW[0] * ratio), progress)
            except MassImageError as error:
                return error

        self.preview.setEnabled(False)  # which greys the old one
        self.size_note.setText("Drawing…")
        exploration.run("preview", "Drawing the figure", work, partial(self._show, figure))

    def _show(self, figure: DocumentFigure, found: bytes | MassImageError) -> None:
        with parts.unless_deleted():
            self.preview.setEnabled(True)
            if isinstance(found, MassImageError):
                self.preview.setText(str(found))
                self.size_note.clear()
                return
            picture, ratio, style = QPixmap(), self.devicePixelRatioF(), figure.document.settings
            picture.loadFromData(found)
            mm = style.width_mm * np.array([1, picture.height() / picture.width()])
            dots = np.rint(mm / 25.4 * style.dpi).astype(int)
            self.size_note.setText(
                "{:.0f} × {:.0f} mm; as PNG, {:,} × {:,} dots".format(*mm, *dots)
            )
            modes = Qt.AspectRatioMode.KeepAspectRatio, Qt.TransformationMode.SmoothTransformation
            picture = picture.scaled(self.preview.size() * ratio, *modes)
            picture.setDevicePixelRatio(ratio)
            self.preview.setPixmap(picture)
