"""An ion's mean in each subject, by group, with the tests above."""

import math
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.ticker import MaxNLocator

from napari_mspix.exports.figures import marks
from napari_mspix.exports.figures.comparisons import SIGNIFICANT, Dots, group_color
from napari_mspix.exports.figures.lettering import extent, fit, printable
from napari_mspix.exports.figures.marks import GREY, Page

#: In millimetres, the least room left of the axes, for them and for a group; a row of brackets.
_GUTTER, _AXES, _SLOT, _TIER = 12.0, 26.0, 5.2, 3.3
_LONGEST_NAME = 20.0
#: Of more pairs than this, only the significant ones get a bracket.
_MOST_PAIRS = 3


def least_width(plot: Dots) -> float:
    return max(_GUTTER + _SLOT * len(plot.means), 36)


def least_height(plot: Dots, width: float) -> float:
    return _head(plot, width) + _AXES + _foot(plot, width)


def draw(page: Page, plot: Dots, left: float, top: float, width: float, height: float) -> list[str]:
    slot, start, ink = _slot(plot, width), top + _head(plot, width), mpl.rcParams["text.color"]
    end = top + height - _foot(plot, width)
    edge = left + _gutter(plot)
    axes = page.axes(edge, start, left + width - edge, end - start)
    _dots(axes, plot, slot)
    marks.plain_axes(axes, axes.yaxis)
    options = {"ha": "center", "va": "center", "rotation": 90}
    page.text(left + 1.3, (start + end) / 2, plot.quantity, 7, end - start + 4, **options)

    def center(place: float) -> float:
        return edge + (place + 0.5) * slot

    for number, note in enumerate(_notes(plot)):
        page.text(left + width, top + 2 + 2.5 * number, note, 6, width, ha="right")
    for first, second, tier, words in _brackets(plot, slot):
        y, ends = start - 0.8 - tier * _TIER, (center(first) + 0.3, center(second) - 0.3)
        page.path(np.repeat(ends, 2), [y + 0.6, y, y, y + 0.6], ink, 0.5)
        page.write(sum(ends) / 2, y - 0.7, words, 6, ha="center")
    has_room = extent(f"n = {max(map(len, plot.means.values()))}", 6).width < slot - 1
    page.text(edge, end + 3, "" if has_room else "n =", 6, _GUTTER, ha="right")
    for place, (name, subjects) in enumerate(plot.means.items()):
        count = "n = " * has_room + str(len(subjects))
        page.text(center(place), end + 3, count, 6, slot, ha="center")
        if _are_level(plot, slot):
            page.text(center(place), end + 6, name, 6.5, slot - 0.6, ha="center")
        else:
            page.text(center(place), end + 4.2, name, 6, _LONGEST_NAME, **options | {"va": "top"})
    return []


def _dots(axes: Any, plot: Dots, slot: float) -> None:
    groups = list(plot.means.values())
    everyone = list(dict.fromkeys(name for subjects in groups for name in subjects))
    size = float(np.clip(13 / math.sqrt(max(map(len, groups))), 2, min(4, 0.6 * slot)))
    tracks: dict[str, list[tuple[float, float]]] = {}
    for place, subjects in enumerate(groups):
        # A paired subject keeps its place within each group, so that its lines can be followed.
        order = everyone if plot.is_paired else list(subjects)
        reach = min(0.3, 0.2 * size * (len(order) - 1) / slot)
        xs = dict(zip(order, place + np.linspace(-reach, reach, len(order)), strict=True))
        means = {name: float(np.mean(sections)) for name, sections in subjects.items()}
        faint = [(xs[name], y) for name, ys in subjects.items() if len(ys) > 1 for y in ys]
        look = {"color": group_color(place), "markeredgewidth": 0, "clip_on": False}
        if faint:
            axes.plot(
                *zip(*faint, strict=True), "o", ms=size / 2, alpha=0.45, gid="sections", **look
            )
        if means:
            points = [xs[name] for name in means], list(means.values())
            axes.plot(*points, "o", ms=size, zorder=3, gid="subjects", **look)
            bar = [place - 0.36, place + 0.36], [np.mean(points[1])] * 2
            axes.plot(*bar, color=mpl.rcParams["text.color"], lw=0.8, zorder=4, gid="mean")
        for name, mean in means.items():
            tracks.setdefault(name, []).append((xs[name], mean))
    for track in tracks.values():
        if plot.is_paired and len(track) > 1:
            axes.plot(*zip(*track, strict=True), color=GREY, lw=0.4, zorder=1, gid="pair")
    ylim, ticks = _scale(plot)
    axes.set(xlim=(-0.5, len(groups) - 0.5), xticks=[], yticks=ticks)
    axes.set_ylim(ylim)


def _scale(plot: Dots) -> tuple[tuple[float, float], list[float]]:
    """Return the ends of the y axis, which holds zero, and its ticks."""
    values = [0.0, *(y for own in plot.means.values() for ys in own.values() for y in ys)]
    low, high = 1.08 * min(values), 1.08 * max(values) or float(min(values) == 0)
    ticks = MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high)
    return (low, high), [tick for tick in ticks if low <= tick <= high]


def _gutter(plot: Dots) -> float:
    return max(_GUTTER, *(4.4 + extent(marks.spell_number(y), 6).width for y in _scale(plot)[1]))


def _slot(plot: Dots, width: float) -> float:
    return (width - _gutter(plot)) / len(plot.means)


def _head(plot: Dots, width: float) -> float:
    tiers = max((tier + 1 for _, _, tier, _ in _brackets(plot, _slot(plot, width))), default=0)
    return 1.5 + 2.5 * len(_notes(plot)) + _TIER * tiers


def _foot(plot: Dots, width: float) -> float:
    longest = max(extent(printable(name), 6).width for name in plot.means)
    return 7 if _are_level(plot, _slot(plot, width)) else 5.2 + min(longest, _LONGEST_NAME)


def _are_level(plot: Dots, slot: float) -> bool:
    """Return whether the groups' names can lie side by side, whole."""
    return all(
        fit(name, 6.5, slot - 0.6, slack=0)[0] == name for name in map(printable, plot.means)
    )


def _notes(plot: Dots) -> list[str]:
    notes = [f"any group: {_spelled(plot.q_any)}"] if math.isfinite(plot.q_any) else []
    hides = len(plot.q) > _MOST_PAIRS and max(plot.q.values()) >= SIGNIFICANT
    return notes + [f"unmarked pairs: q ≥ {SIGNIFICANT}"] * hides


def _brackets(plot: Dots, slot: float) -> list[tuple[int, int, int, str]]:
    """Return each bracket's two groups, the lowest tier on which it is clear, and its words."""
    found, spans = [], list[tuple[int, float, float]]()
    for (first, second), q in sorted(plot.q.items(), key=lambda item: item[0][1] - item[0][0]):
        if len(plot.q) > _MOST_PAIRS and q >= SIGNIFICANT:
            continue
        words, middle = _spelled(q), (first + second) / 2
        if extent(words, 6).width > (second - first + 1) * slot:
            words = words.removeprefix("q ").removeprefix("= ").replace(" ", "")
        half = max((second - first) / 2, (extent(words, 6).width + 1) / 2 / slot)
        taken = {tier for tier, at, reach in spans if abs(at - middle) < reach + half}
        tier = min(set(range(len(taken) + 1)) - taken)
        spans.append((tier, middle, half))
        found.append((first, second, tier, words))
    return found


def _spelled(q: float) -> str:
    if q < 0.001:
        return "q < 0.001"
    # Rounding must not take a significant q up to the threshold.
    return f"q = {min(q, 0.049) if q < SIGNIFICANT else q:#.2g}"
