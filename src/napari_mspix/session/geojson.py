"""GeoJSON in and out of a document, in the pixels of the picture that it was drawn on."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from napari_mspix.analysis.cells.outlines import drawn_cells, numbered
from napari_mspix.analysis.file_names import named_in
from napari_mspix.exports.geojson import Feature, classed, read_features, write_geojson
from napari_mspix.exports.outlines import outline_shapes
from napari_mspix.exports.polygons import cut_to
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError, warn
from napari_mspix.model.frozen_array import FrozenArray
from napari_mspix.model.geometry.affine import frozen_matrix, translation
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.geometry.shapes import consecutive_parts
from napari_mspix.model.progress import Progress, report
from napari_mspix.session import rois
from napari_mspix.session.exploration import Exploration
from napari_mspix.session.exports import Write
from napari_mspix.work.document import Document, LayerRecord, Look, NamedRoi, Painting
from napari_mspix.work.pictures import name_of

_ALIGN_FIRST = "If they were drawn on a picture, align that very picture under Samples first."


class Frame(NamedTuple):
    """The pixels that a file's points are in, and in a study the `box` of their section."""

    affine: Array | None = None
    box: Region | None = None
    picture: str | None = None
    section: str | None = None


def frames_of(exploration: Exploration) -> dict[str, Frame]:
    """Return by title the aligned pictures, then the sections without one, and the whole image."""
    document, image, found = exploration.document, exploration.image, dict[str, Frame]()
    is_study = image.source.info.is_study
    for key, picture in document.pictures.items():
        name, section = name_of(document.layer(key)), picture.section(image.sections)
        box = image.sections[section] if is_study else None
        title = f"{name}, of {section}" if is_study else name
        found[title] = Frame(np.array(picture.matrix), box, name, section if is_study else None)
    taken = {frame.section for frame in found.values()}
    for name, box in image.sections.items() if is_study else ():
        if name not in taken:
            title = f"the mass image of {name}"
            found[title] = Frame(translation(box.top, box.left), box, None, name)
    return found | {"the whole study" if is_study else "the mass image": Frame()}


def likely_frame(frames: Mapping[str, Frame], name: str = "") -> str | None:
    """Return the frame of a file of some name, if there is no doubt of it."""
    pictured = {title: frame for title, frame in frames.items() if frame.picture}
    if len(frames) == 1 or (len(frames) == 2 and not any(own.box for own in frames.values())):
        return next(iter(frames))
    for field in ("picture", "section"):
        named = named_in(name, {getattr(own, field) or "" for own in pictured.values()} - {""})
        if len(same := [t for t, own in pictured.items() if getattr(own, field) == named]) == 1:
            return same[0] if named else None
    return None


def import_files(exploration: Exploration, files: Mapping[Path, Frame]) -> None:
    """Add the ROIs of some files, and their cells as one mask.

    A class is one ROI. In a study, so is a name.
    """
    image = exploration.image
    is_study, whole = image.source.info.is_study, Region.whole(image.shape)

    def work(progress: Progress) -> tuple[list[tuple[NamedRoi, bool]], Painting | None]:
        found, cells, counts = [], [], Counter[Region]()
        for done, (path, frame) in enumerate(files.items()):
            report(progress, done, len(files))
            features, box = read_features(path, frame.affine), frame.box or whole
            if own := [feature for feature in features if feature.is_cell]:
                earlier = sum(count for other, count in counts.items() if (other & box).size)
                cells += numbered(path, own, box, earlier + 1)
                counts[box] += len(own)
            features = [feature for feature in features if not feature.is_cell]
            rois.check_count(path, sum(len(feature.shapes) for feature in features))
            found += _as_rois(path, features, box, is_study)
        if not cells:
            return found, None
        labels, matrix = drawn_cells(cells, next(iter(files)))
        mask = Painting(FrozenArray(labels), frozen_matrix(matrix), of_cells=True, of_outlines=True)
        return found, mask

    def done(found: tuple[list[tuple[NamedRoi, bool]], Painting | None]) -> None:
        exploration.jobs.give_way(0.2)  # thousands of rows keep the window busy enough
        document = _with_imported(exploration.document, found[0])
        if found[1] is not None:
            record = LayerRecord(found[1], Look("QuPath cells", opacity=0.6))
            document = document.with_layer(record).with_settings(cell_mask=record.key)
        exploration.change(document)

    title = f"Reading {next(iter(files)).name}"
    exploration.run(("import", *files), title, work, exploration.at_this_bin(done))


def _as_rois(
    path: Path, features: list[Feature], box: Region, is_study: bool
) -> list[tuple[NamedRoi, bool]]:
    """Return each ROI, and whether it joins any other of its name."""
    shapes = [shape for own in features for shape in (classed(own) if is_study else own.shapes)]
    inside = [
        cut_to(shape, box) if is_study else [shape] * (not rois.lies_outside(shape, box.shape))
        for shape in shapes
    ]
    if shapes and not any(inside):
        raise MassImageError(f"{path}: all of its shapes lie outside the image. {_ALIGN_FIRST}")
    if outside := sum(not parts for parts in inside):
        warn(
            path,
            f"{outside:,} of its {len(shapes):,} shapes lie outside the image"
            f"{', and are left out' * is_study}. {_ALIGN_FIRST}",
        )
    kept = [part for parts in inside for part in parts] if is_study else shapes
    classes = {own.group for own in features}

    def joins(name: str) -> bool:
        return name in classes or (is_study and not re.fullmatch(r"ROI \d+", name))

    return [(NamedRoi.of(parts, ""), joins(parts[0].name)) for parts in consecutive_parts(kept)]


def _with_imported(document: Document, found: Sequence[tuple[NamedRoi, bool]]) -> Document:
    homes = {roi.name: roi for roi in document.areas if roi.parts}
    added, parts = [], {roi.key: list(roi.parts) for roi in homes.values()}
    for roi, joins in found:
        home = homes.setdefault(roi.name, roi) if joins and roi.has_area else roi
        parts.setdefault(home.key, []).extend(roi.parts)
        added += [roi] * (home is roi)

    def grown(roi: NamedRoi) -> NamedRoi:
        return replace(roi, parts=tuple(parts[roi.key])) if roi.key in parts else roi

    document = replace(document, rois=tuple(map(grown, document.rois)))
    return rois.with_drawn(document, map(grown, added))


def export(exploration: Exploration, chosen: Sequence[NamedRoi], frame: Frame) -> Write:
    """ROIs as QuPath annotations. A section's frame gets only what lies in that section."""
    shape, pixels = exploration.image.shape, [exploration.roi(roi) for roi in chosen]

    def write(path: Path, progress: Progress) -> None:
        shapes = []
        for done, (roi, inside) in enumerate(zip(chosen, pixels, strict=True)):
            report(progress, done, len(chosen))
            shapes += roi.shapes or outline_shapes(inside, shape, roi.name, roi.color)
        if frame.box is not None:
            shapes = [part for own in shapes for part in cut_to(own, frame.box)]
        write_geojson(shapes, path, affine=frame.affine, overwrite=True)

    return write
