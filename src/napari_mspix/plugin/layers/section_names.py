"""The labels above a study's sections."""

import os
from typing import Any
from unicodedata import east_asian_width

import numpy as np
from napari.layers import Points

from napari_mspix.engine.image import MassImage
from napari_mspix.plugin.layers import images
from napari_mspix.plugin.layers.binding import Binding, Scene
from napari_mspix.work.document import Document, LayerRecord, Placement

#: It can be read on the canvas of either theme.
_COLOR = "#9aa5b1"
_SHOWN = "shown"
#: The room that a line and an average letter of the names take on the screen.
_LINE_PIXELS, _LETTER_PIXELS = 18, 8


def headroom(image: MassImage) -> float:
    """Return how many rows above its section a name's point is, so that Home shows the name."""
    return 0.14 * max(region.shape[0] for region in image.sections.values())


def names_layer(image: MassImage, place: Placement) -> Points:
    layer = Points(
        _tops(image),
        features=dict.fromkeys(("section", _SHOWN), np.array(list(image.sections), object)),
        text={"string": f"{{{_SHOWN}}}", "color": _COLOR, "size": 9, "anchor": "center"},
        size=1,
        face_color="transparent",
        border_color="transparent",
        **images.placement_settings(place),
    )
    layer.text.translation = 0.55 * headroom(image), 0
    layer.editable = False
    return layer


def _tops(image: MassImage) -> list[tuple[float, float]]:
    room = headroom(image)
    return [(r.top - 0.5 - room, (r.left + r.right - 1) / 2) for r in image.sections.values()]


class SectionNamesBinding(Binding):
    """A name has its group after it if there is room, and is cut short if there is not."""

    def __init__(self, scene: Scene, key: str, layer: Any) -> None:
        super().__init__(scene, key, layer)
        self._placement: Placement | None = None
        self._fitted: object = None
        self._connections.append((zoomed := scene.viewer.scene.camera.events.zoom, self._fit))
        zoomed.connect(self._fit)

    def default_name(self, record: LayerRecord) -> str:
        return "Section names"

    def show(self, document: Document) -> None:
        super().show(document)
        if document.placement is not None and document.placement != self._placement:
            images.move_layer(self.layer, document.placement)
            self._placement, image = document.placement, self.scene.exploration.image
            if not np.array_equal(self.layer.data, tops := _tops(image)):  # the bin is another
                self.layer.data, self.layer.text.translation = tops, (0.55 * headroom(image), 0)
                self.layer.editable = False
        self._fit()

    def _fit(self, _: object = None) -> None:
        exploration, viewer = self.scene.exploration, self.scene.viewer
        sections, groups = exploration.image.sections, exploration.document.groups
        tops, middles = np.array([(r.top, (r.left + r.right) / 2) for r in sections.values()]).T
        order = np.lexsort((middles, tops))  # only the names of one row can run into each other
        beside = np.diff(middles[order])[np.diff(tops[order]) == 0]
        steps = [gaps.min(initial=10**9) for gaps in (np.diff(np.unique(tops)), beside)]
        down, across = (
            (np.abs(self.layer.scale) * steps * viewer.scene.camera.zoom).astype(int).tolist()
        )
        if (inputs := (down, across, groups)) == self._fitted:
            return
        self._fitted = inputs
        texts = fitted_names(list(sections), groups, across if down >= _LINE_PIXELS else 0)
        if texts != self.layer.features[_SHOWN].tolist():
            self.layer.features = self.layer.features.assign(**{_SHOWN: texts})
            self.layer.refresh_text()


def fitted_names(names: list[str], groups: dict[str, str], room: int) -> list[str]:
    """Return what to write over each section, in so many pixels of the screen."""
    letters = room // _LETTER_PIXELS - 1
    whole = [n if (g := groups.get(n, "")) in n else f"{n} ({g})" for n in names]
    if max(map(_width, whole)) <= letters:
        return whole
    shared = len(os.path.commonprefix(names)) if len(names) > 1 else 0  # noqa: RUF071

    def shortened(name: str) -> str:
        cuts = (f"…{name[n:]}" for n in range(max(shared, 1), len(name)))
        return next((text for text in (name, *cuts) if _width(text) <= letters), "")

    return list(map(shortened, names))


def _width(text: str) -> float:
    return sum(
        2 if east_asian_width(c) in "WF" else 1.4 if c.isupper() or c in "mw…" else 1 for c in text
    )
