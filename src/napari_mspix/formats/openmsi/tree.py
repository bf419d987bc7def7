"""Finding the images in an OpenMSI file, through any links."""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py

from napari_mspix.formats.openmsi.values import member, read_text
from napari_mspix.formats.shared.hdf5.files import damage_in, open_file
from napari_mspix.model.errors import MassImageError

#: The results of analyses that are mass images themselves, each with its axis.
_DERIVED = (("peak_cube", "peak_mz", "peak cube"), ("norm_msidata", "norm_mz", "normalised"))


@dataclass(frozen=True, eq=False)
class StoredImage:
    """Where one image is.

    Attributes
    ----------
    name
        Its HDF5 path from the file that was opened.
    node
        Its group or, in the older layout, its dataset. None where a link leads nowhere.
    copies
        Datasets with the same values in different chunks.
    """

    name: str
    title: str
    entry: Any = None
    node: Any = None
    layout: str = "full_cube"
    copies: tuple[Any, ...] = ()
    mz: Any = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The two spatial sides as they are stored."""
        grid = self.copies[:1] if self.layout == "full_cube" else [member(self.node, "xyindex")]
        return tuple(getattr(grid[0], "shape", None) or ())[:2] if grid else ()

    @property
    def nodes(self) -> list[Any]:
        """The groups and datasets that it is read from, which links may put in several files."""
        indices = [member(self.node, name) for name in ("xyindex", "xyindexend", "mz_index")]
        found = (self.entry, self.node, self.mz, *self.copies, *indices)
        return [node for node in found if node is not None]

    def check_found(self, path: Path) -> None:
        if self.node is None:
            raise MassImageError(f"{path}: {self.title}; keep linked files where they were.")


def numbered(group: object, prefix: str) -> list[str]:
    """Return the names ``prefix_0``, ``prefix_1``, ... in a group, in the order of the numbers."""
    names = group if isinstance(group, h5py.Group) else ()
    found = [n for n in names if isinstance(n, str) and re.fullmatch(rf"{prefix}_[0-9]+", n)]
    return sorted(found, key=lambda name: (len(name), name))


@contextlib.contextmanager
def open_images(path: Path) -> Iterator[list[StoredImage]]:
    """Yield a file's images, and afterwards close it and the files that its links led to."""
    with open_file(path) as file, contextlib.ExitStack() as linked:
        with damage_in(path):
            images = _find_images(file, path)
            for other in {node.file for image in images for node in image.nodes} - {file}:
                linked.callback(other.close)
        yield images


def _find_images(file: h5py.File, path: Path) -> list[StoredImage]:
    """Return the measured images of every entry, and then those that analyses made.

    A broken link keeps its place in the list, so that its number never opens another image.
    """
    measured: list[StoredImage] = []
    derived: list[StoredImage] = []
    for name in numbered(file, "entry"):
        if (entry := file.get(name)) is None:
            measured.append(_missing(file, name, f"/{name}"))
            continue
        label = read_text(entry, "experiment_identifier", path)
        measured += [_measured(entry, name, data, label, path) for data in numbered(entry, "data")]
        derived += _derived(entry, name, path)
    if not measured + derived:
        raise MassImageError(f"{path}: none of its entries holds an image.")
    return measured + derived


def _measured(entry: h5py.Group, entry_name: str, key: str, label: str, path: Path) -> StoredImage:
    name, node = f"/{entry_name}/{key}", entry.get(key)
    if node is None:
        return _missing(entry, key, name)
    copies = [node] if isinstance(node, h5py.Dataset) else map(node.get, numbered(node, "data"))
    axes = member(node, "mz"), member(node, "instrument", "mz"), member(entry, "instrument", "mz")
    return StoredImage(
        name,
        _title(name, label),
        entry,
        node,
        layout=read_text(node, "format", path).strip() or "full_cube",
        copies=tuple(copy for copy in copies if copy is not None),
        mz=next((axis for axis in axes if axis is not None), None),
    )


def _derived(entry: h5py.Group, entry_name: str, path: Path) -> Iterator[StoredImage]:
    for key in numbered(entry, "analysis"):
        name, node = f"/{entry_name}/{key}", entry.get(key)
        for cube_name, mz_name, kind in _DERIVED:
            if (cube := member(node, cube_name)) is not None:
                title = _title(name, kind, read_text(node, "analysis_identifier", path))
                yield StoredImage(name, title, entry, node, copies=(cube,), mz=node.get(mz_name))


def _missing(group: h5py.Group, key: str, name: str) -> StoredImage:
    link = group.get(key, getlink=True)
    if isinstance(link, h5py.ExternalLink):
        return StoredImage(name, f"{name} links to {link.filename}, where it cannot be found")
    return StoredImage(name, f"{name} cannot be found")


def _title(name: str, *labels: str) -> str:
    # BASTet's name for whatever the user has not named.
    given = [label for label in labels if label not in ("", "undefined")]
    return f"{', '.join(given)} ({name})" if given else name
