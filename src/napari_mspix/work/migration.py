"""Between a whole `Document` and a `SavedWork`, which scripts see and version 1 held."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from napari_mspix.analysis.alignment import Alignment
from napari_mspix.engine.image import MassImage
from napari_mspix.exports.outlines import outline_shapes
from napari_mspix.model.errors import MassImageError, recorded_warnings, warn
from napari_mspix.model.geometry.affine import transform
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.geometry.shapes import Shape, consecutive_parts
from napari_mspix.processing.calibration import Calibration
from napari_mspix.work.document import (
    CurrentIon,
    Document,
    Drawing,
    IonImage,
    LayerRecord,
    Look,
    NamedRoi,
    Painting,
    SectionNames,
)
from napari_mspix.work.masks import table_arguments
from napari_mspix.work.pictures import by_section, with_alignment
from napari_mspix.work.records import KeptIon, SavedWork
from napari_mspix.work.regridding import regridded
from napari_mspix.work.sources import Sources, painted_roi

#: How the current ion is drawn at first.
CURRENT_LOOK = Look(color="viridis")


def as_document(work: SavedWork) -> Document:
    """Return the document that older saved work stands for."""
    bare = not any(ion.visible for ion in work.ions)  # or these two would cover the kept ions
    layers = [LayerRecord(IonImage(), Look(visible=bare))]
    if work.selection is not None:
        layers.append(LayerRecord(CurrentIon(), replace(CURRENT_LOOK, visible=bare)))
    layers += [LayerRecord(SectionNames())] * bool(work.source.sections)
    return updated(Document(work.source, tuple(layers)), work)


def as_saved_work(document: Document) -> SavedWork:
    """Return the part of a document that scripts know."""
    assert document.source is not None
    sections = [section.name for section in document.source.sections]
    ions = [
        KeptIon(
            look.name or ion.label(),
            ion.window,
            look.color,
            ion.normalize,
            look.limits,
            look.visible,
        )
        for ion, look in ((record.content, record.look) for record in document.layers)
        if isinstance(ion, IonImage) and ion.window is not None
    ]
    return SavedWork(
        document.source,
        document.window,
        document.normalize,
        tuple(ions),
        tuple(shape for roi in document.rois for shape in roi.shapes or _outlines(document, roi)),
        alignment=document.alignment,
        groups=document.ordered_groups(sections or document.groups),
        subjects=dict(document.subjects),
        batches=dict(document.batches),
        recipe=document.recipe,
        _rois=partial(_all_rois, document),
        _pictures=partial(_all_pictures, document),
        _cells=partial(_cells, document),
    )


def _outlines(document: Document, roi: NamedRoi) -> list[Shape]:
    """Return the shapes that cover a painted ROI. Segments have none without their image."""
    if not isinstance(painting := document.layer(roi.layer).content, Painting):
        return []
    rows, columns = painting.labels.values.shape
    corners = transform(
        np.array(painting.matrix), [(0, 0), (rows, 0), (0, columns), (rows, columns)]
    )
    height, width = np.ceil(corners.max(axis=0)).astype(int).clip(1).tolist()
    assert roi.label is not None
    try:
        pixels = painted_roi(painting, roi.label, (height, width))
        return outline_shapes(pixels, (height, width), roi.name, roi.color)
    except MassImageError as error:
        warn("The saved work's shapes lack a painted ROI, which rois() has", str(error))
        return []


def _all_rois(document: Document, work: SavedWork, image: MassImage) -> dict[str, Roi]:
    document, sources = updated(document, work), Sources(image, owned=False)
    return {
        roi.name: sources.roi(document, roi)
        for roi in (document.tissue_roi, *document.areas)
        if roi
    }


def _all_pictures(document: Document, work: SavedWork, image: MassImage) -> dict[str, Alignment]:
    return by_section(updated(document, work), image.sections)


def _cells(document: Document, work: SavedWork, image: MassImage) -> dict[str, Any] | None:
    return table_arguments(updated(document, work), image)


def updated(document: Document, work: SavedWork) -> Document:
    """Return a document with what a `SavedWork` says, and all else as it was."""
    with recorded_warnings():  # loading gave them
        before = as_saved_work(document)
    # What a script left as it was stays on the sample, even if the script changed the bin.
    is_bare = not (document.rois or document.tissue or document.alignment or document.placement)
    is_bare = is_bare and not document.first(Painting)
    document = document if is_bare else regridded(document, work.recipe)
    if work.ions != before.ions:
        document = document.without_layers({record.key for record in document.kept})
        for ion in work.ions:
            low, high = ion.contrast_limits or (0, 0)
            limits = (low, high) if -np.inf < low < high < np.inf else None
            look = Look(ion.name, ion.color, ion.visible, blending="additive", limits=limits)
            document = document.with_layer(
                LayerRecord(IonImage(ion.selection, ion.normalize), look)
            )
    if work.shapes != before.shapes:
        drawing = document.first(Drawing) or LayerRecord(Drawing())
        labelled = [roi for roi in document.rois if roi.label is not None]
        painted = {shape for roi in labelled for shape in _outlines(document, roi)}
        own = (shape for shape in work.shapes if shape not in painted)
        drawn = [NamedRoi.of(parts, drawing.key) for parts in consecutive_parts(own)]
        document = replace(document.with_layer(drawing), rois=(*drawn, *labelled))
    if work.calibration != before.calibration:
        known = () if work.calibration is None else known_peaks(work.calibration)
        document = document.with_settings(known_peaks=known)
    if list(work.groups.items()) != list(before.groups.items()):
        first = next(
            (str(group) for group in work.groups.values() if group not in (None, "")), None
        )
        document = replace(document, reference_group=first)
    if work.alignment != before.alignment:
        document = with_alignment(document, work.alignment)
    return replace(
        document,
        source=work.source,
        window=work.selection,
        target=document.target if work.selection == before.selection else None,
        normalize=work.normalize,
        recipe=work.recipe,
        groups=_texts(work.groups),
        subjects=_texts(work.subjects),
        batches=_texts(work.batches),
    )


def _texts(column: dict[str, str]) -> dict[str, str]:
    return {name: str(text) for name, text in column.items() if text not in (None, "")}


def known_peaks(fit: Calibration) -> tuple[tuple[float, float, str], ...]:
    return tuple(zip(fit.positions, fit.mz, fit.names or [""] * len(fit.mz), strict=True))
