"""The parts of a figure: pictures, colour bars, labels, the scale bar and the spectrum."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Colormap, LinearSegmentedColormap, PowerNorm, is_color_like
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from matplotlib.ticker import FuncFormatter, MaxNLocator
from skimage.measure import find_contours

from napari_mspix.exports.description import describe_normalizer
from napari_mspix.exports.figures.content import FigureContent, FigurePlane
from napari_mspix.model.errors import ArgumentError

_SMALLEST_TYPE = 5
_POINT_MM = 25.4 / 72
_SPECTRUM_COLUMNS = 3000
_MARK_COLOR = "#e8590c"
#: The room that a digit of a colour bar needs, with its share of the gaps.
_LETTER_MM = 1.5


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
        if not (words := "".join(c if c.isprintable() else " " for c in words)):
            return
        text = self.figure.text(*self._place(x, baseline), words, size=size, **options)
        while (excess := text.get_window_extent().width * 25.4 / self.figure.dpi / room) > 1:
            if size > _SMALLEST_TYPE:
                text.set_fontsize(size := max(0.98 * size / excess, _SMALLEST_TYPE))
            elif (kept := int((len(text.get_text()) - 2) / excess)) > 0:
                text.set_text(f"{words[: kept // 3]}…{words[kept // 3 - kept :]}")
            else:
                break

    def line(self, left: float, right: float, y: float, color: Any, width: float) -> None:
        xs, ys = zip(self._place(left, y), self._place(right, y), strict=True)
        self.figure.add_artist(Line2D(xs, ys, color=color, linewidth=width, solid_capstyle="butt"))

    def _place(self, x: float, y: float) -> tuple[float, float]:
        return x / self.width, 1 - y / self.height


def picture(
    axes: Any, content: FigureContent, planes: list[FigurePlane], added: bool, is_vector: bool
) -> None:
    colored = [_scale(plane).to_rgba(np.ma.masked_invalid(plane.values)) for plane in planes]
    pixels = np.minimum(sum(colored[1:], colored[0]), 1) if added else colored[0]
    (rows, columns), side = content.info.shape, 2**content.level
    is_enlarged = axes.get_position().width * axes.figure.get_figwidth() * 100 > pixels.shape[1]
    axes.imshow(
        np.rint(255 * pixels).astype(np.uint8),
        extent=(0, pixels.shape[1] * side, pixels.shape[0] * side, 0),
        aspect="auto",
        interpolation="none" if is_vector else "nearest" if is_enlarged else "antialiased",
    )
    edge = [withStroke(linewidth=1.3, foreground="black", alpha=0.6)]
    for _, color, cells in content.outlines:
        rings = [(ring[:, ::-1] - 0.5) * side for ring in find_contours(np.pad(cells, 1), 0.5)]  # type: ignore[no-untyped-call]
        lines = LineCollection(rings, colors=color, linewidths=0.7, path_effects=edge)
        axes.add_collection(lines).set_clip_on(False)
    axes.set(xlim=(0, columns), ylim=(rows, 0))
    axes.set_axis_off()


def section_labels(
    page: Page, content: FigureContent, left: float, top: float, width: float, height: float
) -> None:
    info = content.info
    across, down = width / info.shape[1], height / info.shape[0]
    room = across * max(section.region.shape[1] for section in info.sections)
    for section in info.sections if info.is_study else ():
        region, words = section.region, section.name
        if info.pixel_size_um is None and section.pixel_size_um is not None:
            words += f" ({section.pixel_size_um[1]:.3g} µm pixels)"
        ends = (other.region.bottom for other in info.sections if other.region.bottom <= region.top)
        gap = down * (region.top - max(ends, default=-math.inf))
        size = min(max(gap / _POINT_MM - 1, _SMALLEST_TYPE), 6.5)
        is_full = region.shape[1] * across > 0.6 * room
        x = left + across * ((region.left + region.right) / 2 if is_full else region.left)
        page.text(
            x, top + down * region.top - 0.55, words, size, room, ha="center" if is_full else "left"
        )


def color_bar(page: Page, plane: FigurePlane, left: float, top: float, width: float) -> None:
    """Draw the scale. A pointed end says that some pixels lie beyond it."""
    (low, high), axes = plane.limits, page.axes(left + 1, top, width - 3, 1.6)
    beyond = bool((plane.values < low).any()), bool((plane.values > high).any())
    ends = {(False, False): "neither", (True, False): "min", (False, True): "max"}.get(
        beyond, "both"
    )
    bar = page.figure.colorbar(_scale(plane), axes, orientation="horizontal", extend=ends)
    longest = max(len(_number(float(f"{end:.1g}"), 0)) for end in (low, high))
    count = min(max(int(width / (_LETTER_MM * (longest + 1))), 1), 4)
    bar.locator, bar.formatter = MaxNLocator(count, steps=[1, 2, 5, 10]), FuncFormatter(_number)
    bar.outline.set_linewidth(0.4)
    axes.tick_params(labelsize=6, length=1.5, width=0.4, pad=1)
    page.text(left + width / 2, top + 6.8, plane.quantity, 6, width, ha="center")


def legend_rows(content: FigureContent, room: float) -> list[list[tuple[str, str, float]]]:
    """Return the ROIs' names, with their colours and how wide each is, in rows."""
    rows: list[list[tuple[str, str, float]]] = []
    for name, color, _ in content.outlines:
        width = min(9 + 1.35 * len(name), max(room, 20))
        if not rows or sum(item[2] for item in rows[-1]) + width > room:
            rows.append([])
        rows[-1].append((name, color, width))
    return rows


def legend(
    page: Page, rows: list[list[tuple[str, str, float]]], left: float, top: float, pitch: float
) -> None:
    for number, row in enumerate(rows):
        x, y = left, top + (number + 0.5) * pitch
        for name, color, width in row:
            page.line(x, x + 4, y, color, 1.2)
            page.text(x + 5, y + 0.8, name, 7, width - 6)
            x += width


def scale_bar(page: Page, content: FigureContent, right: float, y: float, picture: float) -> None:
    """Draw a bar for pictures of some width, if their pixels have one size."""
    side = 2**content.level
    words = [f"Means of {side} × {side} pixels."] * (side > 1)
    if (size := content.info.pixel_size_um) is not None:
        whole = size[1] * content.info.shape[1]
        power = 10.0 ** math.floor(math.log10(whole / 4))
        length = max(step * power for step in (1, 2, 5) if step * power <= whole / 3.999)
        page.line(
            right - (drawn := picture * length / whole), right, y, mpl.rcParams["text.color"], 1.8
        )
        words.append(f"{length / 1000:g} mm" if length >= 1000 else f"{length:g} µm")
        right -= drawn + 1.2
    page.text(right, y + 0.8, "   ".join(words), 7, right, ha="right")


def spectrum(axes: Any, content: FigureContent) -> None:
    """Draw each narrow column's tallest channel, so that no peak is lost, and mark the ions."""
    assert content.spectrum is not None
    places, heights, axis = content.spectrum.mz, content.spectrum.intensity, content.info.axis
    starts = np.unique(places.searchsorted(np.linspace(places[0], places[-1], _SPECTRUM_COLUMNS)))
    x, y, ink = places[starts], np.maximum.reduceat(heights, starts), mpl.rcParams["text.color"]
    if axis.is_centroid:
        shown = np.abs(y) > 1e-3 * np.abs(y).max()
        axes.vlines(x[shown], 0, y[shown], color=ink, linewidth=0.5)
    else:
        axes.plot(x, y, color=ink, linewidth=0.5)
    span, top = (x[-1] - x[0]) or 1, max(float(y.max()), 0) or 1
    axes.set(xlim=(x[0] - 0.02 * span, x[-1] + 0.02 * span), ylim=(min(y.min(), 0), 1.3 * top))
    labels: list[tuple[float, float]] = []
    for mz in sorted(
        plane.look.ion.mz
        for plane in content.planes
        if plane.look.ion and plane.look.ion.mz == plane.look.ion.mz
    ):
        height = y[np.abs(x - mz) < 0.002 * span].max(initial=0) + 0.05 * top
        clear = y[np.abs(x - mz) < 0.025 * span].max(initial=0) + 0.11 * top
        while any(
            mz - at < 0.055 * span and abs(clear - other) < 0.13 * top for at, other in labels
        ):
            clear += 0.03 * top
        labels.append((mz, clear))
        axes.plot(mz, height, "v", color=_MARK_COLOR, markersize=2.5, markeredgewidth=0)
        axes.plot([mz] * 2, [height, clear], color=_MARK_COLOR, linewidth=0.3)
        axes.text(mz, clear, f"{mz:.2f}", size=6, ha="center", va="bottom", clip_on=True)
    by = describe_normalizer(content.spectrum.normalize)
    axes.set_xlabel(axis.label, labelpad=1, style="italic" if axis.kind == "mz" else "normal")
    axes.set_ylabel(content.spectrum.statistic + (by or " intensity"), labelpad=2)
    axes.yaxis.set(major_locator=MaxNLocator(3), major_formatter=FuncFormatter(_number))
    axes.tick_params(labelsize=6, length=2, width=0.5, pad=1.5)
    axes.spines[["top", "right"]].set_visible(False)


def _scale(plane: FigurePlane) -> ScalarMappable:
    return ScalarMappable(PowerNorm(plane.look.gamma, *plane.limits), colormap_of(plane.look.color))


def colormap_of(color: str | Sequence[str]) -> Colormap:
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


def _number(value: float, _: object = None) -> str:
    text = f"{value:,.10g}" if value == 0 or 1e-4 <= abs(value) < 1e5 else f"{value:.3e}"
    digits, _, power = text.partition("e")
    if power:
        raised = str(int(power)).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))
        text = f"{digits.rstrip('0').rstrip('.')}×10{raised}"
    return text.replace("-", "−")
