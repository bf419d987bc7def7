"""The first ion image of a new process, and later ones, beside pyimzML, M2aia and mzdata.

Each program has a process of its own, which times itself from before Python starts.
"""

import importlib.util
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import imzml
from benchmarks.harness import Run

#: Each opens ``path`` and defines ``ion(mz, half)``, in the quickest way that we found.
_OURS = """
import napari_mspix as nm
image = nm.open(path)
ion = lambda mz, half: image.{}
"""
_READ = _OURS.format("read(nm.Window(mz - half, mz + half))")
_LAZY = _OURS.format("ion_image(nm.Window(mz - half, mz + half)).compute()")
_PYIMZML = """
from pyimzml.ImzMLParser import ImzMLParser, getionimage
parser = ImzMLParser(path, parse_lib={!r})
ion = lambda mz, half: getionimage(parser, mz, half, reduce_func=np.sum)
"""
_M2AIA = """
import m2aia
image = m2aia.ImzMLReader(path, pooling="Sum")
ion = lambda mz, half: image.GetArray(mz, half)[0]
"""
_MZDATA = """
from pymzdata import MZReader
reader = MZReader(path)
def ion(mz, half):
    reader.reset()
    sums = []
    for spectrum in reader:
        first, last = spectrum.mz_array().searchsorted([mz - half, mz + half])
        sums.append(spectrum.intensity_array()[first:last].sum())
    return np.reshape(sums, (round(len(sums) ** 0.5), -1))
"""
_SCRIPT = """
import json, sys, time
import numpy as np
path, marks = sys.argv[1], []
{}
for mz in json.loads(sys.argv[2]):
    found = ion(mz, mz * 50e-6)
    marks.append(time.time())
    # Ours loads its kernels only once that would have paid.
    while len(marks) == 2 and time.time() < marks[1] + float(sys.argv[3]):
        ion(mz, mz * 50e-6)
np.savez("result.npz", marks=marks, image=found)
"""
_REPEATS, _LATER = 3, 8


def run(bench: Run) -> None:
    """Use two files of about 0.4 GB: one of few long spectra, and one of many short ones."""
    for side, n_points in ((6, 300), (10, 100)) if bench.toy else ((100, 3300), (200, 1000)):
        path, ions = imzml.generate(bench.folder, side, n_points), imzml.ions(n_points)
        _compare(
            bench, f"{side**2:,} × {n_points:,} points", path, ions[99 : -1 : len(ions) // _LATER]
        )


def _compare(bench: Run, size: str, path: Path, ions: np.ndarray) -> None:
    def first(code: str, is_compiled: bool = True) -> float:
        tries = [
            _try(code, path, ions[:1], is_compiled) for _ in range(1 if bench.toy else _REPEATS)
        ]
        return statistics.median(times[0] for times, _ in tries)

    times, expected = _try(_READ, path, ions, busy=0 if bench.toy else 5)
    ours, second, later = first(_READ), times[1], statistics.median(times[3:])
    plain, parser = min((first(_PYIMZML.format(own)), own) for own in ("lxml", "ElementTree"))
    bench.within(f"{size}: the first ion image", ours, "pyimzML", plain, 0.5)
    bench.within("the same, with nothing compiled", first(_READ, False), "pyimzML", plain, 1)
    bench.within("the same, and through dask", first(_LAZY, False), "pyimzML", plain, 1)
    for name, module, code, target in (
        ("pyimzML", "pyimzml", _PYIMZML.format(parser), None),
        ("M2aia", "m2aia", _M2AIA, 10),
        ("mzdata", "pymzdata", _MZDATA, None),
    ):
        if importlib.util.find_spec(module) is None:
            print(f"| {size}: {name} is not installed | | | | |")
            continue
        times, found = _try(code, path, ions)
        np.testing.assert_allclose(found, expected, rtol=1e-6)
        if name != "pyimzML":
            bench.within(f"{size}: the first ion image", ours, name, first(code), None)
        theirs = statistics.median(times[1:])
        bench.faster(f"{size}: the second ion image", second, name, theirs, None)
        bench.faster(f"{size}: a later ion image", later, name, theirs, target)


def _try(
    code: str, path: Path, ions: np.ndarray, is_compiled: bool = True, busy: float = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Return the time that each image took, with an empty cache, and the last image."""
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        names = ["NAPARI_MSPIX_CACHE", *(() if is_compiled else ["NUMBA_CACHE_DIR"])]
        settings = os.environ | {name: f"{folder}/{name}" for name in names}
        script = _SCRIPT.format(code)
        command = [
            sys.executable,
            "-c",
            script,
            path.absolute(),
            json.dumps(ions.tolist()),
            str(busy),
        ]
        start = time.time()
        subprocess.run(command, check=True, cwd=folder, env=settings, stdout=subprocess.DEVNULL)
        with np.load(Path(folder, "result.npz")) as result:
            return np.diff(result["marks"], prepend=start), result["image"]
