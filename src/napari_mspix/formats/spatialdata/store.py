"""Putting elements on the disk, through spatialdata's own models."""

import warnings
from pathlib import Path
from typing import Any

import anndata
import dask.array as da
import geopandas
import numpy as np
import spatialdata
import xarray
import zarr
from spatialdata import models, transformations

from napari_mspix.formats.spatialdata.contents import Outlines
from napari_mspix.formats.spatialdata.pixels import PixelTable
from napari_mspix.formats.spatialdata.rasters import Raster, chunk_shape
from napari_mspix.model.arrays import Array

# anndata says this of its own next release, and a user can do nothing about it.
warnings.filterwarnings("ignore", "zarr v3 autosharding")


class Store:
    """A new store, to which elements are written one at a time."""

    def __init__(self, path: Path, attrs: dict[str, Any]) -> None:
        self._path, self._data = path, spatialdata.SpatialData(attrs=attrs)
        self._data.write(path, consolidate_metadata=False)

    def add_raster(self, raster: Raster) -> list[Any]:
        """Write its levels as zeros, which take no space, and return their arrays to be filled.

        If spatialdata computed the pixels, that could neither report progress nor be cancelled,
        and it would be up to dask how many were in memory.
        """
        model = models.Image2DModel if raster.channels else models.Labels2DModel
        names = {"c_coords": list(raster.channels)} if raster.channels else {}
        levels = {}
        for number, shape in enumerate(raster.level_shapes):
            zeros = da.zeros(shape, dtype=raster.dtype, chunks=chunk_shape(shape))
            levels[f"scale{number}"] = model.parse(zeros, dims=model.dims, **names)
        element = levels["scale0"]
        if len(levels) > 1:
            datasets = {name: xarray.Dataset({"image": level}) for name, level in levels.items()}
            element = xarray.DataTree.from_dict(datasets)
        systems = _transformations(raster.systems, model.dims)
        transformations.set_transformation(element, systems, set_all=True)
        self._add(raster.name, element)
        folder = self._path / ("images" if raster.channels else "labels") / raster.name
        group = zarr.open_group(folder, mode="r+", use_consolidated=False)
        return [group[level["path"]] for level in group.attrs["ome"]["multiscales"][0]["datasets"]]

    def add_shapes(self, outlines: Outlines) -> None:
        names, polygons = map(list, zip(*outlines.rois.values(), strict=True))
        frame = geopandas.GeoDataFrame({"name": names}, list(outlines.rois), geometry=polygons)
        systems = _transformations(outlines.systems, ("x", "y"))
        self._add(outlines.name, models.ShapesModel.parse(frame, transformations=systems))

    def add_table(self, table: PixelTable) -> None:
        for name, (centres, matrices) in table.points.items():
            systems = _transformations(matrices, ("x", "y"))
            self._add(name, models.PointsModel.parse(centres, transformations=systems))
        data = anndata.AnnData(table.values, table.obs, table.var, obsm={"spatial": table.spatial})
        keys = {"region_key": "region", "instance_key": "instance_id"}
        self._add("table", models.TableModel.parse(data, region=list(table.points), **keys))

    def finish(self) -> None:
        self._data.write_consolidated_metadata()

    def _add(self, name: str, element: Any) -> None:
        self._data[name] = element
        self._data.write_element(name)


def _transformations(systems: dict[str, Array], axes: tuple[str, ...]) -> dict[str, Any]:
    """Return the plainest that do the same as some matrices of (y, x, 1)."""
    found, plane = {}, ("y", "x")
    for name, matrix in systems.items():
        if np.array_equal(matrix, np.eye(3)):
            found[name] = transformations.Identity()
        elif np.array_equal(matrix, np.diag(scales := matrix.diagonal())):
            found[name] = transformations.Scale(scales[:2].copy(), plane)
        else:
            found[name] = transformations.Affine(matrix, plane, plane).to_affine(axes, axes)
    return found
