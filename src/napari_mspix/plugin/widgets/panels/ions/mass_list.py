"""Opening or pasting a mass list, and asking about its columns if need be."""

from qtpy.QtWidgets import QApplication

from napari_mspix.analysis.mass_lists.list_files import ListLayout, ListOrigin
from napari_mspix.model.errors import MassImageError
from napari_mspix.plugin.host import cause_first
from napari_mspix.plugin.widgets import parts
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.plugin.widgets.panels.ions.list_columns import ColumnsDialog
from napari_mspix.session import lists
from napari_mspix.session.exploration import Exploration

_KINDS = "Mass lists (*.csv *.tsv *.txt *.xlsx *.mir)"


def open_list(pane: Pane, exploration: Exploration) -> None:
    if path := parts.ask_open_path(pane, exploration.image.path, _KINDS):
        pane.go_to("ions")
        load(exploration, ListOrigin(path))


def paste(exploration: Exploration) -> None:
    clipboard = QApplication.clipboard()
    load(exploration, ListOrigin(text=clipboard.text() if clipboard else ""))


def change_columns(exploration: Exploration) -> None:
    origin, layout = exploration.document.list_origin, exploration.document.list_layout
    if origin is None or layout is None:
        raise MassImageError("Open or paste a mass list first.")
    _ask(exploration, origin, layout)


def load(exploration: Exploration, origin: ListOrigin) -> None:
    def on_refusal(layout: ListLayout, error: MassImageError) -> None:
        _ask(exploration, origin, layout, cause_first(str(error)))

    lists.load(exploration, origin, on_refusal)


def _ask(
    exploration: Exploration, origin: ListOrigin, layout: ListLayout, problem: str = ""
) -> None:
    dialog = ColumnsDialog(origin, layout, problem)
    if dialog.ask() and not exploration.closed:
        load(exploration, dialog.origin())
