"""From choosing an ion to the painted canvas, beside napari swapping an array of that size."""

import statistics
from pathlib import Path

import numpy as np

import napari_mspix as nm
from benchmarks import profile
from benchmarks.centroids import orbitrap
from benchmarks.datasets import GIGA, SIMS, windows
from benchmarks.harness import Run, seconds
from benchmarks.window import new_viewer, until_painted, wait
from napari_mspix.engine import cache
from napari_mspix.engine.threads.tiling import overview_level
from napari_mspix.plugin import settle
from napari_mspix.plugin.layers.link import link_of
from napari_mspix.session import ions

_CLICKS = 8


def run(bench: Run) -> None:
    viewer, (data, centroids) = new_viewer(), orbitrap(bench)
    cases = {
        "orbitrap": (centroids, [nm.Window.around(mz, ppm=3) for mz in data.ions[5::12]]),
        "profile": profile.generate(bench),
        "sims": (SIMS.path(bench), None),
        "giga": (GIGA.path(bench), None),
    }
    for name, (path, chosen) in cases.items():
        _click(bench, viewer, name, path, chosen)
    viewer.close()


def _click(bench: Run, viewer, name: str, path: Path, chosen: list[nm.Window] | None) -> None:
    cache.clear()
    viewer.open(path, plugin="napari-mspix")
    link, exploration = link_of(viewer), link_of(viewer).workspace.current
    image, scene = exploration.image, link.scenes[exploration]
    chosen = chosen or windows(image, 0.01, 2 * _CLICKS)
    settle(viewer)

    def median(part: list[nm.Window], whole: bool) -> float:
        times = []
        for window in part:

            def is_shown(window: nm.Window = window) -> bool:
                plane = scene.current_ion and scene.current_ion.plane
                return (
                    plane and plane.ion.window == window and not (whole and plane.pyramid.rows_read)
                )

            times.append(
                until_painted(viewer, lambda w=window: ions.select(exploration, w), is_shown)
            )
            settle(viewer)
        return statistics.median(times[1:])  # the first adds the layer

    if name == "giga":
        first = median(chosen[_CLICKS:], whole=False)
        work = "*giga*, no index: from a click to the first true rows"
        bench.row(work, seconds(first), "", "", "≤ 150 ms", first <= 0.15)
    if not image.source.is_dense:
        image.build_index()
    ours, level = median(chosen[:_CLICKS], whole=True), overview_level(image.shape)
    expected = image.read(chosen[_CLICKS - 1], level)
    np.testing.assert_array_equal(scene.current_ion.layer.data[level].compute(), expected)
    # The plain layer gets the same canvas, over as many other layers, and with no reading to do.
    scene.current_ion.layer.visible = False
    arrays = [image.read(window, level).astype(np.float32) for window in chosen[:_CLICKS]]
    scale, units = scene.reference.scale * 2**level, scene.reference.units
    layer, times = viewer.add_image(arrays[-1], scale=scale, units=units), []
    for array in arrays:
        wait(100)
        times.append(until_painted(viewer, lambda array=array: setattr(layer, "data", array)))
    against = f"napari swapping {expected.shape[0]:,} × {expected.shape[1]:,}"
    bench.within(
        f"*{name}*: from a click to the canvas", ours, against, statistics.median(times), 2
    )
    viewer.layers.clear()
    settle(viewer)
