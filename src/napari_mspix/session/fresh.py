"""The document that an image starts with."""

import contextlib
import itertools
from dataclasses import replace

import numpy as np

from napari_mspix.chemistry.vocabulary import marker_targets
from napari_mspix.engine.image import MassImage
from napari_mspix.exports.outlines import outline_shapes
from napari_mspix.formats.sample.study import sample_ions
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.shapes import ROI_COLORS
from napari_mspix.model.mz.axis import Axis
from napari_mspix.session.pyramid import ready_levels
from napari_mspix.work.document import Document, Drawing, LayerRecord, NamedRoi, SectionNames
from napari_mspix.work.settings import Settings
from napari_mspix.work.sheets import guessed_sheet
from napari_mspix.work.sources import Sources

#: A TOF's peaks are wider, and lie less exactly, than those for which the usual 3 ppm is meant.
_TOF_PPM = 10.0


def fresh_document(sources: Sources, in_use: Settings | None) -> Document:
    """`in_use` are the settings of an image on a like axis, whose tolerance is taken over."""
    image, source = sources.image(sources.steps), sources.saved_source()
    document = Document(source, recipe=sources.steps).with_settings(
        level=ready_levels(image.shape)[0],
        figure_ions="ticked",
        scale="auto",
        figure_letters=True,
        figure_groups=True,
    )
    if image.source.info.facts.analyzer == "tof":
        document = document.with_settings(annotation_ppm=_TOF_PPM)
    if in_use is not None:
        document = document.with_settings(half_width=in_use.half_width, unit=in_use.unit)
    elif image.source.info.facts.analyzer == "tof" and _step_ppm(image.axis) < 10:
        document = document.with_settings(half_width=20.0, unit="ppm")
    elif _is_high_resolution(image.axis):  # 0.1 Da would take in many ions
        document = document.with_settings(half_width=10.0, unit="ppm")
    document = with_acquired(document, image)
    if not image.source.info.is_study:
        return document
    document = document.with_sheet(guessed_sheet(image.sections))
    each = [section.source for section in (source.sections if source else ())]
    if each and all(not own.paths and own.image for own in each):
        document = replace(document, mass_list=tuple(sample_ions()))
        document = document.with_settings(half_width=3.0, unit="ppm")
    elif len(each) > 1 and all(own.paths == each[0].paths for own in each):  # a file's z planes
        document = document.with_settings(stacked=True)
    return document.with_layer(LayerRecord(SectionNames()))


def with_acquired(document: Document, image: MassImage, once: bool = True) -> Document:
    """Add the regions and the markers that the instrument was set to measure.

    A region with a number and a name is added `once`, under its name, or else under both.
    """
    layer, rois, runs = LayerRecord(Drawing()), [], image.source.info.facts.regions
    names = set({own.tobytes(): name for name, own in runs.items()}.values() if once else runs)
    regions = {name: roi for name, roi in image.regions.items() if name in names}
    for (name, roi), color in zip(regions.items(), itertools.cycle(ROI_COLORS)):
        with contextlib.suppress(MassImageError):  # it is too large to trace
            rois.append(NamedRoi.of(outline_shapes(roi, image.shape, name, color), layer.key))
    if rois:
        document = replace(document.with_layer(layer), rois=tuple(rois))
    markers = marker_targets(image.source.info)
    return replace(document, mass_list=tuple(markers)) if markers else document


def _is_high_resolution(axis: Axis) -> bool:
    """Return whether these are centroids whose m/z scatters by a few ppm from pixel to pixel."""
    return axis.is_centroid and _step_ppm(axis) < 3


def _step_ppm(axis: Axis) -> float:
    if axis.kind != "mz" or len(axis) < 100:
        return np.inf
    places = np.linspace(1, len(axis) - 1, 99).astype(int)
    below = np.maximum(axis.values[places - 1], 1e-9)
    return 1e6 * float(np.median(np.abs(axis.values[places] / below - 1)))
