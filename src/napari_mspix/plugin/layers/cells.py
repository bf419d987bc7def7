"""Masks that come from napari, where they lie, and the layer of the cells' colours."""

from dataclasses import replace
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Layer

from napari_mspix.plugin.layers import images
from napari_mspix.plugin.layers.binding import Binding, Scene
from napari_mspix.plugin.layers.frames import place_by, transform_between
from napari_mspix.session import cells, masking
from napari_mspix.work import masks
from napari_mspix.work.document import IDENTITY, Document, LayerRecord, Painting, Picture

_BLANK = np.full((2, 2), np.nan, np.float32)


def shape_of(layer: Any) -> tuple[int, ...]:
    return tuple(map(int, layer.level_shapes[0][: layer.ndim]))


def pictures_in(scene: Any, document: Document) -> dict[str, tuple[int, ...]]:
    """Return the shape of each picture that can be seen, or of all if none can, by its key."""
    own = [r for r in document.layers if isinstance(r.content, Picture) and r.key in scene.bindings]
    return {
        r.key: shape_of(scene.layer_of(r.key)) for r in [r for r in own if r.look.visible] or own
    }


def with_pictures(scene: Any, document: Document) -> Document:
    """Tie loose labels to the picture of their size. Plugins seldom copy a picture's affine."""
    pictures = pictures_in(scene, document)
    for record in document.layers:
        if not isinstance(own := record.content, Painting) or own.picture in pictures:
            continue
        if record.key not in scene.bindings or own.picture is not None:
            continue
        layer, shape = scene.layer_of(record.key), own.labels.values.shape
        if shape == scene.exploration.sources.unbinned(document).shape:
            continue
        alike = [key for key in pictures if pictures[key] == shape]
        under = [
            k for k in alike if np.allclose(transform_between(layer, scene.layer_of(k)), IDENTITY)
        ]
        is_loose = np.allclose(layer.affine.affine_matrix, IDENTITY)
        if len(found := under or alike * is_loose) == 1:
            document = document.with_layer(replace(record, content=replace(own, picture=found[0])))
    return masks.on_their_pictures(document)


def could_be_mask(layer: Layer) -> bool:
    """Return whether a layer that is not ours could hold labels."""
    if not isinstance(layer, Image | Labels) or layer.ndim != 2 or images.image_of(layer):
        return False
    return isinstance(layer, Labels) or (not layer.rgb and np.dtype(layer.dtype).kind in "iu")


def is_dropped_mask(layer: Layer) -> bool:
    """Return whether napari has opened a file of labels, which it may have taken for a picture."""
    if not isinstance(layer, Image | Labels) or layer.ndim != 2 or getattr(layer, "rgb", False):
        return False
    if not layer.source.path or layer.multiscale or images.image_of(layer):
        return False
    return layer.data.size <= masking.MAX_PAINTED and masking.is_like_a_mask(np.asarray(layer.data))


def colors_layer() -> Image:
    return Image(_BLANK, contrast_limits=(0, 1))


class CellColorsBinding(Binding):
    """It lies on the mask, and is blank while there is no table for that."""

    settings = (*Binding.settings, "gamma")

    def __init__(self, scene: Scene, key: str, layer: Any) -> None:
        super().__init__(scene, key, layer)
        self._colored: cells.Colored | None = None
        self._place: object = None
        self._color = ""
        self.connect("colormap", lambda _: self.restyle(color=images.color_of(layer)))

    def default_name(self, record: LayerRecord) -> str:
        return f"Cells: {getattr(record.content, 'ion', '')}"

    def name(self, record: LayerRecord) -> str:
        return self.default_name(record)  # another would mislead once the ion changes

    def show(self, document: Document) -> None:
        layer, colored = self.layer, self.scene.exploration.results.get(cells.CELL_COLORS)
        if (color := document.layer(self.key).look.color) != self._color:
            layer.colormap, self._color = images.colormap(color), color
        if colored is not self._colored:
            self._colored, layer.data = colored, _BLANK if colored is None else colored.values
            if colored is not None:
                layer.contrast_limits_range = layer.contrast_limits = colored.limits
            layer.colorbar.visible = colored is not None
        matrix = chosen[1].matrix if (chosen := masks.chosen_mask(document)) else IDENTITY
        if (matrix, document.placement) != self._place:
            self._place = matrix, document.placement
            place_by(layer, self.scene.reference, matrix)
        super().show(document)
