"""*giga* in a real window: how long the main thread stalls while dragging, panning and zooming."""

import gc
import time

import numpy as np

import napari_mspix as nm
from benchmarks.datasets import GIGA, windows
from benchmarks.harness import Run, seconds
from benchmarks.window import new_viewer, timing_stalls, wait
from napari_mspix.plugin import settle
from napari_mspix.plugin.layers.link import link_of
from napari_mspix.session import ions


def run(bench: Run) -> None:
    path = GIGA.path(bench)
    with nm.open(path) as image:
        image.build_index()
        chosen = windows(image, 0.01, 9 if bench.toy else 90)
    with timing_stalls() as stalls:
        viewer = new_viewer()
        viewer.open(path, plugin="napari-mspix")
        exploration, camera = link_of(viewer).workspace.current, viewer.scene.camera
        settle(viewer)
        gc.collect()  # what starting napari left behind would otherwise be swept mid-drag
        stalls.clear()
        ions.select(exploration, chosen[0])
        settle(viewer)

        def drag(part: list[nm.Window]) -> None:
            for window in part:
                ions.select(exploration, window)
                wait(30)

        drag(chosen[1::2])
        for _ in range(20):  # from the whole image to single pixels
            camera.zoom *= 1.25
            wait(30)
        for _ in chosen:
            camera.center = np.add(camera.center, (0, 15 / camera.zoom, 40 / camera.zoom))
            wait(30)
        drag(chosen[2::2])
        settle(viewer)
        idle, busy = _processor_shares(exploration, 300 if bench.toy else 5000)
        settle(viewer)
        viewer.close()
    bench.row("an idle window", f"{idle:.1%} of a core", "", "", "< 0.5%", idle < 0.005)
    bench.row("a window that shows progress", f"{busy:.1%} of a core", "", "", "< 10%", busy < 0.1)
    usual = f"median {seconds(float(np.median(stalls)))} of {len(stalls)} calls"
    worst = max(stalls)
    bench.row(
        "*giga* in a viewer, longest stall", seconds(worst), "", usual, "< 100 ms", worst < 0.1
    )


def _processor_shares(exploration, milliseconds: int) -> tuple[float, float]:
    """Return what the process uses with nothing to do, and then beside a job that only sleeps."""

    def sleep(progress) -> None:
        for step in range(100):
            progress(step / 100)
            time.sleep(milliseconds / 1e5)

    def share() -> float:
        start = time.process_time()
        wait(milliseconds)
        return (time.process_time() - start) * 1000 / milliseconds

    wait(milliseconds // 2)
    idle = share()
    exploration.run("sleep", "Sleeping", sleep)
    return idle, share()
