"""Aligning an optical image by landmarks."""

from pathlib import Path

from napari.layers import Image, Points

from napari_mspix import analysis
from napari_mspix.model.errors import MassImageError
from napari_mspix.plugin.layers import optical
from napari_mspix.plugin.layers.exploration import Exploration
from napari_mspix.plugin.layers.images import image_of
from napari_mspix.plugin.layers.workspace import Workspace
from napari_mspix.plugin.widgets import parts

_STEPS = (
    "1. Choose a picture: a layer, or one stored in the mspix folder.\n"
    "2. Mark puts it beside the mass image. Click three or more features in one, and the same "
    "features in the same order in the other.\n"
    "3. Align. ROIs drawn on the picture then select the pixels under it."
)


class AlignmentPanel(parts.Pane):
    aspects = ("layers",)

    def __init__(self, space: Workspace) -> None:
        super().__init__(space)
        self.picture = parts.choice(letters=10)
        self.mark = self.button("Mark landmarks", "", self._mark)
        self.align = self.button("Align", "", self._align)
        self.summary = parts.note()
        self.landmarks: Points | None = None
        self._stored: list[Path] = []
        self.fill(
            parts.note(_STEPS),
            parts.form({"Picture": self.picture}),
            parts.row(self.mark, self.align),
            self.summary,
            parts.STRETCH,
        )

    def refresh(self, exploration: Exploration, aspect: str | None) -> None:
        if aspect is None:
            self._stored = analysis.optical_images(exploration.image)
            self.summary.setText("")
        parts.set_choices(self.picture, [item.name for item in self._choices()])

    def _choices(self) -> list[Image | Path]:
        layers = self.space.viewer.layers
        pictures = [layer for layer in layers if isinstance(layer, Image) and not image_of(layer)]
        opened = {layer.source.path for layer in pictures}
        return [*pictures, *(path for path in self._stored if str(path) not in opened)]

    def _picture(self, exploration: Exploration) -> Image:
        if not (choices := self._choices()):
            raise MassImageError("Open an optical image in napari first.")
        chosen = choices[self.picture.value]
        if isinstance(chosen, Path):
            chosen = optical.add_picture(exploration, chosen)
            self.picture.value = self._choices().index(chosen)
        return chosen

    def _mark(self, exploration: Exploration) -> None:
        picture = self._picture(exploration)
        optical.put_beside(exploration, picture)
        picture.opacity = 1
        if self.landmarks not in self.space.viewer.layers:
            self.landmarks = optical.add_landmarks(exploration)
        assert self.landmarks is not None
        self.space.viewer.layers.selection.active = self.landmarks
        self.landmarks.visible, self.landmarks.mode = True, "add"

    def _align(self, exploration: Exploration) -> None:
        marks = self.landmarks
        # Once aligned, the picture has moved from under its landmarks, which are then hidden.
        if marks is None or marks not in self.space.viewer.layers or not marks.visible:
            raise MassImageError("Mark landmarks first.")
        residuals = optical.align(exploration, self._picture(exploration), marks).residuals
        marks.visible = False
        fit = f"the worst is {residuals.max():.1f} pixels off"
        self.summary.setText(
            f"Aligned on {len(residuals)} pairs; "
            + (fit if len(residuals) > 3 else "a fourth would show how well.")
        )
