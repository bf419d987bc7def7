"""*giga* in a real window: how long the main thread stalls while dragging, panning and zooming."""

import contextlib
import gc
import time
from collections.abc import Iterator
from unittest import mock

import napari
import numpy as np
from qtpy.QtCore import QEventLoop, QTimer

import napari_mspix as nm
from benchmarks.datasets import GIGA, windows
from benchmarks.harness import Run, seconds
from napari_mspix.plugin import settle
from napari_mspix.plugin.layers.computed import ImageBinding
from napari_mspix.plugin.layers.link import link_of
from napari_mspix.plugin.state import ions
from napari_mspix.plugin.state.jobs import Jobs
from napari_mspix.plugin.state.pyramid import Pyramid

#: Every way into our code on the main thread. Their times include what they ask of napari.
_ENTRY_POINTS = (
    (ions, "select"),
    (Jobs, "_on_finished"),
    (Pyramid, "view"),
    (ImageBinding, "_on_sliced"),
)


def run(bench: Run) -> None:
    path = GIGA.path(bench)
    with nm.open(path) as image:
        image.build_index()
        chosen = windows(image, 0.01, 9 if bench.toy else 90)
    with _timing() as stalls:
        viewer = napari.Viewer()
        viewer.window.resize(1366, 768)
        viewer.open(path, plugin="napari-mspix")
        exploration, camera = link_of(viewer).workspace.current, viewer.scene.camera
        ions.select(exploration, chosen[0])
        settle(viewer)
        worst_first = max(stalls)
        stalls.clear()
        gc.collect()  # what starting napari left behind would otherwise be swept mid-drag

        def drag(part: list[nm.Window]) -> None:
            for window in part:
                ions.select(exploration, window)
                _wait(30)

        drag(chosen[1::2])
        for _ in range(20):  # from the whole image to single pixels
            camera.zoom *= 1.25
            _wait(30)
        for _ in chosen:
            camera.center = np.add(camera.center, (0, 15 / camera.zoom, 40 / camera.zoom))
            _wait(30)
        drag(chosen[2::2])
        settle(viewer)
        viewer.close()
    usual = f"median {seconds(float(np.median(stalls)))} of {len(stalls)} calls"
    worst = max(stalls)
    bench.row(
        "*giga* in a viewer, longest stall", seconds(worst), "", usual, "< 100 ms", worst < 0.1
    )
    bench.row("the same, adding the first ion layer", seconds(worst_first), "", "", "", True)


@contextlib.contextmanager
def _timing() -> Iterator[list[float]]:
    stalls: list[float] = []

    def watched(function):
        def call(self, *arguments, **options):
            start = time.perf_counter()
            try:
                return function(self, *arguments, **options)
            finally:
                stalls.append(time.perf_counter() - start)

        call.__name__ = function.__name__
        return call

    with contextlib.ExitStack() as stack:
        for owner, name in _ENTRY_POINTS:
            stack.enter_context(mock.patch.object(owner, name, watched(getattr(owner, name))))
        yield stalls


def _wait(milliseconds: int) -> None:
    loop = QEventLoop()
    QTimer.singleShot(milliseconds, loop.quit)
    loop.exec()
