"""Cutting an image into sections, and taking a study's sections one by one."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from napari_mspix.engine.image import MassImage, derive, reader_for
from napari_mspix.engine.views.cropping import Crop
from napari_mspix.formats.study import combine
from napari_mspix.formats.study.layout import Layout
from napari_mspix.formats.study.source import StudySource
from napari_mspix.model.arguments import checked
from napari_mspix.model.data.source import Source
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.partition import Rois, rois_by_name
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.geometry.runs import ShiftedRoi
from napari_mspix.model.limits import check_request
from napari_mspix.model.progress import Progress, report

MAX_PIECES = 5000


@checked
def split(image: MassImage, rois: Rois, *, progress: Progress | None = None) -> MassImage:
    """Return a study whose sections are some ROIs, without reading the image.

    Each section is the box round its ROI, in which the other pixels are unsampled. The study reads
    from `image`, which must stay open.

    Parameters
    ----------
    rois
        A dict by name, such as `analysis.find_tissue` gives; `Segments`; or an array of labels.

    Examples
    --------
    >>> study = split(slide, analysis.find_tissue(slide))  # doctest: +SKIP
    """
    if not (named := rois_by_name(rois)):
        raise MassImageError(f"{image.path}: there is no ROI to make a section of.")
    check_pieces(image, len(named))
    members = image.source.members if isinstance(image.source, StudySource) else []
    sections: dict[str, MassImage] = {}
    for name, roi in named.items():
        report(progress, len(sections), len(named))
        whole, step = image, crop_to(roi, image, name)
        for member in members:
            if member.region & step.box == step.box:  # its own file is quicker than the study
                whole, corner = member.image, (-member.region.top, -member.region.left)
                step = crop_to(ShiftedRoi(roi, step.box, *corner), whole, name)
                break
        sections[name] = derive(whole, step)
    return combine(sections)


def crop_to(roi: Roi, image: MassImage, name: object) -> Crop:
    """Return the step that cuts out an ROI. It stays as it is if the ROI's array changes."""
    try:
        step = Crop.of(roi, image.source.info)
    except MassImageError as error:
        raise MassImageError(f"{name}: {error}") from None
    return step if step.outline is None else replace(step, roi=None)


def rejoined(study: MassImage, sections: Mapping[str, MassImage]) -> Source:
    """Return a study's source with other images in the places of its `section_images`."""
    stored, before = reader_for(study)[0].source, study.source.info
    regions = list(study.sections.values())
    layout = stored.layout if isinstance(stored, StudySource) else Layout.of(regions)
    source = StudySource(dict(sections), layout=layout)
    own = source.info
    same = range(len(own.axis)) if np.array_equal(own.axis.values, study.mz) else None
    info = replace(before.with_axis(own.axis, same), own_mz=own.own_mz, fingerprint=None)
    source.info = info.with_facts(sections=before.sections, binning=own.facts.binning)
    return source


def section_images(image: MassImage) -> dict[str, MassImage]:
    """Return each section as an image: where that can be, its own, with its cache and index.

    Only a pixel size that was given to the whole study may be missing from them.
    """
    stored = reader_for(image)[0].source
    if isinstance(stored, StudySource) and stored.info.axis is image.axis:
        return {member.name: member.image for member in stored.members}
    if not image.source.info.is_study:
        return dict.fromkeys(image.sections, image)
    return {name: derive(image, Crop(box, box.size)) for name, box in image.sections.items()}


def check_pieces(image: MassImage, count: int) -> None:
    """Refuse to make too many sections of an image."""
    advice = "join those of one section, or leave out the small ones"
    check_request(image.path, "ROIs to make sections of", count, MAX_PIECES, advice)
