"""The figure that a document stands for, with the scales and colours of its layers."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from napari_mspix.analysis.figures import figure_parts, save_figure
from napari_mspix.engine.fading import HUE
from napari_mspix.engine.image import MassImage
from napari_mspix.exports.figures.content import can_fade, read_content
from napari_mspix.model.errors import MassImageError, recorded_warnings, warn
from napari_mspix.model.mz.combination import line_of
from napari_mspix.model.mz.ion import Ion, Normalize
from napari_mspix.model.progress import Progress, stage
from napari_mspix.session import planes
from napari_mspix.session.amounts import Quantifier
from napari_mspix.session.group_tests import GroupTest
from napari_mspix.session.ions import ION_COLORS
from napari_mspix.session.listing import Listing, Ticked, source_of
from napari_mspix.session.measuring import Measured, layer_of, measure
from napari_mspix.session.rois import of_layer
from napari_mspix.work.document import (
    CurrentIon,
    Document,
    Fitted,
    IonImage,
    LayerRecord,
    Look,
    NamedRoi,
    distinct_name,
)
from napari_mspix.work.migration import CURRENT_LOOK
from napari_mspix.work.pictures import by_section
from napari_mspix.work.sources import Sources

_LACKING = {
    "list": "There is no mass list yet; open one under Ions.",
    "hits": "There are no hits yet; press Annotate under Ions.",
    "ticked": "No ion is ticked; tick some under Ions.",
}


@dataclass(frozen=True, eq=False)
class DocumentFigure:
    """A figure as it was when it was asked for.

    Attributes
    ----------
    rows
        The ions that are `rows_wanted`.
    colors
        Gives what `save_figure` takes for a `Look.color`.
    known
        The table of the ticked ions, if it has been read.
    """

    document: Document
    sources: Sources
    listing: Listing
    rows: list[Ion]
    colors: Callable[[str], Any]
    known: Measured | None = None

    @staticmethod
    def rows_wanted(document: Document) -> Ticked | None:
        """Return which ions it has, unless it is of layers. All peaks would be too many."""
        if (which := document.settings.figure_ions) == "ticked":
            return None if (source := source_of(document)) in ("peaks", "kept") else source
        return "list" if which == "list" else "hits" if which == "hits" else None

    @property
    def image(self) -> MassImage:
        return self.sources.image(self.document.recipe)

    @property
    def amounts(self) -> Quantifier:
        return Quantifier.of(self.document, self.sources, self.listing)

    @property
    def outlined(self) -> list[NamedRoi]:
        document = self.document
        shown = document.areas if document.settings.figure_rois else []
        filled = {roi.key for own in self.mapped.values() for roi in own}
        return [r for r in shown if document.layer(r.layer).look.visible and r.key not in filled]

    @property
    def mapped(self) -> dict[str, list[NamedRoi]]:
        """The segments or classes of each map, by its title."""
        document, found = self.document, dict[str, list[NamedRoi]]()
        learnt = [Fitted(fit.key) for fit in document.fits if fit.method == "lda"]
        for record in document.layers if document.settings.figure_maps else ():
            if isinstance(record.content, Fitted) and (own := of_layer(document, record.key)):
                title = "Classes" if record.content in learnt else "Segments"
                found[distinct_name(record.look.name or title, found)] = own
        return found

    def arguments(self) -> dict[str, Any]:
        """Return what `save_figure` takes, but for the image, the path and the `statistics`."""
        settings, amounts = self.document.settings, self.amounts
        chosen = [(ion and amounts.quantified(ion), by, own) for ion, by, own in self._ions()]
        curves = settings.figure_curves and any(ion and line_of(ion.window) for ion, *_ in chosen)
        looks = [record.look for _, _, record in chosen]
        colors = ["viridis" if settings.figure_layout == "viridis" else x.color for x in looks]
        if settings.figure_layout == "overlay" and self.rows_wanted(self.document):
            kept = [record in self.document.kept for _, _, record in chosen]
            used = {color for color, is_kept in zip(colors, kept, strict=True) if is_kept}
            free = itertools.cycle([c for c in ION_COLORS if c not in used] or ION_COLORS)
            colors = [c if is_kept else next(free) for c, is_kept in zip(colors, kept, strict=True)]
        fade = settings.figure_layout != "overlay" and planes.fades(self.document, self.sources)
        faded = [fade and can_fade(ion) for ion, _, _ in chosen]
        for number in itertools.compress(itertools.count(), faded):
            if colors[number] in (CURRENT_LOOK.color, *ION_COLORS):  # which nobody chose for it
                colors[number] = HUE
        groups = self.document.ordered_groups(self.image.sections)
        n_panels = 1 if settings.figure_layout == "overlay" else len(chosen)
        filled = [roi for own in self.mapped.values() for roi in own]
        is_pictured = settings.figure_picture != "none"
        pictures = by_section(self.document, self.image.sections) if is_pictured else {}
        n_panels += len(self.mapped) + bool(pictures and settings.figure_picture == "panel")
        return {
            "windows": [ion for ion, _, _ in chosen],
            "normalize": [by for _, by, _ in chosen],
            "overlay": settings.figure_layout == "overlay",
            "colors": list(map(self.colors, colors)),
            "limits": [look.limits if look.fixed else None for look in looks],
            "gamma": [look.gamma for look in looks],
            "percentile": settings.percentile,
            "smoothing": settings.picture_smoothing,
            "fade": any(faded),
            "rois": {roi.name: self.sources.roi(self.document, roi) for roi in self.outlined},
            "roi_colors": {roi.name: roi.color for roi in (*self.outlined, *filled)}
            if filled
            else [roi.color for roi in self.outlined],
            "picture": pictures or None,
            "picture_as": "under" if pictures and settings.figure_picture == "under" else "panel",
            "maps": {
                title: {roi.name: self.sources.roi(self.document, roi) for roi in own}
                for title, own in self.mapped.items()
            },
            "spectrum": settings.figure_spectrum,
            "curves": curves,
            "background": settings.background,
            "width_mm": settings.width_mm,
            "dpi": settings.dpi,
            "letters": settings.figure_letters
            and n_panels + settings.figure_spectrum + len(self.plots) + curves > 1,
            "groups": groups
            if settings.figure_groups and 1 < len({*groups.values()}) < len(groups)
            else None,
        }

    @property
    def plots(self) -> list[str]:
        settings = self.document.settings
        return ["dots"] * settings.figure_dots + ["volcano"] * settings.figure_volcano

    def statistics(self, progress: Progress) -> dict[str, Any]:
        """Return the arguments for the `plots`, which may take reading the table."""
        if not self.plots:
            return {}
        if not (ions := self.listing.ions()):
            raise MassImageError(_LACKING["ticked"])
        (test := GroupTest.of(self.document, self.image.sections, ions)).check()
        with recorded_warnings():  # the table gives them
            measured = self.known or measure(self.amounts, ions, progress)
        return {"table": measured.table, "tests": test.run(measured), "plots": self.plots}

    def write(self, path: Path, progress: Progress, overwrite: bool = True) -> None:
        for fault in self.amounts.faults([ion for ion, _, _ in self._ions() if ion]):
            warn(path, fault)
        arguments = self.arguments() | self.statistics(
            stage(progress, 0, share := 0.4 * bool(self.plots))
        )
        save_figure(
            self.image,
            path=path,
            overwrite=overwrite,
            progress=stage(progress, share, 1),
            **arguments,
        )

    def preview(self, dots: int, progress: Progress) -> bytes:
        """Return a PNG that is so many dots wide."""
        from napari_mspix.exports.figures.page import render  # matplotlib is slow to import

        dpi = 25.4 * dots / self.document.settings.width_mm
        arguments: dict[str, Any] = self.arguments() | self.statistics(progress) | {"dpi": dpi}
        ions, rois, spectrum, style = figure_parts(self.image, **arguments)
        return render(read_content(self.image, ions, rois, spectrum, style, progress), style, "png")

    def _ions(self) -> list[tuple[Ion | None, Normalize, LayerRecord]]:
        document, which = self.document, self.document.settings.figure_ions
        live = document.first(CurrentIon) or LayerRecord(CurrentIon(), CURRENT_LOOK)
        chosen: list[tuple[Ion | None, Normalize, LayerRecord]]
        if self.rows_wanted(document):
            if not self.rows:
                raise MassImageError(_LACKING[which])
            plain = LayerRecord(CurrentIon(), Look(color=live.look.color, gamma=live.look.gamma))
            chosen = []
            for ion in self.rows:
                record, by = layer_of(document, ion) if which == "ticked" else (None, None)
                chosen.append((ion, by, record) if record else (ion, document.normalize, plain))
        elif which != "current" and document.kept:
            pairs = zip(self.listing.ions("kept"), document.kept, strict=True)
            chosen = [
                (ion, getattr(record.content, "normalize", None), record) for ion, record in pairs
            ]
        elif (current := self.listing.current(document)) is not None:
            chosen = [(current, document.normalize, live)]
        else:
            chosen = [
                (None, None, next((r for r in document.layers if r.content == IonImage()), live))
            ]
        return chosen
