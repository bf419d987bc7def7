"""The first answer comes from numpy, and is the one that the kernels give later."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from pyimzml.ImzMLWriter import ImzMLWriter

import napari_mspix as nm
from napari_mspix import compiler
from napari_mspix.engine import cache
from napari_mspix.formats.shared.spectra import builder
from tests.conftest import by_stand_in
from tests.images import random_cube, write_mspix
from tests.points import Points


def answers(path):
    cache.clear()
    with nm.open(path) as image:
        ends = np.sort(np.random.default_rng(0).choice(image.mz, (6, 2)))
        windows = [None, nm.Window(0, 0.1), *(nm.Window(*pair) for pair in ends)]
        return [image.mz] + [
            image.read(window, level, region=region)
            for window in windows
            for level, region in [(0, None), (2, None), (1, nm.Region(1, 3, 1, 4))]
        ]


def write_continuous(path):
    cube = np.random.default_rng(0).integers(0, 99, (7, 9, 40)).astype("f4")
    with ImzMLWriter(str(path), mode="continuous") as writer:
        for y, x in np.ndindex(cube.shape[:2]):
            writer.addSpectrum(np.linspace(100, 500, 40), cube[y, x], (x + 1, y + 1))
    return path


def write(kind, folder):
    if kind == "continuous":
        return write_continuous(folder / "a.imzML")
    if kind in ("u2", "f4"):
        return write_mspix(folder / "a.mspix", *random_cube(0, (21, 37, 20), kind, density=0.6))
    points = Points.random(mz_type="f4" if kind == "float32 m/z" else "f8", value_type="f8")
    points.values[:] *= np.random.default_rng(0).lognormal(0, 9, len(points.mz))
    return points.write(folder / "a.imzML", shuffled=kind == "shuffled")


@pytest.mark.parametrize(
    "kind", ["own m/z", "float32 m/z", "shuffled", "exact axis", "continuous", "u2", "f4"]
)
def test_both_give_the_same_bits(tmp_path, monkeypatch, request, small_tiles, kind):
    if kind != "exact axis":
        request.getfixturevalue("few_exact")
    path = write(kind, tmp_path)
    compiled = answers(path)
    monkeypatch.setattr(compiler._Kernel, "__call__", by_stand_in)
    for found, expected in zip(answers(path), compiled, strict=True):
        assert_array_equal(found, expected, strict=True)


def test_distinct_values_are_all_found_in_a_crowded_table():
    random, slots = np.random.default_rng(0), np.full(2**builder._SLOT_BITS, np.nan)
    mz = random.choice(np.append(random.uniform(100, 900, 400_000), [0.0, -0.0]), 900_000)
    added = builder._insert.stand_in(mz[:500_000], slots, 10**6)
    added += builder._insert(mz[300_000:], slots, 10**6)
    assert added == len(np.unique(mz))
    assert_array_equal(np.sort(slots)[:added], np.unique(mz))


SCRIPT = """
import json, sys
import napari_mspix as nm
from napari_mspix import compiler
from napari_mspix.engine.kernels.scan import add_pixels

compiler.PATIENCE = 1e9
sums = [nm.open(path).read(nm.Window(300, 400)).sum() for path in sys.argv[1:]]
sums.append(nm.open(sys.argv[1]).read().sum())
print(json.dumps([sums, sorted({"numba", "dask", "h5py", "scipy", "pandas"} & set(sys.modules))]))

@compiler.kernel
def answer():
    return "compiled"

@compiler.kernel
def other():
    return 1

compiler.stands_in_for(answer)(lambda: "plain" if sum(range(10**6)) else "")
print(answer(), other(), answer(), end=" ")
compiler.PATIENCE = 1e-6
print(answer(), nm.analysis.find_peaks.__name__, nm.__version__ > "0")
"""


def test_a_first_image_needs_no_heavy_library_and_no_stand_in_waits_for_the_compiler(tmp_path):
    points = Points.random()
    paths = points.write(tmp_path / "a.imzML"), write_continuous(tmp_path / "b.imzML")
    (script := tmp_path / "script.py").write_text(SCRIPT)
    settings = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "kernels")}
    command = [sys.executable, script, *paths]
    lines = subprocess.check_output(command, env=settings, text=True).splitlines()
    sums, imported = json.loads(lines[0])
    assert (sums[0], imported) == (points.image(300, 400).sum(), [])
    assert sums[2] == points.image(0, 1e4).sum()
    assert lines[1] == "plain 1 plain compiled find_peaks True"
