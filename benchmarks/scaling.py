"""Ten times the pixels: *giga* against its top tenth."""

from dataclasses import replace
from pathlib import Path

import napari_mspix as nm
from benchmarks.datasets import GIGA, floor, windows
from benchmarks.giga import LEVEL
from benchmarks.harness import Run, median_time, peak_memory
from napari_mspix.engine import cache


def run(bench: Run) -> None:
    tenth = replace(GIGA, shape=(GIGA.shape[0] // 10, GIGA.shape[1]))
    cache.clear()
    results = []
    for path in (tenth.path(bench), GIGA.path(bench)):
        floor(path, repeats=1)  # brings it into the file cache
        with nm.open(path) as image:
            chosen = windows(image, 0.01, 7)
        results.append(peak_memory(_measure, path, chosen))
    (small_peak, small), (large_peak, large) = results
    for work, before, after in zip(("level 5", "whole-image ROI"), small, large, strict=True):
        bench.within(f"ten times the pixels, {work}", after, "a tenth", before, 11)
    ours, against = f"{large_peak / 1e9:.2f} GB", f"a tenth, {small_peak / 1e9:.2f} GB"
    bench.row("ten times the pixels, private memory", ours, against, "", "", True)


def _measure(path: Path, chosen: list[nm.Window]) -> tuple[float, float]:
    with nm.open(path) as image:
        rois = [nm.Roi.rectangle((top, 0), image.shape) for top in range(3)]
        return (
            median_time(lambda window: image.ion_image(window, LEVEL).compute(), chosen),
            median_time(image.spectrum, rois),
        )
