"""Private memory while a .grd of 2 × 10⁸ ions is sorted into pixels, and then read."""

import shutil
from pathlib import Path

import numpy as np

import napari_mspix as nm
from benchmarks.harness import Run, peak_memory
from napari_mspix.engine import cache
from napari_mspix.model.errors import recorded_warnings
from tests.formats.instruments import grd

#: A flight of 100 µs at 50 ps a channel, to m/z 820.
_K0, _SF, _CHANNELS = -2129.247, 7e4, 2 * 10**6
_ION, _PLANE = nm.Window(22.9, 23.1), 3


def run(bench: Run) -> None:
    folder = bench.folder / "iontof"
    size = (4, 16, 2000) if bench.toy else (200, 512, 10**6)
    try:
        _read(write(folder / "small", 4, 64, 2000)[0])  # compiling the kernels takes memory too
        path, expected = write(folder / "large", *size)
        peak, found = peak_memory(_read, path)
        for name, values in expected.items():
            assert np.array_equal(found[name], values), f"the {name} is wrong"
        bench.memory(f"Opening a .grd of {size[0] * size[2]:,} ions", peak, 1)
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        cache.clear()


def write(folder: Path, n_scans: int, side: int, n_ions: int) -> tuple[Path, dict]:
    """Return the file, and what its ions add up to as they are made."""
    folder.mkdir(parents=True, exist_ok=True)
    scale = {"Context_MassScale_K0": _K0, "Context_MassScale_SF": _SF}
    path, random = grd.write(folder / "run.grd", [], side, **scale), np.random.default_rng(0)
    tic, ion, plane = np.zeros((3, side**2), np.int64)
    spectrum = np.zeros(_CHANNELS, np.int64)
    with path.open("wb") as file:
        for scan in range(n_scans):
            shots = np.sort(random.integers(side**2, size=n_ions))
            pixels = random.permutation(side**2)[shots]  # a random raster
            y, x = np.divmod(pixels, side)
            mz = np.where(np.hypot(x, y) < side / 2, 23, 1 + random.geometric(0.01, n_ions) % 800)
            channels = np.rint(random.normal(_K0 + _SF * np.sqrt(mz), 20)).astype(np.int64)
            channels[0] = _CHANNELS - 1
            np.column_stack([0 * x + scan, shots, x, y, channels]).astype("<u4").tofile(file)
            own = ((channels - _K0) / _SF) ** 2
            inside = np.bincount(pixels[(own >= _ION.low) & (own <= _ION.high)], None, side**2)
            ion += inside
            plane += inside * (scan + 1 == _PLANE)
            tic += np.bincount(pixels, None, side**2)
            spectrum += np.bincount(channels, None, _CHANNELS)
    return path, {"TIC": tic, "ion image": ion, "plane": plane, "spectrum": spectrum}


def _read(path: Path) -> dict:
    with recorded_warnings(), nm.open(path) as image, nm.open(path, plane=_PLANE) as plane:
        return {
            "TIC": image.tic().compute().ravel(),
            "ion image": image.read(_ION).ravel(),
            "plane": plane.read(_ION).ravel(),
            "spectrum": image.spectrum().intensity,
        }
