"""Writing packed mspix, against the time for two threads to compress the same arrays."""

import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import imagecodecs
import numpy as np

import napari_mspix as nm
from benchmarks.centroids import orbitrap
from benchmarks.datasets import GIGA, windows
from benchmarks.harness import Run, timed
from napari_mspix.formats.shared.hdf5.arrays import Hdf5Array

_BATCH_CHUNKS = 256


def run(bench: Run) -> None:
    for name, path in (("orbitrap", orbitrap(bench)[1]), ("giga", GIGA.path(bench))):
        target = bench.folder / "written.mspix"
        with nm.open(path) as image:
            nm.write(image, target, roi=nm.Roi.rectangle((0, 0), (3, 300)), overwrite=True)
            target.unlink()  # that loaded the kernels
            ours, _ = timed(nm.write, image, target)
            base = _compression_time(target)
            with nm.open(target) as written:
                window = windows(image, 0.01, 1)[0]
                np.testing.assert_allclose(written.read(window, 4), image.read(window, 4), 1e-12)
        target.unlink()
        bench.within(f"*{name}* written as packed mspix", ours, "compressing", base, 1.5)


def _compression_time(path: Path) -> float:
    """Return how long shuffling and deflating a file's chunks takes, once they are in memory."""
    total = 0.0
    with h5py.File(path) as file, ThreadPoolExecutor(2) as pool:
        for dataset in (item for item in file.values() if getattr(item, "compression", None)):
            rows, level, array = (
                dataset.chunks[0],
                dataset.compression_opts,
                Hdf5Array(dataset, path),
            )

            def compress(chunk: np.ndarray, level: int = level) -> bytes:
                planes = chunk.view(np.uint8).reshape(-1, chunk.itemsize).T
                return imagecodecs.deflate_encode(np.ascontiguousarray(planes), level=level)

            for first in range(0, len(dataset), rows * _BATCH_CHUNKS):
                values = array[first : first + rows * _BATCH_CHUNKS]
                chunks = [values[row : row + rows] for row in range(0, len(values), rows)]
                start = time.perf_counter()
                list(pool.map(compress, chunks))
                total += time.perf_counter() - start
    return total
