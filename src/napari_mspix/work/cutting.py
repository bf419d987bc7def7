"""The sections that some ROIs of a document would be, and the slides that sections came from."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from napari_mspix.engine.image import MassImage, lineage, origin_of
from napari_mspix.engine.views.cropping import Crop
from napari_mspix.formats.study.sections import check_pieces, crop_to
from napari_mspix.formats.study.source import StudySource
from napari_mspix.model.data.step import Recipe
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.geometry.runs import ShiftedRoi
from napari_mspix.processing.aligning import AlignMasses
from napari_mspix.work.document import ONLY_IN_MEMORY, Document
from napari_mspix.work.recipes import bin_of, step_of, with_bin
from napari_mspix.work.records import SavedSection


class Cut(NamedTuple):
    """A new section, the one that it is part of, and its box and pixels in the open image."""

    saved: SavedSection
    home: str
    box: Region
    pixels: Roi


def cuts_of(
    document: Document, image: MassImage, rois: Mapping[str, Roi]
) -> tuple[list[Cut], Recipe]:
    """Return a section for each ROI in each section that it meets, and the new study's steps.

    The image and the ROIs are those before the document's bin.
    """
    if (source := document.source) is None:
        raise MassImageError(ONLY_IN_MEMORY)
    check_pieces(image, len(rois))
    homes, cuts = list(source.sections), []
    later = with_bin(document.recipe, bin_of(document.recipe))
    if any(step.rank is None and not step.relabels for step in later) and homes:
        raise MassImageError(f"{image.path}: a script has changed this study; split it there.")
    if not homes:  # its corrections go with it, as they do when images are combined
        own = [n + 1 for n, step in enumerate(later) if (step.rank or 0) < (AlignMasses.rank or 0)]
        whole, later = later[: max(own, default=0)], later[max(own, default=0) :]
        homes = [SavedSection(name, source, whole) for name in image.sections]
    for name, roi in rois.items():
        bounds = roi.bounds(image.shape)
        met = [(home, part) for home in homes if (part := image.sections[home.name] & bounds).size]
        met = [(home, part) for home, part in met if any(roi.pieces(part))]
        if not met:
            raise MassImageError(f"{name} has no pixel, so it cannot be a section.")
        for home, part in met:
            corner = image.sections[home.name] if source.sections else Region(0, 0, 0, 0)
            step = crop_to(ShiftedRoi(roi, part, -corner.top, -corner.left), image, name)
            if step.roi is not None:
                raise MassImageError(f"{name} is too ragged to be saved as a section.")
            title = name if len(met) == 1 else f"{home.name} {name}"
            saved = replace(home, name=title, recipe=(*home.recipe, step), region=None, row=None)
            cuts.append(
                Cut(
                    saved,
                    home.name,
                    box := step.box.shifted(corner.top, corner.left),
                    ShiftedRoi(roi, box, 0, 0),
                )
            )
    return cuts, later


def describe_cuts(study: MassImage) -> str | None:
    """Say in one sentence which of a study's sections are parts of larger images, if any is."""
    sections = study.source.info.facts.sections
    if count := sum(bool(step_of(section.recipe, Crop)) for section in sections):
        some = (
            "Each section is" if count == len(sections) else f"Of the sections, {count:,} are each"
        )
        return f"{some} a part of a larger image, whose other pixels were left out."
    return None


def slides_of(study: MassImage) -> Iterator[tuple[MassImage, Roi]]:
    """Yield each image that sections of a study were cut from, with their pixels in it."""
    pieces: dict[MassImage, list[Roi]] = {}
    source = origin_of(study)[0].source
    for member in source.members if isinstance(source, StudySource) else ():
        for step, before in zip(
            origin_of(member.image)[1], lineage(member.image)[::-1], strict=False
        ):
            if isinstance(step, Crop) and (pixels := step.pixels) is not None:
                pieces.setdefault(before, []).append(pixels)
                break
    return ((slide, Roi.union(rois)) for slide, rois in pieces.items())
