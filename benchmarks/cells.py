"""A table of 1,000,000 cells by 40 channels, against the ion images that it is made of."""

from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd

import napari_mspix as nm
from benchmarks.harness import Run, peak_memory, timed
from napari_mspix import analysis

_MASSES = [*range(141, 177), 113, 115, 191, 193]
_METALS = (
    "Pr Nd Nd Nd Nd Nd Sm Nd Sm Nd Eu Sm Eu Sm Gd Gd Gd Gd Tb Gd Dy Dy Dy Dy Ho Er Er Er Tm Er Yb "
    "Yb Yb Yb Lu Yb In In Ir Ir"
)
_NAMES = [f"{metal}{mass}" for metal, mass in zip(_METALS.split(), _MASSES, strict=True)]
#: Each cell lies in a square of so many pixels.
_PITCH = 4


def run(bench: Run) -> None:
    across = 12 if bench.toy else 1000
    path = bench.folder / f"cells-{across}.mspix"
    if not path.exists():
        _write(path, across * _PITCH)
    memory, (base, plain, corrected) = peak_memory(tables, path, across)
    work, name = f"The table of {across**2:,} cells by 40 channels", "the ion images"
    bench.within(work, plain, name, base, 3)
    bench.within("The same, corrected for spillover", corrected, name, base, None)
    bench.memory(work, memory, 1.5)
    memory, (base, turned) = peak_memory(on_picture, path, across // 4)
    work = f"{(across // 4) ** 2:,} cells on a turned picture, 4 times finer"
    bench.within(work, turned, name, base, None)
    bench.memory(work, memory, 1.5)


def tables(path: Path, across: int) -> tuple[float, float, float]:
    labels = _mask(across, _PITCH)
    steps = np.subtract.outer(_MASSES, _MASSES)
    spill = pd.DataFrame(np.eye(40) + 0.03 * np.isin(steps, (-1, 1, -16)), _NAMES, _NAMES)
    with nm.open(path) as image:
        base = _ion_images(image)
        plain, table = timed(analysis.cell_table, image, labels)
        inside, last = labels[-_PITCH:] == labels.max(), table[_NAMES[0]].iloc[-1]
        strip = nm.Region(len(labels) - _PITCH, len(labels), 0, len(labels))
        assert len(table) == across**2, "cells are missing"
        assert np.isclose(last, image.read(_NAMES[0], region=strip)[inside].mean()), "it is wrong"
        del table
        corrected, _ = timed(lambda: analysis.cell_table(image, labels, spillover=spill))
    return base, plain, corrected


def on_picture(path: Path, across: int) -> tuple[float, float]:
    labels, (cos, sin) = _mask(across, 4 * _PITCH), (np.cos(0.5) / 4, np.sin(0.5) / 4)
    matrix = [[cos, -sin, len(labels) / 4], [sin, cos, 0], [0, 0, 1]]
    alignment = analysis.Alignment((), (), matrix)
    with nm.open(path) as image:
        base = _ion_images(image)
        analysis.cell_table(image, labels[:32, :32], None, alignment)  # loads the kernel
        seconds, table = timed(analysis.cell_table, image, labels, None, alignment)
    assert np.isclose(table["n_pixels"].sum(), np.count_nonzero(labels) / 16), "area was lost"
    return base, seconds


def _ion_images(image: nm.MassImage) -> float:
    """Time computing them all, without keeping them."""
    stack = image.ion_images(_NAMES)
    stack[:, :1].compute()  # loads the kernels
    return timed(stack.map_blocks(lambda part: part[:1, :1, :1].copy(), dtype=stack.dtype).compute)[
        0
    ]


def _mask(across: int, pitch: int) -> np.ndarray:
    """Round cells, whose numbers are in no order, and which the tiles cut."""
    numbers = np.random.default_rng(0).permutation(across**2).astype("u4").reshape(across, -1) + 1
    numbers.flat[[numbers.argmax(), -1]] = numbers.flat[[-1, numbers.argmax()]]
    disc = np.hypot(*(np.indices((pitch, pitch)) - (pitch - 1) / 2)) < pitch / 2
    labels = np.kron(numbers, disc)
    labels[:, : pitch * (across // 2)] = np.roll(labels[:, : pitch * (across // 2)], pitch // 2, 0)
    return labels


def _write(path: Path, side: int) -> None:
    rows = np.random.default_rng(0).poisson(np.geomspace(0.05, 20, 40), (min(side, 50), side, 40))
    cube = da.tile(da.from_array(rows.astype("u1")), (side // len(rows), 1, 1))
    nm.write(nm.MassImage.from_array(cube, _MASSES, names=_NAMES, pixel_size_um=(1, 1)), path)
