"""Finding tissue in *orbitrap* against its ion images, and in *giga* against the floor."""

from pathlib import Path

import numpy as np

import napari_mspix as nm
from benchmarks.centroids import orbitrap
from benchmarks.datasets import GIGA, floor
from benchmarks.harness import Run, median_time, peak_memory, timed
from napari_mspix import analysis
from napari_mspix.engine import cache
from napari_mspix.ions import usual_peaks


def run(bench: Run) -> None:
    _orbitrap(bench)
    path = GIGA.path(bench)
    cache.clear()
    base = floor(path)
    memory, seconds = peak_memory(find, path, GIGA.path(Run(bench.folder, toy=True)))
    bench.within("*giga* finding tissue", seconds, "floor", base, 30)
    bench.memory("*giga* finding tissue", memory, 1)
    cache.clear()


def find(path: Path, small: Path) -> float:
    """Return the time to find the tissue, once a `small` image has loaded the kernels."""
    with nm.open(small) as image:
        analysis.find_tissue(image)
    cache.clear()
    with nm.open(path) as image:
        image.spectrum()  # the explorer shows this before anyone can ask for tissue
        seconds, rois = timed(analysis.find_tissue, image)
        _check(image, rois)
    return seconds


def _orbitrap(bench: Run) -> None:
    data, path = orbitrap(bench)

    def once() -> list[float]:
        """Return the time with the finding of peaks, and when those are known, as in a window."""
        cache.clear()
        with nm.open(path) as image:
            image.spectrum()
            before = timed(usual_peaks, image)[0]
            seconds, rois = timed(analysis.find_tissue, image)
            _check(image, rois)
        return [before + seconds, seconds]

    first, later = np.median([once() for _ in range(4)][1:], axis=0)  # the first only warms up
    with nm.open(path) as image:
        thirds = [[nm.Window.around(mz, ppm=3) for mz in data.ions[n::3]] for n in range(3)]
        base = median_time(lambda windows: image.ion_images(windows).compute(), thirds)
    for case, seconds in (("once its peaks are known", later), ("and its peaks", first)):
        bench.within(f"*orbitrap* finding tissue, {case}", seconds, "1,000 ion images", base, 2)


def _check(image: nm.MassImage, rois: dict[str, nm.Roi]) -> None:
    """Both images have anatomy but no background, so all that was sampled is one piece."""
    assert list(rois) == ["Tissue 1"], f"{len(rois)} pieces were found"
    rows, columns = image.shape
    for top in range(0, rows, rows // 300 + 1):
        row = nm.Region(top, top + 1, 0, columns)
        assert rois["Tissue 1"].mask(row)[image.source.sampled(row)].all(), f"row {top} has gaps"
