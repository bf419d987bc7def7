"""Finding room on the canvas for an image, clear of those that are open."""

from dataclasses import replace
from typing import Any

import numpy as np
from napari.layers import Layer

from napari_mspix.model.geometry.affine import transform
from napari_mspix.plugin.layers import images
from napari_mspix.plugin.layers.images import Viewer
from napari_mspix.session.workspace import Prepared
from napari_mspix.work.document import Placement

#: Images fill rows, so that all of them are about so many times as wide as high.
_ASPECT = 2.5
_GAP = 0.08


def clear_of_others(viewer: Viewer, found: list[Prepared]) -> list[Prepared]:
    """Move some images, all by as much, if they would lie on any that is open."""
    boxes = np.array([_box(item) for item in found])
    shift = clearing_shift(viewer, np.array([boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)]))
    return [_shifted(item, shift) for item in found]


def clearing_shift(viewer: Viewer, box: Any) -> Any:
    """Return how far to move a box in the world, so that it overlaps no mass image."""
    extents, shift = (
        [layer.extent for layer in viewer.layers if images.image_of(layer)],
        np.zeros(2),
    )
    taken = np.array([x.world[:, -2:] + np.outer((-0.5, 0.5), x.step[-2:]) for x in extents])
    size = box[1] - box[0]

    def is_free(corner: Any) -> bool:
        return not any(((corner < other[1]) & (corner + size > other[0])).all() for other in taken)

    def cost(corner: Any) -> tuple[float, ...]:
        height, width = np.ptp(np.vstack([*taken, corner, corner + size]), axis=0)
        return round(max(height, width / _ASPECT), 6), *corner

    if not is_free(box[0]):
        gap, left = _GAP * size.min(), taken[:, 0, 1].min()
        beside = [np.array([other[0, 0], other[1, 1] + gap]) for other in taken]
        under = [np.array([other[1, 0] + gap, left]) for other in taken]
        shift = min(filter(is_free, beside + under), key=cost) - box[0]
    return shift


def give_units(layer: Layer, reference: Layer) -> None:
    """Give a layer that has no units an image's, or napari would take the scale bar's away.

    One with that image's shape, and no place of its own, is laid on it.
    """
    if images.image_of(layer) or any(str(unit) != "pixel" for unit in layer.units):
        return
    place, shapes = images.placement_of(reference), getattr(layer, "level_shapes", None)
    is_alike = shapes is not None and tuple(shapes[0][: layer.ndim]) == tuple(
        reference.level_shapes[0]
    )
    if is_alike and images.placement_of(layer) == Placement():
        images.move_layer(layer, place)
    elif layer.ndim == 2:
        layer.units = place.units


def _placement(prepared: Prepared) -> Placement:
    return prepared.document.placement or Placement.of(prepared.image.pixel_size_um)


def _box(prepared: Prepared) -> Any:
    """Return the corners of the upright box round an image, in the world."""
    place, (rows, columns) = _placement(prepared), prepared.image.shape
    corners = np.array([(r, c) for r in (-0.5, rows - 0.5) for c in (-0.5, columns - 0.5)])
    physical = (corners * place.scale) @ np.transpose(place.rotate) + place.translate
    world = transform(np.array(place.affine), physical)
    return np.array([world.min(axis=0), world.max(axis=0)])


def _shifted(prepared: Prepared, shift: Any) -> Prepared:
    if not shift.any():
        return prepared
    place = _placement(prepared)
    row, column = (
        np.linalg.solve(np.array(place.affine)[:2, :2], shift) + place.translate
    ).tolist()
    document = replace(prepared.document, placement=replace(place, translate=(row, column)))
    return replace(prepared, document=document)
