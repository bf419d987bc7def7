"""The isotope ratio that a document asks for."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, Self

from napari_mspix import analysis
from napari_mspix.chemistry.isotope_ratios import isotope_pair
from napari_mspix.model.data_frames import DataFrame
from napari_mspix.model.errors import recorded_warnings
from napari_mspix.model.mz.combination import is_ratio, parts_of
from napari_mspix.model.mz.ion import Ion, Shown
from napari_mspix.model.progress import Progress
from napari_mspix.session.cells import CellRois
from napari_mspix.work.document import Document, NamedRoi
from napari_mspix.work.sources import Sources

#: Pairs are looked for among so many ions that have names.
_MOST_SOUGHT = 50


class IsotopeRatio(NamedTuple):
    """The arguments of `isotope_table`. Without `rois`, it is of whole sections."""

    numerator: Ion
    denominator: Ion
    standard: float | None
    rois: dict[str, NamedRoi]
    #: A mask, each of whose cells is a region too.
    cells: CellRois | None = None

    @classmethod
    def of(
        cls, document: Document, ions: Sequence[Ion], rois: dict[str, NamedRoi | None]
    ) -> Self | None:
        """Return it if two of some ions were chosen. `rois` are those of the table."""
        by_name, settings = {ion.name: ion for ion in ions}, document.settings
        if len({*settings.isotopes} & by_name.keys()) < 2:
            return None
        first, second = (by_name[name] for name in settings.isotopes)
        # The first is all of the tissue, which would be no cell among the others.
        own = {name: roi for name, roi in list(rois.items())[len(rois) > 1 :] if roi}
        return cls(
            first, second, settings.isotope_standard or None, own, CellRois.of(document, own)
        )

    def table(self, document: Document, sources: Sources, progress: Progress | None) -> DataFrame:
        """The result's notes have its warnings."""
        rois = {name: sources.roi(document, roi) for name, roi in self.rois.items()}
        if self.cells is not None:
            rois |= self.cells.rois(sources.image(document.recipe).shape)
        with recorded_warnings():
            return analysis.isotope_table(
                sources.image(document.recipe), rois or None, *self[:3], progress=progress
            )

    def __str__(self) -> str:
        pair = isotope_pair(self.numerator.name, self.denominator.name)
        place = "cell" if self.cells else "region" if self.rois else "section"
        text = (
            f"The ratio of {self.numerator.name} to {self.denominator.name} is that of their sums "
            f"over each {place}. Where those are counts, its error "
            "is one standard deviation of counting, from the raw counts."
        )
        if self.standard:
            return f"{text} δ is against a ratio of {self.standard:.6g}."
        if pair is None:
            return text
        return (
            f"{text} δ is against {pair.standard} ({pair.natural:.6g}), and was not corrected "
            "for the instrument's bias."
        )


def likely_pair(ions: Sequence[Ion], shown: Shown | None) -> tuple[str, ...]:
    """Return the names of the ions whose ratio is shown, or else of a rare and a common isotope."""
    by_window = {ion.window: ion.name for ion in ions}
    if shown and is_ratio(shown) and len(two := parts_of(shown)) == 2 and {*two} <= {*by_window}:
        return tuple(by_window[part] for part in two)
    names = [ion.name for ion in ions if ion.is_named][:_MOST_SOUGHT]
    found = ((both, isotope_pair(*both)) for both in itertools.permutations(names, 2))
    return next((both for both, pair in found if pair and pair.natural < 1), ())
