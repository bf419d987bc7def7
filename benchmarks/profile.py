"""*profile*, a continuous imzML of MALDI-TOF spectra, against the floor and pyimzML."""

import statistics
from dataclasses import replace
from pathlib import Path

import numpy as np
from pyimzml.ImzMLParser import ImzMLParser, getionimage
from pyimzml.ImzMLWriter import ImzMLWriter

import napari_mspix as nm
from benchmarks.datasets import stream_time
from benchmarks.harness import Run, in_last_release, median_time, timed
from napari_mspix import analysis
from napari_mspix.engine import cache

_N_PEAKS = 300
#: Its first file only compiles the kernels.
_BEFORE = """
import sys, time
import napari_mspix as nm
from napari_mspix import analysis
for path in sys.argv[1:]:
    with nm.open(path) as image:
        image.spectrum()
        start = time.perf_counter()
        image.read(nm.Window(0, 1e4), 0, "median")
        middle = time.perf_counter()
        with analysis.remove_baseline(image):
            times = middle - start, time.perf_counter() - middle
print(*times)
"""


def generate(bench: Run) -> tuple[Path, list[nm.Window]]:
    """Return the file, and the window of each of its peaks."""
    side, n_channels = (6, 3000) if bench.toy else (200, 30_000)
    mz = np.linspace(600**0.5, 3000**0.5, n_channels, dtype=np.float32) ** 2
    centers = np.sort(
        np.random.default_rng(0).choice(np.arange(9, n_channels - 9), _N_PEAKS, False)
    )
    path = _write(bench.folder / f"profile-{side}.imzML", side, mz, centers)
    return path, [nm.Window(mz[center - 4], mz[center + 4]) for center in centers]


def run(bench: Run) -> None:
    path, windows = generate(bench)
    base, firsts = stream_time([path.with_suffix(".ibd")]), []
    for _ in range(4):  # the first also loads the kernels
        cache.clear()
        with nm.open(path) as image:
            duration, totals = timed(_totals, image)
            firsts.append(duration)
    bench.within(
        "*profile*: TIC, mean and max spectra, first time",
        statistics.median(firsts[1:]),
        "floor",
        base,
        3,
    )
    with nm.open(path) as image, ImzMLParser(path) as parser:
        _check_totals(parser, *totals)
        times = []
        for window in windows[270:276]:
            ours, found = timed(lambda w: image.ion_image(w).compute(), window)
            theirs, expected = timed(getionimage, parser, window.center, window.half_width + 1e-4)
            np.testing.assert_allclose(found, expected, rtol=1e-6)  # it adds up in float32
            times.append((ours, theirs))
        ours, theirs = map(statistics.median, zip(*times[1:], strict=True))
        bench.faster("*profile*: one ion image", ours, "getionimage", theirs, 150)
        stack = image.ion_images(windows[1:271]).compute()
        np.testing.assert_array_equal(stack[-1], image.read(windows[270]))
        many = median_time(lambda n: image.ion_images(windows[n : n + 270]).compute(), range(2, 7))
        bench.within("*profile*: 270 ion images", many, "floor", base, 2)
        normalised(bench, "*profile*", image, windows)
        _baseline(bench, image, base)
    cache.clear()


def _baseline(bench: Run, image: nm.MassImage, base: float) -> None:
    """Time SNIP and the median, and check one pixel of each against numpy."""
    middle, small = image.shape[0] // 2, generate(replace(bench, toy=True))[0]
    pixel, window = nm.Roi.pixel(middle, middle), nm.Window(0, 1e4)
    values = image.spectrum(pixel).intensity
    with nm.open(small) as other:  # this loads the kernels
        other.read(window, 0, "median")
        analysis.remove_baseline(other).close()
    median, over = timed(image.read, window, 0, "median")
    np.testing.assert_allclose(over[middle, middle], values.sum() / np.median(values))
    (snip, flat), below = timed(analysis.remove_baseline, image), values.copy()
    for w in range(100, 0, -1):
        below[w:-w] = np.minimum(below[w:-w], (below[: -2 * w] + below[2 * w :]) / 2)
    with flat:
        np.testing.assert_allclose(flat.spectrum(pixel).intensity, values - below, rtol=1e-6)
    cache.clear()
    before = None if bench.toy else in_last_release(bench, _BEFORE, small, image.path)
    rows = ("the first ion over the median", median, 5), ("SNIP over ± 100 channels", snip, 2.5)
    for number, (work, ours, target) in enumerate(rows):
        bench.within(f"*profile*: {work}", ours, "floor", base, None)
        if before is not None:
            bench.faster("the same", ours, "release 0.2.0", float(before.split()[number]), target)


def normalised(bench: Run, name: str, image: nm.MassImage, windows: list[nm.Window]) -> None:
    """Time RMS and maximum normalisation after the first ion, each beside a plain image."""
    for number, by in enumerate(("rms", "max")):
        first, *others = windows[number::2][:32]
        image.ion_image(first, 0, by).compute()
        times = [
            [timed(lambda w, by: image.ion_image(w, 0, by).compute(), *task)[0] for task in tasks]
            for tasks in zip(
                [(w, by) for w in others], [(w, None) for w in others[::-1]], strict=True
            )
        ]
        ours, plain = map(statistics.median, zip(*times, strict=True))
        bench.within(
            f"{name}: an ion over the {by}, after the first", ours, "a plain image", plain, 1.5
        )


def _totals(image: nm.MassImage) -> tuple[np.ndarray, ...]:
    return image.tic().compute(), *(image.spectrum(None, s).intensity for s in ("mean", "max"))


def _check_totals(parser: ImzMLParser, tic: np.ndarray, mean: np.ndarray, most: np.ndarray) -> None:
    sums, maxima = np.zeros(len(mean)), np.zeros(len(mean))
    for number, (x, y, _) in enumerate(parser.coordinates):
        values = parser.getspectrum(number)[1]
        sums, maxima = sums + values, np.maximum(maxima, values)
        assert abs(tic[y - 1, x - 1] / values.sum(dtype=float) - 1) < 1e-12
    np.testing.assert_allclose(mean, sums / len(parser.coordinates), rtol=1e-12)
    np.testing.assert_array_equal(most, maxima)


def _write(path: Path, side: int, mz: np.ndarray, centers: np.ndarray) -> Path:
    """Write a disc of pixels, with peaks on a falling baseline and no zeros."""
    if path.exists() and path.stat().st_size:  # pyimzML writes the XML last
        return path
    random, near = np.random.default_rng(1), np.arange(-8, 9)
    baseline = 20 + 200 * np.exp(-np.arange(len(mz), dtype=np.float32) * 5 / len(mz))
    shapes = np.outer(random.lognormal(5, 1, len(centers)), np.exp(-0.5 * (near / 2) ** 2))
    with ImzMLWriter(
        str(path), mode="continuous", mz_dtype=np.float32, spec_type="profile"
    ) as writer:
        for row, column in np.ndindex(side, side):
            if np.hypot(row - (side - 1) / 2, column - (side - 1) / 2) <= 0.4976 * side:
                values = baseline * (0.5 + random.random(len(mz), np.float32))
                waves = 1.2 + np.sin((row * np.cos(centers) + column * np.sin(centers)) * 12 / side)
                values[centers[:, None] + near] += shapes * waves[:, None]
                writer.addSpectrum(mz, values, (column + 1, row + 1))
    return path
