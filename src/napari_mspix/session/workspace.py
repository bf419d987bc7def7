"""All the images of one viewer: opening and closing them, saving, and recovery."""

import contextlib
import threading
import weakref
from collections import deque
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

from psygnal import Signal

from napari_mspix.engine.image import MassImage
from napari_mspix.model.data.step import unless_settled
from napari_mspix.model.errors import MassImageError, warn
from napari_mspix.model.progress import Progress, stage
from napari_mspix.session import tasks
from napari_mspix.session.exploration import Exploration
from napari_mspix.session.fresh import fresh_document
from napari_mspix.session.history import Change, History
from napari_mspix.session.jobs import Host, Job, Jobs
from napari_mspix.session.planes import Plane
from napari_mspix.session.results import Result
from napari_mspix.work import recovery, storage
from napari_mspix.work.axes import with_recipe
from napari_mspix.work.changes import GROUPING, restored
from napari_mspix.work.document import ONLY_IN_MEMORY, Document, Picture, Work
from napari_mspix.work.missing import fitted_to, present_part
from napari_mspix.work.records import open_with
from napari_mspix.work.settings import Settings
from napari_mspix.work.sources import Sources

_RECOVERY_SECONDS, _DRAG_SECONDS = 1.0, 0.05
_LOGGED = 200

#: The recovery copies of images that are open in this process, which are no use to offer.
_copies: "weakref.WeakKeyDictionary[Exploration, _Keeper]" = weakref.WeakKeyDictionary()


class Notice(NamedTuple):
    level: Literal["info", "warning", "error"]
    text: str


@dataclass(frozen=True, eq=False)
class Prepared:
    """A document with its image open and its layers computed, ready to be shown at once."""

    sources: Sources
    document: Document
    results: list[Result]
    image: MassImage


def prepare(sources: Sources, document: Document, progress: Progress) -> Prepared:
    image = sources.image(document.recipe, stage(progress, 0, 0.3))
    planned = [tasks.plane_task(document, sources, record.content) for record in document.layers]
    results: list[Result] = []
    for done, task in enumerate(planned):
        if task is not None and all(task.inputs != result.inputs for result in results):
            part = stage(stage(progress, 0.3, 1), done / len(planned), (done + 1) / len(planned))
            with contextlib.suppress(MassImageError):  # the layer's own job will say why
                results.append(Result(task.inputs, task.work(part)))
    for record, task in zip(document.layers, planned, strict=True):
        if isinstance(own := record.content, Picture) and own.path is not None:
            with contextlib.suppress(MassImageError):  # its layer will say why
                sources.picture(own.path, own.number, stage(progress, 1, 1))
        if record.look.limits and not record.look.fixed:
            found = (result.value[0] for result in results if task and result.inputs == task.inputs)
            document = document.with_look(
                record.key, **_settled(record.look.limits, next(found, None))
            )
    return Prepared(sources, document, results, image)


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


def prepare_work(work: Work, progress: Progress, is_whole: bool = False) -> list[Prepared]:
    """Open the images of saved work. What is missing is left out, unless the work `is_whole`."""
    found: list[Prepared] = []
    errors = []
    with contextlib.ExitStack() as on_failure:
        for done, document in enumerate(work.documents):
            assert document.source is not None
            part = stage(progress, done / len(work.documents), (done + 1) / len(work.documents))
            try:
                source = document.source if is_whole else present_part(document.source)
                with unless_settled(document.recipe):
                    image = open_with(source, (), stage(part, 0, 0.3))
            except MassImageError as error:
                errors.append(error)
                continue
            on_failure.enter_context(image)
            document = fitted_to(document, source, image) if source.sections else document
            found.append(prepare(Sources(image, owned=True), document, stage(part, 0.3, 1)))
        if not found or (errors and is_whole):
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
    notices, log
        The messages that have not been dismissed, and the last of all messages.
    shows_notices
        Tells whether the window has a place for them, so that the application need not.
    path
        Where the work was last saved or opened from, if Save may write there without asking.
    view
        Which tab is in front and the like: not worth saving, but not a widget's to keep either.
    offers_study
        Whether images were just opened beside others, so that combining them is worth offering.
    swap
        Closes some images and opens others. A viewer sets its own, which sees to their layers.
    is_dragging
        Tells whether a mouse button is down.
    rehearse_drawing
        Has a viewer compile, in a worker, what it needs to draw shapes.
    """

    #: Anything that a widget shows.
    changed = Signal()
    #: The documents are about to be read for saving, so pending edits of layers must go in now.
    flushing = Signal()
    #: It gives each new `Notice`.
    told = Signal(object)

    def __init__(
        self, host: Host, start: Callable[[Callable[[], None]], None] | None = None
    ) -> None:
        self._host, self.jobs = host, Jobs(self, start)
        self.explorations: list[Exploration] = []
        self.current: Exploration | None = None
        self.notices: list[Notice] = []
        self.log = deque[Notice](maxlen=_LOGGED)
        self.shows_notices: Callable[[], bool] = lambda: False
        self.path: Path | None = None
        self.view: dict[str, Any] = {}
        self.offers_study = False
        self.swap: Callable[[Sequence[Exploration], list[Prepared]], list[Exploration]] = self._swap
        self.history, self._is_recording = History(), True
        self.is_dragging: Callable[[], bool] = lambda: False
        self.rehearse_drawing: Callable[[], object] = lambda: None
        self._closing: list[Sources] = []
        self.jobs.changed.connect(self._close_files)
        self.jobs.withdrawn.connect(self.dismiss)

    def post(self, function: Callable[[], object], seconds: float = 0) -> None:
        self._host.post(function, seconds)

    def tell(
        self, level: Literal["info", "warning", "error"], message: str | BaseException
    ) -> None:
        notice = Notice(level, str(message))
        self.notices = [*(n for n in self.notices if n.level != "info" and n != notice), notice]
        self.log.append(notice)
        if not (isinstance(message, str | MassImageError) and self.shows_notices()):
            self._host.tell(level, message)
        self.told.emit(notice)
        self.changed.emit()

    def dismiss(self, texts: Collection[str] | None = None) -> None:
        """Take away some messages, or all."""
        self.notices = [n for n in self.notices if texts is not None and n.text not in texts]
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
        exploration.edited.connect(self._on_edited)
        for result in prepared.results:
            exploration.results.offer(result.inputs, result.value)
        exploration.refresh()
        exploration.warm_up(self.rehearse_drawing)
        return exploration

    def replace(
        self,
        replaced: Sequence[Exploration],
        prepared: Prepared,
        is_sequel: bool = False,
        title: str = "",
    ) -> Exploration:
        """Put a study, which is unsaved, in the place of the images whose work it took over.

        With `is_sequel`, that joins the last change if this was of the groups.
        """
        before = {item.slot: item.document for item in replaced}
        (study,) = self._exchange(replaced, [prepared])
        was_study = len(replaced) == 1 and replaced[0].image.source.info.is_study
        usual = "making the sections" if len(replaced) == 1 else "combining the images"
        title = title or ("the change of sections" if was_study else usual)
        last = self.history.next(is_undo=True)
        if is_sequel and last and last.title == GROUPING and set(last.after) == set(before):
            title, before = last.title, dict(self.history.done.pop().before)
        self.history.add(Change(title, before, {study.slot: study.document}))
        self.changed.emit()
        return study

    def undo(self) -> None:
        self._go(is_undo=True)

    def redo(self) -> None:
        self._go(is_undo=False)

    def _go(self, is_undo: bool) -> None:
        """Undo or redo a change, in the background if its image must be made again."""
        self.flushing.emit()
        if (change := self.history.next(is_undo)) is None:
            return
        title = f"{'Undoing' if is_undo else 'Redoing'} {change.title}"
        if set(change.before) != set(change.after):
            self._reopen(change, is_undo, title)
            return
        ((slot, wanted),) = change.before.items()
        (exploration,) = self._holding([slot])
        if exploration.sources.is_ready(wanted.recipe):
            self.history.step(is_undo)
            self.current = exploration
            moved = with_recipe(exploration.sources, exploration.document, wanted.recipe)
            with self._unrecorded():
                exploration.change(
                    restored(wanted, change.after[slot], exploration.document, moved)
                )
            return

        def done(_: object) -> None:
            if self.history.next(is_undo) is change:
                self._go(is_undo)

        exploration.run("undo", title, partial(exploration.sources.image, wanted.recipe), done)

    def _reopen(self, change: Change, is_undo: bool, title: str) -> None:
        """Undo or redo a change of sections, which opens the images that there were."""

        def work(progress: Progress) -> list[Prepared]:
            return prepare_work(Work(tuple(change.before.values())), progress, is_whole=True)

        def done(found: list[Prepared]) -> None:
            self.flushing.emit()
            if self.history.next(is_undo) is not change:  # the user has gone on meanwhile
                for prepared in found:
                    prepared.sources.close()
                return
            opened = self._exchange(self._holding(change.after), found)
            for exploration, slot in zip(opened, change.before, strict=True):
                exploration.slot = slot
            self.history.step(is_undo)
            self.changed.emit()

        self._holding(change.after)[0].run("undo", title, work, done)

    def _holding(self, slots: Collection[object]) -> list[Exploration]:
        return [item for item in self.explorations if item.slot in slots]

    @contextlib.contextmanager
    def _unrecorded(self) -> Iterator[None]:
        before, self._is_recording = self._is_recording, False
        try:
            yield
        finally:
            self._is_recording = before

    def _on_edited(self, exploration: Exploration, before: Document) -> None:
        history, was_open = self.history, self.history.is_open
        is_new = self._is_recording and history.record(
            exploration.slot, before, exploration.document
        )
        if is_new and not was_open:
            self._follow_drag()

    def _follow_drag(self) -> None:
        self.history.is_open = self.is_dragging()
        if self.history.is_open:
            self.post(self._end_drag, _DRAG_SECONDS)

    def _end_drag(self) -> None:
        if self.history.is_open:
            self._follow_drag()

    def _exchange(self, old: Sequence[Exploration], new: list[Prepared]) -> list[Exploration]:
        for exploration in old:
            exploration.saved = exploration.document  # so that it leaves no recovery copy
        with self._unrecorded():
            opened = self.swap(old, new)
        self.offers_study = False
        for exploration in opened:
            exploration.saved = Document(None)
            self._keep_copy(exploration, now=True)
        return opened

    def _swap(self, old: Sequence[Exploration], new: list[Prepared]) -> list[Exploration]:
        for exploration in old:
            self.close(exploration)
        return list(map(self.open, new))

    def choose(self, exploration: Exploration) -> None:
        if exploration is not self.current:
            self.current = exploration
            self.changed.emit()

    def close(self, exploration: Exploration) -> None:
        """Remove an image. Its files stay open for any save that is running."""
        self._keep_copy(exploration, now=True)
        _copies.pop(exploration, None)
        exploration.close()
        if self._is_recording:
            self.history.forget(exploration.slot)
            self.path = None  # saving there would now drop this image's work from the file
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
            raise MassImageError(ONLY_IN_MEMORY)
        current = savable.index(self.current) if self.current in savable else 0
        return Work(tuple(item.document for item in savable), current)

    def save_work(self, path: Path) -> None:
        work = self.work()
        saved = [(item, item.document) for item in self.explorations if item.document.source]
        lost = [item.image.path.name for item in self.explorations if not item.document.source]
        pictures = (record for document in work.documents for record in document.layers)
        lost += [
            r.look.name  # one without a name is only the alignment of older work
            for r in pictures
            if isinstance(r.content, Picture) and not r.content.path and r.look.name
        ]

        def write(path: Path, _: Progress) -> None:
            documents = tuple(item.sources.signed(document) for item, document in saved)
            storage.write_work(replace(work, documents=documents), path, overwrite=True)

        def then() -> None:
            self.path = None if any(item.closed for item, _ in saved) else path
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

            def write(progress: Progress) -> None:
                progress(0)
                copy.write()

            exploration.run("copy", "Keeping a recovery copy", write)

    def _close_files(self) -> None:
        if not self.jobs.essential:
            while self._closing:
                self._closing.pop().close()
