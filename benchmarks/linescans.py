"""MassHunter profiles beside rainbow-api, and private memory as line scans grow."""

import shutil
import statistics
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import rainbow

import napari_mspix as nm
from benchmarks.harness import Run, peak_memory
from napari_mspix.engine import cache
from napari_mspix.formats import masshunter
from tests.formats.masshunter import runs

_CALIBRATION = [5.7e-4, 1010.0, 19_000.0, 93_000.0, 2e-4, -3e-12, 7e-17, -1e-21, 0.0, 0.0]
_POWERS = 0b11101
_REPEATS = 3
#: Four times the data may take this many times the memory.
_FLAT = 1.25


def run(bench: Run) -> None:
    folder = bench.folder / "linescans"
    shutil.rmtree(folder, ignore_errors=True)
    try:
        for name, encode in (("RLE", runs.rle_profile), ("LZF", runs.lzf_profile)):
            size = (5, 2000) if bench.toy else (300, 100_000)
            _decoding(bench, name, _write_line(folder / f"{name}.d", encode, *size))
        _memory(bench, folder)
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        cache.clear()


def _write_line(path: Path, encode: Callable, n_scans: int, n_points: int) -> Path:
    """Write Q-TOF profiles of noise and 300 peaks, each scan with its own calibration."""
    random, blocks = np.random.default_rng(0), []
    for _ in range(4):
        peaks = np.zeros(n_points)
        peaks[random.integers(n_points, size=300)] = 10 ** random.uniform(2, 6, 300)
        shapes = np.convolve(peaks, np.exp(-(np.linspace(-3, 3, 13) ** 2)), "same")
        noise = random.integers(1, 200, n_points) * (np.arange(n_points) // 8 % 2)
        blocks.append(encode(20_000.0, 0.5, random.poisson(shapes) + noise))
    runs.write_run(path, [runs.Record(n, [blocks[n % 4]]) for n in range(n_scans)], runs.TOF)
    slopes = _CALIBRATION[0] * random.normal(1, 1e-6, n_scans)
    runs.write_calibration(path, _CALIBRATION, _POWERS, [[a, *_CALIBRATION[1:]] for a in slopes])
    return path


def _ours(path: Path) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    line = masshunter.open_run(path)
    yield from line.spectra(np.arange(len(list(line.scans()))))


def _theirs(path: Path) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    [profiles] = rainbow.read(str(path), hrms=True).datafiles
    yield from map(profiles.scan, range(len(profiles.xlabels)))


def _decoding(bench: Run, name: str, path: Path) -> None:
    for (mz, values), (their_mz, their_values) in zip(_ours(path), _theirs(path), strict=True):
        np.testing.assert_array_equal(values, their_values)
        np.testing.assert_allclose(mz, their_mz, atol=1e-4, rtol=0)

    def duration(read: Callable) -> float:
        start = time.perf_counter()
        for _ in read(path):
            pass
        return time.perf_counter() - start

    times = [(duration(_ours), duration(_theirs)) for _ in range(_REPEATS)]
    ours, theirs = map(statistics.median, zip(*times, strict=True))
    bench.faster(f"MassHunter {name} profiles, with m/z", ours, "rainbow-api", theirs, 1)


def _memory(bench: Run, folder: Path) -> None:
    n_lines, n_scans, n_points = (2, 5, 2000) if bench.toy else (4, 150, 50_000)
    peaks = []
    for lines, scans in ((n_lines, n_scans), (4 * n_lines, n_scans), (n_lines, 4 * n_scans)):
        image = folder / f"{lines}x{scans}"
        for row in range(lines):
            _write_line(image / f"{row}.d", runs.lzf_profile, scans, n_points)
        if not peaks:
            _import(image)  # compiling the kernels takes memory too, so it happens here
        cache.clear()
        peak, shape = peak_memory(_import, image)
        assert shape == (lines, scans)
        shutil.rmtree(image)
        peaks.append(peak)
        work = f"Importing {lines} lines of {scans} profiles"
        if len(peaks) == 1:
            bench.memory(work, peak, None)
            continue
        ratio, against = peak / peaks[0], f"{n_lines} lines of {n_scans}, {peaks[0] / 1e9:.2f} GB"
        row = f"{work}, private memory", f"{peak / 1e9:.2f} GB", against, f"{ratio:.2f}×"
        bench.row(*row, f"≤ {_FLAT:g}×", ratio <= _FLAT)


def _import(path: Path) -> tuple[int, int]:
    with nm.open(path) as image:
        return image.shape
