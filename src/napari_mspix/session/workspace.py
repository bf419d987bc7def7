"""All the images of one viewer: opening and closing them, saving, and recovery."""

import contextlib
import threading
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

from psygnal import Signal

from napari_mspix.model.errors import MassImageError, warn
from napari_mspix.model.progress import Progress, stage
from napari_mspix.session import tasks
from napari_mspix.session.exploration import Exploration
from napari_mspix.session.fresh import fresh_document
from napari_mspix.session.jobs import Host, Job, Jobs
from napari_mspix.session.planes import Plane
from napari_mspix.session.results import Result
from napari_mspix.work.sources import Sources
from napari_mspix.work import recovery, storage
from napari_mspix.work.document import Document, Picture, Work
from napari_mspix.work.records import SavedWork
from napari_mspix.work.settings import Settings

_RECOVERY_SECONDS = 1.0

#: The recovery copies of images that are open in this process, which are no use to offer.
_copies: "weakref.WeakKeyDictionary[Exploration, _Keeper]" = weakref.WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Prepared:
    """A document with its image open and its layers computed, ready to be shown at once."""

    sources: Sources
    document: Document
    results: list[Result]


def prepare(sources: Sources, document: Document, progress: Progress) -> Prepared:
    sources.image(document.corrections, stage(progress, 0, 0.3))
    planned = [tasks.plane_task(document, sources, record.content) for record in document.layers]
    results: list[Result] = []
    for done, task in enumerate(planned):
        if task is not None and all(task.inputs != result.inputs for result in results):
            part = stage(stage(progress, 0.3, 1), done / len(planned), (done + 1) / len(planned))
            with contextlib.suppress(MassImageError):  # the layer's own job will say why
                results.append(Result(task.inputs, task.work(part)))
    for record, task in zip(document.layers, planned, strict=True):
        if record.look.limits and not record.look.fixed:
            found = (result.value[0] for result in results if task and result.inputs == task.inputs)
            document = document.with_look(
                record.key, **_settled(record.look.limits, next(found, None))
            )
    return Prepared(sources, document, results)


def _settled(limits: tuple[float, float], plane: Plane | None) -> dict[str, Any]:
    """Drop limits from older saved work if they were automatic, and otherwise fix them."""
    if plane is not None:
        pyramid = plane.pyramid  # that work's percentile was rounded down
        upper, lower = (
            pyramid.limits(pyramid.coarsest, Settings.percentile - by) for by in (0, 0.5)
        )
        if limits[0] == upper[0] and lower[1] * 0.999 <= limits[1] <= upper[1] * 1.001:
            return {"limits": None}
    return {"fixed": True}


def prepare_work(work: Work, progress: Progress) -> list[Prepared]:
    """Open the images of saved work. One that is missing is left out, with a warning."""
    found: list[Prepared] = []
    errors = []
    with contextlib.ExitStack() as on_failure:
        for done, document in enumerate(work.documents):
            assert document.source is not None
            part = stage(progress, done / len(work.documents), (done + 1) / len(work.documents))
            try:
                image = SavedWork(document.source).open(progress=stage(part, 0, 0.3))
            except MassImageError as error:
                errors.append(error)
                continue
            on_failure.enter_context(image)
            found.append(prepare(Sources(image, owned=True), document, stage(part, 0.3, 1)))
        if not found:
            raise errors[0]
        on_failure.pop_all()
    for failure in errors:
        warn("An image of the saved work was left out", str(failure))
    return found


@dataclass(eq=False)
class _Keeper:
    """One exploration's recovery copy, and the older one that is on offer."""

    path: Path
    offered: recovery.Copy | None
    wanted: Document | None = None
    is_due: bool = False
    _written: Document | None = None
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def write(self) -> None:
        with self._lock:
            if (wanted := self.wanted) is not self._written:
                recovery.discard(self.path) if wanted is None else recovery.keep(wanted, self.path)
                self._written = wanted


class Workspace:
    """Holds an `Exploration` for each open image.

    Attributes
    ----------
    notice
        The level and text of the last message, until it is dismissed.
    view
        Which tab is in front and the like: not worth saving, but not a widget's to keep either.
    offers_study
        Whether images were just opened beside others, so that combining them is worth offering.
    swap
        Closes some images and opens another. A viewer sets its own, which sees to their layers.
    rehearse_drawing
        Has a viewer compile, in a worker, what it needs to draw shapes.
    """

    #: Anything that a widget shows.
    changed = Signal()
    #: The documents are about to be read for saving, so pending edits of layers must go in now.
    flushing = Signal()

    def __init__(
        self, host: Host, start: Callable[[Callable[[], None]], None] | None = None
    ) -> None:
        self._host, self.jobs = host, Jobs(self, start)
        self.explorations: list[Exploration] = []
        self.current: Exploration | None = None
        self.notice: tuple[str, str] | None = None
        self.view: dict[str, Any] = {}
        self.offers_study = False
        self.swap: Callable[[Sequence[Exploration], Prepared], Exploration] = self._swap
        self.rehearse_drawing: Callable[[], object] = lambda: None
        self._closing: list[Sources] = []
        self.jobs.changed.connect(self._close_files)

    def post(self, function: Callable[[], object], seconds: float = 0) -> None:
        self._host.post(function, seconds)

    def tell(
        self, level: Literal["info", "warning", "error"], message: str | BaseException
    ) -> None:
        self.notice = level, str(message)
        self._host.tell(level, message)
        self.changed.emit()

    def dismiss(self) -> None:
        self.notice = None
        self.changed.emit()

    def new_document(self, sources: Sources) -> Document:
        other = self.current
        is_alike = other is not None and other.image.axis.kind == sources.original.axis.kind
        return fresh_document(sources, other.document.settings if other and is_alike else None)

    def open(self, prepared: Prepared) -> Exploration:
        """Add an image, and make it the current one."""
        exploration = Exploration(prepared.sources, prepared.document, self.jobs)
        if (source := prepared.document.source) is not None:
            in_use = {item for keeper in _copies.values() for item in (keeper.path, keeper.offered)}
            older = (c for c in recovery.copies_of(source) if in_use.isdisjoint({c, c.path}))
            _copies[exploration] = _Keeper(recovery.new_path(source), next(older, None))
        self.explorations.append(exploration)
        self.current = exploration
        exploration.changed.connect(self._on_changed)
        for result in prepared.results:
            exploration.results.offer(result.inputs, result.value)
        exploration.refresh()
        exploration.warm_up(self.rehearse_drawing)
        return exploration

    def replace(self, replaced: Sequence[Exploration], prepared: Prepared) -> Exploration:
        """Put a study, which is unsaved, in the place of the images whose work it took over."""
        for exploration in replaced:
            exploration.saved = exploration.document  # so that it leaves no recovery copy
        study = self.swap(replaced, prepared)
        study.saved, self.offers_study = Document(None), False
        self._keep_copy(study, now=True)
        self.changed.emit()
        return study

    def _swap(self, replaced: Sequence[Exploration], prepared: Prepared) -> Exploration:
        for exploration in replaced:
            self.close(exploration)
        return self.open(prepared)

    def choose(self, exploration: Exploration) -> None:
        if exploration is not self.current:
            self.current = exploration
            self.changed.emit()

    def close(self, exploration: Exploration) -> None:
        """Remove an image. Its files stay open for any save that is running."""
        self._keep_copy(exploration, now=True)
        _copies.pop(exploration, None)
        exploration.close()
        self.explorations.remove(exploration)
        if exploration is self.current:
            self.current = self.explorations[-1] if self.explorations else None
        self._closing.append(exploration.sources)
        self._close_files()
        self.changed.emit()

    def write(
        self,
        path: Path,
        write: Callable[[Path, Progress], object],
        then: Callable[[], object] | None = None,
    ) -> None:
        """Write a file in the background, and say how that ended, whatever happens meanwhile."""

        def done(_: object) -> None:
            if then is not None:
                then()
            self.tell("info", f"Saved {path}")

        def stopped() -> None:
            self.tell("warning", f"{path.name} was not saved.")

        work = lambda progress: write(path, progress)  # noqa: E731
        self.jobs.submit(
            Job((self, path), f"Writing {path.name}", work, done, stopped, essential=True)
        )

    def work(self) -> Work:
        """Return the documents of all the images that can be opened again."""
        self.flushing.emit()
        savable = [item for item in self.explorations if item.document.source is not None]
        if not savable:
            raise MassImageError("The image is only in memory; write it out first, and open that.")
        current = savable.index(self.current) if self.current in savable else 0
        return Work(tuple(item.document for item in savable), current)

    def save_work(self, path: Path) -> None:
        work = self.work()
        saved = [(item, item.document) for item in self.explorations if item.document.source]
        lost = [item.image.path.name for item in self.explorations if not item.document.source]
        pictures = (record for document in work.documents for record in document.layers)
        lost += [
            r.look.name or "a picture"
            for r in pictures
            if isinstance(r.content, Picture) and not r.content.path
        ]

        def write(path: Path, _: Progress) -> None:
            storage.write_work(work, path, overwrite=True)

        def then() -> None:
            for exploration, document in saved:
                exploration.saved = document
                self._keep_copy(exploration, now=True)
            if lost:
                self.post(
                    lambda: self.tell(
                        "warning",
                        f"Saved {path} without what is only in memory: {', '.join(lost)}.",
                    )
                )

        self.write(path, write, then)

    def offer(self, exploration: Exploration) -> recovery.Copy | None:
        """Return the recovery copy of an earlier time that an image has, if any."""
        return _copies[exploration].offered if exploration in _copies else None

    def recover(self, exploration: Exploration) -> None:
        """Replace an image's document with the recovery copy on offer."""
        if (offer := self.offer(exploration)) is None:
            return
        path = offer.path

        def work(progress: Progress) -> Prepared:
            work = storage.read_work(path)
            sources = work.documents[0].source, exploration.document.source
            if sources[0] and sources[1] and sources[0].sections != sources[1].sections:
                return prepare_work(work, progress)[0]  # the study was in another order
            return prepare(exploration.sources, work.documents[0], progress)

        def done(prepared: Prepared) -> None:
            if prepared.sources is not exploration.sources:
                study = self.replace([exploration], prepared)
                _copies[study].offered = None
                recovery.discard(path)
                return
            copy = _copies[exploration]
            if exploration.is_unsaved:  # what was made meanwhile is offered the next time
                self._keep_copy(exploration, now=True)
            _copies[exploration] = _Keeper(path, None, _written=prepared.document)
            for result in prepared.results:
                exploration.results.offer(result.inputs, result.value)
            now, place = exploration.document, prepared.document.placement
            if place and now.placement:  # it lay beside images that may not be open now
                place = replace(place, translate=now.placement.translate)
            exploration.change(replace(prepared.document, source=now.source, placement=place))
            if not copy.wanted:
                recovery.discard(copy.path)

        exploration.run("recovery", "Restoring unsaved work", work, done)

    def decline(self, exploration: Exploration) -> None:
        if (offer := self.offer(exploration)) is not None:
            recovery.discard(offer.path)
            _copies[exploration].offered = None
            self.changed.emit()

    def keep_copies(self) -> None:
        """Bring every recovery copy up to date now, as the application closes."""
        for exploration in self.explorations:
            self._keep_copy(exploration, now=True)

    def _on_changed(self) -> None:
        for exploration in self.explorations:
            copy = _copies.get(exploration)
            if copy and not copy.is_due and copy.wanted is not exploration.document:
                copy.is_due = True
                self.post(partial(self._keep_later, weakref.ref(exploration)), _RECOVERY_SECONDS)
        self.changed.emit()

    def _keep_later(self, reference: "weakref.ref[Exploration]") -> None:
        if (exploration := reference()) is not None:
            self._keep_copy(exploration, now=False)

    def _keep_copy(self, exploration: Exploration, now: bool) -> None:
        if (copy := _copies.get(exploration)) is None:
            return
        before, copy.is_due = copy.wanted, False
        copy.wanted = exploration.document if exploration.is_unsaved else None
        if now:
            try:
                copy.write()
            except MassImageError as error:
                self.tell("warning", error)
        elif copy.wanted is not before:
            exploration.run("copy", "Keeping a recovery copy", lambda _: copy.write())

    def _close_files(self) -> None:
        if not self.jobs.essential:
            while self._closing:
                self._closing.pop().close()
