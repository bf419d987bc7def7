"""Laying a figure out, in millimetres from its top left corner."""

import io
import math
import threading
import warnings
from dataclasses import dataclass
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure

from napari_mspix.exports.figures import fonts, marks
from napari_mspix.exports.figures.content import FigureContent, FigurePlane, FigureStyle
from napari_mspix.exports.figures.ion_labels import mark_ions
from napari_mspix.exports.figures.lettering import printable
from napari_mspix.exports.figures.marks import Page
from napari_mspix.exports.figures.section_labels import section_labels
from napari_mspix.model.errors import MassImageError, warn

_MARGIN, _GAP, _ROW_GAP = 2.0, 5.0, 3.0
_TITLE, _BAR, _LABELS, _LEGEND, _SPECTRUM = 6.6, 8.0, 3.0, 4.0, 36.0
_BAR_WIDTH, _NARROWEST = 34.0, 32.0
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
    letters = _letters(content)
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


def _letters(content: FigureContent) -> set[str]:
    """Return the characters of every name that a user or a file gave."""
    words = [plane.name + plane.detail + plane.quantity for plane in content.planes]
    words += [name for name, _, _ in content.outlines]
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
    info, planes = content.info, content.planes
    size, room = info.pixel_size_um or (1, 1), style.width_mm - 2 * _MARGIN
    aspect = info.shape[0] * size[0] / (info.shape[1] * size[1])
    panels = [planes] if style.overlay else [[plane] for plane in planes]
    grid, above = _grid(len(panels), aspect, room), _LABELS * info.is_study
    per_row = max(int((room + _GAP) // (_BAR_WIDTH + _GAP)), 1)
    keys = -(-len(planes) // per_row) * (_TITLE + _BAR) if style.overlay else _TITLE + _BAR
    pitch = above + grid.picture[1] + keys + 1.5 + _ROW_GAP
    has_foot = bool(content.outlines or info.pixel_size_um or content.level)
    legend = marks.legend_rows(content, room - 0.3 * grid.picture[0] - 12)
    foot = _LEGEND * max(len(legend), has_foot)
    bottom = _MARGIN + grid.rows * pitch - _ROW_GAP
    names = section_labels(info, grid.picture, grid.width)
    plot = room - 15, _SPECTRUM - 12
    marked = None if content.spectrum is None else mark_ions(content, *plot)
    height = bottom + _MARGIN + foot + (_SPECTRUM + marked.headroom if marked else 0)
    page = Page(Figure((style.width_mm / 25.4, height / 25.4)), style.width_mm, height)

    for number, panel in enumerate(panels):
        row, column = divmod(number, grid.columns)
        left, top = _MARGIN + column * (grid.width + _GAP), _MARGIN + row * pitch
        start = top + above + _TITLE * (not style.overlay)
        axes = page.axes(left, start, *grid.picture)
        marks.picture(axes, content, panel, style.overlay, is_vector)
        marks.section_names(page, names or [], left, start)
        below = start + grid.picture[1] + 1.5
        if not style.overlay:
            _title(page, panel[0], left, top, grid.width)
            marks.color_bar(page, panel[0], left, below, min(_BAR_WIDTH, grid.width))
            continue
        for place, plane in enumerate(panel):
            x = left + place % per_row * (_BAR_WIDTH + _GAP)
            y = below + place // per_row * (_TITLE + _BAR)
            _title(page, plane, x, y, min(_BAR_WIDTH, room))
            marks.color_bar(page, plane, x, y + _TITLE, min(_BAR_WIDTH, room))
    marks.legend(page, legend, _MARGIN, bottom, _LEGEND)
    marks.scale_bar(page, content, _MARGIN + room, bottom + _LEGEND / 2, grid.picture[0])
    if marked:
        axes = page.axes(_MARGIN + 14, bottom + foot + 4 + marked.headroom, *plot)
        marks.spectrum(axes, content, marked)
    return page.figure, _losses(content, names is None, marked.left_out if marked else 0)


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
    return losses


def _grid(count: int, aspect: float, room: float) -> _Grid:
    """Return the grid that fills its rows, and is nearest to three quarters as high as wide."""

    def grid(columns: int) -> _Grid:
        width = (room - (columns - 1) * _GAP) / columns
        height = min(width * aspect, 1.2 * room)
        return _Grid(columns, -(-count // columns), width, (height / aspect, height))

    def cost(found: _Grid) -> float:
        height = found.rows * (found.picture[1] + _TITLE + _BAR)
        return abs(math.log(height / room / 0.75)) + 2.5 * found.rows * found.columns / count

    most = min(max(int((room + _GAP) // (_NARROWEST + _GAP)), 1), count)
    return min(map(grid, range(1, most + 1)), key=cost)


def _title(page: Page, plane: FigurePlane, left: float, top: float, width: float) -> None:
    letters, families = set(printable(plane.name)), mpl.rcParams["font.family"]
    # A family's bold may have fewer letters than its regular.
    has_bold = fonts.lacking(letters, families, "bold") <= fonts.lacking(letters, families)
    page.text(left, top + 2.6, plane.name, 8, width, weight="bold" if has_bold else "normal")
    page.text(left, top + 5.5, plane.detail, 7, width)
