"""The labels above a study's sections."""

from typing import Any

import numpy as np
from napari.layers import Points

from napari_mspix.engine.image import MassImage
from napari_mspix.plugin.layers import images
from napari_mspix.plugin.layers.binding import Binding, Scene
from napari_mspix.work.document import Document, LayerRecord, Placement

#: It can be read on the canvas of either theme.
_COLOR = "#9aa5b1"


def headroom(image: MassImage) -> float:
    """Return how many rows above its section a name's point is, so that Home shows the name."""
    return 0.14 * max(region.shape[0] for region in image.sections.values())


def names_layer(image: MassImage, place: Placement) -> Points:
    room = headroom(image)
    tops = [(r.top - 0.5 - room, (r.left + r.right - 1) / 2) for r in image.sections.values()]
    layer = Points(
        tops,
        features={"section": np.array(list(image.sections), object)},
        text={"string": "{section}", "color": _COLOR, "size": 9, "anchor": "center"},
        size=1,
        face_color="transparent",
        border_color="transparent",
        **images.placement_settings(place),
    )
    layer.text.translation = 0.55 * room, 0
    layer.editable = False
    return layer


class SectionNamesBinding(Binding):
    def __init__(self, scene: Scene, key: str, layer: Any) -> None:
        super().__init__(scene, key, layer)
        self._placement: Placement | None = None

    def default_name(self, record: LayerRecord) -> str:
        return "Section names"

    def show(self, document: Document) -> None:
        super().show(document)
        if document.placement is not None and document.placement != self._placement:
            images.move_layer(self.layer, document.placement)
            self._placement = document.placement
