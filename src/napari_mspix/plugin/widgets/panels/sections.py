"""A study's sections and their groups."""

from functools import partial

from magicgui import widgets

from napari_mspix.formats import table as formats
from napari_mspix.model.errors import MassImageError
from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import parts
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.plugin.widgets.table_view import Column, TableView
from napari_mspix.session import studies
from napari_mspix.session.exploration import Exploration

_PATTERNS = dict.fromkeys(pattern for reader in formats.READERS for pattern in reader.patterns)
_SELECTED = "selected section"


class SectionsPanel(Pane):
    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        self.table = TableView(Column("Section", editable=True), Column("Group", editable=True))
        self.table.share_width()
        self.table.edited.connect(self.passing(self._edit))
        self.table.deleting.connect(self.action(self._remove))
        self.add = self.menu_button(
            "Add", {"Files…": self.add_files, "The other open images": self.add_open}
        )
        self.up = self.button(
            "▲", "Move the section forward, with its ROIs", partial(self._move, -1)
        )
        self.down = self.button("▼", "Move the section back, with its ROIs", partial(self._move, 1))
        self.remove = self.button("Remove", "Remove the sections, with their ROIs", self._remove)
        tooltip = "Lay the sections on one another, with a slider; napari's cube button shows 3-D"
        self.stacked = self.bound(widgets.CheckBox(text="Stack", tooltip=tooltip), "stacked")
        tooltip = "The distance from one section to the next"
        self.spacing = self.bound(parts.number(0.0, 0, 1e5, 10.0, tooltip), "spacing_um")
        self.spacing.native.setSuffix(" µm")
        self.spacing.native.setSpecialValueText("spacing unknown")
        self.summary = parts.note()
        self.fill(
            (self.table, 1),
            parts.row(self.add, self.up, self.down, parts.STRETCH, self.remove),
            parts.row(self.stacked, (self.spacing, 1)),
            self.summary,
        )

    def watched(self, exploration: Exploration) -> object:
        return exploration.image, exploration.document.groups

    def refresh(self, exploration: Exploration) -> None:
        image, groups = exploration.image, exploration.document.groups
        is_study, names = image.source.info.is_study, list(image.sections)
        self.table.set_rows([(name, groups.get(name, "")) for name in names])
        if (selected := self.space.view.pop(_SELECTED, None)) in names:
            self.table.selectRow(names.index(selected))
        for control in (self.up, self.down, self.remove, self.stacked):
            control.enabled = is_study
        self.spacing.enabled = is_study and image.pixel_size_um is not None
        hint = "Double-click to edit. A group that you type goes to all selected rows."
        self.summary.setText(hint if is_study else "Add sections to make this image a study.")

    def add_files(self, exploration: Exploration) -> None:
        kinds = f"Mass images ({' '.join(_PATTERNS)})"
        if paths := parts.ask_open_paths(self, exploration.image.path, kinds):
            studies.add_files(self.space, exploration, paths)

    def add_open(self, exploration: Exploration) -> None:
        others = (other for other in self.space.explorations if other is not exploration)
        studies.combine(self.space, [exploration, *others])

    def _edit(self, exploration: Exploration, row: int, column: int, text: str) -> None:
        names, selected = list(exploration.image.sections), self.table.selected()
        if column:
            rows = selected if row in selected else [row]
            studies.set_group(exploration, [names[number] for number in rows], text)
        else:
            studies.rename(self.space, exploration, row, text)

    def _move(self, step: int, exploration: Exploration) -> None:
        if len(rows := self.table.selected()) != 1:
            raise MassImageError("Select one section in the table first.")
        self.space.view[_SELECTED] = list(exploration.image.sections)[rows[0]]
        studies.move(self.space, exploration, rows[0], step)

    def _remove(self, exploration: Exploration) -> None:
        studies.remove(self.space, exploration, self.table.selected())
