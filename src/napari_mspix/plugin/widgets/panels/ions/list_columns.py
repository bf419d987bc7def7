"""Saying which column of a mass list holds what."""

from dataclasses import replace

from qtpy.QtWidgets import QComboBox, QGridLayout, QScrollArea, QWidget

from napari_mspix.analysis.mass_lists.headings import MEANINGS
from napari_mspix.analysis.mass_lists.list_files import ListLayout, ListOrigin
from napari_mspix.plugin.widgets import parts

_UNUSED = "not used"
_LONGEST = 32
_ENCODINGS = {
    "Unicode, or Western European": None,
    "Central European": "cp1250",
    "Cyrillic": "cp1251",
    "Greek": "cp1253",
    "Turkish": "cp1254",
    "Japanese": "cp932",
    "Chinese, simplified": "gbk",
    "Chinese, traditional": "cp950",
    "Korean": "cp949",
}


class ColumnsDialog(parts.Form):
    """`problem` says why the list could not be read as it is."""

    def __init__(self, origin: ListOrigin, layout: ListLayout, problem: str = "") -> None:
        super().__init__("Columns of the mass list")
        self.setMinimumWidth(640)
        self._origin, self._layout, self._problem = origin, layout, problem
        self.sheet, self.encoding = _box(layout.sheets, layout.sheet), _box(tuple(_ENCODINGS), None)
        if problem:
            self.add("", parts.note(problem))
        if len(layout.sheets) > 1:
            self.add("Sheet", self.sheet)
        elif origin.path is not None and not layout.sheets:
            codes = list(_ENCODINGS.values())
            self.encoding.setCurrentIndex(
                codes.index(origin.encoding) if origin.encoding in codes else 0
            )
            self.add("Text", self.encoding)

        table, self.meanings = QWidget(), list[QComboBox]()
        grid = QGridLayout(table)
        for place, title in enumerate(("Column", "First value", "Read as")):
            grid.addWidget(parts.heading(title), 0, place)
            grid.setColumnStretch(place, 1 if place else 2)
        for row, (title, meaning, first) in enumerate(layout.columns, start=1):
            self.meanings.append(_box((_UNUSED, *MEANINGS), meaning or _UNUSED))
            # Long headings tend to differ at the end.
            shown = title if len(title) <= _LONGEST else f"…{title[-_LONGEST:]}"
            cells = parts.note(shown, False), parts.note(first, False), self.meanings[-1]
            for place, widget in enumerate(cells):
                grid.addWidget(widget, row, place)
        grid.setRowStretch(len(layout.columns) + 1, 1)
        area = QScrollArea()
        area.setWidget(table)
        area.setWidgetResizable(True)
        self.add("", area)
        self.resize(640, min(table.sizeHint().height() + 190, 600))
        self.sheet.currentTextChanged.connect(lambda name: area.setEnabled(name == layout.sheet))

    def origin(self) -> ListOrigin:
        """Return how to read the list now."""
        origin = replace(self._origin, encoding=_ENCODINGS[self.encoding.currentText()])
        if self._layout.sheets and self.sheet.currentText() != self._layout.sheet:
            return replace(origin, sheet=self.sheet.currentText(), told=())
        if not (self._is_edited() or (self._problem and origin == self._origin)):
            return origin
        chosen = (box.currentText() for box in self.meanings)
        told = tuple((n, None if text == _UNUSED else text) for n, text in enumerate(chosen))
        return replace(origin, sheet=self._layout.sheet, told=told)

    def _is_edited(self) -> bool:
        before = [meaning or _UNUSED for _, meaning, _ in self._layout.columns]
        return before != [box.currentText() for box in self.meanings]


def _box(choices: tuple[str, ...], current: str | None) -> QComboBox:
    box = QComboBox()
    box.addItems(dict.fromkeys([*choices, *filter(None, [current])]))
    if current:
        box.setCurrentText(current)
    return box
