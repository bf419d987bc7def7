"""The parts of a figure: pictures, colour bars, labels, the scale bar and the spectrum."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import matplotlib as mpl
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import (
    Colormap,
    LinearSegmentedColormap,
    ListedColormap,
    PowerNorm,
    is_color_like,
)
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from matplotlib.ticker import FuncFormatter, MaxNLocator

from napari_mspix.engine.fading import HUE, HUES
from napari_mspix.engine.hatching import ABOVE, BELOW, hatching
from napari_mspix.exports.description import describe_normalizer
from napari_mspix.exports.figures import fonts
from napari_mspix.exports.figures.arrangement import Band
from napari_mspix.exports.figures.content import FigureContent, FigurePlane
from napari_mspix.exports.figures.ion_labels import MarkedSpectrum
from napari_mspix.exports.figures.lettering import extent, fit, printable
from napari_mspix.exports.figures.section_labels import SectionLabel
from napari_mspix.exports.figures.underlays import Raster
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import ArgumentError

GREY = "#8a949e"
MOST_IN_LEGEND = 50
_MARK_COLOR = "#e8590c"
#: The room that a digit of a colour bar needs, with its share of the gaps.
_LETTER_MM = 1.5
#: The spectrum's height, and the room above and below it.
_YLABEL_MM = 31.0
#: An ROI's name and colour, its width in the legend, and whether it is filled in a map.
_Key: TypeAlias = tuple[str, str, float, bool]


@dataclass(frozen=True, eq=False)
class Page:
    """A figure, on which places are millimetres from the top left corner."""

    figure: Figure
    width: float
    height: float

    def axes(self, left: float, top: float, width: float, height: float) -> Any:
        box = *self._place(left, top + height), width / self.width, height / self.height
        return self.figure.add_axes(box)

    def text(
        self, x: float, baseline: float, words: str, size: float, room: float, **options: Any
    ) -> None:
        """Write words as they are. Without room they get smaller, and then lose their middle."""
        if words:
            shown, size = fit(printable(words), size, room, options.get("weight", "normal"))
            self.write(x, baseline, shown, size, **options)

    def bold(self, x: float, baseline: float, words: str, size: float, room: float) -> float:
        """Write words as `text` does, in bold if the fonts allow, and return their width."""
        letters, families = set(printable(words)), mpl.rcParams["font.family"]
        # A family's bold may have fewer letters than its regular.
        has_bold = fonts.lacking(letters, families, "bold") <= fonts.lacking(letters, families)
        weight = "bold" if has_bold else "normal"
        self.text(x, baseline, words, size, room, weight=weight)
        return min(extent(printable(words), size, weight).width, room)

    def write(self, x: float, baseline: float, words: str, size: float, **options: Any) -> None:
        """Write words that are known to fit."""
        self.figure.text(*self._place(x, baseline), words, size=size, **options)

    def line(self, left: float, right: float, y: float, color: Any, width: float) -> None:
        self.path([left, right], [y, y], color, width)

    def path(self, xs: Any, ys: Any, color: Any, width: float, **options: Any) -> None:
        xs, ys = zip(*map(self._place, xs, ys), strict=True)
        line = Line2D(xs, ys, color=color, linewidth=width, solid_capstyle="butt", **options)
        self.figure.add_artist(line)

    def _place(self, x: float, y: float) -> tuple[float, float]:
        return x / self.width, 1 - y / self.height


def picture(
    axes: Any,
    content: FigureContent,
    shown: list[FigurePlane] | Raster,
    band: Band,
    is_vector: bool,
) -> None:
    """Draw a band of a raster, of one plane, or of several added up."""

    def rows_of(side: float) -> slice:
        return slice(int(band.top // side), int(-(-band.bottom // side)))

    def draw(dots: Array, side: float) -> None:
        is_enlarged = axes.get_position().width * axes.figure.get_figwidth() * 100 > dots.shape[1]
        top = rows_of(side).start
        axes.imshow(
            dots,
            extent=(0, dots.shape[1] * side, (top + len(dots)) * side, top * side),
            aspect="auto",
            interpolation="none" if is_vector else "nearest" if is_enlarged else "antialiased",
        )

    columns, side = content.arrangement.shape[1], 2**content.arrangement.level
    if raster := shown if isinstance(shown, Raster) else content.beneath:
        draw(raster.dots[rows_of(raster.side)], raster.side)
    if not isinstance(shown, Raster):
        colored = [_colored(plane, rows_of(side)) for plane in shown]
        draw(np.rint(255 * np.minimum(sum(colored[1:], colored[0]), 1)).astype(np.uint8), side)
        for plane in shown:
            if plane.line:
                dots, count = hatching(plane.values[rows_of(side)], plane.line)
                # It starts with the band's first cell, which may lie above the band's top.
                top = rows_of(side).start * side
                box = 0, dots.shape[1] * side / count, top + len(dots) * side / count, top
                axes.imshow(dots, extent=box, aspect="auto", interpolation="antialiased")
    edge = [withStroke(linewidth=1.3, foreground="black", alpha=0.6)]
    for _, color, rings in content.outlines:
        if own := [ring for ring in rings if band.top <= ring[:, 1].min() < band.bottom]:
            lines = LineCollection(own, colors=color, linewidths=0.7, path_effects=edge)
            axes.add_collection(lines).set_clip_on(False)
    inks = Counter(color for _, color, _ in content.outlines)
    for name, color, rings in content.outlines if len(content.outlines) <= MOST_IN_LEGEND else ():
        # The legend cannot tell apart those of one colour, such as the pieces of a segment.
        if inks[color] > 1 and rings:
            x, y = max(rings, key=len).mean(axis=0)
            if band.top <= y < band.bottom:
                words = printable(name.rpartition(" ")[2][-8:])
                axes.text(
                    x, y, words, size=5, color="white", ha="center", va="center", path_effects=edge
                )
    axes.set(xlim=(0, columns), ylim=(band.bottom, band.top))
    axes.set_axis_off()


def _colored(plane: FigurePlane, rows: slice) -> Any:
    pixels: Any = _scale(plane).to_rgba(np.ma.masked_invalid(plane.values[rows]))
    if plane.brightness is not None:
        pixels[..., :3] *= np.nan_to_num(light := plane.brightness[rows])[..., None]
        pixels[..., 3] = (
            pixels[..., 3] * np.nan_to_num(light) if plane.sheer else np.isfinite(light)
        )
    return pixels


def heading(page: Page, words: str, left: float, baseline: float, width: float) -> None:
    """Write a group's name, with a rule over the rest of its sections."""
    if words and (used := page.bold(left, baseline, words, 6.5, width) + 1.2) < width:
        page.line(left + used, left + width, baseline - 0.7, GREY, 0.4)


def section_names(page: Page, labels: list[SectionLabel], left: float, top: float) -> None:
    for label in labels:
        align = "center" if label.is_centered else "left"
        page.write(left + label.x, top + label.baseline, label.words, label.size, ha=align)


def color_bar(page: Page, plane: FigurePlane, left: float, top: float, width: float) -> None:
    """Draw the scale. A pointed end says that some pixels lie beyond it."""
    (low, high), axes = plane.limits, page.axes(left + 1, top, width - 3, 1.6)
    beyond = bool((plane.values < low).any()), bool((plane.values > high).any())
    ends = {(False, False): "neither", (True, False): "min", (False, True): "max"}.get(
        beyond, "both"
    )
    bar = page.figure.colorbar(_scale(plane), axes, orientation="horizontal", extend=ends)
    longest = max(len(spell_number(float(f"{end:.1g}"), 0)) for end in (low, high))
    count = min(max(int(width / (_LETTER_MM * (longest + 1))), 1), 4)
    bar.locator, bar.formatter = (
        MaxNLocator(count, steps=[1, 2, 5, 10], min_n_ticks=2 + (count > 3)),
        FuncFormatter(spell_number),
    )
    if line := plane.line:
        spans = (low, min(line.loq, high), BELOW, "/"), (max(line.highest, low), high, ABOVE, "\\")
        for start, end, color, slant in spans:
            if start < end:
                ink = np.divide(color[:3], 255)
                axes.axvspan(start, end, fill=False, hatch=8 * slant, edgecolor=ink, lw=0)
    bar.outline.set_linewidth(0.4)
    axes.tick_params(labelsize=6, length=1.5, width=0.4, pad=1)
    page.text(left + width / 2, top + 6.8, plane.quantity, 6, width, ha="center")


def legend_rows(content: FigureContent, room: float) -> list[list[_Key]]:
    """Return the ROIs' names, with their colours and how wide each is, in rows."""
    rows: list[list[_Key]] = []
    for name, color, rings in content.outlines:
        width = min(9 + 1.35 * len(name), max(room, 20))
        if not rows or sum(item[2] for item in rows[-1]) + width > room:
            rows.append([])
        rows[-1].append((name, color, width, not rings and bool(content.rasters)))
    return rows


def legend(page: Page, rows: list[list[_Key]], left: float, top: float, pitch: float) -> None:
    for number, row in enumerate(rows):
        x, y = left, top + (number + 0.5) * pitch
        for name, color, width, is_filled in row:
            page.line(x, x + 4, y, color, 6 if is_filled else 1.2)
            page.text(x + 5, y + 0.8, name, 7, width - 6)
            x += width


def scale_bar(page: Page, content: FigureContent, right: float, y: float, picture: float) -> None:
    """Draw a bar for pictures of some width, if their pixels have one size."""
    side = 2**content.arrangement.level
    words = [f"Means of {side} × {side} pixels."] * (side > 1)
    if (size := content.info.pixel_size_um) is not None:
        whole = size[1] * content.arrangement.shape[1]
        power = 10.0 ** math.floor(math.log10(whole / 4))
        length = max(step * power for step in (1, 2, 5) if step * power <= whole / 3.999)
        page.line(
            right - (drawn := picture * length / whole), right, y, mpl.rcParams["text.color"], 1.8
        )
        words.append(f"{length / 1000:g} mm" if length >= 1000 else f"{length:g} µm")
        right -= drawn + 1.2
    page.text(right, y + 0.8, "   ".join(words), 7, right, ha="right")


def spectrum(axes: Any, content: FigureContent, marked: MarkedSpectrum) -> None:
    assert content.spectrum is not None
    x, y, axis, ink = marked.trace.x, marked.trace.y, content.info.axis, mpl.rcParams["text.color"]
    if axis.is_centroid:
        shown = np.abs(y) > 1e-3 * np.abs(y).max()
        axes.vlines(x[shown], 0, y[shown], color=ink, linewidth=0.5)
    else:
        axes.plot(x, y, color=ink, linewidth=0.5)
    axes.set(xlim=marked.trace.xlim, ylim=marked.trace.ylim)
    _ion_marks(axes, marked)
    by = describe_normalizer(content.spectrum.normalize)
    axes.set_xlabel(axis.label, labelpad=1, style="italic" if axis.kind == "mz" else "normal")
    words, size = fit(printable(content.spectrum.statistic + (by or " intensity")), 7, _YLABEL_MM)
    axes.set_ylabel(words, size=size, labelpad=2)
    axes.yaxis.set_major_locator(MaxNLocator(3))
    plain_axes(axes, axes.yaxis)


def plain_axes(axes: Any, *numbered: Any) -> None:
    for axis in numbered:
        axis.set_major_formatter(FuncFormatter(spell_number))
    axes.tick_params(labelsize=6, length=2, width=0.5, pad=1.5)
    axes.spines[["top", "right"]].set_visible(False)


def _ion_marks(axes: Any, marked: MarkedSpectrum) -> None:
    is_upright = marked.headroom > 0
    for label in marked.labels:
        axes.plot(label.mz, label.height, "v", color=_MARK_COLOR, markersize=2.5, markeredgewidth=0)
        if not label.words:
            continue
        line = [(label.mz, label.height), (label.mz, label.y)]
        if is_upright:
            line[1:] = [(label.mz, 1.2 * marked.trace.top), (label.x, label.y)]
        axes.plot(*zip(*line, strict=True), color=_MARK_COLOR, linewidth=0.3, clip_on=False)
        options = {"size": marked.size, "rotation": 90 * is_upright, "ha": "center", "va": "bottom"}
        axes.text(label.x, label.y, label.words, **options)


def _scale(plane: FigurePlane) -> ScalarMappable:
    colors = colormap_of(plane.look.color)
    if plane.sheer and plane.brightness is None:  # a ratio that fades is sheer where it is dim
        steps = np.linspace(0, 1, 256)
        colors = ListedColormap(colors(steps, alpha=steps))
    return ScalarMappable(PowerNorm(plane.look.gamma, *plane.limits), colors)


def colormap_of(color: str | Sequence[str]) -> Colormap:
    color = HUES if color == HUE else color
    if not isinstance(color, str):
        if len(color) < 2 or not all(map(is_color_like, color)):
            raise ArgumentError(f"{color!r:.60} is no list of two or more colours.")
        return LinearSegmentedColormap.from_list("layer", color)
    if color in mpl.colormaps:
        return mpl.colormaps[color]
    if not is_color_like(color):
        raise ArgumentError(f"{color!r} is neither a colour nor a matplotlib colormap.")
    pure = {"green": "#00ff00"}.get(color, color)  # as in napari, and not the web's half green
    return LinearSegmentedColormap.from_list(color, ["black", pure])


def spell_number(value: float, _: object = None) -> str:
    text = f"{value:,.10g}" if value == 0 or 1e-4 <= abs(value) < 1e5 else f"{value:.3e}"
    digits, _, power = text.partition("e")
    if power:
        raised = str(int(power)).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))
        text = f"{digits.rstrip('0').rstrip('.')}×10{raised}"
    return text.replace("-", "−")
