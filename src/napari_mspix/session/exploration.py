"""One open image: its document, and the results that hold for it."""

from collections.abc import Callable, Container, Hashable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from psygnal import Signal

from napari_mspix import analysis
from napari_mspix.chemistry.vocabulary import Vocabulary
from napari_mspix.engine.image import MassImage
from napari_mspix.model.arrays import Array
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.mz.combination import Combination
from napari_mspix.model.mz.ion import Ion, Selection, Shown
from napari_mspix.model.mz.window import Window
from napari_mspix.model.progress import Progress
from napari_mspix.session import ahead, listing, measuring, tasks
from napari_mspix.session.jobs import Job, Jobs
from napari_mspix.session.planes import Plane
from napari_mspix.session.results import Results, Task
from napari_mspix.work.sources import Sources
from napari_mspix.work.document import (
    CurrentIon,
    Document,
    IonImage,
    LayerRecord,
    NamedRoi,
    Placement,
)
from napari_mspix.work.settings import Listed

Value = TypeVar("Value")


class Exploration:
    """The only owner of a document. `change` is the only way to another.

    Attributes
    ----------
    saved
        The document as it was opened, or last saved.
    in_view
        Tells which cells are on the screen, so that a new ion has them ready.
    zoom
        The kind of the plot's axis and the range in view, for when it is drawn anew.
    thumbnails
        Those that the gallery has read, each under all that it depends on.
    last_step
        The window that an arrow key last led to, and in which direction.
    """

    #: The document, or a result, is another than before.
    changed = Signal()

    def __init__(self, sources: Sources, document: Document, jobs: Jobs) -> None:
        self.sources, self.jobs, self.closed = sources, jobs, False
        self.document = self.saved = self._placed(document)
        self.results = Results(jobs, self.refresh)
        self.in_view: tasks.InView = lambda: None
        self.zoom: tuple[str, float, float] | None = None
        self.thumbnails: dict[object, Array] = {}
        self.last_step: tuple[Shown, int] | None = None
        self._derived: dict[str, tuple[object, Any]] = {}

    def change(self, document: Document) -> None:
        if document is not self.document:
            self.sources.image(document.corrections)  # this may refuse it
            self.document = self._placed(document)
            self.refresh()

    def edit(self, **fields: Any) -> None:
        self.change(replace(self.document, **fields))

    def set(self, **settings: Any) -> None:
        self.change(self.document.with_settings(**settings))

    def refresh(self) -> None:
        """Have the results follow the document, and then whatever shows them."""
        if self.closed:
            return
        found = self.usable_peaks
        planned = tasks.plan(self.document, self.sources, found, self.in_view)
        planned |= measuring.plan(self.document, self.sources, self.listed_ions(), self.current_ion)
        self.results.plan(planned | self._next_step())
        if (current := self.document.first(CurrentIon)) and self.results.get(current.key):
            self.results.want(tasks.NEXT)  # only now, so that it does not delay the current ion
        if self.usable_peaks is not found:
            self.refresh()  # what is computed from the peaks must not take the old ones
        else:
            self.changed.emit()

    def resume(self) -> None:
        """Compute again what was cancelled, or failed."""
        for key in self.results.stopped:
            self.results.request(key)
        self.changed.emit()

    def run(
        self,
        kind: Hashable,
        title: str,
        work: Callable[[Progress], Value],
        done: Callable[[Value], object] | None = None,
    ) -> None:
        """Start a job that leads to a change of the document. Closing the image cancels it."""
        self.jobs.submit(Job((self, kind), title, work, done))

    def warm_up(self, rehearse_drawing: Callable[[], object]) -> None:
        """Compile this file's kernels, and then build its index if that is small."""
        image = self.sources.original

        def index(_: object) -> None:
            if ahead.deserves_index(image) and not self.jobs.is_busy((self, "index")):
                work = partial(ahead.try_index, image)
                self.run("index", "Building the ion index", work, lambda _: self.refresh())

        self.run(
            "warm-up", "Getting ready", partial(ahead.load_kernels, image, rehearse_drawing), index
        )

    def close(self) -> None:
        self.closed = True
        self.jobs.cancel(self)
        self.results.plan({})

    @property
    def image(self) -> MassImage:
        """The image with the document's calibration and drift correction."""
        return self.sources.image(self.document.corrections)

    @property
    def is_unsaved(self) -> bool:
        return self.document.made() != self.saved.made()

    @property
    def vocabulary(self) -> Vocabulary:
        return Vocabulary.of(self.image.source.info, (*self.document.mass_list, *self.hit_targets))

    def plane(self, record: LayerRecord) -> Plane | None:
        """Return the newest pixels of a layer, which may be outdated while others are read."""
        result = self.results.latest(tasks.plane_key(record.key, record.content))
        number = getattr(record.content, "number", None) or 0
        return result.value[number] if result and number < len(result.value) else None

    def roi(self, roi: NamedRoi) -> Roi:
        return self.sources.roi(self.document, roi)

    @property
    def found_peaks(self) -> list[analysis.Peak]:
        return self.results.get(tasks.PEAKS) or _NO_PEAKS

    @property
    def usable_peaks(self) -> list[analysis.Peak] | None:
        """The peaks, without any isotopes that are to be left out; None until they are known."""
        found: list[analysis.Peak] | None = self.results.get(tasks.PEAKS)
        if found is None or not self.document.settings.without_isotopes:
            return found
        isotopes = self.results.get(tasks.ISOTOPES)
        return None if isotopes is None else self._derive("usable", _without, found, isotopes)

    @property
    def peaks(self) -> list[analysis.Peak]:
        """The usable peaks that enough pixels have; none while they are being found."""
        inputs = self.usable_peaks or _NO_PEAKS, self.document.settings.min_percent
        return self._derive("peaks", tasks.common_peaks, *inputs)

    @property
    def hit_targets(self) -> list[analysis.Target]:
        inputs = self.document.annotated, self.document.settings.fdr
        return self._derive("hits", listing.hit_targets, *inputs)

    @property
    def matches(self) -> list[analysis.Match]:
        """The peaks that the mass list names, and those of the others that a hit names."""
        rows, ppm = self.document.mass_list, self.document.settings.match_ppm
        return self._derive("matches", listing.matches, rows, self.hit_targets, self.peaks, ppm)

    def peak_windows(self, count: int | None = None) -> list[Selection]:
        return tasks.peak_windows(self.image, self.peaks, 0, count)

    def listed_ions(self, which: Listed | None = None) -> list[Ion]:
        """Return the mass list, the kept ions, the hits or the peaks; by default as chosen."""
        document, image = self.document, self.image
        if (which := which or listing.source_of(document)) == "kept":
            return listing.kept_ions(document, image)
        if which == "hits":
            return self._derive("hit ions", listing.list_ions, self.hit_targets, 0, image, ())
        if which == "peaks":
            return self._derive("peak ions", listing.peak_ions, image, self.peaks, self.matches)
        rows = document.mass_list
        if self.usable_peaks is None and not all(row.has_tolerance for row in rows):
            return []  # their windows are those of peaks that are still being found
        inputs = rows, document.settings.match_ppm, image, self.matches
        return self._derive("list ions", listing.list_ions, *inputs)

    @property
    def current_ion(self) -> Ion | None:
        window = self.document.window
        return None if window is None else listing.named(self.image, window, self.name_of(window))

    def name_of(self, window: Shown) -> str | None:
        """Return what a typed formula or the mass list calls a window."""
        if isinstance(window, Combination):
            return window.text or None
        if isinstance(window, str):
            return window
        typed = self.document.target if window == self.document.window else None
        if typed is not None and (typed.formula or typed.name):
            return typed.label
        if (match := self._derive("names", _by_window, self.matches).get(window)) is not None:
            return match.target.name or None
        # A typed value may have fewer digits than the list, but is no other ion of a wide window.
        reach = 1e-6 * self.document.settings.match_ppm * abs(window.position)
        near = [
            t
            for t in (*self.document.mass_list, *self.hit_targets)
            if t.mz in window and abs(t.mz - window.position) <= reach
        ]
        return min(near, key=lambda t: abs(t.mz - window.position)).name or None if near else None

    def _next_step(self) -> dict[Hashable, Task]:
        """Return the task of the ion that the same arrow key would show next."""
        document, (window, direction) = self.document, self.last_step or (None, 1)
        if window is None or window != document.window:
            return {}
        if (after := ahead.neighbour(self.image.axis, self.peaks, window, direction)) is None:
            return {}
        task = tasks.plane_task(
            document, self.sources, IonImage(after, document.normalize), self.in_view
        )
        assert task is not None
        return {tasks.NEXT: replace(task, title="Preparing the next peak", automatic=False)}

    def _derive(self, name: str, function: Callable[..., Value], *inputs: object) -> Value:
        """Return ``function(*inputs)``, which is quick, but too slow for every refresh."""
        if name not in self._derived or self._derived[name][0] != inputs:
            self._derived[name] = inputs, function(*inputs)
        value: Value = self._derived[name][1]
        return value

    def _placed(self, document: Document) -> Document:
        if document.placement is not None:
            return document
        return replace(document, placement=Placement.of(self.sources.original.pixel_size_um))


_NO_PEAKS: list[analysis.Peak] = []


def _without(peaks: list[analysis.Peak], others: Container[analysis.Peak]) -> list[analysis.Peak]:
    return [peak for peak in peaks if peak not in others]


def _by_window(matches: list[analysis.Match]) -> dict[Window, analysis.Match]:
    """Return the nearest match of each peak."""
    return {m.peak.window: m for m in sorted(matches, key=lambda m: -abs(m.error_ppm))}
