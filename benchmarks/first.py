"""The first minute after installing: a new process and window, with nothing compiled or cached."""

import multiprocessing
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np

from benchmarks.centroids import Orbitrap
from benchmarks.datasets import GIGA
from benchmarks.harness import Run, seconds


def run(bench: Run) -> None:
    data = Orbitrap(side=8, n_ions=200) if bench.toy else Orbitrap(side=100)
    paths = [
        replace(data, specimen=k).write(bench.folder / f"first-{data.side}-{k}.imzML")
        for k in (0, 1)
    ]
    first, second, draw, stall = _when_new(bench, explore, paths)
    bench.within("the first imzML, from opening to its picture", first, "the second", second, 1.5)
    bench.row("the first Draw, at once", seconds(draw), "", "", "< 1 s", draw < 1)
    for name, longest in (
        ("imzML", stall),
        ("*giga*", _when_new(bench, explore, [GIGA.path(bench)])[-1]),
    ):
        work = f"the first ions of {name} while compiling, longest stall"
        bench.row(work, seconds(longest), "", "", "< 100 ms", longest < 0.1)


def explore(paths: list[Path], pause: int = 1000) -> tuple[float, ...]:
    """Return the time to each file's picture, that for Draw to answer, and the longest stall."""
    import napari_mspix as nm
    from benchmarks.window import new_viewer, timing_stalls, until_painted, wait
    from napari_mspix.plugin import settle
    from napari_mspix.plugin.layers.link import link_of
    from napari_mspix.session import ions

    def picture(path: Path) -> float:
        return until_painted(viewer, lambda: viewer.open(path, plugin="napari-mspix"))

    with timing_stalls() as stalls:
        viewer = new_viewer()
        # napari's own first picture compiles its shaders, whatever the plugin.
        until_painted(viewer, lambda: viewer.add_image(np.eye(9)))
        viewer.layers.clear()
        first, link = picture(paths[0]), link_of(viewer)
        exploration = link.workspace.current
        stalls.clear()
        for mz in exploration.image.mz[:: len(exploration.image.mz) // 4]:
            wait(pause)
            ions.select(exploration, nm.Window.around(mz, ppm=100))
        draw = until_painted(viewer, lambda: link.take_tool(exploration, "add_ellipse"))
        settle(viewer)
        stall = max(stalls)
        viewer.layers.clear()
        others = [picture(path) for path in paths[1:]]
        settle(viewer)
        viewer.close()
    return first, *others, draw, stall


def _when_new(bench: Run, function, *arguments):
    with tempfile.TemporaryDirectory(dir=bench.folder) as folder:
        names = ["NAPARI_MSPIX_CACHE", *(() if bench.toy else ["NUMBA_CACHE_DIR"])]
        with (
            mock.patch.dict(os.environ, {name: f"{folder}/{name}" for name in names}),
            ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        ):
            return pool.submit(function, *arguments).result()
