"""The tissue of a document: finding it, editing its pieces, and making sections of them."""

import math
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from napari_mspix.analysis.tissue.pieces import label_pieces, piece_rois, tissue_mask
from napari_mspix.analysis.tissue.scores import TissueScores
from napari_mspix.engine.image import MassImage
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.frozen_array import FrozenArray
from napari_mspix.model.geometry.affine import Rows, transform
from napari_mspix.model.geometry.raster import resample
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.geometry.runs import ShiftedRoi
from napari_mspix.work.document import Document, Finding, LayerRecord, Tissue, distinct_name


class Piece(NamedTuple):
    label: int
    name: str
    #: In the image's pixels.
    box: Region
    n_pixels: int


def found(scores: TissueScores, finding: Finding) -> Tissue:
    mask = tissue_mask(scores, finding.threshold, finding.invert)
    labels = label_pieces(mask, scores.sections, scores.level)[0]
    return Tissue(FrozenArray(labels), scores.level, replace(finding, is_edited=False))


def with_tissue(document: Document, tissue: Tissue) -> Document:
    record = document.first(Tissue) or LayerRecord(tissue)
    return document.with_layer(
        replace(record, content=tissue, look=replace(record.look, visible=True))
    )


def pieces_of(tissue: Tissue, image: MassImage) -> list[Piece]:
    """Return the pieces in their order. Those that the user did not name are numbered."""
    from scipy import ndimage

    labels, sections = tissue.labels.values, image.source.info.sections

    def ends(cells: slice) -> tuple[int, int]:
        return math.floor(cells.start * tissue.side), math.ceil(cells.stop * tissue.side)

    boxes = {
        label: Region(*ends(box[0]), *ends(box[1])) & Region.whole(image.shape)
        for label, box in enumerate(ndimage.find_objects(labels), start=1)
        if box is not None
    }
    homes = {n: max(sections, key=lambda s: (s.region & box).size).name for n, box in boxes.items()}
    sizes, counts, seen = np.bincount(labels.ravel()), Counter(homes.values()), Counter[str]()
    given, pieces = dict(tissue.names), dict[str, Piece]()
    places = {section.name: place for place, section in enumerate(sections)}
    for label, home in sorted(homes.items(), key=lambda pair: places[pair[1]]):
        seen[home] += 1
        usual = home if counts[home] == 1 else f"{home}.{seen[home]}"
        usual = usual if image.source.info.is_study else f"Tissue {seen[home]}"
        name = distinct_name(given.get(label, usual), pieces)
        pieces[name] = Piece(label, name, boxes[label], round(sizes[label] * tissue.side**2))
    return list(pieces.values())


def rois_of(tissue: Tissue, image: MassImage) -> dict[str, Roi]:
    if tissue.scale != 1:
        labels, matrix = tissue.labels.values, np.linalg.inv(tissue.matrix)
        return {
            piece.name: ShiftedRoi(Roi.from_labels(labels, piece.label, matrix), piece.box, 0, 0)
            for piece in pieces_of(tissue, image)
        }
    rois = piece_rois(tissue.labels.values, tissue.level, image.shape)
    return {piece.name: rois[piece.label] for piece in pieces_of(tissue, image)}


def label_at(tissue: Tissue, pixel: tuple[int, int]) -> int:
    place = Region(0, 1, 0, 1).shifted(*pixel)
    return int(resample(tissue.labels.values, np.linalg.inv(tissue.matrix), place)[0, 0])


def edited(tissue: Tissue, labels: Array, names: Mapping[int, str] | None = None) -> Tissue:
    values = FrozenArray(labels.astype(np.min_scalar_type(int(labels.max(initial=0)))))
    given = tissue.names if names is None else tuple(names.items())
    return replace(
        tissue, labels=values, names=given, finding=replace(tissue.finding, is_edited=True)
    )


def renamed(tissue: Tissue, label: int, name: str) -> Tissue:
    names = dict(tissue.names) | {label: name.strip()}
    return replace(tissue, names=tuple(pair for pair in sorted(names.items()) if pair[1]))


def relabelled(tissue: Tissue, chosen: Collection[int], label: int) -> Tissue:
    """Join some pieces under one label or, with 0, drop them."""
    values = tissue.labels.values
    names = {n: name for n, name in tissue.names if n == label or n not in chosen}
    return edited(tissue, np.where(np.isin(values, list(chosen)), label, values), names)


def cut(tissue: Tissue, line: Rows) -> Tissue:
    """Cut in two each piece that a line goes right across, or whose parts it passes between."""
    from scipy import ndimage

    labels, names = tissue.labels.values.astype(np.int64), dict(tissue.names)
    start, *_, end = transform(np.linalg.inv(tissue.matrix), line)
    length = max(float(np.hypot(*(end - start))), 1e-9)
    along = (end - start) / length
    boxes = [(n, box) for n, box in enumerate(ndimage.find_objects(labels), start=1) if box]
    for label, box in reversed(boxes):
        rows, columns = (side - at for side, at in zip(np.ogrid[box], start, strict=True))
        ahead, aside = rows * along[0] + columns * along[1], rows * along[1] - columns * along[0]
        # This is wide enough that no two cells on its two sides are neighbours.
        on_line, inside = (
            (np.abs(aside) <= 0.71) & (ahead >= -1) & (ahead <= length + 1),
            labels[box] == label,
        )
        if not on_line.any():
            continue
        parts, count = ndimage.label(inside & ~on_line)
        sides = np.append(0, ndimage.mean(aside, parts, np.arange(1, count + 1)) if count else [])
        if sides.min() < 0 < sides.max():
            is_second = inside & (np.where(on_line, aside, sides[parts]) > 0)
            if _comes_first(is_second, inside & ~is_second):
                is_second = inside & ~is_second
            labels[labels > label] += 1
            labels[box][is_second] = label + 1
            names = {n + (n > label): name for n, name in names.items()}
    if labels.max(initial=0) == tissue.labels.values.max(initial=0):
        raise MassImageError("That line cuts no piece in two; draw it right across one.")
    return edited(tissue, labels, names)


def _comes_first(first: Array, second: Array) -> bool:
    """Return whether one mask lies above another or, if it is more beside it, to its left."""
    step = np.argwhere(second).mean(axis=0) - np.argwhere(first).mean(axis=0)
    return bool(step[np.abs(step).argmax()] > 0)
