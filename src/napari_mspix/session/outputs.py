"""The ions, table and figure of a document, read at once: for the command line and for files."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

from napari_mspix import analysis
from napari_mspix.analysis.tissue.finding import warn_if_doubtful
from napari_mspix.analysis.tissue.scores import score_tissue
from napari_mspix.engine.image import MassImage
from napari_mspix.formats.shared.tables import open_table
from napari_mspix.model.data.step import unless_settled
from napari_mspix.model.errors import MassImageError, repeat_warning
from napari_mspix.model.mz.ion import Ion
from napari_mspix.model.progress import Progress, stage
from napari_mspix.session import measuring, tasks
from napari_mspix.session.amounts import Quantifier
from napari_mspix.session.figures import DocumentFigure
from napari_mspix.session.group_tests import GroupTest
from napari_mspix.session.isotopes import IsotopeRatio
from napari_mspix.session.listing import Listing, Ticked
from napari_mspix.work import tissue
from napari_mspix.work.document import Document, Drawing, Finding, LayerRecord, NamedRoi
from napari_mspix.work.missing import fitted_to
from napari_mspix.work.records import open_with
from napari_mspix.work.sources import Sources


@dataclass(frozen=True, eq=False)
class Outputs:
    """What the window would show of a document, without a window or its jobs."""

    document: Document
    sources: Sources
    #: It is kept, since marking isotopes takes a pass over the data.
    _listing: list[Listing] = field(default_factory=list, init=False, repr=False)

    @property
    def image(self) -> MassImage:
        return self.sources.image(self.document.recipe)

    @property
    def amounts(self) -> Quantifier:
        return Quantifier.of(self.document, self.sources, self.listing())

    def test(self, ions: list[Ion]) -> GroupTest:
        return GroupTest.of(self.document, self.image.sections, ions)

    def isotopes(self, ions: list[Ion]) -> IsotopeRatio | None:
        return IsotopeRatio.of(self.document, ions, measuring.roi_names(self.document))

    def with_sheet(self, path: Path) -> Self:
        with open_table(path) as table:
            sheet = self.document.sheet.read(table, list(self.image.sections))
        # Without a control, the sheet's first group is the reference.
        document = replace(self.document, reference_group=None).with_sheet(sheet)
        first = document.reference_group or next(iter(sheet.groups.values()), None)
        return replace(self, document=replace(document, reference_group=first))

    def with_tissue(self, finding: Finding, progress: Progress | None = None) -> Self:
        scores = score_tissue(self.image, progress)
        warn_if_doubtful(self.image, scores)
        return replace(
            self, document=tissue.with_tissue(self.document, tissue.found(scores, finding))
        )

    def with_groups(self, groups: Mapping[str, str]) -> Self:
        """Return it with these groups by section, of which the first is the reference."""
        names = self.image.sections
        if not groups or not all(name in names and group for name, group in groups.items()):
            listed = ", ".join(names)
            raise MassImageError(f"--group takes SECTION=GROUP; the sections are {listed}.")
        first = next(iter(groups.values()))
        document = replace(self.document, groups=dict(groups), reference_group=first)
        return replace(self, document=document)

    def with_shapes(self, shapes: Mapping[str, list[analysis.Shape]]) -> Self:
        """Return it with these ROIs in place of its own, if there are any."""
        if not shapes:
            return self
        drawing = LayerRecord(Drawing())
        rois = tuple(NamedRoi.of(parts, drawing.key) for parts in shapes.values())
        rois += tuple(self.amounts.rois.values())  # or the ions would lose their curves
        return replace(self, document=replace(self.document.with_layer(drawing), rois=rois))

    def listing(self, progress: Progress | None = None) -> Listing:
        """`progress` is told of finding the peaks, if the first listing needs those."""
        if not self._listing:
            self._listing.append(Listing(self.document, self.image, partial(self._peaks, progress)))
        return self._listing[0]

    def ions(self, which: Ticked | None = None, progress: Progress | None = None) -> list[Ion]:
        """Return the mass list, the kept ions, the hits or the peaks; by default those ticked."""
        found = (listing := self.listing(progress)).ions(which)
        for doubt in listing.doubts.get(which or listing.source, ()):
            repeat_warning(doubt)
        return found

    def table(self, ions: list[Ion], progress: Progress | None = None) -> measuring.Measured:
        doubts = [doubt for own in self._listing for some in own.doubts.values() for doubt in some]
        return measuring.measure(self.amounts, ions, progress, doubts)

    def figure(self, colors: Callable[[str], Any], rows: list[Ion] | None = None) -> DocumentFigure:
        """`rows` take the place of the mass list."""
        if not rows and (which := DocumentFigure.rows_wanted(self.document)):
            rows = self.ions(which)
        return DocumentFigure(self.document, self.sources, self.listing(), rows or [], colors)

    def _peaks(self, progress: Progress | None) -> list[analysis.Peak]:
        image, settings = self.image, self.document.settings
        found = tasks.found_peaks(image, settings, progress)
        isotopes = analysis.find_isotopes(image, found) if settings.without_isotopes else {}
        return tasks.common_peaks([p for p in found if p not in isotopes], settings.min_percent)


@contextlib.contextmanager
def opened(document: Document, progress: Progress | None = None) -> Iterator[Outputs]:
    """Open a saved document's image, and do its steps."""
    assert document.source is not None
    share = 0.3 if document.recipe else 1
    with unless_settled(document.recipe):
        image = open_with(document.source, (), stage(progress, 0, share))
    with contextlib.closing(Sources(image, owned=True)) as sources:
        if document.source.sections:
            document = fitted_to(document, document.source, image)
        sources.image(document.recipe, stage(progress, share, 1))
        sources.keep_for(document)
        yield Outputs(document, sources)
