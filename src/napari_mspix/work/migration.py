"""Between a `SavedWork`, which is all that version 1 held, and a whole `Document`."""

from dataclasses import replace

from napari_mspix.model.geometry.shapes import consecutive_parts
from napari_mspix.processing.calibration import Calibration
from napari_mspix.work.document import (
    CurrentIon,
    Document,
    Drawing,
    IonImage,
    LayerRecord,
    Look,
    NamedRoi,
    Picture,
    SectionNames,
)
from napari_mspix.work.records import KeptIon, SavedWork

#: How the current ion, and a picture that lies under the ions, are drawn at first.
CURRENT_LOOK = Look(color="viridis")
PICTURE_OPACITY = 0.45


def as_document(work: SavedWork) -> Document:
    """Return the document that older saved work stands for."""
    bare = not any(ion.visible for ion in work.ions)  # or these two would cover the kept ions
    layers = [LayerRecord(IonImage(), Look(visible=bare))]
    if work.selection is not None:
        layers.append(LayerRecord(CurrentIon(), replace(CURRENT_LOOK, visible=bare)))
    if (alignment := work.alignment) is not None and alignment.path is not None:
        layers = [replace(item, look=replace(item.look, blending="additive")) for item in layers]
        picture = Picture(alignment.path, alignment.matrix)
        layers.insert(0, LayerRecord(picture, Look(opacity=PICTURE_OPACITY)))
    layers += [LayerRecord(SectionNames())] * bool(work.source.sections)
    return updated(Document(work.source, tuple(layers)), work)


def as_saved_work(document: Document) -> SavedWork:
    """Return the part of a document that scripts know."""
    assert document.source is not None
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
        tuple(shape for roi in document.rois for shape in roi.shapes),
        document.calibration,
        document.alignment,
        drift=document.drift,
        baseline=document.baseline,
        groups=dict(document.groups),
    )


def updated(document: Document, work: SavedWork) -> Document:
    """Return a document with what a `SavedWork` says, and all else as it was."""
    before = as_saved_work(document)
    if work.ions != before.ions:
        document = document.without_layers({record.key for record in document.kept})
        for ion in work.ions:
            look = Look(
                ion.name, ion.color, ion.visible, blending="additive", limits=ion.contrast_limits
            )
            document = document.with_layer(
                LayerRecord(IonImage(ion.selection, ion.normalize), look)
            )
    if work.shapes != before.shapes:
        drawing = document.first(Drawing) or LayerRecord(Drawing())
        drawn = [NamedRoi.of(parts, drawing.key) for parts in consecutive_parts(work.shapes)]
        labelled = [roi for roi in document.rois if roi.label is not None]
        document = replace(document.with_layer(drawing), rois=(*drawn, *labelled))
    if work.calibration != before.calibration:
        known = () if work.calibration is None else known_peaks(work.calibration)
        document = document.with_settings(known_peaks=known)
    return replace(
        document,
        source=work.source,
        window=work.selection,
        target=document.target if work.selection == before.selection else None,
        normalize=work.normalize,
        calibration=work.calibration,
        drift=work.drift,
        baseline=work.baseline,
        groups=dict(work.groups),
        alignment=work.alignment,
    )


def known_peaks(fit: Calibration) -> tuple[tuple[float, float, str], ...]:
    return tuple(zip(fit.positions, fit.mz, fit.names or [""] * len(fit.mz), strict=True))
