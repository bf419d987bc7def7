"""*orbitrap* beside pyimzML, whose ion images must equal ours, and beside its own true ions."""

import statistics
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from pyimzml.ImzMLParser import ImzMLParser, getionimage

import napari_mspix as nm
from benchmarks.centroids import Orbitrap, orbitrap
from benchmarks.datasets import stream_time
from benchmarks.harness import Run, peak_memory, seconds, timed
from benchmarks.profile import normalised
from napari_mspix import analysis
from napari_mspix.engine import cache

_PPM = 3
_REPEATS = 9


def run(bench: Run) -> None:
    data, path = orbitrap(bench)
    cache.clear()
    with nm.open(path) as image, ImzMLParser(path) as parser:
        # For a window below a spectrum's second point, getionimage returns the first.
        common = data.ions[data.shares > 0.3][25:]
        ions = common[:: len(common) // (2 * _REPEATS + 2)]
        _ion_images(bench, "in place", image, parser, ions[0::2], 25)
        _peaks(bench, "*orbitrap*", data, image)
        base, scan = stream_time([path.with_suffix(".ibd")]), _many(image, parser, data.ions)
        bench.within("*orbitrap*: 1,000 ion images, in place", scan, "floor", base, 25)
        windows = [nm.Window.around(mz, ppm=_PPM) for mz in common]
        normalised(bench, "*orbitrap*", image, windows)
        image.build_index()
        _ion_images(bench, "indexed", image, parser, ions[1::2], 300)
        indexed = _many(image, parser, data.ions)
        bench.within("*orbitrap*: 1,000 ion images, indexed", indexed, "in place", scan, 1)
        normalised(bench, "*orbitrap*, indexed", image, windows)
    cache.clear()
    clean = replace(data, n_noise=0)
    with nm.open(clean.write(bench.folder / f"orbitrap-clean-{data.side}.imzML")) as image:
        _peaks(bench, "the same with no noise", clean, image)
    _drift(bench, replace(data, drift_ppm=5))
    large = replace(data, side=round(data.side * 10**0.5))
    with tempfile.TemporaryDirectory(dir=bench.folder) as folder:  # it is too large to keep
        peak, _ = peak_memory(explore, large.write(Path(folder, "large.imzML")))
    bench.memory("ten times the pixels: opened, peaks, index and ion images", peak, 1)
    cache.clear()


def explore(path: Path) -> None:
    with nm.open(path) as image:
        peak = max(analysis.find_peaks(image.spectrum()), key=lambda peak: peak.strength)
        scanned = image.ion_image(peak.window).compute()
        image.build_index()
        np.testing.assert_array_equal(image.ion_image(peak.window).compute(), scanned)
        np.testing.assert_allclose(scanned.sum(), peak.area, rtol=1e-6)


def _ion_images(
    bench: Run, how: str, image: nm.MassImage, parser: ImzMLParser, ions: np.ndarray, target: float
) -> None:
    times = []
    for mz in ions[: _REPEATS + 1]:  # the first only warms up
        window = nm.Window.around(mz, ppm=_PPM)
        ours, found = timed(lambda w: image.ion_image(w).compute(), window)
        theirs, expected = timed(getionimage, parser, mz, mz * _PPM * 1e-6)
        np.testing.assert_allclose(found, expected, rtol=2e-7)  # it adds up in float32
        times.append((ours, theirs))
    ours, theirs = map(statistics.median, zip(*times[1:], strict=True))
    bench.faster(
        f"*orbitrap* ion image at ± {_PPM} ppm, {how}", ours, "getionimage", theirs, target
    )


def _many(image: nm.MassImage, parser: ImzMLParser, ions: np.ndarray) -> float:
    """Return the time for the images of every third ion, of which some pixels are checked."""
    times = []
    for turn in range(4):  # the first only warms up
        windows = [nm.Window.around(mz, ppm=_PPM) for mz in ions[turn % 3 :: 3]]
        duration, found = timed(image.ion_images(windows).compute)
        times.append(duration)
        for number in range(turn, len(parser.coordinates), 3001):
            (x, y, _), (mz, values) = parser.coordinates[number], parser.getspectrum(number)
            expected = [values[(mz >= w.low) & (mz <= w.high)].sum(dtype=float) for w in windows]
            np.testing.assert_array_equal(found[:, y - 1, x - 1], expected)
        del found
    return statistics.median(times[1:])


def _peaks(bench: Run, name: str, data: Orbitrap, image: nm.MassImage) -> None:
    duration, peaks = timed(analysis.find_peaks, image.spectrum())
    found, pairs, false = data.score(np.array([peak.mz for peak in peaks]))
    bench.row(
        f"{name}: ions found, pairs resolved, false peaks",
        seconds(duration),
        "the true ions",
        f"{found:.1%}, {pairs:.1%}, {false:.1%}",
        "98%, 95%, < 1%",
        found >= 0.98 and pairs >= 0.95 and false < 0.01,
    )


def _drift(bench: Run, data: Orbitrap) -> None:
    single = np.flatnonzero((np.arange(data.n_ions) % 10 > 1) & (data.shares > 0.7))
    references = single[np.linspace(0, len(single) - 1, 5).astype(int)]
    others = data.ions[np.setdiff1d(single, references)]
    others = others[:: max(len(others) // 20, 1)]

    def spread(image: nm.MassImage) -> float:
        errors = [analysis.mass_error_image(image, mz).compute() for mz in others]
        return float(np.nanstd(errors))

    with nm.open(data.write(bench.folder / f"orbitrap-drift-{data.side}.imzML")) as image:
        with warnings.catch_warnings(action="ignore"):  # a few pixels have no reference
            duration, corrected = timed(analysis.correct_drift, image, data.ions[references])
        before, after = spread(image), spread(corrected)
    work, against = "a drift of ± 5 ppm, five references: other ions", f"before, {before:.2f} ppm"
    bench.row(work, seconds(duration), against, f"{after:.2f} ppm", "≤ 0.9 ppm", after <= 0.9)
