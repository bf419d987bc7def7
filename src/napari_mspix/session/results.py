"""What is computed from a document. Each result carries its inputs, and one check judges it."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from napari_mspix.session.jobs import Job, Jobs


@dataclass(frozen=True)
class Task:
    """How to compute one result.

    Attributes
    ----------
    inputs
        All that the result depends on. Two tasks with equal inputs share one result.
    automatic
        Whether it is computed whenever it is missing, rather than on request.
    sketching
        Whether `work` takes ``show``, to which it hands unfinished results that are worth seeing.
    """

    inputs: tuple[object, ...]
    title: str
    work: Callable[..., Any]
    automatic: bool = True
    live: bool = False
    lane: str | None = None
    sketching: bool = False


@dataclass(frozen=True, eq=False)
class Result:
    inputs: tuple[object, ...]
    value: Any


class Results:
    """The results that one document calls for, each under the key of its task."""

    def __init__(self, jobs: Jobs, on_change: Callable[[], None]) -> None:
        self._jobs, self._on_change = jobs, on_change
        self._tasks: Mapping[Hashable, Task] = {}
        self._results: dict[Hashable, Result] = {}
        self._sketches: dict[Hashable, Result] = {}
        self._asked: dict[Hashable, object] = {}
        self._offered: list[Result] = []

    def get(self, key: Hashable) -> Any:
        """Return a result if its inputs still hold, and otherwise None. This is the one check."""
        task, result = self._tasks.get(key), self._results.get(key)
        return result.value if task and result and result.inputs == task.inputs else None

    def latest(self, key: Hashable) -> Result | None:
        """Return a result that holds or, while that is on its way, a sketch or the one before."""
        if self.get(key) is not None:
            return self._results[key]
        return self._sketches.get(key, self._results.get(key)) if self.is_busy(key) else None

    def is_stopped(self, key: Hashable) -> bool:
        """Return whether a result that should be there was cancelled, or failed."""
        task = self._tasks.get(key)
        missing = task is not None and task.automatic and self.get(key) is None
        return missing and not self._jobs.is_busy((self, key))

    @property
    def stopped(self) -> list[Hashable]:
        return [key for key in self._tasks if self.is_stopped(key)]

    def offer(self, inputs: tuple[object, ...], value: object) -> None:
        """Take a result that was computed elsewhere, for the tasks of the next `plan`."""
        self._offered.append(Result(inputs, value))

    def plan(self, tasks: Mapping[Hashable, Task]) -> None:
        """Make these the tasks: start what is missing, and stop what is no longer wanted."""
        known, self._offered = [*self._results.values(), *self._offered], []
        self._tasks = tasks
        for key, task in tasks.items():
            if self.get(key) is None:
                equal = (result for result in known if result.inputs == task.inputs)
                if (result := next(equal, None)) is not None:
                    self._results[key] = result
        for key in [*self._results]:
            if key not in tasks or not (tasks[key].automatic or self.get(key) is not None):
                del self._results[key]
        self._sketches = {
            k: v for k, v in self._sketches.items() if k in tasks and self.get(k) is None
        }
        for key, inputs in list(self._asked.items()):
            wanted = tasks.get(key) if self.get(key) is None else None
            if wanted is None or not (wanted.automatic or wanted.inputs == inputs):
                del self._asked[key]
                if self._jobs.is_busy((self, key)):
                    self._jobs.cancel(self, key)
        for key, task in tasks.items():
            if task.automatic and self.get(key) is None and self._asked.get(key) != task.inputs:
                self.request(key)

    def want(self, key: Hashable) -> None:
        """Compute a result that is missing, unless that was asked for already and stopped."""
        task = self._tasks.get(key)
        if task and self.get(key) is None and self._asked.get(key) != task.inputs:
            self.request(key)

    def is_busy(self, key: Hashable) -> bool:
        return self._jobs.is_busy((self, key))

    def request(self, key: Hashable) -> None:
        """Compute a result now, even if that was cancelled before."""
        task = self._tasks[key]
        self._asked[key] = task.inputs
        done = partial(self._on_done, key, task.inputs)
        work = task.work
        if task.sketching and task.automatic:
            take = partial(self._on_sketch, key, task.inputs)
            work = partial(work, show=lambda value: self._jobs.host.post(partial(take, value)))
        job = Job((self, key), task.title, work, done, self._on_change, task.live, task.lane)
        job.awaited = task.live
        self._jobs.submit(job)

    def _on_done(self, key: Hashable, inputs: tuple[object, ...], value: object) -> None:
        self._results[key] = Result(inputs, value)
        self._sketches.pop(key, None)
        self._on_change()

    def _on_sketch(self, key: Hashable, inputs: tuple[object, ...], value: object) -> None:
        if self._asked.get(key) == inputs and self.is_busy(key):
            self._sketches[key] = Result(inputs, value)
            self._on_change()
