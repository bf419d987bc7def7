"""A laser's log, as the strokes in which it fired."""

import itertools
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from napari_mspix.formats.shared.tables import Row, Table, open_table
from napari_mspix.model.errors import MassImageError, warn
from napari_mspix.model.limits import check_limit

MAX_BYTES, MAX_STROKES = 2**28, 200_000
_COLUMNS = "timestamp", "sequence number", "comment", "x", "y", "laser state", "spot size"
_CLOCK = re.compile(r"(?<![\d:])(\d\d?):(\d\d):(\d\d)([.,]\d+)?(?: ?([AP])\.?M)?", re.IGNORECASE)
_DAY_S = 86_400
_FURTHEST_UM, _SPOTS_UM = 1e7, (0.01, 1e4)


class Stroke(NamedTuple):
    """A straight line, or a spot. Places are x + yj in µm, and times are from the first firing.

    `spot` is the beam's width and height, and `pattern` counts the log's patterns.
    """

    start_s: float
    stop_s: float
    start: complex
    stop: complex
    spot: complex
    pattern: int
    name: str

    @property
    def length(self) -> float:
        return abs(self.stop - self.start)

    @property
    def speed(self) -> float:
        return 0.0 if self.is_spot else self.length / (self.stop_s - self.start_s)

    @property
    def is_spot(self) -> bool:
        return self.length < min(self.spot.real, self.spot.imag) / 2


class _Event(NamedTuple):
    row: Row
    time_s: float
    pattern: int
    name: str


def find_header(table: Table) -> Row | None:
    return next((r for r in table.head if {"timestamp", "laser state"} <= set(_headings(r))), None)


def read_log(path: Path, decimal: str | None, encoding: str | None) -> list[Stroke]:
    """Return the strokes in order of time."""
    check_limit(path, "bytes", path.stat().st_size, MAX_BYTES)
    with open_table(path, decimal=decimal, encoding=encoding) as table:
        if (header := find_header(table)) is None:
            raise MassImageError(f"{path}: this is no laser log, which has a Laser State column.")
        headings = _headings(header)
        if lacking := [name for name in _COLUMNS if name not in headings]:
            raise table.error(header.line, f"the column {lacking[0].title()} is missing")
        columns = {name: headings.index(name) for name in _COLUMNS}
        strokes: list[Stroke] = []
        for firing in _firings(table, header, columns):
            for stroke in _strokes(table, firing, columns):
                if stroke.stop_s < stroke.start_s or (strokes and stroke[0] < strokes[-1].stop_s):
                    raise table.error(firing[0].row.line, "the times of this firing run backwards")
                strokes += [stroke] * (stroke.stop_s > stroke.start_s)
            check_limit(path, "lines and spots", len(strokes), MAX_STROKES)
    if not strokes:
        raise MassImageError(f"{path}: the laser never fires in it.")
    places = {place for stroke in strokes for place in (stroke.start, stroke.stop)}
    if (
        len(places) > 2
        and max(abs(p - strokes[0].start) for p in places) < strokes[0].spot.real / 2
    ):
        raise MassImageError(
            f"{path}: all its places lie within one spot; X and Y must be in µm, with no "
            "thousands separators."
        )
    zero = strokes[0].start_s
    return [s._replace(start_s=s.start_s - zero, stop_s=s.stop_s - zero) for s in strokes]


def _headings(row: Row) -> list[str]:
    return [" ".join(cell.partition("(")[0].lower().split()) for cell in row.cells]


def _firings(table: Table, header: Row, columns: dict[str, int]) -> Iterator[list[_Event]]:
    """Yield the rows from each On to the next Off, in the file's order, which is not that of time.

    Only the clock is read, so it does not matter how the date is spelled.
    """
    firing: list[_Event] = []
    time, pattern, number, name, has_fractions = math.nan, 0, "", "", False
    for row in table.rows():
        stamp, state = row.cell(columns["timestamp"]), row.cell(columns["laser state"]).lower()
        is_note = len(row.cells) == row.indent + 1 and not stamp[:1].isdecimal()
        if row.line <= header.line or row.cells == header.cells or is_note:
            continue
        if (clock := _CLOCK.search(stamp)) is None:
            way_out = "a spreadsheet drops part of it on saving, so use the laser's own file"
            raise table.error(row.line, f"{stamp!r:.40} is no time like 10:21:46.086; {way_out}")
        if state not in ("on", "off"):
            raise table.error(row.line, f"the laser's state is {state!r:.40}, and not On or Off")
        hour = int(clock[1]) % 12 + 12 * (clock[5] in "Pp") if clock[5] else int(clock[1])
        seconds = float(clock[3] + (clock[4] or "").replace(",", "."))
        now = 3600 * hour + 60 * int(clock[2]) + seconds
        has_fractions |= bool(clock[4])
        # A row may be an hour earlier than the one above; any more, and midnight has passed.
        time = now if math.isnan(time) else now + _DAY_S * math.ceil((time - 3600 - now) / _DAY_S)
        if (own := row.cell(columns["sequence number"])) and not firing:
            comment = row.cell(columns["comment"])
            if own != number or comment not in ("", name):
                pattern, number, name = pattern + 1, own, comment or f"Pattern {own}"
        if firing or state == "on":
            firing.append(_Event(row, time, pattern, name or "Pattern"))
        if firing and state == "off":
            yield firing
            firing = []
    if not (has_fractions or math.isnan(time)):
        raise MassImageError(
            f"{table.name}: its times have no fractions of a second, which a spreadsheet drops on "
            "saving; use the laser's own file."
        )
    if firing:
        warn(table.name, "it ends while the laser fires, so its last line was left out.")


def _strokes(table: Table, firing: list[_Event], columns: dict[str, int]) -> Iterator[Stroke]:
    """Yield a firing as one stroke or, if its path turns, as one from each corner to the next."""

    def place(row: Row) -> complex:
        x, y = (table.number(row.cell(columns[name]), row.line, _FURTHEST_UM) for name in "xy")
        if not max(abs(x), abs(y)) < _FURTHEST_UM:
            raise table.error(row.line, "its X or Y is no place on a stage, in µm")
        return complex(x, y)

    first, text = firing[0], firing[0].row.cell(columns["spot size"])
    if not (sides := re.findall(r"\d[\d.,]*", text)):
        raise table.error(first.row.line, f"{text!r:.40} is no spot size, such as 50 or 40 x 40")
    width, height = (table.number(sides[n], first.row.line, _SPOTS_UM[1]) for n in (0, -1))
    if not all(_SPOTS_UM[0] <= side <= _SPOTS_UM[1] for side in (width, height)):
        raise table.error(first.row.line, f"a spot cannot be {text!r:.40} µm wide")
    inner = [event for event in firing[1:-1] if event.row.cell(columns["x"])]
    points = [(event.time_s, place(event.row)) for event in (first, *inner, firing[-1])]
    way = sum(abs(b[1] - a[1]) for a, b in itertools.pairwise(points))
    if way - abs(points[-1][1] - points[0][1]) < min(width, height) / 2:
        points = [points[0], points[-1]]
    for (start_s, start), (stop_s, stop) in itertools.pairwise(points):
        if len(points) == 2 or start != stop:
            yield Stroke(start_s, stop_s, start, stop, complex(width, height), *first[2:])
