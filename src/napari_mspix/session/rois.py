"""Adding, naming and removing ROIs, whether they are shapes, segments or painted labels."""

import colorsys
import itertools
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.frozen_array import FrozenArray
from napari_mspix.model.geometry.shapes import ROI_COLORS, Shape, check_color, consecutive_parts
from napari_mspix.session.exploration import Exploration
from napari_mspix.work.document import (
    Document,
    Drawing,
    Fitted,
    LayerRecord,
    NamedRoi,
    Painting,
    distinct_name,
)

MAX_LABELS = 50


def next_color(used: Sequence[str]) -> str:
    """Return a colour that is not in use. Those beyond the palette go by the golden angle."""
    hues = (colorsys.hsv_to_rgb(n * 0.382 % 1, 0.45, 0.95) for n in itertools.count(8))
    others = ("#" + bytes(round(255 * part) for part in rgb).hex() for rgb in hues)
    fresh = itertools.chain(ROI_COLORS, itertools.islice(others, len(used) + 1))
    return next((color for color in fresh if color not in used), ROI_COLORS[0])


def with_rois(document: Document, layer: str, rois: Iterable[NamedRoi]) -> Document:
    """Make these a layer's ROIs, with distinct names. Those that were there keep their places."""
    given, names = {roi.key: roi for roi in rois}, {roi.key: roi.name for roi in document.rois}
    ordered = [given.pop(roi.key, None) if roi.layer == layer else roi for roi in document.rois]
    found = [*filter(None, ordered), *given.values()]
    taken = {roi.name for roi in found if names.get(roi.key) == roi.name}
    for number, roi in enumerate(found):
        if names.get(roi.key) != roi.name:
            found[number] = roi = replace(roi, name=distinct_name(roi.name, taken))
            taken.add(roi.name)
    return replace(document, rois=tuple(found))


def of_layer(document: Document, layer: str) -> list[NamedRoi]:
    return [roi for roi in document.rois if roi.layer == layer]


def with_labels(
    document: Document, layer: str, colors: dict[int, str], stem: str = "Label"
) -> Document:
    """Give a layer an ROI for each label, in its colour. Those that it had keep their names."""
    known = {roi.label: roi for roi in of_layer(document, layer)}
    rois = [
        replace(known[label], color=color)
        if label in known
        else NamedRoi(f"{stem} {label}", color, layer, label=label)
        for label, color in itertools.islice(colors.items(), MAX_LABELS)
    ]
    return with_rois(document, layer, rois)


def painted_over(document: Document, key: str, labels: Array, colors: dict[int, str]) -> Document:
    """Put painted labels on top, in the place of computed ones, whose ROIs they take over."""
    look = document.layer(key).look
    name = f"{look.name or 'Segments'}, painted"
    record = LayerRecord(Painting(FrozenArray(labels)), replace(look, name=name))
    moved = tuple(replace(r, layer=record.key) if r.layer == key else r for r in document.rois)
    document = replace(document.with_look(key, visible=False).with_layer(record), rois=moved)
    return with_labels(document, record.key, colors, "Segment")


def drawing_of(exploration: Exploration) -> str:
    """Return the key of the layer to draw in, adding one if there is none."""
    if (record := exploration.document.first(Drawing)) is None:
        exploration.change(exploration.document.with_layer(record := LayerRecord(Drawing())))
    return record.key


def add_shapes(exploration: Exploration, shapes: Iterable[Shape]) -> None:
    """Add shapes, in the image's pixels. The parts of a multipolygon become one ROI."""
    record = exploration.document.first(Drawing) or LayerRecord(Drawing())
    document, layer = exploration.document.with_layer(record), record.key
    added = [NamedRoi.of(parts, layer) for parts in consecutive_parts(shapes)]
    exploration.change(with_rois(document, layer, [*of_layer(document, layer), *added]))


def rename(exploration: Exploration, roi: NamedRoi, name: str) -> None:
    """Rename an ROI. In a study, shapes that get the same name become parts of one."""
    document, name = exploration.document, name.strip() or roi.name
    same = next((other for other in document.rois if other.name == name and other != roi), None)
    is_study = exploration.image.source.info.is_study
    if is_study and same and same.parts and roi.parts and same.has_area and roi.has_area:
        joined = replace(same, parts=same.parts + roi.parts)
        exploration.edit(rois=tuple(joined if r == same else r for r in document.rois if r != roi))
    else:
        _replace(exploration, replace(roi, name=name))


def recolor(exploration: Exploration, roi: NamedRoi, color: str) -> None:
    check_color(color)
    if not isinstance(exploration.document.layer(roi.layer).content, Drawing | Fitted):
        raise MassImageError("These labels take their colours from their layer.")
    _replace(exploration, replace(roi, color=color))


def remove(exploration: Exploration, rois: Collection[NamedRoi]) -> None:
    document = exploration.document
    if any(isinstance(document.layer(roi.layer).content, Painting) for roi in rois):
        raise MassImageError("A painted label is an ROI until it is erased from its layer.")
    exploration.edit(rois=tuple(roi for roi in document.rois if roi not in rois))


def _replace(exploration: Exploration, roi: NamedRoi) -> None:
    document = exploration.document
    rois = [roi if other.key == roi.key else other for other in of_layer(document, roi.layer)]
    exploration.change(with_rois(document, roi.layer, rois))
