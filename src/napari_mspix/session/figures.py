"""The figure that a document stands for, with the scales and colours of its layers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from napari_mspix.analysis.figures import mean_to_draw
from napari_mspix.exports.figures import write_figure
from napari_mspix.exports.figures.content import FigureIon, FigureStyle, read_content
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.mz.ion import Ion, Normalize
from napari_mspix.model.mz.spectrum import Spectrum
from napari_mspix.model.progress import Progress
from napari_mspix.session import listing
from napari_mspix.session.ions import ION_COLORS
from napari_mspix.session.planes import Plane
from napari_mspix.session.pyramid import ready_levels
from napari_mspix.work.sources import Sources
from napari_mspix.work.document import CurrentIon, Document, IonImage, LayerRecord, Look
from napari_mspix.work.migration import CURRENT_LOOK

_LACKING = {
    "list": "There is no mass list yet; see Peaks and mass lists.",
    "hits": "There are no hits yet; see Annotate.",
}


@dataclass(frozen=True, eq=False)
class DocumentFigure:
    """A figure as it was when it was asked for.

    Attributes
    ----------
    current, rows
        The current ion, and those of the mass list or the hits.
    colors
        Gives what matplotlib needs for a `Look.color`.
    planes
        The pixels of the layers that have them, by key.
    """

    document: Document
    sources: Sources
    current: Ion | None
    rows: list[Ion]
    colors: Callable[[str], Any]
    planes: dict[str, Plane]

    @property
    def style(self) -> FigureStyle:
        settings = self.document.settings
        overlay = settings.figure_layout == "overlay"
        return FigureStyle(overlay, settings.background, settings.width_mm, settings.dpi)

    def write(self, path: Path, progress: Progress, overwrite: bool = True) -> None:
        write_figure(*self._parts(), self.style, path, overwrite, progress)

    def preview(self, dots: int, progress: Progress) -> bytes:
        """Return a PNG that is so many dots wide."""
        from napari_mspix.exports.figures.page import render  # matplotlib is slow to import

        style = replace(self.style, dpi=25.4 * dots / self.style.width_mm)
        return render(read_content(*self._parts(), style, progress), style, "png")

    def _parts(self) -> tuple[Any, list[FigureIon], list[tuple[str, str, Roi]], Spectrum | None]:
        document, settings = self.document, self.document.settings
        image = self.sources.image(document.corrections)
        ions, shown = self._ions(), document.areas if settings.figure_rois else []
        visible = (roi for roi in shown if document.layer(roi.layer).look.visible)
        rois = [(roi.name, roi.color, self.sources.roi(document, roi)) for roi in visible]
        spectrum = mean_to_draw(image, document.normalize) if settings.figure_spectrum else None
        return image, ions, rois, spectrum

    def _ions(self) -> list[FigureIon]:
        document, which = self.document, self.document.settings.figure_ions
        live = document.first(CurrentIon) or LayerRecord(CurrentIon(), CURRENT_LOOK)
        chosen: list[tuple[Ion | None, Normalize, LayerRecord]]
        if which in _LACKING:
            if not self.rows:
                raise MassImageError(_LACKING[which])
            plain = LayerRecord(CurrentIon(), Look(color=live.look.color, gamma=live.look.gamma))
            chosen = [(ion, document.normalize, plain) for ion in self.rows]
        elif which == "kept" and document.kept:
            pairs = zip(
                listing.kept_ions(document, self.sources.original), document.kept, strict=True
            )
            chosen = [
                (ion, getattr(record.content, "normalize", None), record) for ion, record in pairs
            ]
        elif self.current is not None:
            chosen = [(self.current, document.normalize, live)]
        else:
            chosen = [
                (None, None, next((r for r in document.layers if r.content == IonImage()), live))
            ]
        return [self._dressed(*item, n, len(chosen)) for n, item in enumerate(chosen)]

    def _dressed(
        self, ion: Ion | None, by: Normalize, record: LayerRecord, number: int, count: int
    ) -> FigureIon:
        look, settings, shape = record.look, self.document.settings, self.sources.original.shape
        limits, level = look.limits if look.fixed else None, self.style.level(shape, count)
        if limits is None and record.key in self.planes and level in ready_levels(shape):
            limits = self.planes[record.key].pyramid.limits(level, settings.percentile)
        color = "viridis" if settings.figure_layout == "viridis" else look.color
        if self.style.overlay and settings.figure_ions in _LACKING:
            color = ION_COLORS[number % len(ION_COLORS)]
        return FigureIon(ion, by, self.colors(color), limits, look.gamma, settings.percentile)
