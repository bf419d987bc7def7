"""One open image: its document, and the results that hold for it."""

from collections.abc import Callable, Container, Hashable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

from psygnal import Signal

from napari_mspix import analysis
from napari_mspix.chemistry.vocabulary import Vocabulary
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.mz.ion import Ion, Shown
from napari_mspix.model.progress import Progress
from napari_mspix.processing.binning import binning_of
from napari_mspix.session import ahead, cells, measuring, tasks
from napari_mspix.session.amounts import Quantifier
from napari_mspix.session.group_tests import GroupTest
from napari_mspix.session.jobs import Job, Jobs
from napari_mspix.session.listing import Listing, inputs_of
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
from napari_mspix.work.masks import on_their_pictures
from napari_mspix.work.sources import Sources

Value = TypeVar("Value")


class Objection(NamedTuple):
    """`answer` is the text of the button that does `act`, and `other` of one for `otherwise`."""

    reason: str
    answer: str
    act: Callable[[], None]
    other: str = "Close"
    otherwise: Callable[[], None] = lambda: None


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
        Why a step was just refused, or a result is in doubt.
    bin_offer, offers_bin
        What is suggested for the pixels in view, and whether the user has yet to answer such.
    """

    #: The document, or a result, is another than before.
    changed = Signal()
    #: The document was replaced. It gives the exploration, and the document before.
    edited = Signal(object, object)

    def __init__(self, sources: Sources, document: Document, jobs: Jobs) -> None:
        self.sources, self.jobs, self.closed = sources, jobs, False
        self.image, self.slot = sources.keep_for(document), object()
        self.document = self.saved = self._settled(document)
        self.objection: Objection | None = None
        self.bin_offer: Objection | None = None
        self.offers_bin = True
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

    def object_to(self, reason: str, answer: str, act: Callable[[], None], *other: Any) -> None:
        self.objection = Objection(reason, answer, act, *other)
        self.changed.emit()

    def answer_objection(self, insists: bool) -> None:
        objection, self.objection = self.objection, None
        if objection is not None:
            (objection.act if insists else objection.otherwise)()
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
        planned = tasks.plan(self.document, self.sources, self.in_view, self.amounts)
        planned |= measuring.plan(self.document, self.sources, self.listing)
        planned |= cells.plan(self.amounts, self.listing, self.results)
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
        supersedes: bool = False,
    ) -> None:
        """Start a job that leads to a change of the document. Closing the image cancels it."""
        self.jobs.submit(Job((self, kind), title, work, done, supersedes=supersedes))

    def at_this_bin(self, done: Callable[[Value], object]) -> Callable[[Value], object]:
        """Guard the end of a job whose result is in the pixels that the image has now."""
        binning = binning_of(self.document.recipe)

        def guarded(value: Value) -> object:
            if binning_of(self.document.recipe) != binning:
                raise MassImageError("The bin was changed meanwhile; try that again.")
            return done(value)

        return guarded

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
        return Vocabulary.of(self.image.source.info, self.listing.targets())

    def plane(self, record: LayerRecord) -> Plane | None:
        """Return the newest pixels of a layer, which may be outdated while others are read."""
        result = self.results.latest(tasks.plane_key(record.key, record.content))
        number = getattr(record.content, "number", None) or 0
        plane = result.value[number] if result and number < len(result.value) else None
        is_misplaced = plane is not None and plane.pyramid.shape != self.image.shape
        return None if is_misplaced else plane  # it is of another bin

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
        return None if isotopes is None else self.derived("usable", _without, found, isotopes)

    @property
    def peaks(self) -> list[analysis.Peak]:
        """The usable peaks that enough pixels have; none while they are being found."""
        inputs = self.usable_peaks or _NO_PEAKS, self.document.settings.min_percent
        return self.derived("peaks", tasks.common_peaks, *inputs)

    @property
    def listing(self) -> Listing:
        document, peaks = self.document, None if self.usable_peaks is None else self.peaks
        inputs = self.image, peaks, inputs_of(document)
        return self.derived(
            "listing", lambda *_: Listing(document, self.image, lambda: peaks), *inputs
        )

    @property
    def amounts(self) -> Quantifier:
        return Quantifier.of(self.document, self.sources, self.listing)

    @property
    def test(self) -> GroupTest:
        return GroupTest.of(self.document, self.image.sections, self.listing.ions())

    @property
    def current_ion(self) -> Ion | None:
        return self.listing.current(self.document)

    def name_of(self, window: Shown) -> str | None:
        """Return what a typed formula, the user, the mass list or a hit calls a window."""
        if window == self.document.window and (ion := self.current_ion):
            return ion.name if ion.is_named else None
        return self.listing.name_of(window)

    def derived(self, name: str, function: Callable[..., Value], *inputs: object) -> Value:
        """Return ``function(*inputs)``, which is quick, but too slow for every refresh."""
        if name not in self._derived or self._derived[name][0] != inputs:
            self._derived[name] = inputs, function(*inputs)
        value: Value = self._derived[name][1]
        return value

    def _next_step(self) -> dict[Hashable, Task]:
        """Return the task of the ion that the same arrow key would show next."""
        document, (window, direction) = self.document, self.last_step or (None, 1)
        if window is None or window != document.window:
            return {}
        if (after := ahead.neighbour(self.image.axis, self.peaks, window, direction)) is None:
            return {}
        task = tasks.plane_task(
            document, self.sources, IonImage(after, document.normalize), self.in_view, self.amounts
        )
        assert task is not None
        return {tasks.NEXT: replace(task, title="Preparing the next peak", automatic=False)}

    def _settled(self, document: Document) -> Document:
        document = on_their_pictures(document)
        if document.placement is not None:
            return document
        return replace(document, placement=Placement.of(self.image.pixel_size_um))


_NO_PEAKS: list[analysis.Peak] = []


def _without(peaks: list[analysis.Peak], others: Container[analysis.Peak]) -> list[analysis.Peak]:
    return [peak for peak in peaks if peak not in others]
