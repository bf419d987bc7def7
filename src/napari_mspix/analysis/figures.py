"""Figures of ion images, for a journal or a talk."""

import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

from napari_mspix.analysis.alignment import Alignment, opened_pictures
from napari_mspix.analysis.amounts.plots import curve_plots, with_units
from napari_mspix.analysis.figure_plots import plots_of
from napari_mspix.engine.fading import HUE
from napari_mspix.engine.image import MassImage
from napari_mspix.engine.smoothing import MAX_SIGMA
from napari_mspix.exports.description import curve_notes
from napari_mspix.exports.figures import write_figure
from napari_mspix.exports.figures.content import FigureIon, FigureStyle, can_fade
from napari_mspix.exports.figures.underlays import Extras
from napari_mspix.formats.shared.reading import PathLike, as_path
from napari_mspix.ions import Ions, resolve, resolve_normalizer
from napari_mspix.model.arguments import checked
from napari_mspix.model.data_frames import DataFrame
from napari_mspix.model.errors import ArgumentError, warn
from napari_mspix.model.geometry.partition import Rois, rois_by_name
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.geometry.shapes import ROI_COLORS, check_color
from napari_mspix.model.mz.ion import Ion, Normalize
from napari_mspix.model.mz.spectrum import Spectrum
from napari_mspix.model.progress import Progress
from napari_mspix.model.rules import Must
from napari_mspix.peaks.detection import find_peaks
from napari_mspix.peaks.drawing import for_drawing
from napari_mspix.processing.binning import binning_of

#: Told apart by most colour-blind people, as far as additive colours can be.
_OVERLAY_COLORS = ("#ff00ff", "#00ff00", "#0080ff", "#ffcc00", "#00ffff", "#ff0000")


@checked
def save_figure(
    image: MassImage,
    windows: Ions,
    path: PathLike,
    normalize: Any = None,
    *,
    overlay: bool = False,
    colors: Sequence[str | Sequence[str]] | None = None,
    limits: Sequence[tuple[float, float] | None] | None = None,
    gamma: Sequence[Annotated[float, Must("above 0", lambda x: x > 0)]] | None = None,
    percentile: Annotated[float, Must("from 50 to 100", lambda x: 50 <= x <= 100)] = 99.5,
    smoothing: Annotated[float, Must(f"from 0 to {MAX_SIGMA}", lambda x: 0 <= x <= MAX_SIGMA)] = 0,
    fade: bool = False,
    rois: Mapping[str, Roi] | None = None,
    roi_colors: Sequence[str] | Mapping[str, str] | None = None,
    picture: Alignment | Mapping[str, Alignment] | None = None,
    picture_as: Literal["panel", "under"] = "panel",
    maps: Mapping[str, Rois] | None = None,
    spectrum: bool = False,
    letters: bool = False,
    groups: Mapping[str, str] | None = None,
    table: DataFrame | None = None,
    tests: DataFrame | None = None,
    plots: Sequence[Literal["dots", "volcano"]] = ("dots", "volcano"),
    curves: bool = False,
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
        None in a list is the total-ion image.
    normalize
        As for `MassImage.ion_image`, or a list with one for each ion.
    overlay
        Add the ions up as the colours of one picture, instead of giving each its own.
    colors, limits, gamma
        For each ion: a matplotlib colormap, a colour, or colours from low to high; the ends of its
        scale, or else zero and the `percentile` of the pixels that have it; and the scale's power.
    smoothing
        The standard deviation, in pixels, of a Gaussian that the pictures are smoothed by. The
        figure states it. Pixels that were not measured have no weight, and stay empty.
    fade
        Dim each ratio where its divisor is low, and leave those pixels out of its scale. Its
        colours are by default ``"hue"``, which has no dark end.
    rois, roi_colors
        Outlines to draw, by name, and the colour of each, in order or by name.
    picture, picture_as
        The alignment of an optical image's file; in a study, a dict of them by section. It gets
        a panel, or lies under each ion, whose low values are then transparent.
    maps
        Panels of filled regions, by title: `Segments`, arrays of labels, or dicts of ROIs.
    spectrum
        Add the mean spectrum, with the ions marked.
    letters
        Give the panels the letters a, b, c and so on.
    groups
        Each section's group. Every picture then has each group in rows of its own, under its name,
        in the order in which they are first named. Sections without a group come last.
    table, tests
        A `roi_table`, and the rows of one ROI of what `compare_groups` made of it.
    plots
        What to draw of those, in this order. ``"dots"`` needs both: for each ion, a dot for each
        subject, the groups' means, n and q. ``"volcano"`` needs only `tests`: a plot for each pair
        of groups, up to 10, which names the figure's ions and up to 8 others with q below 0.05.
    curves
        Add the standard curve of each `Curve.ion`. With or without that, amounts outside a curve's
        range are hatched, and its warnings are printed under the pictures.
    background, width_mm, dpi
        The page's colour and width, and its dots an inch. The height follows from the images.

    Examples
    --------
    >>> save_figure(study, read_mass_list("lipids.csv"), "lipids.pdf", "tic")  # doctest: +SKIP
    >>> save_figure(study, ions, "a.pdf", letters=True, table=table, tests=tests)  # doctest: +SKIP
    """
    looks = colors, limits, gamma, percentile, rois, roi_colors, spectrum, background, width_mm, dpi
    later = letters, groups, table, tests, plots, smoothing, fade, picture, picture_as, maps
    parts = figure_parts(image, windows, normalize, overlay, *looks, *later, curves=curves)
    for note in curve_notes(own.ion for own in parts[0]):
        warn(as_path(path), note)
    return write_figure(image, *parts, as_path(path), overwrite, progress)


def figure_parts(
    image: MassImage,
    windows: Ions,
    normalize: Any,
    overlay: bool,
    colors: Sequence[Any] | None,
    limits: Sequence[Any] | None,
    gamma: Sequence[float] | None,
    percentile: float,
    rois: Mapping[str, Roi] | None,
    roi_colors: Sequence[str] | Mapping[str, str] | None,
    spectrum: bool,
    background: str,
    width_mm: float,
    dpi: float,
    letters: bool = False,
    groups: Mapping[str, str] | None = None,
    table: DataFrame | None = None,
    tests: DataFrame | None = None,
    plots: Sequence[str] = ("dots", "volcano"),
    smoothing: float = 0,
    fade: bool = False,
    picture: Alignment | Mapping[str, Alignment] | None = None,
    picture_as: str = "panel",
    maps: Mapping[str, Rois] | None = None,
    curves: bool = False,
) -> tuple[list[FigureIon], list[tuple[str, str, Roi]], Spectrum | None, FigureStyle]:
    """Turn the arguments of `save_figure` into those of `write_figure`."""
    ions: list[Ion | None] = []
    items = [windows] if isinstance(windows, Mapping | str) else windows
    for is_total, group in itertools.groupby(items, lambda item: item is None):
        some = list(group)
        ions += [None] * len(some) if is_total else resolve(image, some)
    rois, count = rois or {}, len(ions)

    def each(name: str, given: Any, usual: Sequence[Any], size: int = count) -> list[Any]:
        if given is not None and len(given) != size:
            what = "ROIs" if name == "roi_colors" else "ions"
            raise ArgumentError(f"{name} needs one for each of {size} {what}, not {len(given)}.")
        return list(itertools.islice(itertools.cycle(usual), size) if given is None else given)

    is_list = isinstance(normalize, list | tuple) and not isinstance(normalize, Ion)
    given = each("normalize", normalize if is_list else None, [normalize])
    by = [resolve_normalizer(image, item) for item in given]
    ramps = [HUE if fade and can_fade(ion) else "viridis" for ion in ions]
    colors = each("colors", colors, _OVERLAY_COLORS if overlay else ramps)
    looks = zip(
        ions, by, colors, each("limits", limits, [None]), each("gamma", gamma, [1]), strict=True
    )
    by_name = roi_colors if isinstance(roi_colors, Mapping) else {}

    def inked(own: Mapping[str, Roi], given: Any = None) -> list[tuple[str, str, Roi]]:
        usual = each("roi_colors", given, ROI_COLORS, len(own))
        inks = [by_name.get(name, ink) for name, ink in zip(own, usual, strict=True)]
        for ink in inks:
            check_color(ink)
        return list(zip(own, inks, own.values(), strict=True))

    outlines = inked(rois, None if isinstance(roi_colors, Mapping) else roi_colors)
    filled = {title: inked(rois_by_name(own, "maps")) for title, own in (maps or {}).items()}
    extras = Extras(opened_pictures(image, picture), picture_as == "under", filled)
    drawn = (
        *(curve_plots(ions) if curves else ()),
        *with_units(plots_of(ions, table, tests, list(plots)), table),
    )
    # Ions that are normalised in several ways are marked on the spectrum as it was measured.
    mean = mean_to_draw(image, by[0] if len(set(by)) == 1 else None) if spectrum else None
    pixels = binning_of(image.recipe), smoothing, fade, extras
    style = FigureStyle(overlay, background, width_mm, dpi, letters, groups, drawn, *pixels)
    return [FigureIon(*look, percentile) for look in looks], outlines, mean, style


def mean_to_draw(image: MassImage, normalize: Normalize) -> Spectrum:
    """Return the mean spectrum, in which an ion that scatters over several bins is one stick."""
    peaks = find_peaks(image.spectrum(), mobility=False) if image.axis.is_centroid else []
    return for_drawing(image.spectrum(None, "mean", normalize), peaks)
