"""Making a figure, with a preview: in the dock, or larger in a dialog."""

from functools import partial

import numpy as np
from magicgui import widgets
from qtpy.QtCore import Qt
from qtpy.QtGui import QPixmap
from qtpy.QtWidgets import QLabel, QSizePolicy

from napari_mspix.exports.figures.content import MAX_IONS
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.progress import Progress
from napari_mspix.plugin.layers import images
from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import parts, saving
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.session import exports, ions
from napari_mspix.session.exploration import Exploration
from napari_mspix.session.figures import DocumentFigure
from napari_mspix.session.group_tests import pair_of
from napari_mspix.session.measuring import TABLE

_IONS = {
    "ticked": "The ticked ions",
    "kept": "The kept ions",
    "current": "The ion that is shown",
    "list": "The mass list",
    "hits": "The annotated peaks",
}
_LAYOUTS = {
    "grid": "A grid",
    "viridis": "A grid, all in viridis",
    "overlay": "A colour overlay",
}
_PICTURES = {"none": "Not shown", "panel": "As a panel", "under": "Under the ions"}
_LARGE, _SMALL = (640, 520), (360, 115)


def ask_for_figure(parent: Pane, exploration: Exploration) -> None:
    parent.space.flushing.emit()
    dialog = parts.Form("Figure", "Save…")
    dialog.add("", FigurePanel(parent.link, is_large=True))
    dialog.setMinimumWidth(dialog.sizeHint().width())
    is_accepted = dialog.ask()
    exploration.jobs.cancel(exploration, ("preview", _LARGE))
    if is_accepted and not exploration.closed:
        saving.figure(parent, exploration)


def figure_of(exploration: Exploration) -> DocumentFigure:
    return exports.figure(exploration, images.figure_color)


class FigurePanel(Pane):
    title = "Figure"
    hint = (
        f"A picture for each ticked ion, up to {MAX_IONS}. While all peaks are ticked, the figure "
        "is of the kept ions, or else of the one that is shown."
    )

    def __init__(self, link: ViewerLink, is_large: bool = False) -> None:
        super().__init__(link)
        self._size = _LARGE if is_large else _SMALL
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
        self.letters = self.bound(widgets.CheckBox(text="Panel letters"), "figure_letters")
        self.by_group = self.bound(widgets.CheckBox(text="Rows by group"), "figure_groups")
        tooltip = "From the group test, as it is set"
        self.dots = self.bound(widgets.CheckBox(text="Dot plots", tooltip=tooltip), "figure_dots")
        self.dots.changed.connect(self.action(self._on_dots))
        self.volcano = self.bound(
            widgets.CheckBox(text="Volcano", tooltip=tooltip), "figure_volcano"
        )
        self.picture = self.bound(
            parts.choice(list(_PICTURES.values())), "figure_picture", list(_PICTURES)
        )
        tooltip = "A panel for each set of segments or classes"
        self.maps = self.bound(widgets.CheckBox(text="Segments", tooltip=tooltip), "figure_maps")
        self.curves = self.bound(widgets.CheckBox(text="Standard curves"), "figure_curves")
        self._picture_row = parts.row("Picture", (self.picture, 1))
        self.preview, self.size_note = QLabel(), parts.note()
        self.preview.setMinimumSize(*self._size)
        self.preview.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        self.preview.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.preview.setTextFormat(Qt.TextFormat.PlainText)
        self.preview.setWordWrap(True)
        controls = {"Ions": self.ions, "Layout": self.kind}
        if is_large:
            controls |= {
                "Background": self.background,
                "Width, mm": self.width_mm,
                "Resolution, dpi": self.dpi,
            }
            side = parts.column(
                parts.form(controls),
                self._picture_row,
                self.maps,
                self.rois,
                self.spectrum,
                self.dots,
                self.volcano,
                self.curves,
                self.letters,
                self.by_group,
                self.size_note,
                parts.STRETCH,
            )
            self.fill(parts.row(side, (self.preview, 1)))
            return
        self.more = self.button(
            "Size and style…", "With a larger preview", partial(ask_for_figure, self)
        )
        self.save_figure = self.button("Save…", "As PDF, SVG or PNG", partial(saving.figure, self))
        self.fill(
            parts.form(controls),
            parts.row(self.rois, self.spectrum),
            parts.row(self.dots, self.volcano, self.curves),
            parts.row((self._picture_row, 1), self.maps),
            (self.preview, 1),
            self.size_note,
            parts.row(self.more, parts.STRETCH, self.save_figure),
        )

    def watched(self, exploration: Exploration) -> object:
        return exploration.document, exploration.listing

    def refresh(self, exploration: Exploration) -> None:
        figure, ratio = figure_of(exploration), self.devicePixelRatioF()
        document = exploration.document
        self._picture_row.setVisible(any(own.path for own in document.pictures.values()))
        self.curves.native.setVisible(bool(exploration.amounts.ions))
        self.maps.native.setVisible(any(fit.has_segments for fit in document.fits))

        def work(progress: Progress) -> bytes | MassImageError:
            try:
                return figure.preview(round(1.5 * self._size[0] * ratio), progress)
            except MassImageError as error:
                return error

        self.preview.setEnabled(False)  # which greys the old one
        self.size_note.setText("Drawing…")
        done = partial(self._show, figure)
        exploration.run(("preview", self._size), "Drawing the figure", work, done, supersedes=True)

    def _on_dots(self, exploration: Exploration) -> None:
        """The total ions have no dot plot, so without any ion it is of the best finding."""
        document, measured = exploration.document, exploration.results.get(TABLE)
        has_ions = document.window or document.kept or DocumentFigure.rows_wanted(document)
        if self.dots.value and measured and not has_ions and exploration.test.is_possible:
            p = pair_of(exploration.test.run(measured), document.settings.pair)["p"]
            ions.select_listed(exploration, measured.ions[p.fillna(1).argmin()])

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
