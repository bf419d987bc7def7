"""Finding the tissue, making sections of it or of ROIs, and leaving out the ions beside it."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from napari_mspix.analysis.tissue.finding import warn_if_doubtful
from napari_mspix.analysis.tissue.scores import TissueScores
from napari_mspix.exports.outlines import outline_shapes
from napari_mspix.model.data.step import Recipe
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.shapes import ROI_COLORS
from napari_mspix.model.mz.ion import Selection
from napari_mspix.model.progress import Progress
from napari_mspix.processing.removal import RemoveIons
from napari_mspix.session import correcting, measuring, rois, studies
from napari_mspix.session.exploration import Exploration
from napari_mspix.session.workspace import Workspace
from napari_mspix.work import tissue
from napari_mspix.work.cutting import Cut, cuts_of
from napari_mspix.work.document import Document, Finding, NamedRoi, Tissue
from napari_mspix.work.recipes import step_of
from napari_mspix.work.regridding import rebinned, regridded


def find(exploration: Exploration, finding: Finding | None = None) -> None:
    """Find the pieces anew. The data are read only the first time."""
    finding, known = finding or Finding(), exploration.results.get(measuring.SCORES)
    task = measuring.scores_task(image := exploration.image)

    def work(progress: Progress) -> tuple[TissueScores, Tissue]:
        scores = known or task.work(progress)
        if finding == Finding():
            warn_if_doubtful(image, scores)
        return scores, tissue.found(scores, finding)

    def done(answer: tuple[TissueScores, Tissue]) -> None:
        exploration.results.offer(task.inputs, answer[0])
        exploration.change(tissue.with_tissue(exploration.document, answer[1]))

    exploration.run("tissue", task.title, work, exploration.at_this_bin(done))


def pieces(exploration: Exploration) -> list[tissue.Piece]:
    found = exploration.document.tissue
    return (
        []
        if found is None
        else exploration.derived("pieces", tissue.pieces_of, found, exploration.image)
    )


def color_of(label: int) -> str:
    return ROI_COLORS[(label - 1) % len(ROI_COLORS)]


def edit(exploration: Exploration, change: Callable[[Tissue], Tissue]) -> None:
    exploration.change(tissue.with_tissue(exploration.document, change(_found(exploration))))


def join(exploration: Exploration, labels: Sequence[int]) -> None:
    if len(labels) < 2:
        raise MassImageError("Select two or more pieces to join; hold Ctrl as you click them.")
    edit(exploration, lambda found: tissue.relabelled(found, labels, min(labels)))


def drop(exploration: Exploration, labels: Sequence[int]) -> None:
    if not labels:
        raise MassImageError("Select the pieces to drop first.")
    edit(exploration, lambda found: tissue.relabelled(found, labels, 0))


def cut(exploration: Exploration, line: NamedRoi) -> None:
    """Cut along a line that was drawn for that, and take the line away."""
    document = exploration.document
    document = replace(document, rois=tuple(roi for roi in document.rois if roi.key != line.key))
    try:
        document = tissue.with_tissue(
            document, tissue.cut(_found(exploration), line.parts[0].vertices)
        )
    finally:
        exploration.change(document)


def forget(exploration: Exploration) -> None:
    if record := exploration.document.first(Tissue):
        exploration.change(exploration.document.without_layers({record.key}))


def add_as_rois(exploration: Exploration, labels: Sequence[int]) -> None:
    pixels, shape = tissue.rois_of(_found(exploration), exploration.image), exploration.image.shape
    chosen = [piece for piece in pieces(exploration) if piece.label in labels]

    def work(_: Progress) -> list[NamedRoi]:
        each = (outline_shapes(pixels[p.name], shape, p.name, color_of(p.label)) for p in chosen)
        return [NamedRoi.of(parts, "") for parts in each]

    def done(added: list[NamedRoi]) -> None:
        exploration.change(rois.with_drawn(exploration.document, added))

    exploration.run("reshape", "Tracing the pieces", work, exploration.at_this_bin(done))


def make_sections(
    space: Workspace, exploration: Exploration, chosen: Sequence[NamedRoi] = ()
) -> None:
    """Put a study of some ROIs, or else of the pieces of tissue, in the image's place."""
    space.flushing.emit()
    document, keys = exploration.document, {roi.key for roi in chosen}
    # Sections are cut from the measured pixels, and the bin is then the study's.
    image, unbinned = exploration.sources.unbinned(document), rebinned(document, 1)
    found = None if chosen else unbinned.tissue or _found(exploration)
    own = {roi.key: roi for roi in unbinned.rois}
    given = {roi.name: exploration.sources.roi(unbinned, own[roi.key]) for roi in chosen}

    def work(_: Progress) -> tuple[list[Cut], Recipe]:
        if not (named := tissue.rois_of(found, image) if found else given):
            raise MassImageError("No piece of tissue is left; lower the threshold.")
        return cuts_of(document, image, named)

    def done(answer: tuple[list[Cut], Recipe]) -> None:
        def finish(new: Document) -> Document:
            left = tuple(roi for roi in new.rois if roi.key not in keys)
            new = replace(new, rois=left, cut_by=found.finding if found else None)
            return regridded(new, answer[1])

        entries = [
            studies.Entry(c.saved, (exploration, c.home), (c.box, c.pixels)) for c in answer[0]
        ]
        studies.rebuild(space, [exploration], entries, finish=finish)

    exploration.run("cut", "Making the sections", work, exploration.at_this_bin(done))


def leave_out_background(exploration: Exploration, is_on: bool) -> None:
    """Take the peaks that lie off the tissue out of every spectrum, or put them back."""
    if not is_on:
        correcting.remove_step(exploration, RemoveIons)
        return
    planned = measuring.plan(exploration.document, exploration.sources, exploration.listing)
    if (task := planned.get(measuring.BACKGROUND)) is None:
        raise MassImageError("Find the tissue first, and wait for the peaks.")
    known, before = (
        exploration.results.get(measuring.BACKGROUND),
        step_of(exploration.document.recipe, RemoveIons),
    )

    def done(are_off: Mapping[Selection, bool]) -> None:
        if not (windows := tuple(itertools.compress(are_off, are_off.values()))):
            raise MassImageError("No peak lies off the tissue, so there is none to leave out.")
        correcting.set_step(exploration, RemoveIons((before.windows if before else ()) + windows))

    exploration.run("background", task.title, lambda progress: known or task.work(progress), done)


def _found(exploration: Exploration) -> Tissue:
    if (found := exploration.document.tissue) is None:
        raise MassImageError("Press Find tissue first.")
    return found
