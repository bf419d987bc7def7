"""NanoSIMS stacks whose drift is known."""

import numpy as np

import napari_mspix as nm
from napari_mspix.model.errors import recorded_warnings
from tests.formats.instruments.files import write_nanosims

MASSES = [(27.0, "12C 15N"), (26.003, "12C 14N"), (0.0, "")]
RATIO, TIMING = "12C 15N / 12C 14N", (0.001, 44)
CELLS = ((24, 24, 5), (44, 40, 4), (18, 46, 3), (46, 16, 6))


def cells(course, counts=200.0, seed=0, side=64, contrast=4):
    """Return planes of cells that follow a course. The first cell has a ratio of 0.037."""
    rows, columns = np.mgrid[:side, :side]
    planes = []
    for down, across in course:
        each = [np.hypot(rows - r - down, columns - c - across) <= size for r, c, size in CELLS]
        light = counts * (1 + contrast * sum(each)) / (1 + contrast)
        planes.append([light * np.where(each[0], 0.037, 0.0037), light, 0 * light + counts / 9])
    return np.random.default_rng(seed).poisson(planes).astype("u2")


def write_stack(path, planes, timing=TIMING):
    return write_nanosims(path, planes, MASSES, timing=timing)


def open_quietly(path, **options):
    with recorded_warnings():
        return nm.open(path, **options)
