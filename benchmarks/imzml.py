"""imzML beside pyimzML: processed spectra of 1,000 centroids, each with m/z of its own."""

import statistics
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from pyimzml.ImzMLParser import ImzMLParser, getionimage
from pyimzml.ImzMLWriter import ImzMLWriter

import napari_mspix as nm
from benchmarks.harness import Run, median_time, peak_memory, timed
from napari_mspix.engine import cache

POINTS = 1000
_SCATTER_PPM = 2
_WINDOW_PPM = 50
_REPEATS = 5


def ions(n_points: int = POINTS) -> np.ndarray:
    """Return ions so far apart that a window round one holds all of it and nothing else."""
    return np.geomspace(100, 1000, 4 * n_points)


def centroids(count: int, n_points: int = POINTS) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield seeded spectra that each have a quarter of the `ions`, a little off their true m/z."""
    random, true = np.random.default_rng(0), ions(n_points)
    for _ in range(count):
        mz = true[np.arange(0, len(true), 4) + random.integers(4, size=n_points)]
        scatter = random.normal(1, _SCATTER_PPM * 1e-6, n_points)
        yield mz * scatter, random.lognormal(5, 1, n_points).astype(np.float32)


def run(bench: Run) -> None:
    _open(generate(bench.folder, 3))  # this loads the kernels
    path = generate(bench.folder, 10 if bench.toy else 200)
    _opening(bench, path)
    with nm.open(path) as image, ImzMLParser(path) as parser:
        chosen = ions()[100::300]
        _ion_images(bench, "in place", image, parser, chosen[0::2], 3)
        image.build_index()
        _ion_images(bench, "indexed", image, parser, chosen[1::2], 50)
    cache.clear()
    large = generate(bench.folder, 20 if bench.toy else 578)
    size = cache.describe_size(large.with_suffix(".ibd").stat().st_size)
    bench.memory(f"imzML of {size} converted to mspix", peak_memory(convert, large)[0], 1)
    cache.clear()


def convert(path: Path) -> None:
    with nm.open(path) as image:
        copy = nm.write(image, path.with_suffix(".mspix"), overwrite=True)
        total = image.spectrum().intensity.sum()
    with nm.open(copy) as image:
        np.testing.assert_allclose(image.tic(1).sum().compute() * 4, total, rtol=1e-6)
    copy.unlink()


def generate(folder: Path, side: int, n_points: int = POINTS) -> Path:
    path = folder / f"centroids-{side}x{side}x{n_points}.imzML"
    if not (path.exists() and path.stat().st_size):  # pyimzML writes the XML last
        with ImzMLWriter(str(path), mode="processed") as writer:
            for number, spectrum in enumerate(centroids(side * side, n_points)):
                writer.addSpectrum(*spectrum, (number % side + 1, number // side + 1))
    return path


def _open(path: Path) -> np.ndarray:
    with nm.open(path) as image:
        image.spectrum()
        return image.tic().compute()


def _opening(bench: Run, path: Path) -> None:
    times = []
    for _ in range(3):
        cache.clear()
        first, found = timed(_open, path)
        parse, parser = timed(ImzMLParser, path)
        with parser:
            one_pass, expected = timed(_totals, parser)
        np.testing.assert_allclose(found.ravel(), expected, rtol=1e-5)
        times.append((first, parse, one_pass))
    first, parse, one_pass = map(statistics.median, zip(*times, strict=True))
    work = "imzML first opening, totals included"
    bench.faster(work, first, "pyimzML's parse and one pass", parse + one_pass, 1)
    second = median_time(_open, [path] * _REPEATS)
    bench.faster("imzML second opening, totals included", second, "pyimzML's parse", parse, 20)


def _totals(parser: ImzMLParser) -> list[float]:
    return [parser.getspectrum(number)[1].sum() for number in range(len(parser.coordinates))]


def _ion_images(
    bench: Run, how: str, image: nm.MassImage, parser: ImzMLParser, ions: np.ndarray, target: float
) -> None:
    times = []
    for mz in ions[: _REPEATS + 1]:  # the first only warms up
        window = nm.Window.around(mz, ppm=_WINDOW_PPM)
        ours, found = timed(lambda w: image.ion_image(w).compute(), window)
        theirs, expected = timed(getionimage, parser, mz, mz * _WINDOW_PPM * 1e-6)
        np.testing.assert_array_equal(found, expected)
        times.append((ours, theirs))
    ours, theirs = map(statistics.median, zip(*times[1:], strict=True))
    bench.faster(f"imzML ion image, {how}", ours, "getionimage", theirs, target)
