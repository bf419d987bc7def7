"""A real window for the suites that need one: waiting, painting, and the main thread's stalls."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from unittest import mock

import napari
from napari.components import LayerList
from qtpy.QtCore import QEventLoop, QTimer

from napari_mspix.plugin.layers.computed import ImageBinding
from napari_mspix.plugin.layers.drawings import DrawingBinding
from napari_mspix.session import ions
from napari_mspix.session.jobs import Jobs
from napari_mspix.session.pyramid import Pyramid
from napari_mspix.session.results import Results

#: Every way into our code on the main thread. Their times include what they ask of napari.
_ENTRY_POINTS = (
    (ions, "select"),
    (Jobs, "_on_finished"),
    (Results, "_on_sketch"),
    (Pyramid, "view"),
    (ImageBinding, "_on_sliced"),
    (DrawingBinding, "_go_on"),
)


def new_viewer() -> napari.Viewer:
    viewer = napari.Viewer()
    viewer.window.resize(1366, 768)
    wait(100)
    return viewer


def until_painted(
    viewer: napari.Viewer, act: Callable[[], object], is_shown: Callable[[], object] = lambda: True
) -> float:
    """Return the time from an action until the canvas has painted with something in place."""
    loop, canvas = QEventLoop(), viewer.window._qt_viewer.canvas._scene_canvas
    events, times = canvas.events, []

    def on_draw(_: object) -> None:
        if is_shown():
            times.append(time.perf_counter())
            loop.quit()

    QTimer.singleShot(30_000, loop.quit)
    start = time.perf_counter()
    act()
    events.draw.connect(on_draw, position="last")
    canvas.update()
    loop.exec()
    events.draw.disconnect(on_draw)
    return times[0] - start


@contextlib.contextmanager
def timing_stalls() -> Iterator[list[float]]:
    """Collect the time of each call into our code, less what napari takes to insert a layer."""
    stalls: list[float] = []
    insertions: list[float] = []

    def watched(function, times):
        def call(self, *arguments, **options):
            start, before = time.perf_counter(), len(insertions)
            try:
                return function(self, *arguments, **options)
            finally:
                if threading.current_thread() is threading.main_thread():
                    times.append(time.perf_counter() - start - sum(insertions[before:]))

        call.__name__ = function.__name__
        return call

    with contextlib.ExitStack() as stack:
        for owner, name in (*_ENTRY_POINTS, (LayerList, "insert")):
            timed = watched(getattr(owner, name), insertions if owner is LayerList else stalls)
            stack.enter_context(mock.patch.object(owner, name, timed))
        yield stalls


def wait(milliseconds: int) -> None:
    loop = QEventLoop()
    QTimer.singleShot(milliseconds, loop.quit)
    loop.exec()
