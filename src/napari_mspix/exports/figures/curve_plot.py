"""A standard curve: its spots, its line and its limits, over each spot's error."""

import matplotlib as mpl
import numpy as np
from matplotlib.ticker import MaxNLocator

from napari_mspix.exports.figures import marks
from napari_mspix.exports.figures.comparisons import StandardCurve, group_color
from napari_mspix.exports.figures.marks import GREY, Page
from napari_mspix.model.mz.line import spell_amount

#: In millimetres: the room left of the axes and under them, and the height of the errors.
_GUTTER, _FOOT, _ERRORS = 14.0, 8.0, 11.0
_WIDE = 30


def least_width(plot: StandardCurve) -> float:
    return 54.0


def least_height(plot: StandardCurve, width: float) -> float:
    return 54.0


def draw(
    page: Page, plot: StandardCurve, left: float, top: float, width: float, height: float
) -> list[str]:
    line, ink, edge, room = (
        plot.line,
        mpl.rcParams["text.color"],
        left + _GUTTER,
        width - _GUTTER - 1,
    )
    upper = height - 2 * _FOOT - _ERRORS + 2
    axes, below = (
        page.axes(edge, top + 1, room, upper),
        page.axes(edge, top + upper + _FOOT - 2, room, _ERRORS),
    )
    x, y, is_out = np.array([(s.amount, s.signal, s.is_left_out) for s in line.spots]).T
    errors = 100 * ((y - line.intercept) / line.slope / np.where(x > 0, x, np.nan) - 1)
    # Log scales tell apart the low standards, where a curve fails first. They have no blank.
    least = x[x > 0].min()
    is_log = x.max() > _WIDE * least and min(*y[x > 0], line.intercept + line.slope * least) > 0
    ends = np.geomspace(least, line.highest) if is_log else np.array([0, line.highest])
    shown = x > 0 if is_log else x >= 0
    axes.plot(ends, line.intercept + line.slope * ends, color=ink, lw=0.7, gid="line")
    below.axhspan(-20, 20, color=GREY, alpha=0.25, lw=0)
    for own, face in ((is_out == 0, group_color(0)), (is_out == 1, "none")):
        look = {"ms": 3.2, "mew": 0.6, "mec": group_color(0), "mfc": face, "clip_on": False}
        if own.any():
            axes.plot(x[own & shown], y[own & shown], "o", gid="standards", **look)
            below.plot(x[own & (x > 0)], errors[own & (x > 0)], "o", **look)
    reach = max(30, 1.15 * np.nanmax(np.abs(errors)))
    below.set_ylim(-reach, reach)
    below.yaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10], symmetric=True))
    axes.set_yscale("log") if is_log else axes.locator_params(nbins=4)
    for own in (axes, below):
        if is_log:
            own.set(xscale="log", xlim=(least / 1.3, 1.3 * x.max()))
        else:
            own.set_xlim(0, 1.03 * x.max())
            own.locator_params(axis="x", nbins=4)
        own.minorticks_off()
        marks.plain_axes(own, own.xaxis, own.yaxis)
    upright = {"ha": "center", "va": "center", "rotation": 90}
    page.text(left + 1.3, top + 1 + upper / 2, plot.quantity, 7, upper, **upright)
    page.text(left + 1.3, top + height - _FOOT - _ERRORS / 2, "error, %", 7, 14, **upright)
    page.text(edge + room / 2, top + height - 1.5, line.unit, 7, room, ha="center")
    facts = [f"R² {plot.r_squared:.4f}"]
    facts += [
        f"{name} {spell_amount(limit)}" for name, limit in (("LOD", line.lod), ("LOQ", line.loq))
    ]
    facts += ["open: left out"] * bool(is_out.any())
    for number, words in enumerate(reversed(facts)):
        page.text(edge + room, top + upper - 2.5 * number, words, 6, room, ha="right")
    return []
