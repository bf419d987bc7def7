"""Laying an optical image over a mass image, by landmarks."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from napari.layers import Image

from napari_mspix import analysis
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.affine import transform
from napari_mspix.plugin.layers import images, overlays
from napari_mspix.plugin.layers.frames import as_matrix
from napari_mspix.plugin.layers.scene import ImageScene
from napari_mspix.work.document import Computed, Document, Landmarks, LayerRecord, Picture
from napari_mspix.work.migration import PICTURE_OPACITY


def choices(scene: ImageScene) -> list[Image | Path]:
    """Return the pictures that could be aligned: layers, and those stored with the image."""
    layers = [x for x in scene.viewer.layers if isinstance(x, Image) and not images.image_of(x)]
    layers = [x for x in layers if images.TWIN not in x.metadata]
    opened = {_path_of(scene, layer) for layer in layers}
    stored = analysis.optical_images(scene.exploration.sources.original)
    return [*layers, *(path for path in stored if path not in opened)]


def mark(scene: ImageScene, picture: Image | Path) -> None:
    """Put a picture to the right of the mass image, and hand the user the tool for landmarks."""
    exploration = scene.exploration
    path = picture if isinstance(picture, Path) else _path_of(scene, picture)
    if isinstance(picture, Path):
        layer = overlays.picture_layer(picture)
        layer.name = picture.stem
        picture = scene.viewer.add_layer(layer)
    (rows, columns), (height, width) = (
        exploration.image.shape,
        exploration.image.pixel_size_um or (1, 1),
    )
    zoom = rows / picture.level_shapes[0][picture.ndim - 2]
    beside = np.array([[zoom, 0, 0], [0, zoom * height / width, 1.05 * columns + 1], [0, 0, 1]])
    content = Picture(path, as_matrix(beside))
    key = scene.key_of(picture) or scene.adopt(picture, content)
    document = exploration.document
    marks = document.first(Landmarks) or LayerRecord(Landmarks())
    chosen = replace(document.layer(key), content=content)
    # The picture goes just under the landmarks, which is how `align` knows it.
    others = (record for record in document.layers if record.key not in (key, marks.key))
    document = replace(document, layers=(*others, chosen, marks)).with_look(
        key, opacity=1.0, visible=True
    )
    exploration.change(document.with_look(marks.key, visible=True))
    points = scene.bindings[marks.key].layer
    scene.viewer.layers.selection.active, points.mode = points, "add"
    scene.viewer.reset_view()


def align(scene: ImageScene) -> None:
    """Lay the picture under the mass image, by the landmarks on each, in order."""
    exploration, document = scene.exploration, scene.exploration.document
    marks, pictures = (
        document.first(Landmarks),
        [r for r in document.layers if isinstance(r.content, Picture)],
    )
    # Once aligned, the picture has moved from under its landmarks, which are then hidden.
    if marks is None or not marks.look.visible or not pictures:
        raise MassImageError("Mark landmarks first.")
    record, picture = pictures[-1], pictures[-1].content
    assert isinstance(picture, Picture)
    assert isinstance(marks.content, Landmarks)
    points = np.reshape(marks.content.points, (-1, 2))
    on_mass = points[:, 1] < exploration.image.shape[1]
    on_picture = transform(np.linalg.inv(picture.matrix), points[~on_mass])
    alignment = analysis.fit_alignment(on_picture, points[on_mass], picture.path)
    aligned = replace(record, content=replace(picture, matrix=alignment.matrix))
    document = replace(document, alignment=alignment).with_look(marks.key, visible=False)
    exploration.change(_with_picture_beneath(document, aligned))
    scene.viewer.reset_view()
    # The hidden landmarks count as part of the scene, and would pull the view aside.
    scene.viewer.scene.camera.center = scene.reference.extent.world.mean(axis=0)


def _with_picture_beneath(document: Document, picture: LayerRecord) -> Document:
    """Dim a picture and add the ions' light to it. On top, it would wash them out."""
    others = (record for record in document.layers if record.key != picture.key)
    document = replace(document, layers=(picture, *others)).with_look(
        picture.key, opacity=PICTURE_OPACITY
    )
    for record in document.layers:
        is_labels = getattr(record.content, "number", 0) is None
        if isinstance(record.content, Computed) and not is_labels:
            document = document.with_look(record.key, blending="additive")
    return document


def _path_of(scene: ImageScene, layer: Image) -> Path | None:
    if (key := scene.key_of(layer)) is not None:
        return getattr(scene.exploration.document.layer(key).content, "path", None)
    return (
        Path(layer.source.path).absolute()
        if layer.source.path and Path(layer.source.path).is_file()
        else None
    )
