"""The manual, which comes with the program, in a window of its own."""

from importlib.metadata import files
from pathlib import Path
from typing import Any

from qtpy.QtCore import Qt, QUrl
from qtpy.QtGui import QDesktopServices, QImage, QTextDocument
from qtpy.QtWidgets import QBoxLayout, QDialog, QPushButton, QTextBrowser

from napari_mspix.model.errors import MassImageError
from napari_mspix.plugin.host import main_window
from napari_mspix.plugin.widgets import parts

CONTENTS = "index.md"
_SIZE, _PICTURE_WIDTH = (820, 640), 740


def folder() -> Path:
    """Return where the pages are: in a clone, or else wherever they were installed."""
    places = [Path(__file__).parents[4] / "docs" / CONTENTS]
    places += [
        Path(str(f.locate())) for f in files("napari-mspix") or () if f.match(f"manual/{CONTENTS}")
    ]
    for contents in filter(Path.is_file, places):
        return contents.resolve().parent
    raise MassImageError("The manual was not installed; it is in the docs folder of the source.")


def show_page(page: str) -> "Manual":
    parent, path = main_window(), folder() / page
    manual = (None if parent is None else parent.findChild(Manual)) or Manual()
    manual.pages.setSource(QUrl.fromLocalFile(str(path)))
    manual.show()
    manual.raise_()
    return manual


class Manual(QDialog):
    def __init__(self) -> None:
        super().__init__(main_window())
        self.setWindowTitle("napari-mspix manual")
        self.resize(*_SIZE)
        self.pages, back, contents = _Pages(), QPushButton("Back"), QPushButton("Contents")
        back.clicked.connect(self.pages.backward)
        contents.clicked.connect(lambda: show_page(CONTENTS))
        items = parts.row(back, contents, parts.STRETCH), (self.pages, 1)
        parts.arrange(self, QBoxLayout.Direction.TopToBottom, items, 6)


class _Pages(QTextBrowser):
    def __init__(self) -> None:
        super().__init__()
        self.setStyleSheet("QTextBrowser {background: white; color: #222222; font-size: 11pt}")
        self.setViewportMargins(12, 0, 12, 0)
        self.setOpenLinks(False)
        self.anchorClicked.connect(self._on_link)

    def loadResource(self, kind: int, name: QUrl) -> Any:
        if kind != QTextDocument.ResourceType.ImageResource.value:
            return super().loadResource(kind, name)
        picture = QImage(self.source().resolved(name).toLocalFile())
        if picture.width() <= _PICTURE_WIDTH:
            return picture
        return picture.scaledToWidth(_PICTURE_WIDTH, Qt.TransformationMode.SmoothTransformation)

    def _on_link(self, link: QUrl) -> None:
        """Follow a link, down to the heading that it names. Qt's Markdown has no anchors."""
        if not (target := self.source().resolved(link)).isLocalFile():
            QDesktopServices.openUrl(target)
            return
        self.setSource(QUrl.fromLocalFile(target.toLocalFile()))
        document: Any = self.document()
        wanted, block = "".join(filter(str.isalnum, target.fragment())), document.begin()
        while wanted and block.isValid():
            words = "".join(filter(str.isalnum, block.text().lower()))
            if block.blockFormat().headingLevel() and words == wanted:
                bar: Any = self.verticalScrollBar()
                bar.setValue(round(document.documentLayout().blockBoundingRect(block).top()))
                return
            block = block.next()
