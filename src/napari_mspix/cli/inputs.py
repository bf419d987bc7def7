"""One image, several as a study, or saved work, as the document that a command works on."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from napari_mspix import analysis
from napari_mspix.cli import options as flags
from napari_mspix.cli.terminal import progress_bar
from napari_mspix.engine.image import MassImage
from napari_mspix.formats.study import combine
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.mz.ion import Ion
from napari_mspix.session import listing, tasks
from napari_mspix.session.fresh import guessed_groups, with_acquired
from napari_mspix.work.sources import Sources
from napari_mspix.work import storage
from napari_mspix.work.corrections import NONE
from napari_mspix.work.document import Document, Drawing, LayerRecord, NamedRoi
from napari_mspix.work.records import SavedWork
from napari_mspix.work.settings import Listed


@dataclass(frozen=True, eq=False)
class Input:
    document: Document
    sources: Sources
    is_work: bool

    @property
    def image(self) -> MassImage:
        return self.sources.image(self.document.corrections)

    def with_shapes(self, shapes: dict[str, list[analysis.Shape]]) -> "Input":
        """Return it with these ROIs in place of its own, if there are any."""
        if not shapes:
            return self
        drawing = LayerRecord(Drawing())
        rois = tuple(NamedRoi.of(parts, drawing.key) for parts in shapes.values())
        return replace(self, document=replace(self.document.with_layer(drawing), rois=rois))

    def listed_ions(self, which: Listed | None = None) -> list[Ion]:
        """Return the ions that the window's table would have."""
        document, image, settings = self.document, self.image, self.document.settings
        if (which := which or listing.source_of(document)) == "kept":
            return listing.kept_ions(document, image)
        hits, peaks = listing.hit_targets(document.annotated, settings.fdr), []
        if which == "hits":
            return listing.list_ions(hits, 0, image, ())
        if which == "peaks" or not all(row.has_tolerance for row in document.mass_list):
            with progress_bar("Finding peaks") as progress:
                found = analysis.find_peaks(image.spectrum(progress=progress), snr=settings.snr)
                isotopes = analysis.find_isotopes(image, found) if settings.without_isotopes else {}
            peaks = tasks.common_peaks(
                [p for p in found if p not in isotopes], settings.min_percent
            )
        matches = listing.matches(document.mass_list, hits, peaks, settings.match_ppm)
        if which == "peaks":
            return listing.peak_ions(image, peaks, matches)
        return listing.list_ions(document.mass_list, settings.match_ppm, image, matches)


@contextlib.contextmanager
def open_input(paths: list[Path], options: dict[str, Any]) -> Iterator[Input]:
    with contextlib.ExitStack() as opened:
        if not (is_work := any(map(storage.is_saved_work, paths))):
            images = [opened.enter_context(flags.open_image(path, options)) for path in paths]
            image = opened.enter_context(combine(images)) if len(images) > 1 else images[0]
            document = with_acquired(Document(None, groups=guessed_groups(image.sections)), image)
        elif len(paths) > 1 or options:
            raise MassImageError("Saved work goes by itself, with no other input or import option.")
        else:
            work = storage.read_work(paths[0].absolute())
            document = work.documents[work.current]
            assert document.source is not None
            with progress_bar(f"Opening {paths[0].name}") as progress:
                image = opened.enter_context(SavedWork(document.source).open(progress=progress))
        sources = opened.enter_context(contextlib.closing(Sources(image, owned=False)))
        if document.corrections != NONE:
            with progress_bar("Correcting") as progress:
                sources.image(document.corrections, progress)
        yield Input(document, sources, is_work)
