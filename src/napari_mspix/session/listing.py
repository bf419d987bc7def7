"""The ions of a document: which are ticked, what they are called, and which peaks they are."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import wraps
from typing import Any, Literal, TypeAlias, TypeVar

import numpy as np

from napari_mspix import analysis
from napari_mspix.analysis.annotation.hits import Hit
from napari_mspix.engine.image import MassImage
from napari_mspix.ions import resolve
from napari_mspix.model.arrays import Array
from napari_mspix.model.data.coverage import removed
from napari_mspix.model.errors import MassImageError, recorded_warnings
from napari_mspix.model.mz.combination import Combination
from napari_mspix.model.mz.ion import Ion, Selection, Shown
from napari_mspix.model.mz.mobility import MobilityRange
from napari_mspix.model.mz.window import Window
from napari_mspix.peaks.detection import Peak, strongest
from napari_mspix.peaks.matching import lies_at, nearest_first
from napari_mspix.work.document import Document, IonImage, PeakName, Tick
from napari_mspix.work.settings import Listed

MAX_PEAKS = 1000
#: What is ticked: all ions of one kind, or the document's own `ticks`.
Ticked: TypeAlias = Listed | Literal["ticks"]
Value = TypeVar("Value")


def source_of(document: Document) -> Ticked:
    """Return which ions are ticked: those chosen, or else the first kind that there is."""
    if document.ticks is not None:
        return "ticks"
    found, settings = document.annotated, document.settings
    hits = found is not None and found.hits[:1] and found.hits[0].fdr <= settings.fdr
    held: dict[Listed, object] = {"list": document.mass_list, "kept": document.kept, "hits": hits}
    usual: Listed = next((which for which, some in held.items() if some), "peaks")
    return settings.listed or usual


def named_hits(document: Document) -> list[tuple[analysis.Target, list[Hit]]]:
    """Return each annotated peak's ion, under any name that the user chose, and its candidates."""
    if (found := document.annotated) is None:
        return []
    pairs = []
    for hits in found.by_peak(document.settings.fdr):
        at, target = hits[0].measured or hits[0].mz, found.target(hits[0])
        for name in [own[1] for own in document.names if is_same_mz(own[0], at) and len(own) < 3][
            :1
        ]:
            chosen = (found.target(hit) for hit in hits if name in hit.labels)
            target = replace(next(chosen, replace(target, formula=None, adduct=None)), name=name)
        pairs.append((target, hits))
    return pairs


def named_mobility(name: PeakName) -> float | None:
    return name[2] if len(name) == 3 else None


def is_same_mz(first: float, second: float) -> bool:
    return abs(first - second) <= 1e-6 * abs(first)


def named(image: MassImage, window: Shown, name: str | None) -> Ion:
    (ion,) = resolve(image, [window] if name is None else {name: window})
    return ion


def inputs_of(document: Document) -> tuple[object, ...]:
    """Return all that a `Listing` takes from a document."""
    kept = [(record.key, record.content, record.look.name) for record in document.kept]
    chosen = document.settings.listed, document.settings.fdr, document.settings.match_ppm
    return document.mass_list, kept, document.annotated, document.ticks, document.names, chosen


def _once(method: Callable[..., Value]) -> Callable[..., Value]:
    """Remember the answers. A `cached_property` would make all threads share one lock."""

    @wraps(method)
    def remembering(self: "Listing", *arguments: object) -> Value:
        if (key := (method, *arguments)) not in self._known:
            self._known[key] = method(self, *arguments)
        answer: Value = self._known[key]
        return answer

    return remembering


@dataclass(frozen=True, eq=False)
class Listing:
    """The one answer to which ions are meant, for the window, the command line and scripts.

    Attributes
    ----------
    find_peaks
        Gives the peaks that the settings leave, or None while those are being found. It is called
        only if an answer depends on them.
    doubts
        The warnings of the rows that have been given their windows so far.
    """

    document: Document
    image: MassImage
    find_peaks: Callable[[], list[Peak] | None]
    doubts: dict[Ticked, list[str]] = field(default_factory=dict, init=False)
    _known: dict[object, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def source(self) -> Ticked:
        return source_of(self.document)

    @property
    def peaks(self) -> list[Peak]:
        return self._found() or []

    def ions(self, which: Ticked | None = None) -> list[Ion]:
        """Return the ions of one kind; by default those that are ticked."""
        return self._ions(which or self.source)

    @_once
    def ticks(self, which: Ticked) -> Sequence[Tick]:
        """Return a tick for each of the `ions` of one kind. Those that a step removed have none."""
        ticks, info = self._all_ticks(which), self.image.source.info
        if not info.facts.removed or which in ("peaks", "kept"):
            return ticks
        ppm, names = self.document.settings.match_ppm, info.axis.names or ()

        def window_of(tick: Tick) -> Shown:
            if (row := tick.row) is None:
                return tick.window or ""
            return row.name if row.name in names else row.window(ppm=ppm)

        are_gone = removed(info, list(map(window_of, ticks)))
        return [tick for tick, is_gone in zip(ticks, are_gone, strict=True) if not is_gone]

    def _all_ticks(self, which: Ticked) -> Sequence[Tick]:
        document = self.document
        if which == "list":
            return [Tick(row) for row in document.mass_list]
        if which == "hits":
            return [Tick(target) for target, _ in self.hits()]
        if which == "ticks":
            return document.ticks or ()
        windows = self.peak_windows(MAX_PEAKS) if which == "peaks" else self._kept_windows()
        return [Tick(window=window) for window in windows]

    def windows(self, count: int) -> list[Shown]:
        """Return the ticked ions for an analysis. If those are all peaks, `count` of them do."""
        is_all = self.source == "peaks"
        found = self.peak_windows(count) if is_all else [ion.window for ion in self.ions()]
        if not found:
            raise MassImageError(
                "There are no peaks yet; lower the S/N under Ions > Peaks."
                if is_all
                else "No ion is ticked; tick some under Ions."
            )
        return list(dict.fromkeys(found))

    def peak_windows(self, count: int | None = None) -> list[Selection]:
        """Return the windows of the strongest peaks, in ascending order."""
        chosen = sorted(strongest(self.peaks, count), key=lambda peak: peak.mz)
        return analysis.peak_selections(self.image, chosen)

    @_once
    def hits(self) -> list[tuple[analysis.Target, list[Hit]]]:
        return named_hits(self.document)

    @_once
    def targets(self) -> list[analysis.Target]:
        """Return the rows of the list and the hits, whose names can be typed."""
        ticked = (tick.row for tick in self.document.ticks or () if tick.row)
        hits = (target for target, _ in self.hits())
        return list(dict.fromkeys([*self.document.mass_list, *hits, *ticked]))

    @_once
    def matches(self) -> list[analysis.Match]:
        """Return what names peaks: the mass list, then the hits, and then the user."""
        rows, ppm = self.document.mass_list, self.document.settings.match_ppm
        found = analysis.match_peaks(rows, self.peaks, ppm=ppm) if rows else []
        others = [(t, hits[0].measured or hits[0].mz) for t, hits in self.hits()]
        others += [
            (analysis.Target(*own[:2], mobility=named_mobility(own)), own[0])
            for own in self.document.names
        ]
        taken = {match.peak for match in found}
        for target, mz in others:
            if (
                peak := self.peak_at(mz, target.ppm or 0, target.mobility)
            ) is not None and peak not in taken:
                taken.add(peak)
                own = (
                    target if target.formula else analysis.Target(mz, target.name, span=peak.window)
                )
                found.append(analysis.Match(own, peak, 1e6 * (peak.mz / own.mz - 1)))
        return found

    @_once
    def by_window(self) -> dict[Shown, analysis.Match]:
        """Return the nearest match of each peak."""
        return {m.peak.window: m for m in sorted(self.matches(), key=lambda m: -abs(m.error_ppm))}

    def peak_at(
        self, mz: float, ppm: float = 0, mobility: MobilityRange | float | None = None
    ) -> Peak | None:
        near = nearest_first(self.peaks, self._centers(), mz, mobility)
        return next((peak for peak in near if lies_at(peak, mz, ppm)), None)

    def name_of(self, window: Shown) -> str | None:
        """Return what the user, the mass list or a hit calls a window."""
        if (name := self._given_name(window)) or not isinstance(window, Window):
            return name
        # A typed value may have fewer digits than the list, but is no other ion of a wide window.
        at = window.position
        reach = 1e-6 * self.document.settings.match_ppm * abs(at)
        near = [t for t in self.targets() if t.mz in window and abs(t.mz - at) <= reach]
        near = [t for t in near if self._has_mobility_of(t, window)]
        return min(near, key=lambda t: abs(t.mz - at)).name or None if near else None

    def _has_mobility_of(self, target: analysis.Target, window: Window) -> bool:
        """Return False if a name is that of one isomer, and the window of another or of several."""
        if target.mobility is None or self.image.source.info.mobility is None:
            return window.mobility is None
        if window.mobility is None:
            peak = self.peak_at(target.mz, self.document.settings.match_ppm, target.mobility)
            return peak is not None and peak.window.mobility is None
        return bool(window.mobility[0] <= np.mean(target.mobility) <= window.mobility[1])

    def current(self, document: Document) -> Ion | None:
        """Return the ion that a document shows, under the name that was typed for it if any."""
        if (window := document.window) is None:
            return None
        typed = document.target if isinstance(window, Window) else None
        is_named = typed is not None and (typed.formula or typed.name)
        return named(
            self.image, window, typed.label if typed and is_named else self.name_of(window)
        )

    def ions_of(self, windows: Iterable[Shown]) -> list[Ion]:
        pairs = ((self._given_name(window), window) for window in windows)
        return resolve(self.image, [w if name is None else {name: w} for name, w in pairs])

    def _given_name(self, window: Shown) -> str | None:
        if name := self._kept_names().get(window):
            return name
        if not isinstance(window, Window):
            return window.text or None if isinstance(window, Combination) else window
        has_names = self.targets() or self.document.names
        match = self.by_window().get(window) if has_names else None
        return (match.target.name or None) if match else None

    @_once
    def _ions(self, which: Ticked) -> list[Ion]:
        ticks, image = self.ticks(which), self.image
        if which == "kept":
            pairs = zip(self._kept_windows(), self.document.kept, strict=True)
            return [named(image, window, record.look.name) for window, record in pairs]
        rows = [tick.row for tick in ticks if tick.row]
        by_peak = image.source.info.mobility and any(isinstance(r.mobility, float) for r in rows)
        if (by_peak or not all(row.has_tolerance for row in rows)) and self._found() is None:
            return []  # their windows are those of peaks that are still being found
        with recorded_warnings() as self.doubts[which]:
            listed = iter(resolve(image, rows, reach_ppm=self.document.settings.match_ppm))
        measured = iter(
            self.ions_of(self.followed(t.window) for t in ticks if t.window is not None)
        )
        return [next(listed if tick.window is None else measured) for tick in ticks]

    def followed(self, window: Shown) -> Shown:
        """Return a ticked peak's window as it is now, after another step or in other files."""
        if (
            not isinstance(window, Window)
            or window.centroid is None
            or window in self._kept_names()
        ):
            return window
        if window in self._peak_by_window():
            return window
        peak = self.peak_at(window.centroid, self.document.settings.match_ppm, window.mobility)
        if peak is None or not (peak.mz in window or window.centroid in peak.window):
            return window
        # An isomer stays one where the other is absent, and a whole peak stays whole.
        return replace(
            peak.window, mobility=window.mobility and (peak.window.mobility or window.mobility)
        )

    def _kept_windows(self) -> list[Shown]:
        ions = (record.content for record in self.document.kept)
        return [ion.window for ion in ions if isinstance(ion, IonImage) and ion.window]

    @_once
    def _kept_names(self) -> dict[Shown, str | None]:
        names = (record.look.name for record in self.document.kept)
        return dict(zip(self._kept_windows(), names, strict=True))

    @_once
    def _found(self) -> list[Peak] | None:
        return self.find_peaks()

    @_once
    def _peak_by_window(self) -> dict[Window, Peak]:
        return {peak.window: peak for peak in self.peaks}

    @_once
    def _centers(self) -> Array:
        return np.array([peak.mz for peak in self.peaks])
