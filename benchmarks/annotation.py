"""Annotating *orbitrap*, beside pyimzML's ion images. Scores must equal plain numpy's."""

import itertools
import time
import warnings
from pathlib import Path

import numpy as np
from pyimzml.ImzMLParser import ImzMLParser, getionimage
from scipy import ndimage

import napari_mspix as nm
from benchmarks.centroids import orbitrap
from benchmarks.harness import Run, median_time, peak_memory, seconds, timed
from napari_mspix.analysis.annotation.annotating import USUAL, find_hits
from napari_mspix.chemistry.lipids import lipid_database, lipid_formula
from napari_mspix.engine import cache

_ADDUCTS, _PPM = ("[M+H]+", "[M+Na]+", "[M+K]+"), 3


def run(bench: Run) -> None:
    data, path = orbitrap(bench)
    with ImzMLParser(path) as parser:
        theirs = median_time(lambda mz: getionimage(parser, mz, mz * _PPM * 1e-6), data.ions[-7:])
    cache.clear()
    count = 20 if bench.toy else 5000
    peak, (duration, pause) = peak_memory(annotate, path, count)
    work = f"*orbitrap* opened and annotated: {count:,} formulas, 3 adducts, 20 decoys"
    bench.within(work, duration, "200 of pyimzML's ion images", 200 * theirs, 1)
    bench.memory("the same", peak, 2)
    bench.row("the same, longest wait for progress or a cancel", seconds(pause), "", "", "", True)
    cache.clear()


def annotate(path: Path, count: int) -> tuple[float, float]:
    """Return how long it takes from an empty cache, and the longest time between two reports."""
    known = lipid_database()
    oxidised = (lipid_formula(f"{names[0]};O") for names in known.values() if "PC" in names[0])
    others = (
        f"C{carbons}H{hydrogens}N5O9" for carbons in range(12, 50) for hydrogens in range(21, 60)
    )
    formulas = list(dict.fromkeys(itertools.chain(known, oxidised, others)))[:count]
    reports = []

    def tell(_: float) -> None:
        reports.append(time.perf_counter())

    with warnings.catch_warnings(action="ignore"):
        opening, image = timed(nm.open, path)
        with image:
            duration, found = timed(find_hits, image, formulas, _ADDUCTS, _PPM, USUAL, 0, tell)
            sampled = image.sampled().compute()
            for hit in found.hits[:: max(len(found.hits) // 10, 1)]:
                images = image.ion_images(found.windows(hit)).compute()
                expected = plain_scores(images, [peak[1] for peak in hit.peaks], sampled)
                np.testing.assert_allclose(
                    [hit.spectral, hit.spatial, hit.chaos], expected, atol=1e-9
                )
    return opening + duration, float(np.diff(reports).max())


def plain_scores(images: np.ndarray, heights: list[float], sampled: np.ndarray) -> list[float]:
    """Return the spectral, spatial and chaos scores of whole images, by their definitions."""
    first, predicted = images[0], np.array(heights, float)
    sums = images[:, first > 0].sum(axis=1, dtype=float)
    units = sums / np.linalg.norm(sums) - predicted / np.linalg.norm(predicted)
    with np.errstate(invalid="ignore", divide="ignore"):
        likeness = np.nan_to_num(np.corrcoef(images[:, sampled].astype(float))[0, 1:])
    values, counts = first.astype(np.float32), []
    for level in np.arange(30, dtype=np.float32):
        grown = ndimage.binary_dilation(values > values.max() * level / np.float32(30))
        counts.append(
            ndimage.label(ndimage.binary_erosion(grown, np.ones((3, 3)), border_value=1))[1]
        )
    chaos = 1 - np.mean(counts) / np.count_nonzero(first > 0) if any(counts) else 0
    return [
        1 - np.abs(units).sum() / 4,
        np.average(likeness, weights=predicted[1:]).clip(0, 1),
        chaos,
    ]
