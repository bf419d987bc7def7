"""MassVision's HDF5: the datasets ``peaks`` (rows, columns, channels) and ``mz``."""

import contextlib
import math
from pathlib import Path

import h5py
import numpy as np

from napari_mspix.engine.views.cubes import DenseSource
from napari_mspix.formats.shared.dense.cubes import Cube, open_array
from napari_mspix.formats.shared.dense.labels import named_axis, numbered_axis
from napari_mspix.formats.shared.dense.sizing import plan
from napari_mspix.formats.shared.dense.writing import write_cube
from napari_mspix.formats.shared.hdf5.files import create_file, damage_in, open_file, top_names
from napari_mspix.formats.shared.notes import NOTES, in_sections, notes_text, read_notes, with_notes
from napari_mspix.model.arrays import Array
from napari_mspix.model.data.fingerprint import Fingerprint
from napari_mspix.model.data.source import ImageInfo, Source
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.limits import MAX_METADATA_BYTES, check_limit, check_range, check_size
from napari_mspix.model.mz.axis import Axis
from napari_mspix.model.progress import Progress, stage


def locate(path: Path) -> Path | None:
    """Return the path if it has MassVision's two datasets."""
    return path if {"peaks", "mz"} <= top_names(path) else None


def open_source(path: Path, *, progress: Progress | None = None) -> Source:
    """Open the file in place."""
    fingerprint = Fingerprint.of([path])
    with contextlib.ExitStack() as stack, damage_in(path):
        file = stack.enter_context(open_file(path))
        if any(isinstance(file.get(name, getlink=True), h5py.ExternalLink) for name in file):
            raise MassImageError(f"{path}: it links to other files; open those instead.")
        cube = Cube(open_array(file.get("peaks"), path, 3, "peaks"))
        stack.callback(cube.close)
        rows, columns, depth = cube.shape
        check_size(path, (rows, columns), depth)
        axis, order = _read_axis(file.get("mz"), depth, path)
        info = ImageInfo(
            path=path,
            format="massvision-h5",
            shape=(rows, columns),
            axis=axis,
            dtype=cube.dtype,
            n_entries=math.prod(cube.shape),
            fingerprint=fingerprint,
            max_count=depth,
            compressed=cube.chunks is not None,
        )
        notes = file.attrs.get(NOTES)
        info = with_notes(info, read_notes(notes if isinstance(notes, str | bytes) else "", path))
        return _Peaks(info, cube, order, stack.pop_all())


def write(
    source: Source, path: Path, *, progress: Progress | None = None, compression_level: int = 2
) -> None:
    """Write the cube, with gzip at `compression_level`, from 1 to 9, or none at 0."""
    check_range("compression_level", compression_level, 9)
    dtype, _ = plan(source, path, stage(progress, 0, 0.2))
    axis = source.info.axis
    with create_file(path) as file:
        if axis.kind == "channel" and axis.names is not None:
            labels = [name.replace("\0", "").encode(errors="replace") for name in axis.names]
            file.create_dataset("mz", data=labels, dtype=h5py.string_dtype())
        else:
            file["mz"] = axis.values
        file.attrs[NOTES] = notes_text(source.info)
        write_cube(file, "peaks", source, dtype, compression_level, stage(progress, 0.2, 1))


class _Peaks(DenseSource):
    def __init__(
        self, info: ImageInfo, cube: Cube, order: Array | None, files: contextlib.ExitStack
    ) -> None:
        super().__init__(info, cube, order, in_sections(info))
        self._files = files

    def _read(self, region: Region, channels: slice) -> Array:
        values: Array = self._cube.read(region, channels)
        return values

    def _close(self) -> None:
        self._files.close()


def _read_axis(dataset: object, depth: int, path: Path) -> tuple[Axis, Array | None]:
    if not isinstance(dataset, h5py.Dataset) or dataset.size != depth:
        raise MassImageError(f"{path}: mz needs a label for each of the {depth:,} channels.")
    if h5py.check_string_dtype(dataset.dtype) is None:
        # MATLAB saves a vector with two dimensions.
        return numbered_axis(open_array(dataset, path, dataset.ndim, "mz")[:].ravel(), path)
    check_limit(path, "bytes of labels", dataset.nbytes, MAX_METADATA_BYTES)
    labels = [bytes(label).decode(errors="replace").strip() for label in dataset[...].ravel()]
    with contextlib.suppress(ValueError):
        if np.isfinite(values := np.array(labels, dtype=np.float64)).all():
            return numbered_axis(values, path)
    return named_axis(labels, path), None
