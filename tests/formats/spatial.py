"""A study for the SpatialData export, whose truth is in plain numpy. The peers use it too."""

import json
import sys
from types import SimpleNamespace

import numpy as np
import tifffile

import napari_mspix as nm
from napari_mspix import analysis

MZ = [100.0, 200.0, 300.0]
#: Not in the order of their m/z.
IONS = {"PC 34:1/é": nm.Window(299, 301), "low": nm.Window(99, 201)}


def section(shape, size, seed=0, mz=MZ):
    """Return an image, and its `IONS` with NaN where a pixel was not sampled."""
    random = np.random.default_rng(seed)
    cube = random.integers(1, 999, (*shape, 3)) * (random.random((*shape, 3)) < 0.7)
    sampled = random.random(shape) < 0.9
    cube[~sampled] = 0
    image = nm.MassImage.from_array(
        cube[..., : len(mz)].astype("u2"), mz, pixel_size_um=size, sampled=sampled
    )
    return image, np.where(sampled, [cube[..., 2], cube[..., 0] + cube[..., 1]], np.nan)


def drawn_rois(top=0, left=0):
    """Return ROIs that overlap, and whose edges pass through pixels' centres."""
    at = np.array([top, left])
    outer, hole = [(2, 3), (2, 25), (18, 29), (16, 3)], [(6, 8), (6, 16), (12, 16), (12, 8)]
    return {
        "tumour / core": nm.Roi.rectangle(at + 1, at + np.array([6, 9])),
        "circle": nm.Roi.ellipse(at + 10, 5),
        "ellipse": nm.Roi.ellipse(at + np.array([9.3, 17.6]), (4.2, 11), 25),
        "ring": analysis.Shape("ring", "#ff0000", "polygon", outer + at, [hole + at]).roi,
        "bow tie": nm.Roi.polygon(np.array([(0, 0), (12, 12), (0, 12), (12, 0)]) + at),
        "over the edge": nm.Roi.rectangle(at - 5, at + 1),
        "one pixel": nm.Roi.pixel(top + 3, left + 20),
    }


def picture_with_spot(path, spot, shape=(300, 410), angle=0.5):
    """Write a picture that is turned, mirrored and finer, with a red dot on a mass pixel."""
    cos, sin, dot = np.cos(angle) / 9, np.sin(angle) / 9, np.array([120, 250])
    matrix = np.array([[cos, sin, 0], [sin, -cos, 0], [0, 0, 1]])
    matrix[:2, 2] = spot - matrix[:2, :2] @ dot
    pixels = np.random.default_rng(0).integers(0, 255, (*shape, 3), "u1")
    pixels[..., 0] = 0
    pixels[dot[0] - 2 : dot[0] + 3, dot[1] - 2 : dot[1] + 3, 0] = 255
    tifffile.imwrite(path, pixels, tile=(64, 64), compression="zlib")
    return analysis.Alignment((), (), matrix, path), pixels


MARKER = '{"attributes": {"spatialdata_attrs": {"version": "0.2"}}}'


class HeldStore(dict):
    """Keeps in memory what a store is given."""

    def __init__(self, path, attrs):
        self.attrs, self.systems = json.loads(json.dumps(attrs)), {}
        path.mkdir()
        (path / "zarr.json").write_text(MARKER)
        HeldStore.last = self

    def add_raster(self, raster):
        self.systems[raster.name] = raster.systems
        self[raster.name] = [np.zeros(shape, raster.dtype) for shape in raster.level_shapes]
        return self[raster.name]

    def add_shapes(self, outlines):
        self[outlines.name] = dict(outlines.rois.values())

    def add_table(self, table):
        self["table"] = table

    def finish(self):
        pass


def hold_stores(monkeypatch):
    """Stand in for the one module that needs spatialdata."""
    module = SimpleNamespace(Store=HeldStore)
    monkeypatch.setitem(sys.modules, "napari_mspix.formats.spatialdata.store", module)
    monkeypatch.setattr("napari_mspix.formats.table.Writer.is_installed", True)
