"""The figure that a document stands for, with the scales and colours of its layers."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from napari_mspix.analysis.figures import figure_parts, save_figure
from napari_mspix.engine.image import MassImage
from napari_mspix.exports.figures.content import read_content
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.mz.ion import Ion, Normalize
from napari_mspix.model.progress import Progress
from napari_mspix.session import listing
from napari_mspix.session.ions import ION_COLORS
from napari_mspix.work.document import CurrentIon, Document, IonImage, LayerRecord, Look, NamedRoi
from napari_mspix.work.migration import CURRENT_LOOK
from napari_mspix.work.sources import Sources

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
        Gives what `save_figure` takes for a `Look.color`.
    """

    document: Document
    sources: Sources
    current: Ion | None
    rows: list[Ion]
    colors: Callable[[str], Any]

    @property
    def image(self) -> MassImage:
        return self.sources.image(self.document.recipe)

    @property
    def outlined(self) -> list[NamedRoi]:
        document = self.document
        shown = document.areas if document.settings.figure_rois else []
        return [roi for roi in shown if document.layer(roi.layer).look.visible]

    def arguments(self) -> dict[str, Any]:
        """Return what `save_figure` takes, but for the image and the path."""
        settings, chosen = self.document.settings, self._ions()
        looks = [record.look for _, _, record in chosen]
        colors = ["viridis" if settings.figure_layout == "viridis" else x.color for x in looks]
        if settings.figure_layout == "overlay" and settings.figure_ions in _LACKING:
            colors = [ION_COLORS[n % len(ION_COLORS)] for n in range(len(looks))]
        return {
            "windows": [ion for ion, _, _ in chosen],
            "normalize": [by for _, by, _ in chosen],
            "overlay": settings.figure_layout == "overlay",
            "colors": list(map(self.colors, colors)),
            "limits": [look.limits if look.fixed else None for look in looks],
            "gamma": [look.gamma for look in looks],
            "percentile": settings.percentile,
            "rois": {roi.name: self.sources.roi(self.document, roi) for roi in self.outlined},
            "roi_colors": [roi.color for roi in self.outlined],
            "spectrum": settings.figure_spectrum,
            "background": settings.background,
            "width_mm": settings.width_mm,
            "dpi": settings.dpi,
        }

    def write(self, path: Path, progress: Progress, overwrite: bool = True) -> None:
        save_figure(
            self.image, path=path, overwrite=overwrite, progress=progress, **self.arguments()
        )

    def preview(self, dots: int, progress: Progress) -> bytes:
        """Return a PNG that is so many dots wide."""
        from napari_mspix.exports.figures.page import render  # matplotlib is slow to import

        dpi = 25.4 * dots / self.document.settings.width_mm
        arguments = self.arguments()
        arguments["dpi"] = dpi
        ions, rois, spectrum, style = figure_parts(self.image, **arguments)
        return render(read_content(self.image, ions, rois, spectrum, style, progress), style, "png")

    def _ions(self) -> list[tuple[Ion | None, Normalize, LayerRecord]]:
        document, which = self.document, self.document.settings.figure_ions
        live = document.first(CurrentIon) or LayerRecord(CurrentIon(), CURRENT_LOOK)
        chosen: list[tuple[Ion | None, Normalize, LayerRecord]]
        if which in _LACKING:
            if not self.rows:
                raise MassImageError(_LACKING[which])
            plain = LayerRecord(CurrentIon(), Look(color=live.look.color, gamma=live.look.gamma))
            chosen = [(ion, document.normalize, plain) for ion in self.rows]
        elif which == "kept" and document.kept:
            pairs = zip(listing.kept_ions(document, self.image), document.kept, strict=True)
            chosen = [
                (ion, getattr(record.content, "normalize", None), record) for ion, record in pairs
            ]
        elif self.current is not None:
            chosen = [(self.current, document.normalize, live)]
        else:
            chosen = [
                (None, None, next((r for r in document.layers if r.content == IonImage()), live))
            ]
        return chosen
