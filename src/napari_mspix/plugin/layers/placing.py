"""Finding room on the canvas for an image, clear of those that are open."""

from dataclasses import replace
from typing import Any

import numpy as np

from napari_mspix.model.geometry.affine import transform
from napari_mspix.plugin.layers import images
from napari_mspix.plugin.layers.images import Viewer
from napari_mspix.session.workspace import Prepared
from napari_mspix.work.document import Placement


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
    if any(((box[0] < other[1]) & (box[1] > other[0])).all() for other in taken):
        far, size = taken[:, 1].max(axis=0), np.ptp(taken.reshape(-1, 2), axis=0)
        axis = int(size[1] < 3 * size[0])  # line scans are wide, so the next goes underneath
        shift[axis] = far[axis] + 0.05 * size[axis] - box[0, axis]
    return shift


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
