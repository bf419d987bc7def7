"""Saved work whose files are not where they were: finding them, or going on without."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from napari_mspix.engine.image import MassImage
from napari_mspix.model.errors import warn
from napari_mspix.work.document import Document, Drawing, Painting, Tissue, Work
from napari_mspix.work.records import SavedSource
from napari_mspix.work.relaying import Move, relaid


def missing_files(work: Work) -> dict[Path, str | None]:
    """Return each file that is missing, with its section's name if it is a section."""

    def files(source: SavedSource, name: str | None) -> Iterator[tuple[Path, str | None]]:
        yield from ((path, name) for path in source.paths)
        for section in source.sections:
            yield from files(section.source, name or section.name)

    each = (files(document.source, None) for document in work.documents if document.source)
    return {path: name for own in each for path, name in own if not path.exists()}


def with_found(work: Work, lost: Path, found: Path) -> Work:
    """Return the work with a file's new place, and with the missing ones that moved with it."""

    def moved(path: Path) -> Path:
        if path == lost or path.exists():
            return found if path == lost else path
        for old, new in zip(lost.parents, found.parents, strict=False):
            with contextlib.suppress(ValueError):
                if (guess := new / path.relative_to(old)).exists():
                    return guess
        return path

    documents = (replace(d, source=d.source and _moved(d.source, moved)) for d in work.documents)
    return replace(work, documents=tuple(documents))


def present_part(source: SavedSource) -> SavedSource:
    """Return a study without the sections whose files are missing, unless that is all of them."""
    there = tuple(s for s in source.sections if all(path.exists() for path in s.source.paths))
    return replace(source, sections=there or source.sections)


def fitted_to(document: Document, source: SavedSource, study: MassImage) -> Document:
    """Return a saved study's document for the sections that were opened, where they lie now."""
    assert document.source is not None
    saved, now = document.source.sections, study.sections
    if all(
        section.name in now and section.region in (None, now[section.name]) for section in saved
    ):
        return document
    for section in saved:
        if section.name not in now:
            warn(section.name, "this section was left out, with its ROIs.")
    regions = [(s.region, now.get(s.name)) for s in saved if s.region is not None]
    if len(regions) < len(saved):
        placed = {
            r.key for r in document.layers if isinstance(r.content, Drawing | Painting | Tissue)
        }
        if document.tissue or any(roi.layer in placed for roi in document.rois):
            warn(study.path, "its ROIs were left out: older work does not say where sections lay.")
        regions = [(study.sections[next(iter(now))], None)]
        document = document.without_layers(placed)
    return relaid([Move(document, regions)], source, study.shape).with_sheet(document.sheet.of(now))


def _moved(source: SavedSource, move: Callable[[Path], Path]) -> SavedSource:
    sections = tuple(replace(own, source=_moved(own.source, move)) for own in source.sections)
    return replace(source, paths=tuple(map(move, source.paths)), sections=sections)
