"""Saved work of version 3: the documents of several images, field for field."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_mspix.analysis.alignment import Alignment
from napari_mspix.model.data.step import Step, UnknownStep, as_plain
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.affine import as_affine, as_rows
from napari_mspix.model.geometry.shapes import check_color
from napari_mspix.model.limits import MAX_LEVEL, MAX_SIDE
from napari_mspix.work.document import (
    Computed,
    Document,
    Drawing,
    Fitted,
    Painting,
    Picture,
    StoredResult,
    Tissue,
    Work,
)
from napari_mspix.work.pictures import with_alignment
from napari_mspix.work.places import find_place, to_place
from napari_mspix.work.version1 import MARKER


def to_record(work: Work, folder: Path) -> dict[str, Any]:
    """Return the JSON object for a file in `folder`."""
    return {MARKER: "3.0", **as_plain(work, lambda path: to_place(path, folder))}


def from_record(record: dict[str, Any], folder: Path) -> Work:
    import pydantic  # it is slow to import

    def with_paths(value: Any) -> Any:
        if isinstance(value, dict):
            if set(value) == {"relative", "absolute"}:
                return find_place(value, folder)
            return {key: with_paths(item) for key, item in value.items()}
        return list(map(with_paths, value)) if isinstance(value, list) else value

    try:
        work: Work = _adapter(Work).validate_python(record := with_paths(record))
        # The first files of this version had one alignment, beside the layers.
        older = [own.get("alignment") for own in record["documents"]]
        alignments = _adapter(list[Alignment | None]).validate_python(older)
    except pydantic.ValidationError as error:
        first = error.errors()[0]
        raise MassImageError(f"At {'.'.join(map(str, first['loc']))}: {first['msg']}.") from None
    if not 0 <= work.current < len(work.documents):
        raise MassImageError('"current" is not one of its documents.')
    for document in work.documents:
        _check(document)
    pairs = zip(work.documents, alignments, strict=True)
    return replace(work, documents=tuple(with_alignment(d, a) if a else d for d, a in pairs))


@functools.cache
def _adapter(kind: Any) -> Any:
    import pydantic

    return pydantic.TypeAdapter(kind)


def _check(document: Document) -> None:
    """Refuse what types alone let through: references to nothing, and impossible values."""
    contents = {record.key: record.content for record in document.layers}
    fits = {fit.key: fit for fit in document.fits}
    if document.source is None or not any(isinstance(c, Computed) for c in contents.values()):
        raise MassImageError("A document has no source, or no layer of it.")
    if len(contents) < len(document.layers) or len({r.key for r in document.rois}) < len(
        document.rois
    ):
        raise MassImageError("Two layers, or two ROIs, have the same key.")
    for step in _steps(document):
        if isinstance(step, UnknownStep):
            raise MassImageError(f"This step is not understood: {step.record:.200}")
    for content in contents.values():
        if isinstance(content, Fitted) and content.fit not in fits:
            raise MassImageError(f"There is no fit {content.fit!r}.")
        if isinstance(content, Painting | Picture):
            as_affine(content.matrix)
        if isinstance(content, Picture):
            as_rows(content.owner + content.alignment.mass_points)
        if isinstance(content, Tissue) and not (
            0 <= content.level <= MAX_LEVEL and 1 / MAX_SIDE <= content.scale <= MAX_SIDE
        ):
            raise MassImageError("The tissue has an impossible level or scale.")
        if isinstance(content, Painting | Tissue) and (
            content.labels.values.ndim,
            content.labels.values.dtype.kind,
        ) not in ((2, "u"), (2, "i")):
            raise MassImageError("Painted labels must be whole numbers in two dimensions.")
    for roi in document.rois:
        check_color(roi.color)
        kinds = Drawing if roi.label is None else Fitted | Painting | StoredResult
        if not isinstance(contents.get(roi.layer), kinds) or bool(roi.parts) != (roi.label is None):
            raise MassImageError(f"The ROI {roi.name!r} does not fit its layer.")
    if any((tick.row is None) == (tick.window is None) for tick in document.ticks or ()):
        raise MassImageError("A tick needs either a row or a window.")
    hits = document.annotation.found.hits if document.annotation else ()
    if not all(hit.peaks and min(hit.peaks[0][:2]) > 0 for hit in hits):
        raise MassImageError("A hit has no peaks.")
    for look in (record.look for record in document.layers):
        ordered = look.limits is None or -np.inf < look.limits[0] < look.limits[1] < np.inf
        if not (ordered and 0 <= look.opacity <= 1 and 0 < look.gamma < np.inf):
            raise MassImageError("A layer has impossible limits, opacity or gamma.")
    if (place := document.placement) is not None:
        as_affine(place.affine)
        if [len(row) for row in place.rotate] != [2, 2]:
            raise MassImageError('"rotate" must be a 2 × 2 matrix.')
        linear = np.multiply(place.rotate, place.scale)
        as_affine(np.vstack([np.column_stack([linear, place.translate]), [0, 0, 1]]))


def _steps(document: Document) -> Iterator[Step]:
    holders: list[Any] = [document, *document.fits]
    while holders:
        yield from (holder := holders.pop()).recipe
        holders += getattr(getattr(holder, "source", None), "sections", ())
