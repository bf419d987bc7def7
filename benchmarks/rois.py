"""Importing thousands of ROIs into a real window."""

import gc
import itertools
import time

import numpy as np
from qtpy.QtCore import QTimer

import napari_mspix as nm
from benchmarks.harness import Run, seconds
from benchmarks.window import new_viewer, timing_stalls, until_painted, wait
from napari_mspix import analysis
from napari_mspix.plugin import host, settle
from napari_mspix.plugin.layers.link import link_of
from napari_mspix.plugin.widgets.panels.dock import show_panel
from napari_mspix.session import rois
from napari_mspix.session.geojson import Frame, import_files

_VERTICES = 24


def run(bench: Run) -> None:
    with timing_stalls() as stalls:
        _import(bench, stalls)


def _import(bench: Run, stalls: list[float]) -> None:
    count, side = (130, 120) if bench.toy else (2000, 1000)
    random, angles = np.random.default_rng(0), np.linspace(0, 2 * np.pi, _VERTICES, endpoint=False)
    ring = np.column_stack([np.sin(angles), np.cos(angles)])
    cells = [
        analysis.Shape(
            f"cell {n}", "#ff9f1c", "polygon", middle + ring * random.uniform(4, 7, (_VERTICES, 1))
        )
        for n, middle in enumerate(random.uniform(10, side - 10, (count, 2)))
    ]
    path = analysis.write_geojson(cells, bench.folder / "cells.geojson", overwrite=True)
    image = nm.MassImage.from_array(
        random.poisson(1, (side, side, 4)).astype("u2"), [23, 39, 56, 86]
    )
    viewer = new_viewer()
    viewer.open(
        nm.write(image, bench.folder / "cells.mspix", overwrite=True), plugin="napari-mspix"
    )
    link, table = link_of(viewer), show_panel(viewer, "rois").table
    exploration = link.workspace.current
    rois.add_shapes(exploration, cells[:1])  # napari's first shape compiles, whatever the plugin
    settle(viewer)
    rois.remove(exploration, exploration.document.rois)
    settle(viewer)
    layer = viewer.layers["ROIs"]
    gc.collect()
    gc.freeze()  # as `napari-mspix view` does

    ticks, timer = [time.perf_counter()], QTimer()
    timer.timeout.connect(lambda: ticks.append(time.perf_counter()))
    timer.start(1)
    stalls.clear()
    taken = until_painted(
        viewer,
        lambda: import_files(exploration, {path: Frame()}),
        lambda: layer.nshapes == count and layer.visible,
    )
    host.run_until(lambda: link.idle)
    wait(0 if bench.toy else 1500)  # the recovery copy is written meanwhile
    settle(viewer)
    timer.stop()
    stall, pause = max(stalls), max(after - before for before, after in itertools.pairwise(ticks))

    whole = nm.Region.whole(image.shape)
    assert [row[2] for row in table.rows[::97]] == [c.roi.mask(whole).sum() for c in cells[::97]]
    viewer.close()
    work = f"{count:,} imported ROIs of {_VERTICES} vertices"
    bench.row(f"{work}, until they are drawn", seconds(taken), "", "", "< 2 s", taken < 2)
    whole_pause = f"{seconds(pause)} with napari's own drawing"
    bench.row("the same, longest stall", seconds(stall), "", whole_pause, "< 100 ms", stall < 0.1)
