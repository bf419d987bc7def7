"""A study of small *orbitrap* sections, beside the same sections opened alone."""

import contextlib
import itertools
import statistics
from dataclasses import replace
from pathlib import Path

import numpy as np

import napari_mspix as nm
from benchmarks.centroids import Orbitrap
from benchmarks.harness import Run, peak_memory, timed
from napari_mspix import analysis
from napari_mspix.engine import cache


def run(bench: Run) -> None:
    data = Orbitrap(side=6, n_ions=100, n_noise=5) if bench.toy else Orbitrap(side=100)
    paths = [
        replace(data, specimen=n).write(bench.folder / f"section-{data.side}-{n}.imzML")
        for n in range(12)
    ]
    windows = [nm.Window.around(mz, ppm=3) for mz in data.ions[::3]]
    cache.clear()
    with contextlib.ExitStack() as stack:
        alone = [stack.enter_context(nm.open(path)) for path in paths]
        study = stack.enter_context(nm.combine(paths))
        _ion(bench, "in place", study, alone, windows[0::40])
        _table(bench, study, windows)
        for image in (study, *alone):
            image.build_index()
        _ion(bench, "indexed", study, alone, windows[1::40])
    many = list(itertools.islice(itertools.cycle(paths), 14 if bench.toy else 100))
    peak, _ = peak_memory(explore, many, windows[5])
    bench.memory("100 sections opened, with their TIC, spectrum and an ion", peak, 1)
    cache.clear()


def explore(paths: list[Path], window: nm.Window) -> None:
    with nm.combine(paths) as study:
        np.testing.assert_allclose(study.read().sum(), study.spectrum().intensity.sum())
        study.read(window)


def _ion(
    bench: Run, how: str, study: nm.MassImage, alone: list[nm.MassImage], windows: list[nm.Window]
) -> None:
    times = []
    for window in windows * (1 + bench.toy):  # the first only warms up
        ours, found = timed(lambda w: study.ion_image(w).compute(), window)
        theirs, each = timed(lambda w: [image.ion_image(w).compute() for image in alone], window)
        for region, expected in zip(study.sections.values(), each, strict=True):
            np.testing.assert_array_equal(found[region.slices], expected)
        times.append((ours, theirs))
    ours, theirs = map(statistics.median, zip(*times[1:], strict=True))
    bench.within(f"a new ion across 12 sections, {how}", ours, "each alone, summed", theirs, 1.2)


def _table(bench: Run, study: nm.MassImage, windows: list[nm.Window]) -> None:
    rois = {}
    for name, region in study.sections.items():
        middle = region.left + region.shape[1] // 2
        for side, left, right in (
            ("left", region.left, middle - 1),
            ("right", middle, region.right - 1),
        ):
            rois[f"{name} {side}"] = nm.Roi.rectangle(
                (region.top, left), (region.bottom - 1, right)
            )
    times = []
    for _ in range(1 if bench.toy else 4):
        images, stack = timed(lambda: study.ion_images(windows).compute())
        ours, table = timed(analysis.roi_table, study, rois, windows)
        sums = table["sum"].to_numpy().reshape(-1, len(windows)).sum(axis=0)
        np.testing.assert_allclose(sums, stack.sum(axis=(1, 2)))
        times.append((ours, images))
    ours, images = map(statistics.median, zip(*times[-3:], strict=True))
    work = f"a table of {len(windows):,} ions and 24 ROIs that cover the study"
    bench.within(work, ours, "the ion images", images, 1.5)
