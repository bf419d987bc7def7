"""OpenMSI and MassVision beside h5py and pandas, which is how their own programs read them."""

import tempfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd

import napari_mspix as nm
from benchmarks.harness import Run, peak_memory, timed

_WINDOW = slice(20, 25)


def run(bench: Run) -> None:
    rows, columns, depth = (16, 24, 64) if bench.toy else (256, 256, 2000)
    random = np.random.default_rng(0)
    cube = np.stack([random.poisson(0.3, (columns, depth)).astype("u2") for _ in range(rows)])
    image = nm.MassImage.from_array(cube, np.linspace(100, 1000, depth).round(4))
    bench.folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=bench.folder) as name:
        folder = Path(name)
        _warm_up(image, folder)
        _write(bench, image, cube, folder)
        for how, chunks in (("image", (rows, columns, 1)), ("spectrum", (1, 1, depth))):
            _read(bench, image, cube, folder / f"{how}.h5", chunks)
        _csv(bench, image, cube[: rows // 4], folder / "image.csv")


def _warm_up(image: nm.MassImage, folder: Path) -> None:
    for name in ("warm.h5", "warm.csv"):
        corner = nm.write(image, folder / name, roi=nm.Roi.rectangle((0, 0), (3, 3)))
        with nm.open(corner) as small:
            small.spectrum()
            small.read(nm.Window(100, 200))
    image.read(nm.Window(100, 200), region=nm.Region(0, 1, 0, 1))  # the cube's own type


def _write(bench: Run, image: nm.MassImage, cube: np.ndarray, folder: Path) -> None:
    ours, path = timed(nm.write, image, folder / "ours.h5")
    theirs, _ = timed(_save, folder / "theirs.h5", image, cube, True)
    with h5py.File(path) as file:
        np.testing.assert_array_equal(file["entry_0/data_0/data_0"], cube)
    bench.within("OpenMSI, writing", ours, "h5py with gzip", theirs, None)


def _read(bench: Run, image: nm.MassImage, cube: np.ndarray, path: Path, chunks: tuple) -> None:
    work = f"OpenMSI chunked by {path.stem}"
    _save(path, image, cube, chunks)
    with h5py.File(path) as file, nm.open(path) as opened:
        data = file["entry_0/data_0/data_0"]
        ours, found = timed(opened.read, nm.Window(*image.mz[_WINDOW][[0, -1]]))
        theirs, expected = timed(lambda: data[..., _WINDOW].sum(axis=2))
        np.testing.assert_array_equal(found, expected)
        bench.within(f"{work}, ion image", ours, "h5py", theirs, None)
        ours, spectrum = timed(opened.spectrum)
        theirs, expected = timed(lambda: data[...].sum(axis=(0, 1)))
        np.testing.assert_array_equal(spectrum.intensity, expected)
        bench.within(f"{work}, total spectrum", ours, "h5py, all in memory", theirs, None)
    bench.memory(f"{work}, to mspix", peak_memory(_convert, path)[0], None)


def _csv(bench: Run, image: nm.MassImage, cube: np.ndarray, path: Path) -> None:
    nm.write(nm.MassImage.from_array(cube, image.mz), path)
    theirs, table = timed(pd.read_csv, path)
    np.testing.assert_array_equal(table.to_numpy()[:, 2:].reshape(cube.shape), cube)
    for which in ("first", "second"):
        ours, opened = timed(nm.open, path)
        with opened:
            np.testing.assert_array_equal(opened.read(), cube.sum(axis=2))
        bench.within(f"MassVision CSV, {which} opening", ours, "pandas", theirs, None)


def _save(path: Path, image: nm.MassImage, cube: np.ndarray, chunks: tuple | bool) -> None:
    with h5py.File(path, "w") as file:
        group = file.create_group("entry_0/data_0")
        group["format"], group["mz"] = [b"full_cube"], image.mz
        group.create_dataset("data_0", data=cube, chunks=chunks, compression=4)


def _convert(path: Path) -> None:
    with nm.open(path) as image:
        nm.write(image, path.with_suffix(".mspix"))
