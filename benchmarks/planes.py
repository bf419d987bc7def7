"""Aligning a NanoSIMS stack of 200 planes of 512² × 7, against their Fourier transforms."""

import struct
from pathlib import Path

import numpy as np
from scipy import fft, ndimage

import napari_mspix as nm
from benchmarks.harness import Run, peak_memory, timed
from napari_mspix import analysis
from napari_mspix.model.errors import recorded_warnings

_MASSES, _MARGIN = 7, 24


def run(bench: Run) -> None:
    count, side = (6, 64) if bench.toy else (200, 512)
    path = bench.folder / f"planes-{count}.im"
    if not path.exists():
        write(path, count, side)
    planes = np.memmap(path, "<u2", "r", _header_bytes()).reshape(-1, side, side)
    base, _ = timed(lambda: [fft.rfft2(plane.astype(np.float32))[0, 0] for plane in planes])
    memory, (opening, seconds) = peak_memory(align, path, count)
    name = "their Fourier transforms"
    bench.within(f"Opening {count} planes, with the check for drift", opening, name, base, None)
    bench.within(f"Aligning {count} planes, and adding them up", seconds, name, base, 3)
    bench.memory(f"Aligning {count} planes", memory, 1)


def align(path: Path, count: int) -> tuple[float, float]:
    nm.MassImage.from_array(np.ones((2, 2, 2), np.uint32)).cube().compute()  # loads the kernels
    with recorded_warnings():
        opening, image = timed(nm.open, path)
    with image:
        seconds, aligned = timed(analysis.align_planes, image)
        summing, _ = timed(aligned.cube().compute)
        errors = np.abs(aligned.source.planes.shifts - _shifts(count))
        assert errors.max() <= (image.shape[0] < 512), "the shifts are wrong"  # a toy shows little
    return opening, seconds + summing


def _shifts(count: int) -> np.ndarray:
    return np.rint(np.outer(np.linspace(0, 1, count), (_MARGIN // 4, _MARGIN // 2))).astype(int)


def _header_bytes() -> int:
    return 652 + 192 * _MASSES + 84


def write(path: Path, count: int, side: int) -> None:
    random, header = np.random.default_rng(0), bytearray(_header_bytes())
    struct.pack_into("<5i", header, 0, 4108, 27, len(header), 0, 1)
    struct.pack_into("<i", header, 408, _MASSES)
    for number in range(_MASSES):
        struct.pack_into("<d", header, 660 + 192 * number, 12 + number)
    struct.pack_into("<i6hi", header, len(header) - 84, 84, 0, side, side, 2, _MASSES, count, 20000)
    cells = ndimage.gaussian_filter(random.normal(size=(side + _MARGIN,) * 2), 3) > 0.05
    scene = np.multiply.outer(np.geomspace(0.01, 8, _MASSES), 0.2 + cells)
    with path.open("wb") as file:
        file.write(header)
        for top, left in _shifts(count):
            seen = scene[:, top : top + side, left : left + side]
            file.write(random.poisson(seen).astype("<u2").tobytes())
