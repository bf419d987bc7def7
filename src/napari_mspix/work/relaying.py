"""Carrying what a user made over to a study in which its sections lie elsewhere."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_mspix.analysis.features import covering
from napari_mspix.exports.outlines import outline_shapes
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import warn
from napari_mspix.model.frozen_array import FrozenArray
from napari_mspix.model.geometry.affine import Rows, as_rows
from napari_mspix.model.geometry.grids import nearest_level, to_pixels
from napari_mspix.model.geometry.region import Region, level_shape
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.geometry.shapes import Shape
from napari_mspix.work.document import (
    Content,
    CurrentIon,
    Document,
    Drawing,
    Fitted,
    IonImage,
    Landmarks,
    LayerRecord,
    MassError,
    NamedRoi,
    Painting,
    Picture,
    SectionNames,
    StoredResult,
    Tissue,
    distinct_name,
)
from napari_mspix.work.recipes import bin_of, spectral_steps, with_bin
from napari_mspix.work.records import SavedSource
from napari_mspix.work.regridding import rebinned


@dataclass(frozen=True, eq=False)
class Move:
    """A document, and for each of its sections where it was and where it goes, if it stays.

    If the sections are cut from its image, `pieces` has the pixels of each. All of these are in
    the pixels before any bin.
    """

    document: Document
    regions: Sequence[tuple[Region, Region | None]]
    pieces: Sequence[Roi] = ()

    def shapes(self, roi: NamedRoi) -> Iterator[Shape]:
        """Yield an ROI's parts where they go. What is cut keeps only the pixels of each piece."""
        for part in roi.parts:
            if not self.pieces or part.kind in ("line", "path"):
                if (shift := self.shift_at(part.vertices)) is not None:
                    yield part.transformed(_matrix(shift))
                continue
            for (old, new), piece in zip(self.regions, self.pieces, strict=True):
                shape = old.bottom + 2, old.right + 2
                if new is None or not (box := part.roi.extent(shape) & old).size:
                    continue
                if (part.roi & piece).mask(box).any():
                    is_inside = part.roi.bounds(shape) & old == part.roi.bounds(shape)
                    own = (
                        [part]
                        if is_inside
                        else outline_shapes(part.roi & piece, shape, "", "#000000")
                    )
                    matrix = _matrix(np.array([new.top - old.top, new.left - old.left]))
                    yield from (shape.transformed(matrix) for shape in own)

    def shift_at(self, points: Rows) -> Array | None:
        """Return how far the section nearest to the middle of some points moves."""
        middle = (np.min(points, axis=0) + np.max(points, axis=0)) / 2

        def distance(region: Region) -> float:
            ends = (region.top, region.left), (region.bottom - 1, region.right - 1)
            return float(np.hypot(*(np.clip(middle, *ends) - middle)))

        old, new = min(self.regions, key=lambda pair: distance(pair[0]))
        return None if new is None else np.array([new.top - old.top, new.left - old.left], float)


def relaid(moves: Sequence[Move], source: SavedSource, shape: tuple[int, int]) -> Document:
    """Return one document of several, with the settings of the first.

    The steps of an image that becomes a section go with that section. Hits stay only if the
    sections are those that they were scored on. The study gets the bin of the first.
    """
    factor = bin_of(moves[0].document.recipe)
    moves = [replace(move, document=rebinned(move.document, 1)) for move in moves]
    is_joined = len(moves) > 1 or sum(bool(new) for _, new in moves[0].regions) < len(
        source.sections
    )
    if is_joined and any(move.document.tissue for move in moves):
        warn("The study", "it has new sections, so find its tissue again.")
        moves = [replace(move, document=_without_tissue(move.document)) for move in moves]
    first, *others = (_moved(move, shape) for move in moves)
    document = replace(first, source=source, pixel=None, placement=None)
    document = replace(
        document, cut_by=next(filter(None, (own.cut_by for own in (first, *others))), None)
    )
    if others or _files(first.source) != _files(source):
        document = replace(document, annotation=None)
    for other in others:
        document = _joined(document, other)
    if not any(isinstance(record.content, IonImage) for record in document.layers):
        document = replace(document, layers=(LayerRecord(IonImage()), *document.layers))
    if not document.first(SectionNames):
        document = document.with_layer(LayerRecord(SectionNames()))
    return rebinned(document, factor)


def _without_tissue(document: Document) -> Document:
    return document.without_layers(
        {r.key for r in document.layers if isinstance(r.content, Tissue)}
    )


def _files(source: SavedSource | None) -> list[str]:
    return sorted(repr((own.source, own.recipe)) for own in (source.sections if source else ()))


def _moved(move: Move, shape: tuple[int, int]) -> Document:
    document = move.document
    if not (document.source and document.source.sections):
        fits = [
            replace(fit, recipe=with_bin((), bin_of(fit.recipe)))
            for fit in document.fits
            if spectral_steps(with_bin(fit.recipe, 1)) == spectral_steps(document.recipe)
        ]
        document = replace(document, fits=tuple(fits), recipe=())
        document = document.with_settings(known_peaks=())
    contents = {r.key: _content(r.content, move, document, shape) for r in document.layers}
    document = document.without_layers({key for key, content in contents.items() if not content})
    layers = [
        replace(record, content=contents[record.key] or record.content)
        for record in document.layers
    ]
    rois = []
    for roi in document.rois:
        parts = list(move.shapes(roi))
        rois += [replace(roi, parts=tuple(parts))] * bool(parts or roi.label is not None)
    alignment = document.alignment
    if alignment and (shift := move.shift_at(alignment.mass_points)) is not None:
        points, matrix = np.add(alignment.mass_points, shift), _matrix(shift) @ alignment.matrix
        alignment = replace(alignment, mass_points=as_rows(points), matrix=_rows(matrix))
    else:
        alignment = None
    return replace(document, layers=tuple(layers), rois=tuple(rois), alignment=alignment)


def _content(
    content: Content, move: Move, document: Document, shape: tuple[int, int]
) -> Content | None:
    if isinstance(content, StoredResult | MassError):
        return None
    if isinstance(content, Fitted):
        return content if any(fit.key == content.fit for fit in document.fits) else None
    if isinstance(content, Tissue):
        return None if move.pieces else _moved_tissue(content, move, shape)
    if isinstance(content, Painting) and (side := _bin_of(content)):
        old = content.labels.values.repeat(side, axis=0).repeat(side, axis=1)
        labels = np.zeros(shape, old.dtype)
        for before, after in move.regions:
            if after is not None and (part := before & Region.whole(old.shape)).size:
                place = part.shifted(after.top - before.top, after.left - before.left)
                labels[place.slices] = old[part.slices]
        return Painting(FrozenArray(labels))
    if isinstance(content, Painting | Picture):
        aligned = document.alignment if isinstance(content, Picture) else None
        corner = ((content.matrix[0][2], content.matrix[1][2]),)
        shift = move.shift_at(aligned.mass_points if aligned else corner)
        return (
            None
            if shift is None
            else replace(content, matrix=_rows(_matrix(shift) @ content.matrix))
        )
    # Landmarks tell the two images apart by the mass image's right edge, which moves.
    return None if isinstance(content, Landmarks) else content


def _bin_of(painting: Painting) -> int | None:
    """Return the bin at which some labels were painted, if they lie on its pixels."""
    side = round(painting.matrix[0][0])
    return side if side > 0 and np.allclose(painting.matrix, to_pixels(side)) else None


def _moved_tissue(tissue: Tissue, move: Move, shape: tuple[int, int]) -> Tissue:
    old, level = tissue.labels.values, nearest_level(tissue.side)[0]
    labels = np.zeros(level_shape(shape, level), old.dtype)
    for before, after in move.regions:
        if after is not None:
            cells = covering(after, level)
            rows, columns = (
                (((np.arange(side.start, side.stop) << level) + step) // tissue.side)
                .astype(int)
                .clip(0, size - 1)
                for side, step, size in zip(
                    cells.slices,
                    (before.top - after.top, before.left - after.left),
                    old.shape,
                    strict=True,
                )
            )
            labels[cells.slices] = old[np.ix_(rows, columns)]
    return replace(tissue, labels=FrozenArray(labels), level=level, scale=1.0)


def _joined(document: Document, other: Document) -> Document:
    """Add another document's layers and ROIs. Shapes of one name become parts of one ROI."""
    homes = {}
    for record in other.layers:
        is_single = isinstance(record.content, IonImage | CurrentIon | Drawing | SectionNames)
        same = (own for own in document.layers if is_single and own.content == record.content)
        homes[record.key] = (own := next(same, record)).key
        document = document.with_layer(own)
    rois: list[NamedRoi] = list(document.rois)
    for roi in other.rois:
        roi, names = replace(roi, layer=homes[roi.layer]), [own.name for own in rois]
        if roi.name in names:
            first = rois[place := names.index(roi.name)]
            if roi.parts and first.parts and not re.fullmatch(r"ROI \d+", roi.name):
                rois[place] = replace(first, parts=first.parts + roi.parts)
                continue
            roi = replace(roi, name=distinct_name(roi.name, names))
        rois.append(roi)
    document = replace(document, rois=tuple(rois), fits=document.fits + other.fits)
    document = replace(document, names=document.names or other.names)
    if document.mass_list:
        return document
    listed = {name: getattr(other, name) for name in ("mass_list", "list_origin", "list_layout")}
    return replace(document, **listed)


def _matrix(shift: Array) -> Array:
    return np.array([[1, 0, shift[0]], [0, 1, shift[1]], [0, 0, 1]])


def _rows(matrix: Array) -> Rows:
    return tuple(map(tuple, matrix.tolist()))
