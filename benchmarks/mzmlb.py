"""Importing an mzMLb file that psims wrote, beside pyteomics merely iterating over it."""

import statistics
import warnings
from pathlib import Path

import numpy as np
from psims.controlled_vocabulary import controlled_vocabulary
from psims.mzmlb import MzMLbWriter
from pyteomics.mzmlb import MzMLb

import napari_mspix as nm
from benchmarks.harness import Run, timed
from benchmarks.imzml import centroids
from napari_mspix.engine import cache

_WIDTH = 10


def run(bench: Run) -> None:
    controlled_vocabulary.obo_cache.use_remote = False  # or psims downloads its vocabularies
    vocabulary = controlled_vocabulary.load_psims()
    _import(_generate(bench.folder, _WIDTH)).close()  # this loads the kernels
    count = 40 if bench.toy else 20_000
    path, times = _generate(bench.folder, count), []
    for _ in range(3):
        cache.clear()
        ours, image = timed(_import, path)
        theirs, expected = timed(_iterate, path, vocabulary)
        with image:
            np.testing.assert_allclose(image.tic().compute().ravel(), expected, rtol=1e-5)
        times.append((ours, theirs))
    ours, theirs = map(statistics.median, zip(*times, strict=True))
    bench.faster(f"mzMLb import, {count:,} spectra", ours, "pyteomics iterating", theirs, 2)
    cache.clear()


def _import(path: Path) -> nm.MassImage:
    return nm.open(path, width=_WIDTH)


def _iterate(path: Path, vocabulary: object) -> list[float]:
    with MzMLb(str(path), cv=vocabulary) as reader:
        return [spectrum["intensity array"].sum() for spectrum in reader]


def _generate(folder: Path, count: int) -> Path:
    path = folder / f"centroids-{count}.mzMLb"
    if path.exists():
        return path
    partial = path.with_suffix(".partial")
    types = {"m/z array": np.float64, "intensity array": np.float32}
    # psims warns of each optional section that is left out.
    with warnings.catch_warnings(action="ignore"):
        with MzMLbWriter(str(partial), h5_compression="gzip") as writer:
            writer.controlled_vocabularies()
            with writer.run(id="run"), writer.spectrum_list(count=count):
                for number, spectrum in enumerate(centroids(count)):
                    details = {"scan_start_time": number / 600, "params": [{"ms level": 1}]}
                    writer.write_spectrum(*spectrum, id=f"scan={number}", encoding=types, **details)
        writer.h5_file.close()
    return partial.rename(path)
