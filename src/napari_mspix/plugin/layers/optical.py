"""The pictures that a viewer could align, and aligning one by landmarks."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from napari.layers import Image

from napari_mspix import analysis
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.affine import as_rows, distance_to, transform
from napari_mspix.plugin.layers import images
from napari_mspix.plugin.layers.frames import as_matrix, transform_between
from napari_mspix.plugin.layers.pictures import pixels_of
from napari_mspix.plugin.layers.scene import ImageScene
from napari_mspix.session import pictures
from napari_mspix.session.pictures import Candidate
from napari_mspix.work.document import Document, Landmarks, LayerRecord, Picture
from napari_mspix.work.pictures import name_of, picture_of, with_beneath


def choices(scene: ImageScene) -> list[Candidate]:
    """Return the image's pictures, the viewer's other ones, and those stored with the image."""
    document, sections = scene.exploration.document, scene.exploration.image.sections
    only, found = next(iter(sections)) if len(sections) == 1 else None, []
    for record in document.layers:
        if isinstance(own := record.content, Picture):
            section = own.section(sections) if own.aligned_by else only
            layer = getattr(scene.bindings.get(record.key), "layer", None)
            pixels = None if own.path or layer is None else pixels_of(layer)
            found.append(
                Candidate(name_of(record), own.path, own.number, section, record.key, pixels)
            )
    found.sort(key=lambda own: ([*sections, None].index(own.section), own.name))
    for layer in _loose(scene):
        file = layer.source.path and Path(layer.source.path).absolute()
        path = file if file and file.is_file() else None
        found.append(Candidate(layer.name, path, 0, only, None, pixels_of(layer)))
    for stored in pictures.stored(scene.exploration):
        for place, other in enumerate(found):
            is_same = (other.path, other.number) == (stored.path, stored.number)
            if is_same and other.section in (None, stored.section):
                found[place] = other._replace(section=stored.section, known=stored.known)
                break
        else:
            found.append(stored)
    return found


def taken(scene: ImageScene, own: Candidate) -> Candidate:
    """Return a picture whose layer, if it has one, is in the document."""
    for layer in _loose(scene) if own.key is None and own.pixels is not None else ():
        if layer.name == own.name:
            matrix = as_matrix(transform_between(layer, scene.reference))
            return own._replace(key=scene.adopt(layer, Picture(own.path, matrix)))
    return own


def mark(scene: ImageScene, own: Candidate) -> None:
    """Put a picture to the right of the mass image, and hand the user the tool for landmarks."""
    own, exploration = taken(scene, own), scene.exploration
    document, image = exploration.document, exploration.image
    if own.pixels is not None:
        layer = scene.layer_of(str(own.key))
        n_rows = layer.level_shapes[0][layer.ndim - 2]
    elif own.path is not None:
        n_rows = exploration.sources.picture(own.path, own.number).shape[0]
    else:
        raise MassImageError(f"{own.name} was not saved with the work; open it again.")
    (rows, columns), (height, width) = image.shape, image.pixel_size_um or (1, 1)
    zoom = rows / n_rows
    beside = np.array([[zoom, 0, 0], [0, zoom * height / width, 1.05 * columns + 1], [0, 0, 1]])
    content = Picture(own.path, as_matrix(beside), number=own.number)
    record = next((r for r in document.layers if r.key == own.key), LayerRecord(content))
    marks, before = document.first(Landmarks) or LayerRecord(Landmarks()), being_marked(document)
    if before is None or before.key != record.key:
        old = record.content
        assert isinstance(old, Picture)
        points = [*old.mass_points, *transform(beside, old.optical_points)]
        marks = replace(marks, content=Landmarks(as_rows(points)))
        document = document.with_look(before.key, visible=False) if before else document
    # The picture goes just under the landmarks, which is how `being_marked` knows it.
    others = (other for other in document.layers if other.key not in (record.key, marks.key))
    document = replace(document, layers=(*others, replace(record, content=content), marks))
    document = document.with_look(record.key, opacity=1.0, visible=True)
    exploration.change(document.with_look(marks.key, visible=True))
    points = scene.layer_of(marks.key)
    scene.viewer.layers.selection.active, points.mode = points, "add"
    scene.viewer.reset_view()


def being_marked(document: Document) -> LayerRecord | None:
    """Return the picture that the landmarks are for. Once it is aligned, they are hidden."""
    marks = document.first(Landmarks)
    waiting = [r for r in document.layers if getattr(r.content, "aligned_by", True) is None]
    return waiting[-1] if waiting and marks and marks.look.visible else None


def align(scene: ImageScene) -> None:
    """Lay the picture under the mass image, by the landmarks on each, in order."""
    exploration, document = scene.exploration, scene.exploration.document
    marks, record, image = document.first(Landmarks), being_marked(document), exploration.image
    if marks is None or record is None:
        raise MassImageError("Mark landmarks first.")
    picture = record.content
    assert isinstance(picture, Picture)
    assert isinstance(marks.content, Landmarks)
    points = np.reshape(marks.content.points, (-1, 2))
    on_mass = points[:, 1] < image.shape[1]
    on_picture = transform(np.linalg.inv(picture.matrix), points[~on_mass])
    alignment = analysis.fit_alignment(on_picture, points[on_mass], picture.path)
    boxes = image.sections.values()
    marked = {min(boxes, key=lambda box: distance_to(box, (p,))) for p in alignment.mass_points}
    if len(marked) > 1:
        raise MassImageError("The landmarks lie on several sections; a picture belongs to one.")
    owner = marked.pop() if image.source.info.is_study else None
    aligned = picture_of(replace(alignment, number=picture.number), "landmarks", owner)
    document = document.with_look(marks.key, visible=False)
    exploration.change(with_beneath(document, replace(record, content=aligned)))
    scene.viewer.reset_view()
    # The hidden landmarks count as part of the scene, and would pull the view aside.
    scene.viewer.scene.camera.center = scene.reference.extent.world.mean(axis=0)


def _loose(scene: ImageScene) -> list[Image]:
    layers = (layer for layer in scene.viewer.layers if isinstance(layer, Image))
    theirs = (x for x in layers if not images.image_of(x) and images.TWIN not in x.metadata)
    return [layer for layer in theirs if scene.key_of(layer) is None]
