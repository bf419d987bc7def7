"""Generated timsTOF images of 50,000 pixels, against decompressing them, and against *orbitrap*."""

import sqlite3
import statistics
import struct
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import imagecodecs
import numpy as np

import napari_mspix as nm
from benchmarks.centroids import orbitrap
from benchmarks.harness import Run, median_time, peak_memory, timed
from napari_mspix.engine import cache
from tests.formats.instruments.files import tdf_frame, tims_mz, tsf_frame, write_tims
from tests.isomers import add_mobility, one_over_k0

_SAMPLES, _SCANS, _IONS = 300_000, 400, 3000
_RANDOM = np.random.default_rng(0)
_CENTERS, _HEIGHTS = (
    np.sort(_RANDOM.uniform(50, _SAMPLES - 50, _IONS)),
    _RANDOM.lognormal(5, 1.5, _IONS),
)
#: The run warms by this many degrees, which moves m/z by 20 ppm for each.
_WARMING = {"steady": 0.0, "warming": 0.2}


def run(bench: Run) -> None:
    shape, (data, centroids) = (4, 5) if bench.toy else (200, 250), orbitrap(bench)
    cache.clear()
    with nm.open(centroids) as image:
        image.build_index()
        usual = _ion_time(image, [nm.Window.around(mz, ppm=3) for mz in data.ions[5::50]])
    for kind, state in (("tdf", "steady"), ("tdf", "warming"), ("tsf", "warming")):
        name, path = (
            f"timsTOF {kind.upper()}, {state}",
            bench.folder / f"timstof-{kind}-{state}-{shape[0]}.d",
        )
        write(path, kind, shape, _WARMING[state])
        times = [(_decompression_time(path, kind), timed(first_opening, path)[0]) for _ in range(4)]
        base, ours = map(statistics.median, zip(*times[1:], strict=True))
        bench.within(
            f"{name}: first opening, with its TIC and spectrum", ours, "decompressing", base, 2
        )
        bench.memory(name, peak_memory(first_opening, path)[0], 1)
        windows = [nm.Window.around(mz, ppm=15) for mz in tims_mz(_CENTERS[5::50], 25.3)]
        with nm.open(path) as image:
            if kind == "tdf":
                _compare_mobility(bench, f"{name}: a mobility window, in place", image, windows[:3])
            image.build_index()
            if kind == "tdf":
                _compare_mobility(bench, f"{name}: a mobility window, indexed", image, windows)
            _check(image, kind, shape, _WARMING[state], windows)
            bench.within(
                f"{name}: ion image, indexed", _ion_time(image, windows), "*orbitrap*", usual, 1
            )
    cache.clear()


def write(path: Path, kind: str, shape: tuple[int, int], warming: float) -> Path:
    if not path.exists():
        write_tims(path, kind, _frames(kind, shape, warming), _SAMPLES)
        if kind == "tdf":
            add_mobility(path)
    return path


def first_opening(path: Path) -> None:
    cache.clear()
    with nm.open(path) as image:
        image.tic().compute()
        image.spectrum()


def _ion_time(image: nm.MassImage, windows: list[nm.Window]) -> float:
    return median_time(lambda window: image.ion_image(window).compute(), windows)


def _compare_mobility(bench: Run, title: str, image: nm.MassImage, plain: list[nm.Window]) -> None:
    """Each window gets the lower half of its own ion's mobilities."""
    scans = np.clip(_CENTERS[5::50] * _SCANS / _SAMPLES, 0, _SCANS - 1).round() + 0.5
    ranges = zip(one_over_k0(scans + 20), one_over_k0(scans), strict=True)
    ranged = [replace(window, mobility=own) for window, own in zip(plain, ranges, strict=False)]
    strongest = int(_HEIGHTS[5::50][: len(plain)].argmax())
    assert 0.3 < image.read(ranged[strongest]).sum() / image.read(plain[strongest]).sum() < 0.7
    times = [(_ion_time(image, ranged), _ion_time(image, plain)) for _ in range(3)]
    ours, base = map(statistics.median, zip(*times, strict=True))
    bench.within(title, ours, "the plain window", base, 1.5)


def _points(kind: str, pixel: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a pixel's scans, indices and counts: 1,500 centroids, or 4,000 points in mobility."""
    random = np.random.default_rng(pixel)
    ions = np.flatnonzero(random.random(_IONS) < 1 / (1 + 200 / _HEIGHTS))
    ions = np.repeat(ions, 3) if kind == "tdf" else ions
    indices = np.append(random.normal(_CENTERS[ions], 0.7), random.uniform(0, _SAMPLES - 1, 150))
    counts = 10 + random.poisson(np.append(_HEIGHTS[ions], np.full(150, 20)))
    if kind == "tsf":
        return indices, *(values[np.argsort(indices)] for values in (indices, counts))
    scans = np.clip(indices * _SCANS / _SAMPLES + random.normal(0, 6, len(indices)), 0, _SCANS - 1)
    keys, firsts = np.unique(
        scans.astype(int) * _SAMPLES + indices.round().astype(int), return_index=True
    )
    return *np.divmod(keys, _SAMPLES), counts[firsts]


def _frames(kind: str, shape: tuple[int, int], warming: float) -> Iterator[tuple]:
    for pixel, (y, x) in enumerate(np.ndindex(shape)):
        points = _points(kind, pixel)
        data, facts = tdf_frame(*points, _SCANS) if kind == "tdf" else tsf_frame(*points[1:])
        yield data, facts | {"T1": 25.3 + warming * y / shape[0]}, (x, y, 0)


def _check(
    image: nm.MassImage, kind: str, shape: tuple[int, int], warming: float, windows: list[nm.Window]
) -> None:
    found = image.ion_images(windows).compute()
    for pixel in range(0, shape[0] * shape[1], 997):
        (y, x), (_, indices, counts) = divmod(pixel, shape[1]), _points(kind, pixel)
        mz = tims_mz(indices, 25.3 + warming * y / shape[0])
        values = np.floor(counts * 100 / 30 + 0.5) if kind == "tdf" else counts
        expected = [values[(mz >= w.low) & (mz <= w.high)].sum() for w in windows]
        np.testing.assert_array_equal(found[:, y, x], expected)


def _decompression_time(path: Path, kind: str) -> float:
    with closing(sqlite3.connect(path / f"analysis.{kind}")) as database:
        offsets = [offset for (offset,) in database.execute("SELECT TimsId FROM Frames")]
    data = np.memmap(path / f"analysis.{kind}_bin", np.uint8, "r").data

    def expand(part: list[int]) -> None:
        for offset in part:
            imagecodecs.zstd_decode(
                data[offset + 8 : offset + struct.unpack_from("<I", data, offset)[0]]
            )

    with ThreadPoolExecutor(2) as pool:
        parts = [offsets[start : start + 500] for start in range(0, len(offsets), 500)]
        return timed(lambda: list(pool.map(expand, parts)))[0]
