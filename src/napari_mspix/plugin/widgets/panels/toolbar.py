"""Open, Save, Export, Undo and Redo, which are always in view."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from napari.utils import history
from qtpy.QtCore import Qt
from qtpy.QtGui import QAction, QKeySequence, QShortcut
from qtpy.QtWidgets import QBoxLayout, QFileDialog, QMenu, QPushButton, QSizePolicy, QWidget

from napari_mspix.model.errors import MassImageError
from napari_mspix.plugin import host
from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import importing, manual, parts, saving
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.plugin.widgets.panels.ions import mass_list
from napari_mspix.plugin.widgets.panels.regions.rois import import_geojson
from napari_mspix.plugin.widgets.panels.results.cells import open_mask
from napari_mspix.plugin.widgets.panels.results.figure import ask_for_figure
from napari_mspix.plugin.widgets.panels.samples.picture import open_picture
from napari_mspix.plugin.widgets.parts import RULE, Entries
from napari_mspix.session.exploration import Exploration
from napari_mspix.work.changes import is_change

_EXPORTS: Entries = {
    "Picture of the image shown…": saving.picture,
    "Figure of the ticked ions…": ask_for_figure,
    "Plot of the spectrum…": saving.plot,
    RULE: None,
    "Table of the ticked ions…": saving.table,
    "Tests of the groups…": saving.tests,
    "Spectra…": saving.spectra,
    "Other tables": {
        "Means, a column for each ion…": saving.means,
        "Cells…": saving.cells,
        "Peaks…": saving.peaks,
        "Annotations…": saving.hits,
        "Markers of the segments…": saving.markers,
    },
    2 * RULE: None,
    "Data for other programs": {
        "This ion, as OME-TIFF…": saving.ion_image,
        "The ticked ions, as OME-TIFF…": saving.ion_images,
        "The ticked ions of every pixel, as AnnData…": saving.pixels,
        "The ticked ions, ROIs and pictures, as SpatialData…": saving.spatial_data,
        "The whole image, as imzML or another format…": saving.mass_image,
        "The peaks alone, as mspix…": saving.integrated,
        "Segments and components, as OpenMSI…": saving.fits,
        "ROIs, as GeoJSON…": saving.geojson,
        "ROIs, as a MassVision table…": saving.massvision,
    },
    "Copy to a plain layer, for other plugins": lambda pane, e: pane.link.copy_plainly(e),
    3 * RULE: None,
    "Methods text…": saving.methods,
    "Script…": saving.script,
    "The work, under another name…": partial(saving.work, asks=True),
}


class Toolbar(QWidget):
    def __init__(self, link: ViewerLink) -> None:
        super().__init__()
        self._link, self._space = link, link.workspace
        self.work, self.open, menu = _WorkButtons(link), QPushButton("Open"), QMenu(self)
        self.open.setMenu(menu)
        self.open.setStyleSheet("padding-right: 16px")
        menu.aboutToShow.connect(lambda: parts.fill_menu(menu, self._openings(), self._guarded))
        self.layers, self.help = QPushButton("Layers"), QPushButton("Help")
        self.layers.setToolTip("Show or hide napari's list of layers and their controls")
        self.layers.clicked.connect(lambda: host.show_layer_docks(self, None))
        self.help.clicked.connect(lambda: self.show_manual(manual.CONTENTS))
        self.undo, self.redo = QPushButton(), QPushButton()
        # They keep their size whatever they say, so that neither moves from under the mouse.
        for button in (self.undo, self.redo):
            button.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        for button in (self.open, self.layers, self.help, self.undo, self.redo):
            button.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.undo.clicked.connect(lambda: self._space.undo())
        self.redo.clicked.connect(lambda: self._space.redo())
        rows = (
            parts.row(self.open, self.work, parts.STRETCH, self.layers, self.help),
            parts.row((self.undo, 3), (self.redo, 2)),
        )
        parts.arrange(self, QBoxLayout.Direction.TopToBottom, rows, 0)
        self._shown: object = None
        self._space.changed.connect(self._follow)
        self._follow()

    def show_manual(self, page: str) -> None:
        self._guarded(partial(manual.show_page, page))()

    def resizeEvent(self, event: Any) -> None:
        self._follow()

    def _openings(self) -> Entries:
        viewer, work = self._link.viewer, self.work

        def with_image(function: Callable[[Pane, Exploration], None]) -> object:
            return self._space.current and work.action(partial(function, work))

        return {
            "Images, or saved work…": self._open_files,
            "An image that is a folder (.d, .raw, .mspix)…": self._open_folder,
            RULE: None,
            "A mass list…": with_image(mass_list.open_list),
            "ROIs, as GeoJSON…": with_image(import_geojson),
            "A mask of cells…": with_image(open_mask),
            "An optical picture…": with_image(open_picture),
            2 * RULE: None,
            "A sample to try": {
                "Synthetic tissue": partial(viewer.open_sample, "napari-mspix", "tissue"),
                "Synthetic study": partial(viewer.open_sample, "napari-mspix", "study"),
            },
        }

    def _open_files(self) -> None:
        paths = parts.ask_open_paths(self, self._beside(), importing.IMAGE_KINDS)
        for path in paths[:1]:
            history.update_open_history(str(path))
        importing.open_chosen(self._link.viewer, list(map(str, paths)))

    def _open_folder(self) -> None:
        if name := QFileDialog.getExistingDirectory(self, "Open", str(self._beside().parent)):
            importing.open_chosen(self._link.viewer, [name])

    def _beside(self) -> Path:
        current = self._space.current
        if current is not None and current.image.path.is_absolute():
            return current.image.path
        return Path(history.get_open_history()[0], "image")

    def _guarded(self, function: Callable[[], object]) -> Callable[..., None]:
        def slot(*_: object) -> None:
            try:
                function()
            except MassImageError as error:
                self._space.tell("error", error)

        return slot

    def _follow(self) -> None:
        with parts.unless_deleted():
            changes = [self._space.history.next(is_undo) for is_undo in (True, False)]
            titles = [change and change.title for change in changes]
            if self._shown == (titles, self.width()):
                return
            self._shown = titles, self.width()
            buttons = (self.undo, "Undo", "Ctrl+Z", 3), (self.redo, "Redo", "Ctrl+Shift+Z", 2)
            for (button, verb, keys, share), title in zip(buttons, titles, strict=True):
                text, room = f"{verb} {title or ''}".strip(), self.width() * share // 5 - 16
                short = button.fontMetrics().elidedText(text, Qt.TextElideMode.ElideRight, room)
                button.setText(short.replace("&", "&&"))
                button.setToolTip(parts.tooltip_text(f"{text} ({keys})"))
                button.setEnabled(title is not None)


class _WorkButtons(Pane):
    """Save and Export. While there is work to save, Ctrl+S is theirs and not napari's."""

    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        self.save_work = self.button("Save", "", partial(saving.work, self))
        self.export = self.menu_button("Export", self._bound_to_self(_EXPORTS))
        self._keys = QShortcut(QKeySequence(QKeySequence.StandardKey.Save), self)
        self._keys.activated.connect(self.save_work.native.click)
        self._lenders: list[QAction] = []
        self.destroyed.connect(partial(_give_back, self._lenders))
        self.fill(parts.row(self.save_work, self.export), margin=0)

    def watched(self, exploration: Exploration) -> tuple[Path | None, bool]:
        return self.space.path, any(
            e.derived("changed", is_change, e.saved, e.document) for e in self.space.explorations
        )

    def refresh(self, exploration: Exploration) -> None:
        _, is_unsaved = self.watched(exploration)
        self.save_work.text = "Save •" if is_unsaved else "Save"
        self.save_work.native.setMinimumWidth(60)
        where = f", in {self.space.path}" if self.space.path else ""
        told = f"Save all that you made or set{where} (Ctrl+S)." + " Some is unsaved." * is_unsaved
        self.save_work.native.setToolTip(parts.tooltip_text(told))
        if not self._lenders and (found := host.dock_of(self)):
            actions = [action for menu in found[1].findChildren(QMenu) for action in menu.actions()]
            self._lenders += [action for action in actions if action.shortcut() == self._keys.key()]
            for action in self._lenders:
                action.setShortcut(QKeySequence())

    def forget(self) -> None:
        _give_back(self._lenders)

    def hideEvent(self, event: Any) -> None:
        self._shown = None
        self.forget()

    def _bound_to_self(self, entries: Entries) -> Entries:
        return {
            title: self._bound_to_self(entry)
            if isinstance(entry, dict)
            else entry and partial(entry, self)
            for title, entry in entries.items()
        }


def _give_back(actions: list[QAction], *_: object) -> None:
    while actions:
        with parts.unless_deleted():
            actions.pop().setShortcut(QKeySequence(QKeySequence.StandardKey.Save))
