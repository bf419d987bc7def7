"""Reading stored analyses. ``analysis_class``, which is a pickle, is never touched."""

import contextlib
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array as da
import h5py
import numpy as np

from napari_mspix.engine.threads.lazy import lazy_array
from napari_mspix.formats.openmsi.analyses.results import GENERIC, METHOD, Clusters, Components
from napari_mspix.formats.openmsi.tree import StoredImage, numbered, open_images
from napari_mspix.formats.openmsi.values import member, read_text, read_values
from napari_mspix.formats.shared.dense.cubes import open_array
from napari_mspix.formats.shared.hdf5.files import damage_in, open_file
from napari_mspix.formats.shared.reading import PathLike, as_path, choose_image
from napari_mspix.model.arrays import Array, DType, native_dtype
from napari_mspix.model.data.fingerprint import Fingerprint
from napari_mspix.model.errors import MassImageError, naming, warn
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.limits import MAX_DECOMPRESSED_BYTES, MAX_NESTING, check_limit

_TILE_SIDE = 1024
_CHANNEL_SLICE = re.compile(r"\[[^,]*,[^,]*,\s*(\d{0,9}):(\d{0,9})(?::([1-9]\d{0,8})?)?\s*\]")


def read_analyses(
    path: PathLike, *, image: int = 0, transpose: bool = False
) -> list[Components | Clusters]:
    """Return the components and clusters that were computed from one image of a file.

    Their images are lazy, and hold no file open. Those that do not fit the image are left out,
    with a warning. The options are those of `napari_mspix.open`.

    Examples
    --------
    >>> [result.name for result in read_analyses("brain.h5")]  # doctest: +SKIP
    ['NMF', 'k-means']
    """
    path, results, problems = as_path(path), [], []
    with naming(path), open_images(path) as images, damage_in(path):
        stored = images[choose_image(path, image, len(images))]
        stored.check_found(path)
        entries = dict.fromkeys(other.entry for other in images if other.entry is not None)
        groups = [(e, e.get(key)) for e in entries for key in numbered(e, "analysis")]
        for entry, group in groups:
            if not any(member(group, name) is not None for name in ("ho", "clusters")):
                continue
            try:
                with damage_in(path):
                    if _belongs(group, entry, stored, images, path):
                        results.append(_read(group, stored, images, path, bool(transpose)))
            except MassImageError as error:
                problems.append(str(error).removeprefix(f"{path}: "))
    if problems:
        warn(path, f"{len(problems)} of its analyses cannot be shown: {problems[0]}")
    return results


def _read(
    group: h5py.Group, stored: StoredImage, images: list[StoredImage], path: Path, transpose: bool
) -> Components | Clusters:
    method = read_text(group, "analysis_type", path).rpartition(".")[2].removeprefix("omsi_")
    method = str(group.attrs.get(METHOD, method)) if method == GENERIC else method
    name = read_text(group, "analysis_identifier", path)
    is_components = "ho" in group
    method = method or ("nmf" if is_components else "kmeans")
    pixels = _lazy(group, "ho" if is_components else "clusters", stored, path, transpose)
    spectra = None
    if is_components:
        spectra = _small(group.get("wo"), 2, f"{group.name}/wo", path).T
        if len(spectra) != len(pixels):
            raise MassImageError(f"{path}: {group.name} has not as many spectra as images.")
    elif "centers" in group:
        spectra = _small(group.get("centers"), 2, f"{group.name}/centers", path)
    mz = None if spectra is None else _axis(group, spectra.shape[1], stored, images, path)
    if spectra is not None and mz is not None:
        order = np.argsort(mz, kind="stable")
        spectra, mz = spectra[:, order], mz[order]
    kind: Any = Components if is_components else Clusters
    notes = (read_values(group.get(key), path) for key in ("parameter", "runinfo"))
    result: Components | Clusters = kind(
        method if name in ("", "undefined") else name, pixels, spectra, mz, method, *notes
    )
    return result


def _belongs(
    group: h5py.Group, entry: h5py.Group, stored: StoredImage, images: list[StoredImage], path: Path
) -> bool:
    """Return whether an analysis derives from an image, directly or through others."""
    inputs: list[Any] = []
    node = group
    while (node := _input(node, images, path)) is not None and len(inputs) < MAX_NESTING:
        inputs.append(node)
    if any(other.node == node for other in images for node in inputs):
        return stored.node in inputs
    # Nothing says what it was computed from.
    shape = getattr(group.get("ho", group.get("clusters")), "shape", None) or ()
    return bool(entry == stored.entry and shape[:2] == stored.shape)


def _dependency(group: object) -> Any:
    """Return the link to a group's input: ``msidata`` or, failing that, its only link."""
    links = member(group, "dependency")
    names = list(links) if isinstance(links, h5py.Group) else []
    return member(links, names[0] if len(names) == 1 else "msidata")


def _input(group: object, images: list[StoredImage], path: Path) -> Any:
    """Return the image or analysis that a group depends on, if it is in an open file."""
    link = _dependency(group)
    file_name, _, name = read_text(link, "main_name", path).rpartition(":")
    if not name:
        return None
    files = [link.file]
    if file_name:
        # The path is that of the machine where the analysis ran.
        base = re.split(r"[\\/]", file_name)[-1]
        known = {node.file for image in images for node in image.nodes}
        files = [file for file in known if Path(file.filename).name == base]
    node = files[0].get(name) if len(files) == 1 else None
    is_member = isinstance(node, h5py.Dataset) and all(node != image.node for image in images)
    return node.parent if node is not None and is_member else node


def _axis(
    group: h5py.Group, length: int, stored: StoredImage, images: list[StoredImage], path: Path
) -> Array | None:
    """Return the m/z of an analysis's spectra: its own, or else that of its input."""
    dataset, channels = group.get("mz"), slice(None)
    if dataset is None:
        link, source = _dependency(group), _input(group, images, path)
        candidates = [stored] if link is None else [i for i in images if i.node == source]
        dataset = candidates[0].mz if candidates else None
        if match := _CHANNEL_SLICE.fullmatch(read_text(link, "selection", path).strip()):
            channels = slice(*(int(part) if part else None for part in match.groups()))
    if dataset is None:
        return None
    mz = _small(dataset, 1, f"the m/z of {group.name}", path)[channels].astype(np.float64)
    return mz if len(mz) == length else None


def _small(dataset: object, ndim: int, what: str, path: Path) -> Array:
    with contextlib.closing(open_array(dataset, path, ndim, what)) as array:
        size = int(np.prod(array.shape, dtype=float)) * array.dtype.itemsize
        check_limit(path, f"bytes in {what}", size, MAX_DECOMPRESSED_BYTES)
        return np.array(array[:])


def _lazy(
    group: h5py.Group, key: str, stored: StoredImage, path: Path, transpose: bool
) -> da.Array:
    dataset, what = group.get(key), f"{group.name}/{key}"
    open_array(dataset, path, 3 if key == "ho" else 2, what).close()
    if dataset.shape[:2] != stored.shape or not dataset.size:
        raise MassImageError(f"{path}: {what} is not in the shape of the image.")
    file = Path(dataset.file.filename)
    dtype = native_dtype(dataset.dtype) if key == "ho" else np.dtype(np.int32)
    tiles = _Tiles(file, dataset.name, transpose, dtype, Fingerprint.of([file], what, transpose))
    shape = (*dataset.shape[2:], *(stored.shape[::-1] if transpose else stored.shape))
    chunk = (1, _TILE_SIDE, _TILE_SIDE)[-len(shape) :]
    read = tiles.components if key == "ho" else tiles.labels
    return lazy_array(read, shape, chunk, dtype, f"openmsi-{tiles.fingerprint.key}")


@dataclass(frozen=True)
class _Tiles:
    """Reads a tile at a time, opening the file for each so that a layer never keeps it open."""

    path: Path
    name: str
    transpose: bool
    dtype: DType
    fingerprint: Fingerprint

    def components(self, planes: range, region: Region) -> Array:
        return self._read(region, slice(planes.start, planes.stop)).transpose(2, 0, 1)

    def labels(self, region: Region) -> Array:
        return np.asarray(np.maximum(self._read(region) + 1, 0))  # the file has -1 for none

    def _read(self, region: Region, *planes: slice) -> Array:
        self.fingerprint.check()
        with open_file(self.path) as file, damage_in(self.path):
            if self.transpose:
                values = file[self.name][(*region.slices[::-1], *planes)].swapaxes(0, 1)
            else:
                values = file[self.name][(*region.slices, *planes)]
        return np.asarray(values, dtype=self.dtype)
