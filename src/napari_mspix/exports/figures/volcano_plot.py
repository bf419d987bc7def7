"""Every ion's fold change against its p, with some of them named."""

from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.ticker import MaxNLocator

from napari_mspix.exports.description import some_of
from napari_mspix.exports.figures import marks
from napari_mspix.exports.figures.comparisons import SIGNIFICANT, Volcano
from napari_mspix.exports.figures.lettering import SMALLEST_TYPE, extent, fit, printable
from napari_mspix.exports.figures.marks import GREY, Page
from napari_mspix.exports.figures.point_labels import place_labels

#: Millimetres round the axes.
_GUTTER, _RIGHT, _HEAD, _FOOT = 9.0, 1.5, 4.0, 8.0
_LONGEST_NAME = 40.0
#: More points than this would make a PDF or an SVG slow to open.
_MOST_VECTORS = 5000


def least_width(plot: Volcano) -> float:
    return 55 if len(plot.own) <= 4 else 75


def least_height(plot: Volcano, width: float) -> float:
    return _HEAD + max(44, min(0.6 * width, 56), min(4.5 * len(plot.own), 90)) + _FOOT


def draw(
    page: Page, plot: Volcano, left: float, top: float, width: float, height: float
) -> list[str]:
    """Return a sentence if any of the figure's own ions found no room for its name."""
    corner = np.array([left + _GUTTER, top + _HEAD])
    size = np.array([width - _GUTTER - _RIGHT, height - _HEAD - _FOOT])
    axes, ink = page.axes(*corner, *size), mpl.rcParams["text.color"]
    widest = np.abs(plot.changes[np.isfinite(plot.changes)]).max(initial=1)
    edge = 1.2 * widest
    x, y = plot.changes.clip(-edge, edge), -np.log10(np.maximum(plot.p, 1e-300))
    line = -np.log10(plot.threshold)
    reach, tallest = 1.05 * edge, 1.15 * max(y.max(), line)
    floor = -0.03 * tallest  # the many points near p = 1 should not lie on the axis
    _points(axes, plot, x, y)
    axes.axhline(line, color=GREY, lw=0.5, dashes=(5, 3), zorder=0, gid="threshold")
    axes.set(xlim=(-reach, reach), ylim=(floor, tallest))
    marks.plain_axes(axes, axes.xaxis, axes.yaxis)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    _titles(page, plot, corner, size)

    wanted = [*plot.own, *plot.others]
    type_size = 6 if len(plot.own) <= 6 and width > 70 else SMALLEST_TYPE
    room = min(_LONGEST_NAME, size[0] / 2)
    texts = [(f"q = {SIGNIFICANT}", 5.0)]
    texts += [fit(printable(plot.names[n]), type_size, room, slack=0) for n in wanted]
    sizes = np.array([(e.width, e.ascent + e.descent) for e in (extent(*t) for t in texts)])
    points = np.column_stack([(x / reach + 1) / 2, (tallest - y) / (tallest - floor)]) * size
    level = (tallest - line) / (tallest - floor) * size[1]
    places = place_labels(points, wanted, sizes, size, level, len(plot.own))
    for (words, points_high), place in zip(texts, places, strict=True):
        if place is not None:
            x0, bottom = corner + place.box[[0, 3]]
            page.write(x0, bottom - extent(words, points_high).descent, words, points_high)
            if place.leader is not None:
                xs, ys = (corner + place.leader).T
                page.path(xs, ys, ink, 0.25)
    lost = [plot.names[n] for n, at in zip(plot.own, places[1:], strict=False) if at is None]
    return [
        f"the figure's volcano plot has no room for the names of {some_of(lost, repr)}, which are "
        "only ringed; make it wider, or show fewer ions."
    ] * bool(lost)


def _points(axes: Any, plot: Volcano, x: Any, y: Any) -> None:
    kinds = np.where(plot.q < SIGNIFICANT, 1 + (plot.changes > 0), 0)
    size, is_many = 3.0 if len(x) <= 300 else 2.0, len(x) > _MOST_VECTORS
    is_own = np.isin(np.arange(len(x)), plot.own)
    ends = {
        "o": np.isfinite(plot.changes),
        "<": plot.changes == -np.inf,
        ">": plot.changes == np.inf,
    }
    for kind, color in enumerate((GREY, *plot.colors)):
        for marker, has in ends.items():
            look = {"color": color, "clip_on": False, "mec": mpl.rcParams["text.color"]}
            extra = marker != "o"
            if (rest := has & (kinds == kind) & ~is_own).any():
                axes.plot(
                    x[rest], y[rest], marker, ms=size + extra, mew=0, rasterized=is_many, **look
                )
            if (own := has & (kinds == kind) & is_own).any():
                axes.plot(x[own], y[own], marker, ms=3.5 + extra, mew=0.5, zorder=3, **look)


def _titles(page: Page, plot: Volcano, corner: Any, size: Any) -> None:
    (left, top), (width, height) = corner, size
    # Each name is shortened alone, so that a long one cannot take the other with it.
    first, second = (fit(printable(name), 6, (width - 12) / 2)[0] for name in plot.groups)
    words = f"log₂ fold change, {second} over {first}"
    page.text(left + width / 2 - 3.5, top + height + 7, words, 7, width + 8, ha="center")
    options = {"ha": "center", "va": "center", "rotation": 90}
    page.text(left - _GUTTER + 1.4, top + height / 2, "−log₁₀ p", 7, height, **options)
    sides = ((left, 1, "left"), (left + width, -1, "right"))
    for name, color, (x, inward, align) in zip(plot.groups, plot.colors, sides, strict=True):
        page.path([x + 0.7 * inward], [top - 2.1], color, 0, marker="o", ms=3, mew=0)
        short = fit(printable(name), 6, width / 2 - 11)[0]
        page.text(x + 2 * inward, top - 1.4, f"more in {short}", 6, width / 2 - 3, ha=align)
