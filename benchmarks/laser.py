"""Private memory while a laser log with a long trace opens, and loses its gas blank."""

import datetime
import shutil
from pathlib import Path

import numpy as np

import napari_mspix as nm
from benchmarks.harness import Run, peak_memory
from napari_mspix import analysis
from napari_mspix.engine import cache
from tests.formats.laser.runs import HEADING

_NAMES = "Na23", "Mg24", "P31", "S34", "Ca44", "Fe56", "Cu63", "Zn66"
#: Each line and its gap last 2,500 sweeps of 4 ms, and each of its sweeps is a pixel.
_SWEEP_S, _PERIOD, _LINE, _LEAD = 0.004, 2500, 2250, 200
_GAS, _SAMPLE = 10, 500


def run(bench: Run) -> None:
    folder, n_lines = bench.folder / "laser", 4 if bench.toy else 4000
    try:
        _open(write(folder / "small", 4))  # compiling the kernels takes memory too
        peak, (shape, delay_s, mean) = peak_memory(_open, write(folder / "long", n_lines))
        assert shape == (n_lines, _LINE)
        assert abs(delay_s - _LEAD * _SWEEP_S) < _SWEEP_S
        assert abs(mean - _SAMPLE) < 2
        work = f"Opening a laser log with {n_lines * _PERIOD:,} sweeps of {len(_NAMES)} isotopes"
        bench.memory(work, peak, 1)
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        cache.clear()


def write(folder: Path, n_lines: int) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    means = np.full((_PERIOD, len(_NAMES)), _GAS)
    means[_LEAD : _LEAD + _LINE] += _SAMPLE
    cells = [",".join(map(str, row)) for row in np.random.default_rng(0).poisson(means).tolist()]
    zero = datetime.datetime.fromisoformat("2024-07-17 20:00")
    with (folder / "log.csv").open("w") as log, (folder / "trace.csv").open("w") as trace:
        print(HEADING, file=log)
        print("Time [Sec]", *_NAMES, sep=",", file=trace)
        for line in range(n_lines):
            for sweep, state in ((0, "On"), (_LINE, "Off")):
                time = zero + datetime.timedelta(seconds=(line * _PERIOD + sweep) * _SWEEP_S)
                stamp = time.isoformat(" ", "milliseconds")
                print(f"{stamp},1,1,,Map,{2 * sweep},{2 * line},,,,{state},250,,2", file=log)
            numbered = enumerate(cells, line * _PERIOD)
            trace.writelines(f"{(n + 0.5) * _SWEEP_S:.3f},{row}\n" for n, row in numbered)
    return folder / "log.csv"


def _open(path: Path) -> tuple[tuple[int, int], float, float]:
    with nm.open(path) as image, analysis.subtract_blank(image) as net:
        return image.shape, image.metadata["laser_delay_s"], float(net.read("66Zn").mean())
