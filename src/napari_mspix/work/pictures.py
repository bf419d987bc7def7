"""Laying pictures under a document's image, each with its own alignment and section."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from napari_mspix.analysis.alignment import Alignment
from napari_mspix.model.geometry.affine import Rows
from napari_mspix.model.geometry.region import Region
from napari_mspix.work.document import Computed, Document, LayerRecord, Picture

#: How a picture that lies under the ions is drawn at first.
PICTURE_OPACITY = 0.45
#: One image on it makes up the rest of the light, so that the blend is never washed out.
BLENDED: dict[str, Any] = {"blending": "additive", "opacity": 0.55}


def picture_of(alignment: Alignment, aligned_by: Any, section: Region | None = None) -> Picture:
    own = alignment.number, aligned_by, () if section is None else corners_of(section)
    landmarks = alignment.optical_points, alignment.mass_points
    return Picture(alignment.path, alignment.matrix, "picture", *own, *landmarks)


def corners_of(section: Region) -> Rows:
    return (section.top - 0.5, section.left - 0.5), (section.bottom - 0.5, section.right - 0.5)


def name_of(record: LayerRecord) -> str:
    path = getattr(record.content, "path", None)
    return record.look.name or (path.stem if path else "Picture")


def by_section(document: Document, sections: Mapping[str, Region]) -> dict[str, Alignment]:
    """Return each section's uppermost picture that has a file, or rather one that is shown."""
    stored = {key: picture for key, picture in document.pictures.items() if picture.path}
    keys = sorted(stored, key=lambda key: document.layer(key).look.visible)
    found = {stored[key].section(sections): stored[key].alignment for key in keys}
    is_study = len(sections) > 1
    return {n: replace(found[n], section=n if is_study else None) for n in sections if n in found}


def with_beneath(document: Document, picture: LayerRecord) -> Document:
    """Dim a picture and add the ions' light to it. On top, it would wash them out."""
    under = [document.layer(key) for key in document.pictures if key != picture.key]
    others = (r for r in document.layers if r.key != picture.key and r not in under)
    document = replace(document, layers=(*under, picture, *others))
    document = document.with_look(picture.key, opacity=PICTURE_OPACITY, visible=True)
    is_covered = False
    for record in reversed(document.layers):
        is_labels = getattr(record.content, "number", 0) is None
        if isinstance(record.content, Computed) and not is_labels:
            look = record.look
            changes = BLENDED if look.blending != "additive" else {}
            document = document.with_look(
                record.key, **changes, visible=look.visible and not is_covered
            )
            is_covered |= look.visible and look.blending != "additive"
    return document


def without_pictures(document: Document, keys: set[str]) -> Document:
    """Remove some pictures. With the last, the ions are drawn as they were before the first."""
    document = document.without_layers(keys)
    for record in () if document.pictures else document.layers:
        if all(getattr(record.look, name) == value for name, value in BLENDED.items()):
            document = document.with_look(record.key, blending="translucent", opacity=1.0)
    return document


def with_alignment(document: Document, alignment: Alignment | None) -> Document:
    """Put an alignment of older work, or of a script, in the place of the document's own."""
    for key in list(document.pictures)[-1:]:
        document = document.without_layers({key})
    if alignment is None:
        return document
    picture = picture_of(alignment, "landmarks" if alignment.mass_points else "tissue")
    for record in document.layers:
        own = record.content
        if isinstance(own, Picture) and (own.path, own.matrix) == (picture.path, picture.matrix):
            return document.with_layer(replace(record, content=picture))
    if picture.path is None:  # there is nothing to show, but GeoJSON still goes by it
        return replace(document, layers=(LayerRecord(picture), *document.layers))
    return with_beneath(document, LayerRecord(picture))
