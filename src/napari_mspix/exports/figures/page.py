"""Laying a figure out, in millimetres from its top left corner."""

import io
import itertools
import math
import re
import string
import textwrap
import threading
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure

from napari_mspix.exports.description import curve_notes
from napari_mspix.exports.figures import fonts, marks, plots
from napari_mspix.exports.figures.content import FigureContent, FigureStyle
from napari_mspix.exports.figures.ion_labels import mark_ions
from napari_mspix.exports.figures.lettering import extent, printable
from napari_mspix.exports.figures.marks import MOST_IN_LEGEND, Page
from napari_mspix.exports.figures.section_labels import section_labels
from napari_mspix.exports.figures.underlays import Raster
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError, warn

_MARGIN, _GAP, _ROW_GAP = 2.0, 5.0, 3.0
_TITLE, _BAR, _LABELS, _LEGEND, _SPECTRUM = 6.6, 8.0, 3.0, 4.0, 36.0
_BAR_WIDTH, _NARROWEST = 34.0, 32.0
#: The height of a group's name, and of a panel's letter that has no title beside it.
_HEADING, _LETTER = 4.0, 4.5
_LETTER_TYPE = 10
_CAUTION = 2.8
_MAX_DOTS = 2**28
_MOST_LETTERS = 20
#: matplotlib's settings are the process's.
_lock = threading.Lock()


@dataclass(frozen=True)
class _Grid:
    """Panels are `width` wide. Their pictures are `picture` wide and high."""

    columns: int
    rows: int
    width: float
    picture: tuple[float, float]


def render(content: FigureContent, style: FigureStyle, format: str) -> bytes:
    """Return the bytes of a ``"pdf"``, ``"svg"`` or ``"png"``."""
    ink, out = "white" if style.background == "black" else "black", io.BytesIO()
    settings: Any = {
        "font.size": 7,
        "text.parse_math": False,
        "svg.fonttype": "none",
        "axes.facecolor": "none",
        "axes.linewidth": 0.5,
        **dict.fromkeys(
            ("text.color", "axes.edgecolor", "axes.labelcolor", "xtick.color", "ytick.color"), ink
        ),
    }
    defaults = {key: value for key, value in mpl.rcParamsDefault.items() if "backend" not in key}
    letters = _letters(content, style)
    with (
        _lock,
        mpl.rc_context(defaults | settings),
        fonts.quiet_search(),
        warnings.catch_warnings(record=True),
    ):
        warnings.filterwarnings("ignore", "Glyph")
        mpl.rcParams["font.family"] = families = fonts.families_for(letters)
        mpl.rcParams["pdf.fonttype"] = 42 if format != "pdf" or fonts.are_truetype(families) else 3
        lacking = fonts.lacking(letters, families)
        figure, losses = _draw(content, style, is_vector=format != "png")
        if format == "png" and math.prod(figure.get_size_inches() * style.dpi) > _MAX_DOTS:
            raise MassImageError("That PNG would be too large; lower its width or resolution.")
        figure.savefig(out, format=format, dpi=style.dpi, facecolor=style.background)
    for loss in losses + [_lacking_letters(lacking)] * bool(lacking):
        warn(content.info.path, loss)
    return out.getvalue()


def _letters(content: FigureContent, style: FigureStyle) -> set[str]:
    """Return the characters of every name that a user or a file gave."""
    words = [plane.name + plane.detail + plane.quantity for plane in content.planes]
    words += [name for name, _, _ in content.outlines if _has_legend(content)]
    words += [raster.title for raster in content.rasters]
    words += [band.heading for band in content.arrangement.bands]
    words += [text for plot in style.plots for text in plot.words]
    words += [section.name for section in content.info.sections if content.info.is_study]
    return set(printable("".join(words)))


def _lacking_letters(letters: set[str]) -> str:
    named = [f"{c} (U+{ord(c):04X})" for c in sorted(letters)[:_MOST_LETTERS]]
    others = f" and {len(letters) - len(named):,} more" * (len(letters) > len(named))
    return (
        f"no installed font has {', '.join(named)}{others}, so the figure has boxes there; "
        "install a font that does, such as one of Noto Sans, or change the names."
    )


def _draw(content: FigureContent, style: FigureStyle, is_vector: bool) -> tuple[Figure, list[str]]:
    """Return the figure, and a sentence for each kind of label that found no room."""
    info, planes, (rows, columns) = content.info, content.planes, content.arrangement.shape
    size, room = info.pixel_size_um or (1, 1), style.width_mm - 2 * _MARGIN
    aspect, bands = rows * size[0] / (columns * size[1]), content.arrangement.bands
    panels: list[Any] = [*content.rasters, *([planes] if style.overlay else ([p] for p in planes))]
    heading = _HEADING * bool(bands[0].heading)
    grid = _grid(len(panels), aspect, room, len(bands) * (heading + _LABELS) * bool(heading))
    down, labels = grid.picture[1] / rows, _LABELS * info.is_study
    tops, boxes = _stacked(content, grid, heading + labels)
    if (names := section_labels(info, boxes, grid.width)) is None and heading:
        labels, tops = 0, _stacked(content, grid, heading)[0]
    above = (
        heading
        + labels
        + (_TITLE if not style.overlay or content.rasters else _LETTER * style.letters)
    )
    per_row = max(int((grid.width + _GAP) // (_BAR_WIDTH + _GAP)), 1)
    keys = -(-len(planes) // per_row) * (_TITLE + _BAR) if style.overlay else _BAR
    stack = tops[-1] + down * (bands[-1].bottom - bands[-1].top)
    pitch = above + stack + keys + 1.5 + _ROW_GAP
    has_foot = bool(content.outlines or info.pixel_size_um or content.arrangement.level)
    beside = room - 0.3 * grid.picture[0] - 12
    legend = marks.legend_rows(content, beside) if _has_legend(content) else []
    bottom = _MARGIN + grid.rows * pitch - _ROW_GAP
    end = bottom + _LEGEND * (max(len(legend), has_foot) + bool(style.note))
    cautions, caution_top = _cautions(content, room), end
    end += _CAUTION * len(cautions)
    plot_rows = plots.in_rows(style.plots, room, _GAP, grid.width)
    heights = [max(plot.height for plot in row) for row in plot_rows]
    trace = room - 15, _SPECTRUM - 12
    marked = None if content.spectrum is None else mark_ions(content, *trace)
    height = end + sum(_ROW_GAP + _TITLE + own for own in heights) + _MARGIN
    height += _SPECTRUM + marked.headroom + _LETTER * style.letters if marked else 0
    page = Page(Figure((style.width_mm / 25.4, height / 25.4)), style.width_mm, height)
    letters = panel_letters() if style.letters else itertools.repeat("")

    for number, panel in enumerate(panels):
        row, column = divmod(number, grid.columns)
        left, top = _MARGIN + column * (grid.width + _GAP), _MARGIN + row * pitch
        start = top + above
        for band, y in zip(bands, tops, strict=True):
            axes = page.axes(left, start + y, grid.picture[0], down * (band.bottom - band.top))
            marks.picture(axes, content, panel, band, is_vector)
            marks.heading(page, band.heading, left, start + y - labels - 0.9, grid.width)
        marks.section_names(page, names or [], left, start)
        below = start + stack + 1.5
        if isinstance(panel, Raster):
            _title(page, next(letters), panel.title, "", left, top, grid.width)
            continue
        if not style.overlay:
            _title(page, next(letters), panel[0].name, panel[0].detail, left, top, grid.width)
            marks.color_bar(page, panel[0], left, below, min(_BAR_WIDTH, grid.width))
            continue
        _title(page, next(letters), "", "", left, top, grid.width)
        for place, plane in enumerate(panel):
            x = left + place % per_row * (_BAR_WIDTH + _GAP)
            y = below + place // per_row * (_TITLE + _BAR)
            _title(page, "", plane.name, plane.detail, x, y, min(_BAR_WIDTH, grid.width))
            marks.color_bar(page, plane, x, y + _TITLE, min(_BAR_WIDTH, grid.width))
    marks.legend(page, legend, _MARGIN, bottom, _LEGEND)
    marks.scale_bar(page, content, _MARGIN + room, bottom + _LEGEND / 2, grid.picture[0])
    for number, words in enumerate(cautions, start=1):
        page.text(_MARGIN, caution_top + number * _CAUTION - 0.6, words, 6, room, color="#d9480f")
    if style.note:
        page.text(_MARGIN + room, caution_top - _LEGEND / 2 + 0.8, style.note, 7, room, ha="right")
    losses = _losses(content, names is None, marked.left_out if marked else 0)
    for some, own in zip(plot_rows, heights, strict=True):
        top, end = end + _ROW_GAP, end + _ROW_GAP + _TITLE + own
        for plot in some:
            _title(page, next(letters), *plot.titles, _MARGIN + plot.left, top, plot.width)
            losses += plot.draw(page, _MARGIN + plot.left, top + _TITLE, own)
    if marked:
        _title(page, next(letters), "", "", _MARGIN, end + _ROW_GAP, room)
        top = end + 4 + marked.headroom + _LETTER * style.letters
        marks.spectrum(page.axes(_MARGIN + 14, top, *trace), content, marked)
    return page.figure, list(dict.fromkeys(losses))


def _cautions(content: FigureContent, room: float) -> list[str]:
    """Return the lines that say what is wrong with any standard curve, without the advice."""
    notes = curve_notes(plane.look.ion for plane in content.planes)
    said = (f"Warning: {re.split(r'[.] [A-Z]|; ', note)[0]}." for note in notes)
    return [line for text in said for line in textwrap.wrap(text, int(room / 1.35))]


def panel_letters() -> Iterator[str]:
    """Yield a to z, and then aa, ab and so on."""
    for length in itertools.count(1):
        yield from map("".join, itertools.product(string.ascii_lowercase, repeat=length))


def _stacked(content: FigureContent, grid: _Grid, gap: float) -> tuple[list[float], Array]:
    """Return the top of each band, with a gap between them, and the box of each section."""
    rows, columns = content.arrangement.shape
    across, down = grid.picture[0] / columns, grid.picture[1] / rows
    tops, boxes = [0.0], np.zeros((len(content.info.sections), 4))
    for band in content.arrangement.bands:
        for number, region in band.sections.items():
            own = region.shifted(-band.top, 0)
            boxes[number] = np.multiply(
                (own.left, own.top, own.right, own.bottom), [across, down] * 2
            )
            boxes[number, 1::2] += tops[-1]
        tops.append(tops[-1] + down * (band.bottom - band.top) + gap)
    return tops[:-1], boxes


def _has_legend(content: FigureContent) -> bool:
    return len(content.outlines) <= MOST_IN_LEGEND


def _losses(content: FigureContent, lacks_names: bool, unlabelled: int) -> list[str]:
    losses = []
    if lacks_names:
        losses.append(
            f"the names of its {len(content.info.sections):,} sections are left out of the figure, "
            "which has no room for them; make it wider, or show fewer ions or sections."
        )
    if unlabelled:
        losses.append(
            f"the figure's spectrum has no room for the m/z of the weakest {unlabelled} of its "
            "ions, which are only marked; make it wider, or show fewer ions."
        )
    if not _has_legend(content):
        losses.append(
            f"the figure's legend is left out, since it has room for {MOST_IN_LEGEND} ROIs and "
            f"not {len(content.outlines):,}; to name them as one, join them with Roi.union."
        )
    return losses


def _grid(count: int, aspect: float, room: float, headings: float) -> _Grid:
    """Return the grid that fills its rows, and is nearest to three quarters as high as wide."""

    def grid(columns: int) -> _Grid:
        width = (room - (columns - 1) * _GAP) / columns
        height = min(width * aspect, 1.2 * room)
        return _Grid(columns, -(-count // columns), width, (height / aspect, height))

    def cost(found: _Grid) -> float:
        height = found.rows * (found.picture[1] + _TITLE + _BAR + headings)
        return abs(math.log(height / room / 0.75)) + 2.5 * found.rows * found.columns / count

    most = min(max(int((room + _GAP) // (_NARROWEST + _GAP)), 1), count)
    return min(map(grid, range(1, most + 1)), key=cost)


def _title(
    page: Page, letter: str, name: str, detail: str, left: float, top: float, width: float
) -> None:
    indent = max(extent(letter, _LETTER_TYPE, "bold").width + 1.5, 4) if letter else 0
    page.bold(left, top + 2.6, letter, _LETTER_TYPE, width)
    page.bold(left + indent, top + 2.6, name, 8, width - indent)
    page.text(left + indent, top + 5.5, detail, 7, width - indent)
