"""Figures of ion images, for a journal or a talk."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Literal

from napari_mspix.engine.image import MassImage
from napari_mspix.exports.figures import write_figure
from napari_mspix.exports.figures.content import FigureIon, FigureStyle
from napari_mspix.formats.shared.reading import PathLike, as_path
from napari_mspix.ions import Ions, resolve
from napari_mspix.model.arguments import checked
from napari_mspix.model.errors import ArgumentError
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.geometry.shapes import ROI_COLORS
from napari_mspix.model.mz.ion import Normalize
from napari_mspix.model.mz.spectrum import Spectrum
from napari_mspix.model.progress import Progress
from napari_mspix.model.rules import Must
from napari_mspix.peaks.detection import find_peaks
from napari_mspix.peaks.drawing import for_drawing

#: Told apart by most colour-blind people, as far as additive colours can be.
_OVERLAY_COLORS = ("#ff00ff", "#00ff00", "#0080ff", "#ffcc00", "#00ffff", "#ff0000")


@checked
def save_figure(
    image: MassImage,
    windows: Ions,
    path: PathLike,
    normalize: Normalize = None,
    *,
    overlay: bool = False,
    colors: Sequence[str] | None = None,
    limits: Sequence[tuple[float, float] | None] | None = None,
    rois: Mapping[str, Roi] | None = None,
    spectrum: bool = False,
    background: Literal["white", "black"] = "white",
    width_mm: Annotated[float, Must("from 30 to 1,000", lambda x: 30 <= x <= 1000)] = 180,
    dpi: Annotated[float, Must("from 20 to 2,400", lambda x: 20 <= x <= 2400)] = 300,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Path:
    """Draw ion images as ``.pdf``, ``.svg`` or ``.png``, and return the path.

    Each has its name, its m/z and a colour bar in real values. A study's sections are labelled,
    and share each ion's scale.

    Parameters
    ----------
    windows
        Windows, peaks, the targets of a mass list, or typed ions; in a dict, by your own names.
    overlay
        Add the ions up as the colours of one picture, instead of giving each its own.
    colors, limits
        For each ion: a matplotlib colormap or a colour; and the ends of its scale, which are
        otherwise zero and the 99.5th percentile of the pixels that have it.
    rois
        Outlines to draw, by name.
    spectrum
        Add the mean spectrum, with the ions marked.

    Examples
    --------
    >>> save_figure(study, read_mass_list("lipids.csv"), "lipids.pdf", "tic")  # doctest: +SKIP
    """
    ions = resolve(image, windows)
    for name, given in (("colors", colors), ("limits", limits)):
        if given is not None and len(given) != len(ions):
            raise ArgumentError(f"{name} needs one for each of {len(ions)} ions, not {len(given)}.")
    usual = _OVERLAY_COLORS * len(ions) if overlay else ["viridis"] * len(ions)
    shown = [
        FigureIon(ion, normalize, (colors or usual)[n], limits[n] if limits else None)
        for n, ion in enumerate(ions)
    ]
    named = (rois or {}).items()
    outlines = [(name, ROI_COLORS[n % len(ROI_COLORS)], roi) for n, (name, roi) in enumerate(named)]
    style = FigureStyle(overlay, background, width_mm, dpi)
    mean = mean_to_draw(image, normalize) if spectrum else None
    return write_figure(image, shown, outlines, mean, style, as_path(path), overwrite, progress)


def mean_to_draw(image: MassImage, normalize: Normalize) -> Spectrum:
    """Return the mean spectrum, in which an ion that scatters over several bins is one stick."""
    peaks = find_peaks(image.spectrum()) if image.axis.is_centroid else []
    return for_drawing(image.spectrum(None, "mean", normalize), peaks)
