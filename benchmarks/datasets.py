"""The seeded images *sims* and *giga*, written as loose mspix without the library's help."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numba
import numpy as np

import napari_mspix as nm
from benchmarks.harness import Run, median_time

_DRAW_BITS = 20
_N_PEAKS = 400
_N_REGIONS = 3


@dataclass(frozen=True)
class Dataset:
    name: str
    shape: tuple[int, int]
    n_channels: int
    entries_per_pixel: float

    def path(self, bench: Run) -> Path:
        """Return the image, generating it first if need be."""
        sized = (
            replace(self, shape=(self.shape[0] // 50, self.shape[1] // 50)) if bench.toy else self
        )
        folder = bench.folder / f"{self.name}-{sized.shape[0]}x{sized.shape[1]}.mspix"
        if not (folder / "metadata.json").exists():
            _generate(sized, folder)
        return folder


SIMS = Dataset("sims", (4096, 4096), 100_000, 12)
GIGA = Dataset("giga", (26_450, 42_967), 3_862, 1.5)


def windows(image: nm.MassImage, share: float, count: int) -> list[nm.Window]:
    """Return different windows that each hold as nearly `share` of the ions as can be."""
    running = np.concatenate([[0], np.cumsum(image.spectrum().intensity)])
    found = []
    for starts in np.array_split(np.arange(len(image.mz) * 3 // 4), count):
        stops = np.minimum(
            np.searchsorted(running, running[starts] + share * running[-1]), len(image.mz)
        )
        best = np.argmin(np.abs(running[stops] - running[starts] - share * running[-1]))
        found.append(nm.Window(image.mz[starts[best]], image.mz[stops[best] - 1]))
    return found


def floor(folder: Path, repeats: int = 5) -> float:
    """Return the time for two threads to stream the counts, indices and intensities once."""
    files = [
        next(folder.glob(f"{name}.*")) for name in ("pixel_channels", "indices", "intensities")
    ]
    return stream_time(files, repeats)


def stream_time(files: list[Path], repeats: int = 5) -> float:
    words = [
        np.memmap(f, np.uint64, "r", shape=f.stat().st_size // 8).view(np.ndarray) for f in files
    ]
    pieces = [piece for array in words for piece in np.array_split(array, 16)]
    _stream(pieces[0][:1])
    with ThreadPoolExecutor(2) as pool:
        return median_time(lambda _: list(pool.map(_stream, pieces)), range(repeats))


@numba.njit(nogil=True)
def _stream(words: np.ndarray) -> int:
    total = np.uint64(0)
    for index in range(len(words)):
        total += words[index]
    return total


def _generate(dataset: Dataset, folder: Path) -> None:
    (rows, columns), tables = dataset.shape, _channel_tables(dataset.n_channels)
    index_type = np.dtype(np.uint16 if dataset.n_channels <= 2**16 else np.uint32)
    names = ("pixel_channels.u16", "pixel_intensities.u16", f"indices.u{8 * index_type.itemsize}")
    spectrum, step = np.zeros(dataset.n_channels, np.int64), max(2**20 // columns, 1)

    def band(top: int) -> tuple[np.ndarray, ...]:
        y, x = np.ogrid[top : min(top + step, rows), :columns]
        pattern = np.sin(y * 19 / rows).astype(np.float32) * np.cos(x * 23 / columns).astype(
            np.float32
        )
        regions = ((pattern > -0.3).astype(np.uint8) + (pattern > 0.3)).ravel()
        counts = np.random.default_rng([1, top]).poisson(dataset.entries_per_pixel, regions.size)
        return _draw(counts, regions, tables, top, len(spectrum))

    folder.mkdir(exist_ok=True)
    tables = tables.astype(index_type)
    with ExitStack() as stack, ThreadPoolExecutor(2) as pool:
        files = [stack.enter_context((folder / n).open("wb")) for n in (*names, "intensities.u8")]
        for tops in np.array_split(np.arange(0, rows, step), max(rows // step // 16, 1)):
            for *arrays, sums in pool.map(band, tops.tolist()):
                spectrum += sums
                for file, array in zip(files, arrays, strict=True):
                    file.write(array.data)
    metadata = {
        "mspix_version": "1.0.0",
        "image_height_pixels": rows,
        "image_width_pixels": columns,
        "pixel_width_um": 0.5,
        "pixel_height_um": 0.5,
        "spectral_channels": (np.linspace(1, 30, dataset.n_channels) ** 2).tolist(),
        "spectral_intensities": spectrum.tolist(),
    }
    (folder / "metadata.json").write_text(json.dumps(metadata))


def _channel_tables(n_channels: int) -> np.ndarray:
    """For each region, channels repeated in proportion to their share of the ions."""
    random, channels = np.random.default_rng(0), np.arange(n_channels)
    centers, heights = random.uniform(0, n_channels, _N_PEAKS), random.pareto(1.5, _N_PEAKS) + 0.1
    tables = []
    for _ in range(_N_REGIONS):
        peaks = np.zeros(n_channels)
        for center, height in zip(
            centers, heights * random.lognormal(0, 0.7, _N_PEAKS), strict=True
        ):
            peaks += height * np.exp(-0.5 * ((channels - center) / max(n_channels / 2e4, 0.8)) ** 2)
        cumulative = np.cumsum(0.9 * peaks / peaks.sum() + 0.1 / n_channels)
        tables.append(np.searchsorted(cumulative, (np.arange(2**_DRAW_BITS) + 0.5) / 2**_DRAW_BITS))
    return np.array(tables)


@numba.njit(nogil=True)
def _draw(
    counts: np.ndarray, regions: np.ndarray, tables: np.ndarray, seed: int, n_channels: int
) -> tuple[np.ndarray, ...]:
    """Draw each pixel's entries, in no order, from a linear congruential generator."""
    totals, spectrum = np.zeros(len(counts), np.uint16), np.zeros(n_channels, np.int64)
    channels, values = np.empty(counts.sum(), tables.dtype), np.empty(counts.sum(), np.uint8)
    state, entry = np.uint64(seed) * np.uint64(0x9E3779B97F4A7C15), 0
    for pixel in range(len(counts)):
        for _ in range(counts[pixel]):
            state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
            channel = tables[regions[pixel], state >> np.uint64(64 - _DRAW_BITS)]
            value = 1 + ((state >> np.uint64(36)) & np.uint64(15) == 0)
            channels[entry], values[entry] = channel, value
            totals[pixel] += value
            spectrum[channel] += value
            entry += 1
    return counts.astype(np.uint16), totals, channels, values, spectrum
