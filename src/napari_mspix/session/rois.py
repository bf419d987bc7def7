"""Adding, naming, combining and removing ROIs: shapes, segments and painted labels."""

import colorsys
import itertools
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from napari_mspix.exports.outlines import outline_shapes
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.frozen_array import FrozenArray
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.geometry.shapes import ROI_COLORS, Shape, check_color, consecutive_parts
from napari_mspix.model.progress import Progress
from napari_mspix.session import measuring, tasks
from napari_mspix.session.exploration import Exploration
from napari_mspix.work.document import (
    Document,
    Drawing,
    Fitted,
    LayerRecord,
    NamedRoi,
    Painting,
    names_like,
)

#: The most ROIs that one file, or one split, may add.
MAX_ADDED = 20_000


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
    free: dict[str, Iterator[str]] = {}  # so that thousands of one name take no longer
    for number, roi in enumerate(found):
        if names.get(roi.key) != roi.name:
            others = free.setdefault(roi.name, names_like(roi.name))
            name = next(name for name in others if name not in taken)
            found[number] = roi if name == roi.name else replace(roi, name=name)
            taken.add(name)
    return replace(document, rois=tuple(found))


def sizes_of(exploration: Exploration) -> list[tuple[int | None, float | None]]:
    """Return each ROI's measured pixels and its area in µm², as far as they are known."""
    document, info, results = (
        exploration.document,
        exploration.image.source.info,
        exploration.results,
    )
    counted, found = getattr(results.latest(measuring.SIZES), "value", {}), []
    for roi in document.areas:
        geometry, count = counted.get(roi.key, (None, None))
        if geometry != tasks.geometry(document, roi):
            count = getattr(results.get(roi.key), "n_pixels", None)
        if (size := info.pixel_size_um) is None and info.is_study and roi.parts:
            size = info.pixel_size_in(exploration.roi(roi).extent(info.shape))
        found.append((count, size and count and count * size[0] * size[1]))
    return found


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
        for label, color in colors.items()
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
    added = [NamedRoi.of(parts, "") for parts in consecutive_parts(shapes)]
    exploration.change(with_drawn(exploration.document, added))


def lies_outside(part: Shape, shape: tuple[int, int]) -> bool:
    sides = zip(zip(*part.vertices, strict=True), shape, strict=True)
    return any(max(places) < -0.5 or min(places) > size - 0.5 for places, size in sides)


def join(exploration: Exploration, chosen: Sequence[NamedRoi]) -> None:
    """Make one ROI of several, with the name and the colour of the first."""
    if len(chosen) < 2:
        raise MassImageError("Select two or more ROIs to join; hold Ctrl as you click them.")
    first, shape = chosen[0], exploration.image.shape
    labelled = Roi.union(exploration.roi(roi) for roi in chosen if not roi.parts)

    def work() -> list[list[Shape]]:
        drawn = [part for roi in chosen for part in roi.parts]
        parts = [*drawn, *outline_shapes(labelled, shape, first.name, first.color)]
        return [[replace(part, name=first.name, color=first.color) for part in parts]]

    _reshape(exploration, "Joining the ROIs", chosen, work)


def subtract(exploration: Exploration, whole: NamedRoi, holes: Sequence[NamedRoi]) -> None:
    """Cut the pixels of some ROIs, which stay, out of another."""
    pixels = exploration.roi(whole) - Roi.union(map(exploration.roi, holes))
    shape = exploration.image.shape

    def work() -> list[list[Shape]]:
        if not (parts := outline_shapes(pixels, shape, whole.name, whole.color)):
            raise MassImageError(f"Nothing would be left of {whole.name}.")
        return [parts]

    _reshape(exploration, f"Cutting {whole.name}", [whole], work)


def split(exploration: Exploration, chosen: Sequence[NamedRoi]) -> None:
    """Make an ROI of each piece, whose pixels are joined by their sides, in reading order."""
    pixels, shape = [exploration.roi(roi) for roi in chosen], exploration.image.shape

    def work() -> list[list[Shape]]:
        found = []
        for roi, inside in zip(chosen, pixels, strict=True):
            if len(pieces := outline_shapes(inside, shape, roi.name, roi.color)) < 2:
                raise MassImageError(f"{roi.name} is all one piece. To cut it, subtract a shape.")
            found += [[replace(p, name=f"{roi.name}.{n}")] for n, p in enumerate(pieces, 1)]
        return found

    _reshape(exploration, "Splitting the ROIs", chosen, work)


def overlapping(exploration: Exploration, chosen: Sequence[NamedRoi]) -> list[NamedRoi]:
    """Return the other ROIs whose boxes meet that of the chosen ones."""
    shape, keys = exploration.image.shape, {roi.key for roi in chosen}
    box = Roi.union(map(exploration.roi, chosen)).extent(shape)
    others = (roi for roi in exploration.document.areas if roi.key not in keys)
    return [roi for roi in others if (exploration.roi(roi).extent(shape) & box).size]


def _reshape(
    exploration: Exploration,
    title: str,
    old: Sequence[NamedRoi],
    work: Callable[[], list[list[Shape]]],
) -> None:
    """Put outlines, which take a moment to trace, in the place of some ROIs."""
    before = [tasks.geometry(exploration.document, roi) for roi in old]

    def trace(_: Progress) -> list[NamedRoi]:
        found = work()
        check_count(old[0].name, sum(map(len, found)))
        if not all(found):
            raise MassImageError(f"{old[0].name} has no pixel.")
        return [NamedRoi.of(parts, "") for parts in found]

    def done(new: list[NamedRoi]) -> None:
        document = exploration.document
        now = {roi.key: tasks.geometry(document, roi) for roi in document.rois}
        if before != [now.get(roi.key) for roi in old]:
            raise MassImageError(f"{old[0].name} was changed meanwhile; try again.")
        if len(new) > 1:
            exploration.change(with_drawn(without(document, old), new))
            return
        # It stays in its row, and is still the ROI that a table or a comparison shows.
        places = {roi.key: place for place, roi in enumerate(document.rois)}
        after = with_drawn(without(document, old), [replace(new[0], key=old[0].key)])
        exploration.change(
            replace(after, rois=tuple(sorted(after.rois, key=lambda r: places[r.key])))
        )

    exploration.run("reshape", title, trace, exploration.at_this_bin(done))


def check_count(origin: object, count: int) -> None:
    if count > MAX_ADDED:
        raise MassImageError(
            f"{origin}: that would be {count:,} shapes, and the window takes {MAX_ADDED:,} at most."
        )


def with_drawn(document: Document, added: Iterable[NamedRoi]) -> Document:
    record = document.first(Drawing) or LayerRecord(Drawing())
    own = [*of_layer(document, record.key), *(replace(roi, layer=record.key) for roi in added)]
    return with_rois(document.with_layer(record), record.key, own)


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
    exploration.change(without(exploration.document, rois))


def without(document: Document, rois: Collection[NamedRoi]) -> Document:
    """Remove ROIs. A painted one is erased, and a layer of segments is hidden with its last."""
    keys = {roi.key for roi in rois}
    document = replace(document, rois=tuple(roi for roi in document.rois if roi.key not in keys))
    for record in map(document.layer, {roi.layer for roi in rois}):
        if isinstance(painting := record.content, Painting):
            values, gone = (
                painting.labels.values,
                [r.label or 0 for r in rois if r.layer == record.key],
            )
            erased = FrozenArray(np.where(np.isin(values, gone), 0, values).astype(values.dtype))
            document = document.with_layer(
                replace(record, content=replace(painting, labels=erased))
            )
        elif isinstance(record.content, Fitted) and not of_layer(document, record.key):
            document = document.with_look(record.key, visible=False)
    return document


def _replace(exploration: Exploration, roi: NamedRoi) -> None:
    document = exploration.document
    rois = [roi if other.key == roi.key else other for other in of_layer(document, roi.layer)]
    exploration.change(with_rois(document, roi.layer, rois))
