"""Carrying what a user made over to a study in which its sections lie elsewhere."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import compress
from operator import or_

import numpy as np

from napari_mspix.analysis.features import covering
from napari_mspix.exports.outlines import outline_shapes
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import warn
from napari_mspix.model.frozen_array import FrozenArray
from napari_mspix.model.geometry.affine import (
    Rows,
    as_rows,
    distance_to,
    frozen_matrix,
    middle_of,
    transform,
    translation,
)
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
    new_key,
)
from napari_mspix.work.pictures import corners_of, with_beneath
from napari_mspix.work.recipes import bin_of, spectral_steps, with_bin
from napari_mspix.work.records import SavedSource
from napari_mspix.work.regridding import rebinned

#: Each copy is a layer, and napari slows down with many.
_MOST_COPIES = 50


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
                    yield part.transformed(translation(*shift))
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
                    matrix = translation(new.top - old.top, new.left - old.left)
                    yield from (shape.transformed(matrix) for shape in own)

    def shift_at(self, points: Rows) -> Array | None:
        """Return how far the section nearest to the middle of some points moves."""
        old, new = self._nearest(points)
        return None if new is None else np.array([new.top - old.top, new.left - old.left], float)

    def pictures(self, picture: Picture) -> Iterator[Picture]:
        """Yield an aligned picture where it goes: under each piece that its section is cut into."""
        pairs = [self._nearest(picture.owner or picture.mass_points or ((0, 0),))]
        if self.pieces:
            low, high = picture.owner or ((-np.inf,) * 2, (np.inf,) * 2)
            centers = (middle_of(corners_of(old)) for old, _ in self.regions)
            pairs = list(compress(self.regions, (((low < c) & (c < high)).all() for c in centers)))
        if len(pairs) > _MOST_COPIES:
            warn(
                picture.path or "A picture",
                f"it is left out of the study, since a picture can follow {_MOST_COPIES} pieces "
                f"and not {len(pairs):,}. Import its ROIs before you split the image.",
            )
            return
        for old, new in pairs:
            if new is not None:
                matrix = translation(new.top - old.top, new.left - old.left)
                points = as_rows(transform(matrix, picture.mass_points))
                moved = replace(picture, matrix=frozen_matrix(matrix @ picture.matrix))
                yield replace(moved, owner=corners_of(new), mass_points=points)

    def _nearest(self, points: Rows) -> tuple[Region, Region | None]:
        return min(self.regions, key=lambda pair: distance_to(pair[0], points))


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
    layers, aligned = [], document.pictures
    for record in document.layers:
        if record.key in aligned:
            copies = enumerate(move.pictures(aligned[record.key]))
            layers += [
                LayerRecord(c, record.look, new_key() if n else record.key) for n, c in copies
            ]
        else:
            layers.append(replace(record, content=contents[record.key] or record.content))
    rois = []
    for roi in document.rois:
        parts = list(move.shapes(roi))
        rois += [replace(roi, parts=tuple(parts))] * bool(parts or roi.label is not None)
    return replace(document, layers=tuple(layers), rois=tuple(rois))


def _content(
    content: Content, move: Move, document: Document, shape: tuple[int, int]
) -> Content | None:
    if isinstance(content, StoredResult | MassError):
        return None
    if isinstance(content, Fitted):
        return content if any(fit.key == content.fit for fit in document.fits) else None
    if isinstance(content, Painting) and content.of_outlines:
        return _moved_dots(content, move)
    if isinstance(content, Tissue):
        return None if move.pieces else _moved_tissue(content, move, shape)
    if isinstance(content, Painting) and not content.picture and (side := _bin_of(content)):
        old = content.labels.values.repeat(side, axis=0).repeat(side, axis=1)
        labels = np.zeros(shape, old.dtype)
        for before, after in move.regions:
            if after is not None and (part := before & Region.whole(old.shape)).size:
                place = part.shifted(after.top - before.top, after.left - before.left)
                labels[place.slices] = old[part.slices]
        return Painting(FrozenArray(labels), of_cells=content.of_cells)
    if isinstance(content, Picture) and content.aligned_by:
        return content
    if isinstance(content, Painting | Picture):
        under = document.pictures.get(str(getattr(content, "picture", None)))
        corner = ((content.matrix[0][2], content.matrix[1][2]),)
        shift = move.shift_at((under and under.owner) or corner)
        if shift is None:
            return None
        return replace(content, matrix=frozen_matrix(translation(*shift) @ content.matrix))
    # Landmarks tell the two images apart by the mass image's right edge, which moves.
    return None if isinstance(content, Landmarks) else content


def _moved_dots(painting: Painting, move: Move) -> Painting | None:
    """Move each section's part of labels whose grid is upright, and finer than the pixels."""
    matrix, old = np.array(painting.matrix), painting.labels.values
    whole, parts = Region.whole(old.shape), []
    for before, after in move.regions:
        ends = np.rint(transform(np.linalg.inv(matrix), corners_of(before)) + 0.5).astype(int)
        if after is not None and (part := Region(*ends.T.ravel().tolist()) & whole).size:
            step = np.array([after.top - before.top, after.left - before.left]) / matrix[0, 0]
            parts.append((part, part.shifted(*np.rint(step).astype(int).tolist())))
    if not parts:
        return None
    labels = np.zeros((box := reduce(or_, (new for _, new in parts))).shape, old.dtype)
    for part, new in parts:
        labels[new.within(box)] = old[part.slices]
    matrix = matrix @ translation(box.top, box.left)
    return replace(painting, labels=FrozenArray(labels), matrix=frozen_matrix(matrix))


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
        document = with_beneath(document, own) if own.key in other.pictures else document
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
    if other.standards.amounts and not document.standards.amounts:
        document = replace(document, standards=other.standards)
    elif other.standards.amounts:
        warn("The study", "it has the first image's standards; type in the others' amounts again.")
    if document.mass_list:
        return document
    listed = {name: getattr(other, name) for name in ("mass_list", "list_origin", "list_layout")}
    return replace(document, **listed)
