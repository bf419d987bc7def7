"""Aligning an optical image by landmarks."""

from functools import partial
from pathlib import Path

from napari_mspix.model.errors import MassImageError
from napari_mspix.plugin.layers import optical
from napari_mspix.plugin.layers.images import image_of
from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import parts
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.session.exploration import Exploration

_STEPS = (
    "1. Open a picture, or choose a layer or one that came with the image.\n"
    "2. Mark landmarks puts it beside the mass image. Click three or more features in one, and "
    "then the same features, in the same order, in the other.\n"
    "3. Align. ROIs drawn on the picture then select the pixels under it."
)
_KINDS = "Pictures (*.png *.jpg *.jpeg *.tif *.tiff *.bmp)"


def open_picture(pane: Pane, exploration: Exploration) -> None:
    if path := parts.ask_open_path(pane, exploration.image.path, _KINDS):
        pane.go_to("alignment")
        optical.mark(pane.link.scenes[exploration], path)


class PicturePanel(Pane):
    title = "Picture"
    hint = "Lay a stained or optical picture under the ions, to draw ROIs on what you see in it."

    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        self.open = self.button("Open…", "A PNG, JPEG or TIFF", partial(open_picture, self))
        self.picture = parts.choice(letters=10)
        self.mark = self.button("Mark landmarks", "", self._mark)
        self.align = self.button("Align", "", lambda e: optical.align(link.scenes[e]))
        self.summary = parts.note()
        self.fill(
            parts.note(_STEPS),
            parts.row("Picture", (self.picture, 1), self.open),
            parts.row(self.mark, self.align),
            self.summary,
            parts.STRETCH,
        )

    def watched(self, exploration: Exploration) -> object:
        others = [layer.name for layer in self.link.viewer.layers if not image_of(layer)]
        return others, exploration.document.alignment, exploration in self.link.scenes

    def refresh(self, exploration: Exploration) -> None:
        scene, alignment = self.link.scenes.get(exploration), exploration.document.alignment
        pictures = [] if scene is None else optical.choices(scene)
        parts.set_choices(
            self.picture, [x.stem if isinstance(x, Path) else x.name for x in pictures]
        )
        self.summary.setText("")
        if alignment is not None:
            residuals = alignment.residuals
            fit = f"the worst is {residuals.max():.1f} pixels off"
            self.summary.setText(
                f"Aligned on {len(residuals)} pairs; "
                + (fit if len(residuals) > 3 else "a fourth would show how well.")
            )

    def _mark(self, exploration: Exploration) -> None:
        scene = self.link.scenes[exploration]
        if not (pictures := optical.choices(scene)):
            raise MassImageError("Open a picture first.")
        optical.mark(scene, pictures[self.picture.value])
