"""Giving sections their pictures: which file goes with which, and aligning them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from napari_mspix import analysis
from napari_mspix.analysis.alignment import Alignment, panorama_alignments
from napari_mspix.engine.image import MassImage
from napari_mspix.formats.study.sections import section_images
from napari_mspix.model.errors import MassImageError, overheard_warnings
from napari_mspix.model.geometry.affine import frozen_matrix, translation
from napari_mspix.model.geometry.grids import to_pixels
from napari_mspix.model.progress import Progress, stage
from napari_mspix.processing.binning import binning_of
from napari_mspix.session.exploration import Exploration
from napari_mspix.work.document import Landmarks, LayerRecord, Look, Picture
from napari_mspix.work.pictures import picture_of, with_beneath


class Candidate(NamedTuple):
    """A picture that could be aligned.

    Attributes
    ----------
    section
        None in a study, until the user has said.
    key, pixels
        Those of its layer, if it has one; the pixels only if there is no file.
    known
        Its alignment, if the instrument gives that.
    """

    name: str
    path: Path | None
    number: int = 0
    section: str | None = None
    key: str | None = None
    pixels: Any = None
    known: Alignment | None = None


def stored(exploration: Exploration) -> list[Candidate]:
    """Return the pictures that came with the image, or with its sections."""
    original, image = exploration.sources.original, exploration.image
    return exploration.derived("stored pictures", _stored, original, image)


def _stored(original: MassImage, image: MassImage) -> list[Candidate]:
    found, is_study = [], original.source.info.is_study
    binned = to_pixels(binning_of(original.recipe) / binning_of(image.recipe))
    if is_study != image.source.info.is_study or list(original.sections) != list(image.sections):
        return []
    for name, own in (section_images(original) if is_study else {"": image}).items():
        section, box = name or next(iter(image.sections)), original.sections.get(name)
        found += [Candidate(p.stem, p, 0, section) for p in analysis.optical_images(own)]
        for title, known in panorama_alignments(own).items():
            if box is not None:
                matrix = binned @ translation(box.top, box.left) @ known.affine
                known = replace(known, matrix=frozen_matrix(matrix))
            found.append(Candidate(title, known.path, known.number, section, known=known))
    return found


def align(
    exploration: Exploration, candidates: Sequence[Candidate], by_hand: Callable[[Candidate], None]
) -> None:
    """Align pictures by themselves. `by_hand` gets those for which that fails, the first last."""
    image, sources = exploration.image, exploration.sources
    is_study = image.source.info.is_study

    def aligned(own: Candidate, progress: Progress) -> Picture | MassImageError:
        if own.path is not None:
            sources.picture(own.path, own.number, stage(progress, 0, 0.3))
        region = image.sections[str(own.section)] if is_study else None
        if own.known is not None:
            return picture_of(own.known, "instrument", region)
        try:
            with overheard_warnings() as doubts:
                found = analysis.register(
                    image,
                    own.path or own.pixels,
                    section=own.section,
                    progress=stage(progress, 0.3, 1),
                )
        except MassImageError as error:
            return error
        return replace(picture_of(found, "tissue", region), is_doubtful=bool(doubts))

    def work(progress: Progress) -> list[Picture | MassImageError]:
        count = len(candidates)
        parts = (stage(progress, done / count, (done + 1) / count) for done in range(count))
        return list(map(aligned, candidates, parts))

    def done(found: list[Picture | MassImageError]) -> None:
        document = exploration.document
        for own, picture in zip(candidates, found, strict=True):
            if isinstance(picture, Picture):
                record = next((r for r in document.layers if r.key == own.key), None)
                name = own.name if own.known else None
                record = replace(record or LayerRecord(picture, Look(name)), content=picture)
                document = with_beneath(document, record)
        if (marks := document.first(Landmarks)) is not None:
            document = document.with_look(marks.key, visible=False)
        exploration.change(document)
        for own, error in reversed(list(zip(candidates, found, strict=True))):
            if isinstance(error, MassImageError):
                by_hand(own)
                exploration.jobs.host.tell("warning", str(error).replace(" (fit_alignment)", ""))

    kind = "align", *(own.name for own in candidates)
    exploration.run(kind, "Aligning the pictures", work, exploration.at_this_bin(done))
