"""OpenMSI files built from the format's description, without the library."""

import h5py
import numpy as np

from tests.images import random_cube

CUBE, MZ = random_cube(shape=(6, 9, 12))
MZ = MZ.astype("f4")
SAMPLED = np.random.default_rng(1).random(CUBE.shape[:2]) < 0.7


def text(group, **strings):
    for name, value in strings.items():
        group.create_dataset(name, data=[value], dtype=h5py.string_dtype())
    return group


def data_group(file, name, layout, mz):
    group = text(file.create_group(name), format=layout)
    group["mz"] = mz
    return group


def full_cube(file, name="entry_0/data_0", cube=CUBE, mz=MZ, chunks=((4, 4, 5),)):
    group = data_group(file, name, "full_cube", mz)
    for number, chunk in enumerate(chunks):
        group.create_dataset(f"data_{number}", data=cube, chunks=chunk, compression=chunk and 4)
    return group


def older(file, cube=CUBE, mz=MZ):
    file["entry_0/data_0"], file["entry_0/instrument/mz"] = cube, mz


def _shuffled_pixels(group):
    pixels = np.random.default_rng(2).permutation(np.argwhere(SAMPLED))
    group["inv_xy_index"], group["shape"] = pixels, np.array(CUBE.shape, "u4")
    return tuple(pixels.T)


def partial_cube(file, cube=CUBE, mz=MZ):
    group = data_group(file, "entry_0/data_0", "partial_cube", mz)
    pixels, rows = _shuffled_pixels(group), np.full(SAMPLED.shape, -1, "i2")
    rows[pixels] = range(SAMPLED.sum())
    group["xyindex"] = rows
    group.create_dataset("data_0", data=cube[pixels], chunks=(8, 5), compression=4)


def partial_spectra(file, cube=CUBE, mz=MZ, index_type="u2"):
    group = data_group(file, "entry_0/data_0", "partial_spectra", mz)
    pixels = _shuffled_pixels(group)
    spectra = cube[pixels]
    counts = np.count_nonzero(spectra, axis=1)
    starts, stops = np.zeros((2, *SAMPLED.shape), int)
    starts[pixels], stops[pixels] = np.cumsum(counts) - counts, np.cumsum(counts)
    group["xyindex"], group["xyindexend"] = starts.astype(index_type), stops.astype(index_type)
    group["mz_index"] = np.nonzero(spectra)[1].astype("u1")
    group.create_dataset("data_0", data=spectra[spectra != 0], chunks=(16,), compression=4)


def analysis(file, name, kind, source, selection="", **results):
    group = file.create_group(name)
    text(group, analysis_identifier="undefined", analysis_type=f"omsi.analysis.some.omsi_{kind}")
    group.create_group("parameter")
    if source:
        text(group.create_group("dependency/msidata"), main_name=source, selection=selection)
    group.update(results)
    return group


def build(path, layout=full_cube, **options):
    with h5py.File(path, "w") as file:
        layout(file, **options)
    return path
