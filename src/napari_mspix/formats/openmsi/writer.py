"""Writing an image as one ``full_cube``, the layout that every OpenMSI reader takes."""

from pathlib import Path

import h5py
import numpy as np

from napari_mspix.formats.openmsi import metadata
from napari_mspix.formats.openmsi.values import mark, new_group, write_text
from napari_mspix.formats.shared.dense.sizing import plan
from napari_mspix.formats.shared.dense.writing import write_cube
from napari_mspix.formats.shared.hdf5.appending import Appender
from napari_mspix.formats.shared.hdf5.files import create_file
from napari_mspix.model.data.block import BLOCK_SIZE
from napari_mspix.model.data.source import Source
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.limits import check_range
from napari_mspix.model.progress import Progress, stage

COMPRESSION_LEVEL = 2


def write(
    source: Source,
    path: Path,
    *,
    progress: Progress | None = None,
    compression_level: int = COMPRESSION_LEVEL,
) -> None:
    """Write one entry, with gzip at `compression_level`, from 1 to 9, or none at 0."""
    check_range("compression_level", compression_level, 9)
    with create_file(path) as file:
        write_image(file, source, path, compression_level, progress)


def write_image(
    file: h5py.File, source: Source, path: Path, level: int, progress: Progress | None
) -> h5py.Group:
    """Write ``/entry_0/data_0`` into a new file at `path`, and return that group."""
    info, whole = source.info, Region.whole(source.info.shape)
    dtype, census = plan(source, path, stage(progress, 0, 0.2))
    mark(file, "omsi_file", "0.1")
    entry = new_group(file, "entry_0", "experiment")
    metadata.write_entry(entry, info)
    data = new_group(entry, "data_0", "msidata")
    write_text(data, "format", "full_cube")
    data["mz"] = info.axis.values
    write_cube(data, "data_0", source, dtype, level, stage(progress, 0.2, 1))
    extras = new_group(data, "metadata", "metadata_collection")
    metadata.write_ours(extras, info)
    if census.n_sampled < whole.size:
        mask = Appender(extras, metadata.SAMPLED, info.shape, np.uint8, COMPRESSION_LEVEL)
        mask.dataset.attrs["description"] = "1 where a pixel was measured"
        for band in whole.tiles(max(BLOCK_SIZE // whole.right, 1), whole.right):
            mask.append(source.sampled(band))
        mask.finish()
    return data
