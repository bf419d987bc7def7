"""The sample sheet: each section's group, subject and batch; and the size of the pixels."""

from functools import partial
from typing import Any

from magicgui import widgets
from qtpy.QtWidgets import QAbstractSpinBox, QApplication

from napari_mspix.exports.description import counted
from napari_mspix.model.errors import MassImageError
from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import importing, parts, saving
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.plugin.widgets.panels.step_form import StepForm
from napari_mspix.plugin.widgets.table_view import Column, TableView
from napari_mspix.processing.pixel_size import LARGEST_UM, SetPixelSize
from napari_mspix.session import correcting, studies
from napari_mspix.session.exploration import Exploration
from napari_mspix.work.recipes import with_step

_SELECTED = "selected section"
_NAME, _GROUP = range(2)
_TITLES = ("Section", "Group", "Subject", "Batch")
_SHEETS = "Sample sheets (*.csv *.tsv *.txt *.xlsx)"


class SectionsPanel(Pane):
    title = "Sections"
    hint = (
        "Select rows, double-click a cell and type, or paste from a spreadsheet. Give the sections "
        "of one animal or patient the same subject."
    )

    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        self.table = TableView(*(Column(title, editable=True) for title in _TITLES))
        self.context_menu(self.table, self._entries)
        self.table.share_width()
        self.table.moves_down = True
        self.table.pasting.connect(self.passing(self._paste))
        self.table.edited.connect(self.passing(self._edit))
        self.table.deleting.connect(self.action(self._remove))
        self.add = self.menu_button(
            "Add sections", {"Files…": self.add_files, "The other open images": self.add_open}
        )
        self.sheet = self.menu_button(
            "Sheet",
            {
                "Open…": self.open_sheet,
                "Paste cells": lambda e: self._paste(
                    e, min(self.table.selected(), default=0), _GROUP
                ),
                "Save…": partial(saving.sheet, self),
            },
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
        self.height_um, self.width_um = (
            parts.number(0.0, 0, LARGEST_UM, 1e-4, f"The {side} of a pixel")
            for side in ("height", "width")
        )
        for box in (self.height_um, self.width_um):
            box.native.setSpecialValueText("unknown")
            box.native.setButtonSymbols(QAbstractSpinBox.ButtonSymbols.NoButtons)
            box.changed.connect(self.action(partial(self._on_size, box)))
        self.fill(
            (self.table, 1),
            parts.row(self.add, self.sheet, self.up, self.down, parts.STRETCH, self.remove),
            parts.row("Pixel size", (self.height_um, 1), "×", (self.width_um, 1), "µm"),
            parts.row(self.stacked, (self.spacing, 1)),
        )

    def watched(self, exploration: Exploration) -> object:
        return exploration.image, exploration.document.sheet

    def refresh(self, exploration: Exploration) -> None:
        image, sheet = exploration.image, exploration.document.sheet
        is_study, names = image.source.info.is_study, list(image.sections)
        self.table.set_rows([(name, *(own.get(name, "") for own in sheet)) for name in names])
        if (selected := self.space.view.pop(_SELECTED, None)) in names:
            self.table.selectRow(names.index(selected))
        for control in (self.up, self.down, self.remove, self.stacked):
            control.enabled = is_study
        self.spacing.enabled = is_study and image.pixel_size_um is not None
        measured = exploration.sources.unbinned(exploration.document)
        self.height_um.value, self.width_um.value = measured.pixel_size_um or (0, 0)

    def add_files(self, exploration: Exploration) -> None:
        if paths := parts.ask_open_paths(self, exploration.image.path, importing.IMAGE_KINDS):
            studies.add_files(self.space, exploration, paths)

    def add_open(self, exploration: Exploration) -> None:
        others = (other for other in self.space.explorations if other is not exploration)
        studies.combine(self.space, [exploration, *others])

    def _edit(self, exploration: Exploration, row: int, column: int, text: str) -> None:
        names, selected = list(exploration.image.sections), self.table.selected()
        if column:
            rows = selected if row in selected else [row]
            typed = {names[number]: text for number in rows}
            studies.type_in(self.space, exploration, [*[{}] * (column - 1), typed])
        else:
            studies.rename(self.space, exploration, {row: text})

    def _paste(self, exploration: Exploration, row: int, column: int) -> None:
        clipboard: Any = QApplication.clipboard()
        studies.paste(self.space, exploration, clipboard.text(), row, column)

    def open_sheet(self, exploration: Exploration) -> None:
        if path := parts.ask_open_path(self, exploration.image.path, _SHEETS):
            studies.open_sheet(self.space, exploration, path)

    def _move(self, step: int, exploration: Exploration) -> None:
        if len(rows := self.table.selected()) != 1:
            raise MassImageError("Select one section in the table first.")
        self.space.view[_SELECTED] = list(exploration.image.sections)[rows[0]]
        studies.move(self.space, exploration, rows[0], step)

    def _remove(self, exploration: Exploration) -> None:
        studies.remove(self.space, exploration, rows := self.table.selected())
        self.space.tell("info", f"{counted(len(rows), 'section')} removed. Undo brings back all.")

    def _on_size(self, box: Any, exploration: Exploration) -> None:
        """Square pixels stay square when their height is typed."""
        height, width = exploration.sources.unbinned(exploration.document).pixel_size_um or (0, 0)
        if box is self.height_um:
            height, width = box.value, box.value if height == width else width
        else:
            height, width = (height or box.value) * bool(box.value), box.value
        self._shown = None
        sections = exploration.image.source.info.sections
        if height and len({section.pixel_size_um for section in sections}) > 1:
            # Each gets it as its own, or every opening would warn again that they differ.
            edit = partial(with_step, step=SetPixelSize(height, width))
            self.space.notices = [n for n in self.space.notices if "pixel size" not in n.text]
            studies.change_steps(self.space, exploration, exploration.image.sections, edit)
        else:
            correcting.set_pixel_size(exploration, height, width)

    def _entries(self, exploration: Exploration) -> parts.Entries:
        if not (rows := self.table.selected()):
            return {"Add files…": self.add_files}
        image, names = exploration.image, list(exploration.image.sections)
        chosen, is_study = [names[row] for row in rows], image.source.info.is_study
        groups = {
            group: lambda e, group=group: studies.set_group(self.space, e, chosen, group)
            for group in dict.fromkeys(exploration.document.groups.values())
        }
        return {
            "Set the group…": lambda _: self.table.edit_cell(rows[0], _GROUP),
            "Put in the group": groups,
            "Rename…": (lambda _: self.table.edit_cell(rows[0], _NAME)) if is_study else None,
            "Pixel size of these…": partial(self._ask_size, chosen) if is_study else None,
            "Zoom to it": lambda e: self.link.zoom_to(e, image.sections[chosen[0]]),
            parts.RULE: None,
            "Remove": self._remove if is_study else None,
        }

    def _ask_size(self, names: list[str], exploration: Exploration) -> None:
        measured = exploration.sources.unbinned(exploration.document)
        sizes = {s.name: s.pixel_size_um for s in measured.source.info.sections}
        if (form := StepForm(SetPixelSize(*sizes[names[0]] or ()))).ask():
            edit = partial(with_step, step=form.step(exploration))
            studies.change_steps(self.space, exploration, names, edit)
