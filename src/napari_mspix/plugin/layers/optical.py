"""Laying an optical image's layer over a mass image."""

from pathlib import Path

import numpy as np
from napari.layers import Image, Layer, Points

from napari_mspix import analysis
from napari_mspix.model.affine import transform
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError
from napari_mspix.plugin.layers import images
from napari_mspix.plugin.layers.exploration import Exploration
from napari_mspix.plugin.layers.rois import to_world, transform_between


def add_picture(exploration: Exploration, path: Path) -> Image:
    """Open an image file with napari's own reader, and put it beside the mass image."""
    try:
        layer: Image = exploration.viewer.open(str(path), plugin="napari", layer_type="image")[0]
    except Exception as error:  # each of napari's image libraries has its own errors
        raise MassImageError(f"{path}: this picture cannot be opened ({error}).") from error
    put_beside(exploration, layer)
    return layer


def put_beside(exploration: Exploration, layer: Image) -> None:
    """Put a layer to the right of the mass image, at the same height and in its own proportions."""
    (rows, columns), (height, width) = (
        exploration.image.shape,
        exploration.image.pixel_size_um or (1, 1),
    )
    zoom = rows / layer.level_shapes[0][layer.ndim - 2]
    _place(
        exploration,
        layer,
        np.array([[zoom, 0, 0], [0, zoom * height / width, 1.05 * columns + 1], [0, 0, 1]]),
    )
    exploration.viewer.reset_view()


def add_landmarks(exploration: Exploration) -> Points:
    """Add a layer for landmarks, with its tool in the user's hand."""
    image = exploration.image
    style = {
        "size": max(image.shape) / 50,
        "canvas_size_limits": (12, 20),
        "face_color": "#ff5277",
        "border_color": "white",
        "border_width": 0.15,
    }
    layer = Points(name="Landmarks", **style, **images.placement(image, exploration.layers))
    exploration.viewer.layers.append(layer)
    layer.mode = "add"
    return layer


def align(exploration: Exploration, layer: Image, landmarks: Points) -> analysis.Alignment:
    """Lay a layer that is beside the mass image over it, by the landmarks on each, in order."""
    points = np.asarray(landmarks.data, dtype=float)[:, -2:]
    on_mass = transform(transform_between(landmarks, exploration.layers[0]), points)
    on_optical = transform(transform_between(landmarks, layer), points)
    is_mass = on_mass[:, 1] < exploration.image.shape[1]
    path = layer.source.path if layer.source.path and Path(layer.source.path).is_file() else None
    alignment = analysis.fit_alignment(on_optical[~is_mass], on_mass[is_mass], path)
    apply(exploration, layer, alignment)
    return alignment


def apply(exploration: Exploration, layer: Image, alignment: analysis.Alignment) -> None:
    exploration.alignment = alignment
    _place(exploration, layer, alignment.affine)
    layer.opacity = 0.6
    exploration.viewer.reset_view()
    # The hidden landmarks count as part of the scene, and would pull the view aside.
    exploration.viewer.scene.camera.center = exploration.layers[0].extent.world.mean(axis=0)


def restore(exploration: Exploration, alignment: analysis.Alignment) -> None:
    """Open an alignment's picture again, where it was."""
    exploration.alignment = alignment
    if alignment.path is not None:
        apply(exploration, add_picture(exploration, alignment.path), alignment)


def affine(exploration: Exploration) -> Array | None:
    """Return the matrix from the aligned picture's pixels to the mass image's, if there is one."""
    return None if exploration.alignment is None else exploration.alignment.affine


def _place(exploration: Exploration, layer: Layer, to_mass: Array) -> None:
    """Set a layer's affine so that `to_mass` takes its pixels to the mass image's."""
    reference, matrix = exploration.layers[0], layer.affine.affine_matrix.copy()
    own = np.linalg.solve(matrix[-3:, -3:], to_world(layer))  # its scale, rotation and so on
    matrix[-3:, -3:] = to_world(reference) @ to_mass @ np.linalg.inv(own)
    layer.units = (*layer.units[:-2], *reference.units[-2:])
    layer.affine = matrix
