"""Which image is shown; its facts, its import options and its ion index."""

from qtpy.QtWidgets import QPlainTextEdit

from napari_mspix.exports.description import describe
from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import importing, parts
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.plugin.widgets.panels.indexing import IndexOffer
from napari_mspix.session import studies
from napari_mspix.session.exploration import Exploration


class ImageBar(Pane):
    """The choice among the open images, if there are several."""

    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        self.file = parts.choice(
            tooltip="The image that the spectrum and these steps are of", letters=12
        )
        self.file.changed.connect(self.action(self._on_file))
        self.combine = self.button("Combine", "Make one study of the open images", self._combine)
        self._row = parts.row("Image", (self.file, 1), self.combine)
        self.fill(self._row, margin=0)

    def watched(self, exploration: Exploration) -> object:
        return [*self.space.explorations]

    def refresh(self, exploration: Exploration) -> None:
        opened = self.space.explorations
        names = [f"{n + 1}: {item.image.path.name}" for n, item in enumerate(opened)]
        parts.set_choices(self.file, names, opened.index(exploration))
        self._row.setVisible(len(opened) > 1)

    def _on_file(self, _: Exploration) -> None:
        self.link.choose(self.space.explorations[self.file.value])

    def _combine(self, _: Exploration) -> None:
        studies.combine(self.space, self.space.explorations)


class FilePanel(Pane):
    title = "File"
    hint = "What the file says of itself. Close ends the work on this image; save that first."

    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        self.facts = QPlainTextEdit()
        self.facts.setReadOnly(True)
        self.index = IndexOffer(link, always=True)
        self.reopen = self.button("Options…", "Open again with other import options", self._reopen)
        self.close_image = self.button("Close", "Close this image, with all its layers", link.close)
        self.fill(
            (self.facts, 1), parts.row(self.index, self.reopen, parts.STRETCH, self.close_image)
        )

    def watched(self, exploration: Exploration) -> object:
        return exploration.image

    def refresh(self, exploration: Exploration) -> None:
        facts = describe(exploration.image).items()
        self.facts.setPlainText("\n".join(f"{key}: {value}" for key, value in facts))
        self.reopen.native.setVisible(importing.has_options(exploration.sources.original))

    def _reopen(self, exploration: Exploration) -> None:
        importing.reopen(self.link.viewer, exploration.sources.original)
