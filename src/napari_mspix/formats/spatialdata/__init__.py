"""Writing SpatialData: each section's ions, labels, shapes and picture, and a table of pixels.

Only `store` needs the package spatialdata. The rest decides what goes where, and makes the pixels.
"""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from napari_mspix.engine.sums.census import take_census
from napari_mspix.formats.shared.columns import Columns
from napari_mspix.formats.shared.staging import check_space, is_litter
from napari_mspix.formats.spatialdata import pixels
from napari_mspix.formats.spatialdata.contents import Contents
from napari_mspix.formats.spatialdata.rasters import Raster
from napari_mspix.model.errors import MassImageError, warn
from napari_mspix.model.geometry.partition import Rois
from napari_mspix.model.progress import Progress, stage

_ADVICE = "keep only peak windows (peaks=), bin the channels (bin_da=), or leave out the pictures"
_MARKERS = ("zarr.json", ".zattrs")
_MEMBERS = {*_MARKERS, ".zgroup", "zmetadata", ".zmetadata"}
_MEMBERS |= {"images", "labels", "points", "shapes", "tables"}


def write(
    source: Columns,
    path: Path,
    *,
    progress: Progress | None = None,
    rois: Rois = None,
    segments: Rois = None,
    pictures: Any = None,
) -> None:
    """Write one ``.zarr`` folder, a tile at a time.

    Parameters
    ----------
    rois, segments
        ROIs by name, an array of labels, or `Segments`.
    pictures
        An `Alignment` with a path, or a dict of them by section.
    """
    from napari_mspix.formats.spatialdata.store import Store

    info, contents = source.info, Contents(source, rois, segments, pictures)
    _check_space(path, contents.rasters("f4"))
    census = take_census(source, stage(progress, 0, 0.25))
    if not census.n_sampled:
        raise MassImageError(f"{info.path}: there is no sampled pixel to write.")
    rasters = contents.rasters(census.intensities.float_dtype(info.path))
    _check_space(path, rasters)
    store = Store(path, contents.notes())
    for outlines in contents.outlines(stage(progress, 0.25, 0.3)):
        store.add_shapes(outlines)
    done, total, finest = 0, sum(math.prod(raster.shape) for raster in rasters), {}
    for raster in rasters:
        start, done = done, done + math.prod(raster.shape)
        levels = store.add_raster(raster)
        raster.fill(levels, stage(stage(progress, 0.3, 0.9), start / total, done / total))
        finest[raster.name] = raster, levels[0]
    if excess := pixels.excess(contents, census):
        warn(path.name, excess)
    else:
        images = [finest[frame.element("ions")] for frame in contents.frames]
        store.add_table(pixels.tabulate(contents, images, stage(progress, 0.9, 0.95)))
    store.finish()
    if bare := [frame.section for frame in contents.frames if frame.size is None]:
        whose = f" of {', '.join(bare)}" * info.is_study
        warn(
            path.name,
            f"the pixel size{whose} is unknown, so coordinates are in pixels and not in µm. "
            "Set the pixel size first.",
        )


def is_store(folder: Path) -> bool:
    """Return whether a folder is a SpatialData store, with nothing else put beside its elements."""
    if not {path.name for path in folder.iterdir() if not is_litter(path.name)} <= _MEMBERS:
        return False
    markers = (folder / name for name in _MARKERS)
    return any(b'"spatialdata_attrs"' in file.read_bytes() for file in markers if file.is_file())


def _check_space(path: Path, rasters: Sequence[Raster]) -> None:
    size = sum(math.prod(shape) * r.dtype.itemsize for r in rasters for shape in r.level_shapes)
    check_space(path, size, _ADVICE)
