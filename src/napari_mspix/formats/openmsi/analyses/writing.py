"""Writing a new OpenMSI file that holds an image and analyses of it."""

import itertools
import platform
import re
from collections.abc import Sequence
from datetime import datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import dask.array as da
import h5py
import numpy as np

from napari_mspix.engine.image import MassImage
from napari_mspix.engine.views.regrouping import on_shared_axis
from napari_mspix.formats.openmsi.analyses.results import GENERIC, METHOD, Clusters, Components
from napari_mspix.formats.openmsi.values import new_group, write_text, write_values
from napari_mspix.formats.openmsi.writer import COMPRESSION_LEVEL, write_image
from napari_mspix.formats.shared.excerpts import view_of
from napari_mspix.formats.shared.hdf5.files import create_file
from napari_mspix.formats.shared.reading import PathLike, as_path
from napari_mspix.formats.shared.staging import check_space, staged
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.mz.ion import Selection
from napari_mspix.model.progress import Progress, report, stage

#: Values computed at once, unless one of the array's own chunks has more.
SLAB_VALUES = 2**23
_CHUNK_VALUES = 2**16
#: BASTet's names, by which other readers know how the results are laid out.
_TYPES = {
    "nmf": "omsi.analysis.multivariate_stats.omsi_nmf",
    "kmeans": "omsi.analysis.multivariate_stats.omsi_kmeans",
}


def write_analyses(
    image: MassImage,
    path: PathLike,
    analyses: Sequence[Components | Clusters],
    *,
    peaks: Sequence[Selection] | None = None,
    bin_da: float | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Path:
    """Write an image with an ``analysis_#`` group for each result, and return the file's path.

    Lazy results are computed a slab at a time. The other arguments are those of
    `napari_mspix.write`; with the `peaks` that were analysed, the file holds the analyses' input.

    Examples
    --------
    >>> write_analyses(image, "result.h5", [Clusters("regions", labels)])  # doctest: +SKIP
    """
    target, source = as_path(path), view_of(image, peaks=peaks, bin_da=bin_da)
    pixels = [_checked_pixels(result, image.shape, target) for result in analyses]
    share = 0.5 if pixels else 1.0
    with (
        on_shared_axis(source, target) as source,
        staged(target, overwrite, protect=image.source.info) as partial,
    ):
        size = sum(int(array.nbytes) for array in pixels)
        check_space(partial, size, "make room, or store fewer results")
        with create_file(partial) as file:
            data = write_image(file, source, partial, COMPRESSION_LEVEL, stage(progress, 0, share))
            steps = itertools.pairwise(np.linspace(share, 1, len(pixels) + 1).tolist())
            for number, (result, array) in enumerate(zip(analyses, pixels, strict=True)):
                group = new_group(data.parent, f"analysis_{number}", "analysis")
                _describe(group, result, data.name)
                name = "ho" if isinstance(result, Components) else "clusters"
                _store(group, name, array, stage(progress, *next(steps)))
    return target


def _checked_pixels(result: object, shape: tuple[int, int], path: Path) -> da.Array:
    """Return a result's images or labels as the file has them."""
    if not isinstance(result, Components | Clusters):
        raise MassImageError(f"{path}: expected Components or Clusters, not {result!r:.40}.")
    spectra = _spectra(result)
    if isinstance(result, Components):
        array = da.asarray(result.images)
        fits = array.shape == (*np.shape(spectra)[:1], *shape) and array.dtype.kind in "uif"
    else:
        array = da.asarray(result.labels)
        fits = array.shape == shape and array.dtype.kind in "bui"
    if not fits or not array.size:
        raise MassImageError(
            f"{path}: {result.name!r} has {array.dtype} values in the shape {array.shape}, which "
            f"does not suit its spectra and an image of {shape[0]} × {shape[1]}."
        )
    if spectra is not None and (
        np.ndim(spectra) != 2
        or (result.mz is not None and np.shape(result.mz) != np.shape(spectra)[1:])
    ):
        raise MassImageError(f"{path}: {result.name!r} needs rows of spectra as long as its mz.")
    if not re.fullmatch(r"[\w -]+", result.method):
        raise MassImageError(f"{path}: {result.method!r} is not a plain name for a method.")
    stored: da.Array = array.transpose(1, 2, 0) if array.ndim == 3 else array.astype(np.int32) - 1
    return stored


def _spectra(result: Components | Clusters) -> Any:
    return result.spectra if isinstance(result, Components) else result.centers


def _describe(group: h5py.Group, result: Components | Clusters, image_name: str) -> None:
    """Write everything but the pixels."""
    write_text(group, "analysis_identifier", str(result.name))
    write_text(group, "analysis_type", _TYPES.get(result.method, GENERIC))
    group.attrs[METHOD] = result.method
    write_values(group.create_group("parameter"), result.parameters)
    ours = {
        "software": f"napari-mspix {version('napari-mspix')}",
        "python_version": platform.python_version(),
        "system": platform.system(),
        "saved_time": datetime.now().astimezone().isoformat(timespec="seconds"),
    }
    write_values(group.create_group("runinfo"), {**ours, **result.run_info})
    link = new_group(new_group(group, "dependency", "dependencies"), "msidata", "dependencydata")
    fields = {"main_name": image_name, "parameter_name": "msidata", "dependency_type": "parameter"}
    write_values(link, fields | {"data_name": "", "selection": ""})
    if isinstance(result, Components):
        group["wo"] = np.asarray(result.spectra).T
    elif result.centers is not None:
        group["centers"] = np.asarray(result.centers)
    if result.mz is not None:
        group["mz"] = np.asarray(result.mz, dtype=np.float64)


def _store(group: h5py.Group, name: str, array: da.Array, progress: Progress) -> None:
    """Compute each of an array's chunks once, a few at a time, and write them."""
    # HDF5's chunks follow the array's, so that none is compressed twice.
    width = min(max(array.chunks[1]), _CHUNK_VALUES)
    height = max(array.chunks[0])
    while height * width > _CHUNK_VALUES and height > 1:
        height = -(-height // 2)
    dataset = group.create_dataset(
        name,
        array.shape,
        array.dtype,
        chunks=(height, width, 1)[: array.ndim],
        shuffle=True,
        compression=COMPRESSION_LEVEL,
    )
    depth = array.size // (array.shape[0] * array.shape[1])
    columns = _edges(array.chunks[1], SLAB_VALUES // (depth * max(array.chunks[0])))
    widest = int(np.diff(columns).max())
    rows = _edges(array.chunks[0], SLAB_VALUES // (depth * widest))
    slabs = list(itertools.product(itertools.pairwise(rows), itertools.pairwise(columns)))
    for done, ((top, bottom), (left, right)) in enumerate(slabs, start=1):
        dataset[top:bottom, left:right] = array[top:bottom, left:right].compute()
        report(progress, done, len(slabs))


def _edges(chunks: tuple[int, ...], most: int) -> list[int]:
    """Return the edges of groups of chunks, each about `most` long or else one chunk."""
    edges = [0, *itertools.accumulate(chunks)]
    return sorted({*edges[:: max(most // max(chunks), 1)], edges[-1]})
