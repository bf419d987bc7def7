"""Colocalisation and segmentation of *giga* against the floor, and their memory."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import napari_mspix as nm
from benchmarks.datasets import GIGA, floor
from benchmarks.harness import Run, peak_memory, timed
from napari_mspix import analysis
from napari_mspix.engine import cache

N_PEAKS = 100
LEVEL = 3
OVERVIEW = 5


def run(bench: Run) -> None:
    path = GIGA.path(bench)
    cache.clear()
    base = floor(path)
    for work, function, target in (
        (f"*giga* colocalising {N_PEAKS} peaks at level {LEVEL}", colocalize, 30),
        ("*giga* k-means, from peak finding to the overview", segment, 200),
        (
            "*giga* shrunken centroids, likewise",
            partial(segment, method=analysis.shrunken_centroids),
            None,
        ),
    ):
        memory, seconds = peak_memory(function, path)
        bench.within(work, seconds, "floor", base, target)
        bench.memory(work, memory, 2)
    cache.clear()


def colocalize(path: Path) -> float:
    """Return the time to score the strongest peaks against the first of them."""
    with nm.open(path) as image:
        windows = _windows(image)
        _check_scores(image, windows)  # this also loads the kernels
        return timed(analysis.colocalization, image, windows[0], windows, "pearson", LEVEL)[0]


def segment(path: Path, method: Callable[..., analysis.Segments] = analysis.kmeans) -> float:
    """Return the time to fit three segments and compute their overview."""
    with nm.open(path) as image:
        image.spectrum()  # the explorer shows this before anyone can ask for segments
        seconds, labels = timed(lambda: method(image, None, 3).labels(OVERVIEW).compute())
        _check_segments(image.shape, labels)
    return seconds


def _windows(image: nm.MassImage) -> list[nm.Window]:
    peaks = analysis.find_peaks(image.spectrum(), max_peaks=N_PEAKS)
    assert len(peaks) == N_PEAKS, f"only {len(peaks)} peaks were found"
    return [peak.window for peak in peaks]


def _check_scores(image: nm.MassImage, windows: list[nm.Window]) -> None:
    """Compare the scores with numpy's, on a level that fits in memory."""
    level = OVERVIEW + 1
    expected = np.corrcoef(image.ion_images(windows, level).compute().reshape(N_PEAKS, -1))[0]
    scores = analysis.colocalization(image, windows[0], windows, level=level)
    np.testing.assert_allclose(scores, expected, atol=1e-9)


def _check_segments(shape: tuple[int, int], labels: np.ndarray) -> None:
    """Compare the overview with the pattern that the image was generated from."""
    y, x = (np.indices(labels.shape) + 0.5) * 2**OVERVIEW
    regions = np.digitize(np.sin(y * 19 / shape[0]) * np.cos(x * 23 / shape[1]), (-0.3, 0.3))
    agreement = sum(np.bincount(regions[labels == k]).max() for k in np.unique(labels))
    assert agreement > 0.8 * labels.size, f"only {agreement / labels.size:.0%} of cells are right"
