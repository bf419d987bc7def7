"""Finding the tissue, tidying its pieces, and making sections of them."""

from functools import partial

from magicgui import widgets
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QApplication

from napari_mspix.exports.description import counted
from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import parts
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.plugin.widgets.parts import RULE, Entries
from napari_mspix.plugin.widgets.table_view import Column, TableView
from napari_mspix.processing.removal import RemoveIons
from napari_mspix.session import measuring, tissue
from napari_mspix.session.exploration import Exploration
from napari_mspix.work.document import Finding, Tissue
from napari_mspix.work.recipes import step_of
from napari_mspix.work.tissue import Piece, label_at, renamed

_NAME = 1
_POLL_SECONDS = 0.05


class TissuePanel(Pane):
    title = "Tissue"
    hint = (
        "Tables use the tissue once it is found. If its pieces are separate samples, press Make "
        "sections. Click a piece in the image to select its row."
    )

    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        self.find_ = self.button("Find tissue", "From the spectra; this starts afresh", tissue.find)
        tooltip = "Further left takes in more. The pieces are found anew, without your edits"
        self.threshold = widgets.Slider(
            value=50, min=1, max=99, readout=False, tracking=False, tooltip=tooltip
        )
        self.invert = widgets.CheckBox(text="Invert", tooltip="Swap the tissue and the background")
        for control in (self.threshold, self.invert):
            control.changed.connect(self.action(self._adjust))
        self.table = TableView(
            Column("", "color"), Column("Piece", editable=True), Column("Pixels", ",")
        )
        self.table.edited.connect(self.passing(self._rename))
        self.table.deleting.connect(self.action(self._drop))
        self.context_menu(self.table, self._entries)
        self.join = self.button("Join", "Make one piece of the selected ones", self._join)
        self.cut = self.button("Cut", "Then drag a line right across a piece", self._take_knife)
        self.drop = self.button("Drop", "The selected pieces are no tissue", self._drop)
        self.make = self.button(
            "Make sections", "A section of each piece, for groups and tests", self._make
        )
        tooltip = "Take them out of the spectra, and so of lists, annotation, segments and the TIC"
        self.leave_out = widgets.CheckBox(
            text="Leave out the peaks off the tissue", tooltip=tooltip
        )
        self.leave_out.changed.connect(self.action(self._on_leave_out))
        self.summary = parts.note()
        #: While the line tool is a knife: the keys of the lines that there were before.
        self._lines: set[str] | None = None
        self._pixel: tuple[int, int] | None = None
        self.fill(
            parts.row(self.find_, "Threshold", (self.threshold, 1), self.invert),
            (self.table, 1),
            self.summary,
            self.leave_out,
            parts.row(self.join, self.cut, self.drop, parts.STRETCH, self.make),
        )

    def watched(self, exploration: Exploration) -> object:
        document, results = exploration.document, exploration.results
        results.want(measuring.BACKGROUND)
        shown = document.tissue, document.pixel, document.lines, self.link.tool
        return exploration.image, results.get(measuring.BACKGROUND), shown

    def refresh(self, exploration: Exploration) -> None:
        document, pieces = exploration.document, tissue.pieces(exploration)
        found, is_removed = document.tissue, step_of(document.recipe, RemoveIons) is not None
        finding = found.finding if found else Finding()
        self.threshold.value, self.invert.value = round(100 * finding.threshold), finding.invert
        if [row[1:] for row in self.table.rows] != [(p.name, p.n_pixels) for p in pieces]:
            self.table.select([])
        self.table.set_rows([(tissue.color_of(p.label), p.name, p.n_pixels) for p in pieces])
        for control in (self.threshold, self.invert, self.join, self.cut, self.drop, self.make):
            control.enabled = found is not None
        are_off = exploration.results.get(measuring.BACKGROUND) or {}
        self.leave_out.value = is_removed
        self.leave_out.enabled = is_removed or any(are_off.values())
        text = (
            "Each section is a piece of tissue."
            if document.cut_by
            else "The tissue has not been found yet."
        )
        text = f"{counted(len(pieces), 'piece')} of tissue." if found else text
        off = f" Of {counted(len(are_off), 'peak')}, {sum(are_off.values()):,} lie off it."
        self.summary.setText(text + off * bool(are_off and not is_removed))
        if found and document.pixel and document.pixel != self._pixel:
            label = label_at(found, document.pixel)
            adds = QApplication.keyboardModifiers() & Qt.KeyboardModifier.ControlModifier
            rows = [row for row, piece in enumerate(pieces) if piece.label == label]
            self.table.select(rows + (self.table.selected() if adds else []))
        self._pixel = document.pixel
        if self._lines is not None and any(line.key not in self._lines for line in document.lines):
            self.space.post(self.action(self._cut))
        elif self.link.tool != "add_line":
            self._lines = None
        parts.mark(self.cut.native, self._lines is not None)

    def _selected(self, exploration: Exploration) -> list[Piece]:
        return [tissue.pieces(exploration)[row] for row in self.table.selected()]

    def _labels(self, exploration: Exploration) -> list[int]:
        return [piece.label for piece in self._selected(exploration)]

    def _adjust(self, exploration: Exploration) -> None:
        tissue.find(exploration, Finding(self.threshold.value / 100, self.invert.value))

    def _rename(self, exploration: Exploration, row: int, _: int, name: str) -> None:
        tissue.edit(
            exploration, partial(renamed, label=tissue.pieces(exploration)[row].label, name=name)
        )

    def _join(self, exploration: Exploration) -> None:
        tissue.join(exploration, self._labels(exploration))

    def _drop(self, exploration: Exploration) -> None:
        tissue.drop(exploration, self._labels(exploration))

    def _take_knife(self, exploration: Exploration) -> None:
        was_taken, self._lines = self._lines is not None, None
        self.link.put_down_tool() if was_taken else self.link.take_tool(exploration, "add_line")
        self._lines = None if was_taken else {line.key for line in exploration.document.lines}
        self._shown = None

    def _cut(self, exploration: Exploration) -> None:
        if (known := self._lines) is None:
            return
        if self.space.is_dragging():
            self.space.post(self.action(self._cut), _POLL_SECONDS)
            return
        self._lines = None
        self.link.put_down_tool()
        self.link.select(exploration, exploration.document.first(Tissue))
        for line in [line for line in exploration.document.lines if line.key not in known][-1:]:
            tissue.cut(exploration, line)

    def _make(self, exploration: Exploration) -> None:
        tissue.make_sections(self.space, exploration)
        self.go_to("sections")

    def _on_leave_out(self, exploration: Exploration) -> None:
        self._shown = None
        tissue.leave_out_background(exploration, self.leave_out.value)

    def _entries(self, exploration: Exploration) -> Entries:
        forget = {"Forget the tissue": tissue.forget if exploration.document.tissue else None}
        if not (chosen := self._selected(exploration)):
            return forget
        return {
            "Rename…": lambda _: self.table.edit_cell(self.table.selected()[0], _NAME),
            "Zoom to it": lambda e: self.link.zoom_to(e, chosen[0].box),
            "Join": self._join if len(chosen) > 1 else None,
            "Drop": self._drop,
            "Add as ROIs": partial(tissue.add_as_rois, labels=self._labels(exploration)),
            RULE: None,
            **forget,
        }
