"""The one table of kept ions, list rows, hits and peaks; and ticking and naming its rows."""

import contextlib
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from napari_mspix import analysis
from napari_mspix.analysis.annotation.hits import Hit
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.mz.ion import Ion, Selection, Shown
from napari_mspix.model.mz.mobility import SAME_ION
from napari_mspix.model.mz.window import Window, mobility_range
from napari_mspix.peaks.detection import Peak
from napari_mspix.session import ions
from napari_mspix.session.exploration import Exploration
from napari_mspix.session.listing import Listing, Ticked, is_same_mz, named_mobility
from napari_mspix.work.document import Document, PeakName, Tick


@dataclass(eq=False, slots=True)
class Row:
    """One ion, with one window. If it is ticked, `ion` is just what tables and figures get.

    Attributes
    ----------
    tick
        What a document holds when it is ticked.
    peak, hits
        The measured peak that it lies on, and the candidates that annotating found for that.
    layer
        The key of its layer, if it was kept.
    """

    ion: Ion
    tick: Tick
    peak: Peak | None
    is_ticked: bool = False
    layer: str | None = None
    hits: Sequence[Hit] = ()
    error_ppm: float | None = None

    @property
    def mz(self) -> float:
        """Where it was measured, or else where it is looked for."""
        return self.peak.mz if self.peak and isinstance(self.ion.window, Window) else self.ion.mz

    @property
    def candidates(self) -> list[str]:
        return [label for hit in self.hits for label in hit.labels]


def rows_of(exploration: Exploration) -> list[Row]:
    """Return kept ions, the list in its order, other named ions, and then the other peaks."""
    return exploration.derived("rows", _rows, exploration.listing)


def _rows(listing: Listing) -> list[Row]:
    rows = _merged(listing)
    hits = {
        listing.peak_at(h[0].measured or h[0].mz, t.ppm or 0) or t: h for t, h in listing.hits()
    }
    for row in rows:
        row.hits = hits.get(row.peak or row.tick.row, ()) if hits else ()  # type: ignore[arg-type]
        row.error_ppm = _error(listing, row) if row.ion.is_named else None
    listed = {row: place for place, row in enumerate(listing.document.mass_list)}

    def order(row: Row) -> tuple[int, float]:
        if row.layer is None and row.tick.row in listed:
            return 1, listed[row.tick.row]
        return (
            (0, 0)
            if row.layer
            else (3 - row.ion.is_named, math.inf if math.isnan(row.mz) else row.mz)
        )

    return sorted(_without_doubles(rows, listed), key=order)


def _merged(listing: Listing) -> list[Row]:
    """Return a row for each window. Only rows of the list, such as isomers, may share one."""
    rows: list[Row] = []
    by_window: dict[Shown, list[Row]] = {}

    def add(ion: Ion, tick: Tick, peak: Peak | None) -> Row:
        rows.append(row := Row(ion, tick, peak))
        by_window.setdefault(ion.window, []).append(row)
        return row

    def each(which: Ticked) -> Iterator[tuple[Ion, Tick]]:
        return zip(listing.ions(which), listing.ticks(which), strict=False)

    for ion, tick in each("list"):
        add(ion, tick, _peak_of(listing, ion))
    best = {
        Tick(target): (hits[0].measured or hits[0].mz, target.ppm or 0)
        for target, hits in listing.hits()
    }
    for ion, tick in each("hits"):
        if ion.window not in by_window:
            add(ion, tick, listing.peak_at(*best[tick]))
    windows = listing.peak_windows()
    for number, ion in enumerate(listing.ions_of(windows)):
        if ion.window not in by_window:
            is_channel = isinstance(ion.window, str)
            peak = _peak_of(listing, ion) if is_channel else listing.peaks[number]
            add(ion, Tick(window=ion.window), peak)
    for (ion, tick), record in zip(each("kept"), listing.document.kept, strict=True):
        free = (row for row in by_window.get(ion.window, ()) if row.layer is None)
        row = next(free, None) or add(ion, tick, _peak_of(listing, ion))
        row.layer, row.ion = record.key, ion if record.look.name else row.ion
    for ion, tick in each(listing.source):
        free = (row for row in by_window.get(ion.window, ()) if not row.is_ticked)
        alike = min(free, key=lambda row: row.ion.name != ion.name, default=None)
        row = alike or add(ion, tick, _peak_of(listing, ion))
        row.is_ticked, row.ion = True, ion
    return rows


def _without_doubles(rows: list[Row], listed: Collection[analysis.Target]) -> Iterator[Row]:
    """Leave out the rows that only say again, in another window, what a row on their peak does."""

    def claim(row: Row) -> int:
        if row.is_ticked or row.layer:
            return 3
        return 0 if row.tick.row is None else 1 + (row.tick.row in listed)

    def subject(row: Row) -> tuple[int, bool]:
        """A window over all mobilities does not stand for the strongest isomer in it."""
        return id(row.peak), mobility_range(row.ion.window) is None

    best: dict[tuple[int, bool], int] = {}
    for row in rows:
        # One ticked row of a list does not stand for the others on its peak.
        own = min(claim(row), 2) if row.tick.row in listed else claim(row)
        best[subject(row)] = max(best.get(subject(row), 0), own)
    for row in rows:
        if (
            not (row.peak and isinstance(row.ion.window, Window))
            or claim(row) >= best[subject(row)]
        ):
            yield row


def _peak_of(listing: Listing, ion: Ion) -> Peak | None:
    if not isinstance(window := ion.window, Window):
        return listing.peak_at(ion.mz) if isinstance(window, str) else None
    reach = 1e6 * window.half_width / (abs(window.center) or 1)
    peak = listing.peak_at(window.position, reach, window.mobility)
    return peak if peak and peak.mz in window else None


def _error(listing: Listing, row: Row) -> float | None:
    """Return how far the peak lies from the true m/z that its name stands for, if it has one."""
    if row.peak is None or not isinstance(row.ion.window, Window):
        return None
    match, target = listing.by_window().get(row.peak.window), row.tick.row
    if target is None or target.label != row.ion.name:
        target = match.target if match and match.target.label == row.ion.name else None
    if target is None or target.span or (row.hits and not target.formula):
        target = None
        with contextlib.suppress(MassImageError):
            typed = analysis.parse_mz(row.ion.name)
            target = typed if typed.formula and abs(typed.mz - row.mz) < 0.5 else None
    return 1e6 * (row.peak.mz / target.mz - 1) if target and target.mz else None


def side_of(listing: Listing, peak: Peak | None, are_off: Mapping[Selection, bool]) -> str | None:
    """Return whether a peak is "on" or "off" the tissue, if that is known."""
    windows = analysis.peak_selections(listing.image, [peak]) if peak and are_off else []
    sides = {are_off[window] for window in windows if window in are_off}
    return ("on", "off")[all(sides)] if sides else None


def choose(exploration: Exploration, row: Row) -> None:
    """Show a row's image. One with a formula also gets its isotope pattern."""
    target = row.tick.row
    if target is not None and target.formula and isinstance(row.ion.window, Window):
        ions.select(exploration, row.ion.window, replace(target, name=row.ion.name))
    else:
        ions.select_listed(exploration, row.ion)


def tick_all(exploration: Exploration, which: Ticked) -> None:
    """Tick all ions of one kind, and no others."""
    if which != "ticks":
        exploration.change(replace(exploration.document, ticks=None).with_settings(listed=which))


def tick_only(exploration: Exploration, rows: Collection[Row]) -> None:
    exploration.edit(ticks=tuple(row.tick for row in rows))


def tick(exploration: Exploration, rows: Collection[Row], is_on: bool) -> None:
    chosen = set(rows)
    every = rows_of(exploration)
    tick_only(exploration, [row for row in every if (is_on if row in chosen else row.is_ticked)])


def keep(exploration: Exploration, rows: Sequence[Row]) -> None:
    document = exploration.document
    for row in (row for row in rows if row.layer is None):
        name = row.ion.name if row.ion.is_named else None
        document = ions.with_kept(document, row.ion.window, name, row.tick)
    ions.change_kept(exploration, document)


def rename(exploration: Exploration, row: Row, text: str) -> None:
    """Give a row one of its candidates' names, or any other. No text takes back the user's own."""
    document, name, old = exploration.document, text.strip(), row.tick.row
    if row.layer is not None:
        document = document.with_look(row.layer, name=name or None)
    if old is not None and old in document.mass_list:
        if old.name in (exploration.image.axis.names or ()):
            raise MassImageError(f"{old.name} is a channel; keep it, and then rename that.")
        listed = tuple(replace(t, name=name) if t is old else t for t in document.mass_list)
        document = _with_tick(replace(document, mass_list=listed), row, replace(old, name=name))
    elif isinstance(row.ion.window, Window) and (row.peak or row.hits):
        at = (row.hits[0].measured or row.hits[0].mz) if row.hits else row.mz
        new: PeakName = (at, name)
        if row.ion.window.mobility and row.peak and row.peak.mobility:
            new = row.peak.mz, name, row.peak.mobility
        names = [own for own in document.names if not _names_the_same(own, new)]
        document = replace(document, names=tuple(sorted([*names, *[new] * bool(name)])))
        hits = Listing(document, exploration.image, lambda: None).hits()
        for target in (target for target, own in hits if old and list(own) == list(row.hits)):
            document = _with_tick(document, row, target)
    elif old is not None:
        document = _with_tick(document, row, replace(old, name=name))
    elif row.layer is None:
        raise MassImageError(f"Keep {row.ion.name} first, and then rename it.")
    is_current = document.window == row.ion.window
    exploration.change(replace(document, target=None) if is_current else document)


def _names_the_same(first: PeakName, second: PeakName) -> bool:
    mobilities = (named_mobility(name) or 0 for name in (first, second))
    return is_same_mz(first[0], second[0]) and math.isclose(*mobilities, rel_tol=SAME_ION / 4)


def _with_tick(document: Document, row: Row, target: analysis.Target) -> Document:
    ticks = document.ticks and tuple(Tick(target) if t == row.tick else t for t in document.ticks)
    return replace(document, ticks=ticks)
