"""Each tool on a job, and on ten times that job: its pixels, sections, planes, lines or ions."""

import shutil
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from scipy import ndimage

import napari_mspix as nm
from benchmarks import iontof, laser, planes, timstof
from benchmarks.harness import Run, timed
from napari_mspix import analysis
from napari_mspix.engine import cache
from napari_mspix.model.errors import recorded_warnings

Tools = Iterator[tuple[str, Callable[[], object]]]

_MZ = np.linspace(100, 390, 30)
_WINDOWS = [nm.Window.around(mz, da=1) for mz in _MZ]
#: Ten times, and a fifth more for what no longer fits the processor's cache.
_TARGET = 12


def run(bench: Run) -> None:
    folder = bench.folder / "growth"
    for name, tools, size in (
        ("pixels", _on_pixels, 4000 if bench.toy else 200_000),
        ("sections", _on_sections, 8),
        ("planes", _on_planes, 3 if bench.toy else 20),
        ("lines", _on_lines, 4 if bench.toy else 200),
        ("ions", _on_ions, 1 if bench.toy else 4),
        ("frames", _on_frames, 1 if bench.toy else 10),
    ):
        # The first round loads the kernels and the libraries.
        sizes = [size] * 2 if bench.toy else [size, size, 10 * size]
        *_, small, large = (_times(tools, folder, own) for own in sizes)
        for tool, before in small.items():
            work = f"ten times the {name}: {tool}"
            bench.within(work, large[tool], "a tenth", before, _TARGET)


def _times(tools: Callable[[Path, int], Tools], folder: Path, size: int) -> dict[str, float]:
    folder.mkdir()
    try:
        with recorded_warnings():
            return {name: timed(work)[0] for name, work in tools(folder, size)}
    finally:
        shutil.rmtree(folder)
        cache.clear()


def _section(side: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return counts, and where each kind lies: the matrix, and two in an uneven piece of tissue."""
    random = np.random.default_rng(seed)
    y, x = np.ogrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    texture = ndimage.zoom(random.normal(size=(16, 16)), side / 16, order=1)
    kinds = (np.hypot(y, 1.2 * x + 0.3 * y * y) < 0.8) * (1 + (texture > 0))
    rates = np.random.default_rng(0).lognormal(0, 1, (3, len(_MZ))) * [[1], [4], [4]]
    return random.poisson(rates[kinds]).astype(np.uint16), kinds


def _on_pixels(folder: Path, size: int) -> Tools:
    cube, kinds = _section(side := round(size**0.5), 0)
    source = nm.MassImage.from_array(cube, _MZ, pixel_size_um=(1, 1))
    cells = np.add.outer(np.arange(side) // 5 * side, np.arange(side) // 5 + 1)
    stain = np.array([[245, 245, 245], [200, 90, 160], [110, 50, 150]], np.uint8)[kinds]
    rois = {name: nm.Roi.from_mask(kinds == n) for n, name in enumerate(("gas", "a", "b"))}
    with nm.open(nm.write(source, folder / "a.mspix", compression_level=0)) as image:
        yield "find_tissue", lambda: analysis.find_tissue(image)
        yield "bin_pixels", lambda: analysis.bin_pixels(image, 4).spectrum()
        yield "remove_hot_pixels", lambda: analysis.remove_hot_pixels(image).spectrum()
        yield "subtract_blank", lambda: analysis.subtract_blank(image, rois["gas"]).spectrum()
        yield "isotope_table", lambda: analysis.isotope_table(image, rois, *_WINDOWS[:2])
        yield "cell_table", lambda: analysis.cell_table(image, cells, _WINDOWS)
        yield "classify", lambda: analysis.classify(image, rois, _WINDOWS).labels().compute()
        yield "register", lambda: analysis.register(image, np.rot90(stain))


def _on_sections(folder: Path, size: int) -> Tools:
    images = (nm.MassImage.from_array(_section(64, n)[0], _MZ) for n in range(size))
    paths = {f"s{n}": nm.write(image, folder / f"{n}.mspix") for n, image in enumerate(images)}
    groups = {name: "ab"[n % 2] for n, name in enumerate(paths)}
    with nm.combine(paths) as study:
        tissue = {}
        yield "find_tissue", lambda: tissue.update(analysis.find_tissue(study))
        yield "split", lambda: nm.split(study, tissue).tic().compute()
        yield "check_study", lambda: analysis.check_study(study)
        table = []
        yield "roi_table", lambda: table.append(analysis.roi_table(study, None, _WINDOWS))
        yield "compare_groups", lambda: analysis.compare_groups(table[0], groups)


def _on_planes(folder: Path, size: int) -> Tools:
    planes.write(path := folder / "a.im", size, 256)
    with nm.open(path) as image:
        ions = [nm.Window.around(mz, da=0.1) for mz in image.mz]
        yield "align_planes", lambda: analysis.align_planes(image).cube().compute()
        yield "depth_profile", lambda: analysis.depth_profile(image, None, ions)


def _on_lines(folder: Path, size: int) -> Tools:
    path = laser.write(folder, size)
    yield "opening a laser log", lambda: nm.open(path).close()


def _on_ions(folder: Path, size: int) -> Tools:
    path = iontof.write(folder, size, 256, 500_000)[0]
    yield "opening a .grd", lambda: nm.open(path).close()


def _on_frames(folder: Path, size: int) -> Tools:
    with nm.open(timstof.write(folder / "a.d", "tdf", (size, 50), 0)) as image:
        spectrum = image.spectrum()
        yield "mobilogram", lambda: analysis.mobilogram(image)
        yield "peaks, split by mobility", lambda: analysis.find_peaks(spectrum)
