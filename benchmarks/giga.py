"""*giga* against the floor, with a warm and a cold file cache, and its memory."""

import gc
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import tifffile

import napari_mspix as nm
from benchmarks.datasets import GIGA, floor, windows
from benchmarks.harness import Run, forget, median_time, peak_memory, timed
from napari_mspix import analysis
from napari_mspix.engine import cache

LEVEL = 5


def run(bench: Run) -> None:
    path = GIGA.path(bench)
    cache.clear()
    with nm.open(path) as image:  # this also loads the kernels
        chosen = windows(image, 0.01, 14)
        _check(path, image, chosen[0])
    _warm(bench, path, chosen[:12])
    if forget(path):
        _bytes_read(bench, path)
        _cold(bench, path, chosen[12:])
    cache.clear()
    bench.memory(
        "*giga* opened, viewed, indexed, summed and written", peak_memory(use, path)[0], 0.5
    )
    peak, picture = peak_memory(save_picture, path)
    bench.memory("*giga* ion image saved as OME-TIFF with its pyramid", peak, 0.5)
    _check_picture(path, picture)
    cache.clear()


def save_picture(path: Path) -> Path:
    with nm.open(path) as image:
        pixels = image.ion_image(windows(image, 0.01, 1)[0])
        return nm.save_image(pixels, path.with_name("ion.ome.tif"), overwrite=True)


def _check_picture(path: Path, picture: Path) -> None:
    with nm.open(path) as image, tifffile.TiffFile(picture) as tiff:
        levels = tiff.series[0].levels
        expected = image.ion_image(windows(image, 0.01, 1)[0], len(levels) - 1).compute()
        np.testing.assert_allclose(levels[-1].asarray(), expected, rtol=1e-5)
    picture.unlink()


def use(path: Path) -> None:
    """Do everything that must stay within bounded memory."""
    with nm.open(path) as image:
        window = windows(image, 0.01, 1)[0]
        image.tic(LEVEL).compute()
        image.ion_image(window, LEVEL).compute()
        image.ion_image(window)[:1500, :2500].compute()
        image.build_index()
        image.ion_image(window, LEVEL, normalize="tic").compute()
        whole = image.spectrum(nm.Roi.rectangle((0, 0), image.shape))
        np.testing.assert_array_equal(whole.intensity, image.metadata["spectral_intensities"])
        nm.write(image, path.with_name("written.mspix"), overwrite=True).unlink()


def _overview(path: Path) -> None:
    with nm.open(path) as image:
        image.tic(LEVEL).compute()


def _first_overview(path: Path) -> float:
    cache.clear()
    return timed(_overview, path)[0]


def _warm(bench: Run, path: Path, chosen: list[nm.Window]) -> None:
    base = floor(path)
    first = float(np.median([_first_overview(path) for _ in range(3)]))
    bench.within("*giga* open to overview, first time", first, "floor", base, 3.5)
    bench.within("the same, second time", median_time(_overview, [path] * 5), "floor", base, 0.3)
    with nm.open(path) as image:

        def view(window: nm.Window) -> np.ndarray:
            return image.ion_image(window, LEVEL).compute()

        scanned, size = view(chosen[0]), np.array(image.shape)
        ellipses = [nm.Roi.ellipse(size / 2 + 37 * k, size * 0.3742, 3 * k) for k in range(6)]
        plain = image.spectrum(ellipses[0])
        bench.within("*giga* level 5, no index", median_time(view, chosen[1::2]), "floor", base, 2)
        bench.within("*giga* index build", timed(image.build_index)[0], "floor", base, 70)
        np.testing.assert_array_equal(view(chosen[0]), scanned)
        indexed = median_time(view, chosen[2::2])
        bench.within("*giga* level 5, indexed, 1% of the ions", indexed, "floor", base, 0.15)
        _binned(bench, image, chosen)
        _any_window(bench, image, base)
        times = [timed(image.spectrum, roi) for roi in ellipses]
        np.testing.assert_array_equal(times[0][1].intensity, plain.intensity)
        work = f"*giga*, indexed: the spectrum of an ellipse of {plain.n_pixels:.1g} pixels"
        bench.within(work, float(np.median([t for t, _ in times[1:]])), "floor", base, 1.5)
    size = cache.describe_size(sum(entry.size for entry in cache.usage()))
    entries = sum(file.stat().st_size for file in cache.folder().rglob("entries.bin"))
    growth = sum(entry.size for entry in cache.usage()) / entries
    against = f"its entries alone, {cache.describe_size(entries)}"
    bench.row("*giga* cache", size, against, f"{growth:.3g}×", "≤ 1.25×", growth <= 1.25)


def _binned(bench: Run, image: nm.MassImage, chosen: list[nm.Window]) -> None:
    """Time the same cells of the sample, as a level of the image and of its 4 × 4 bins."""
    binned = analysis.bin_pixels(image, 4)
    views = {
        "TIC": lambda own, level, _: own.tic(level).compute(),
        "indexed ion": lambda own, level, window: own.ion_image(window, level).compute(),
    }
    for name, view in views.items():
        plain, summed = partial(view, image, LEVEL), partial(view, binned, LEVEL - 2)
        found = summed(chosen[0])[:-1, :-1]
        np.testing.assert_array_equal(found, 16 * plain(chosen[0])[: len(found), : found.shape[1]])
        ours, theirs = median_time(summed, chosen[1:]), median_time(plain, chosen[1:])
        bench.within(f"*giga* overview in bins of 4 × 4, {name}", ours, "unbinned", theirs, 1.5)


def _any_window(bench: Run, image: nm.MassImage, base: float) -> None:
    mz, heights = image.mz, image.spectrum().intensity
    peak, third = int(heights.argmax()), len(mz) // 3
    cases = {
        "the strongest peak": [(max(peak - k, 0), min(peak + k, len(mz) - 1)) for k in range(1, 6)],
        "a third of the axis": [
            (start, start + third) for start in range(7, 2 * third, third // 3)
        ],
    }
    image.ion_image(nm.Window(mz[0], mz[1]), LEVEL, "rms").compute()
    for name, runs in cases.items():
        chosen = [nm.Window(mz[first], mz[last]) for first, last in runs]
        _check(image.path, image, chosen[0])
        for by, words, target in ((None, name, 0.15), ("rms", f"{name}, over the RMS", 0.25)):
            taken = median_time(lambda w, by=by: image.ion_image(w, LEVEL, by).compute(), chosen)
            bench.within(f"*giga* level 5, indexed, {words}", taken, "floor", base, target)


def _bytes_read(bench: Run, path: Path) -> None:
    """Count what comes from the disk for an overview, with nothing in the system's file cache."""
    with nm.open(path) as image:
        mz, heights = image.mz, image.spectrum().intensity
    ends = np.sort(np.random.default_rng(0).integers(len(mz), size=(12, 2)))
    peaks = [(peak, peak) for peak in np.argsort(-heights)[[0, 1, 3, 10, 20, 40, 80]]]
    short, amounts = [(first, min(first + 30, len(mz) - 1)) for first, _ in ends], []
    for first, last in (*ends, *peaks, *short):
        del image
        gc.collect()
        forget(path, cache.folder())
        with nm.open(path) as image:
            before = psutil.Process().io_counters().read_bytes
            image.read(nm.Window(mz[first], mz[last]), LEVEL)
            amounts.append(psutil.Process().io_counters().read_bytes - before)
    most, work = (
        max(amounts) / 1e6,
        f"*giga* level 5, indexed: the most read for any of {len(amounts)} windows",
    )
    bench.row(
        work,
        f"{most:.0f} MB",
        "",
        f"median {np.median(amounts) / 1e6:.0f} MB",
        "≤ 64 MB",
        most <= 64,
    )


def _cold(bench: Run, path: Path, chosen: list[nm.Window]) -> None:
    def cold(work: str, function, *arguments) -> None:
        gc.collect()
        forget(path, cache.folder())
        bench.within(f"cold: {work}", timed(function, *arguments)[0], "cold floor", base, None)

    def view(window: nm.Window) -> None:
        with nm.open(path) as image:
            image.ion_image(window, LEVEL).compute()

    def build() -> None:
        with nm.open(path) as image:
            image.build_index()

    base = floor(path, repeats=1)
    cache.clear()
    cold("open to overview, first time", _overview, path)
    cold("the same, second time", _overview, path)
    cold("open and level 5, no index", view, chosen[0])
    cold("open and index build", build)
    cold("open and level 5, indexed", view, chosen[1])


def _check(path: Path, image: nm.MassImage, window: nm.Window) -> None:
    """Compare the top row of cells with plain numpy; the reference cannot open this image."""
    side, columns = 2**LEVEL, image.shape[1]
    counts = np.fromfile(path / "pixel_channels.u16", np.uint16, side * columns)
    mz = image.mz[np.fromfile(path / "indices.u16", np.uint16, int(counts.sum()))]
    values = np.fromfile(path / "intensities.u8", np.uint8, len(mz))
    cells = np.tile(np.arange(columns) // side, side)
    sums = np.bincount(
        np.repeat(cells, counts), values * ((mz >= window.low) & (mz <= window.high))
    )
    found = image.ion_image(window, LEVEL)[0].compute()
    np.testing.assert_array_equal(found, sums / np.bincount(cells))
    np.testing.assert_array_equal(
        image.spectrum().intensity, image.metadata["spectral_intensities"]
    )
