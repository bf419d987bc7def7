"""One open image: its document, and the results that hold for it."""

from collections.abc import Callable, Container, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from psygnal import Signal

from napari_mspix import analysis
from napari_mspix.chemistry.vocabulary import Vocabulary
from napari_mspix.engine.image import MassImage
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import recorded_warnings
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.mz.ion import Ion, Selection, Shown
from napari_mspix.model.progress import Progress
from napari_mspix.session import ahead, listing, measuring, tasks
from napari_mspix.session.jobs import Job, Jobs
from napari_mspix.session.planes import Plane
from napari_mspix.session.results import Results, Task
from napari_mspix.work.document import (
    CurrentIon,
    Document,
    IonImage,
    LayerRecord,
    NamedRoi,
    Placement,
)
from napari_mspix.work.settings import Listed
from napari_mspix.work.sources import Sources

Value = TypeVar("Value")


class Exploration:
    """The only owner of a document. `change` is the only way to another.

    Attributes
    ----------
    image
        The source after the document's steps.
    slot
        What the history knows it by. Undoing a change of sections opens an image anew.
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
    objection
        Why a step was just refused, and how to have it all the same.
    """

    #: The document, or a result, is another than before.
    changed = Signal()
    #: The document was replaced. It gives the exploration, and the document before.
    edited = Signal(object, object)

    def __init__(self, sources: Sources, document: Document, jobs: Jobs) -> None:
        self.sources, self.jobs, self.closed = sources, jobs, False
        self.image, self.slot = sources.keep_for(document), object()
        self.document = self.saved = self._settled(document)
        self.objection: tuple[str, Callable[[], None]] | None = None
        self.results = Results(jobs, self.refresh)
        self.in_view: tasks.InView = lambda: None
        self.zoom: tuple[str, float, float] | None = None
        self.thumbnails: dict[object, Array] = {}
        self.last_step: tuple[Shown, int] | None = None
        self._derived: dict[str, tuple[object, Any]] = {}

    def change(self, document: Document) -> None:
        if document is not self.document:
            before, image = self.document, self.sources.keep_for(document)  # this may refuse it
            if image is not self.image:  # these would keep the last one open
                self.image, self.objection, self._derived = image, None, {}
                self.thumbnails.clear()
            self.document = self._settled(document)
            self.edited.emit(self, before)
            self.refresh()

    def object_to(self, reason: str, insist: Callable[[], None]) -> None:
        self.objection = reason, insist
        self.changed.emit()

    def answer_objection(self, insists: bool) -> None:
        objection, self.objection = self.objection, None
        if insists and objection is not None:
            objection[1]()
        self.changed.emit()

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
            return self._derive("hit ions", listing.list_ions, self.hit_targets, 0, image)
        if which == "peaks":
            return self._derive("peak ions", listing.peak_ions, image, self.peaks, self.matches)
        rows = document.mass_list
        if self.results.get(tasks.PEAKS) is None and not all(row.has_tolerance for row in rows):
            return []  # their windows are those of peaks that are still being found
        return self._derive("list ions", _quiet_list_ions, rows, document.settings.match_ppm, image)

    @property
    def current_ion(self) -> Ion | None:
        window = self.document.window
        return None if window is None else listing.named(self.image, window, self.name_of(window))

    def name_of(self, window: Shown) -> str | None:
        """Return what a typed formula or the mass list calls a window."""
        named = self._derive("names", listing.by_window, self.matches)
        return listing.name_of(self.document, window, named, self.hit_targets)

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

    def _settled(self, document: Document) -> Document:
        if document.placement is not None:
            return document
        return replace(document, placement=Placement.of(self.image.pixel_size_um))


_NO_PEAKS: list[analysis.Peak] = []


def _quiet_list_ions(rows: Sequence[analysis.Target], ppm: float, image: MassImage) -> list[Ion]:
    with recorded_warnings():  # reading the table gives them
        return listing.list_ions(rows, ppm, image)


def _without(peaks: list[analysis.Peak], others: Container[analysis.Peak]) -> list[analysis.Peak]:
    return [peak for peak in peaks if peak not in others]
