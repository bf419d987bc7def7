"""OpenMSI: HDF5 with entries, each holding images and the analyses of them."""

import contextlib
from pathlib import Path

import numpy as np

from napari_mspix.formats.openmsi.metadata import describe
from napari_mspix.formats.openmsi.sources import LAYOUTS, Datasets
from napari_mspix.formats.openmsi.tree import numbered, open_images
from napari_mspix.formats.openmsi.values import member
from napari_mspix.formats.shared.dense.labels import numbered_axis
from napari_mspix.formats.shared.hdf5.files import damage_in, open_file
from napari_mspix.formats.shared.reading import choose_image
from napari_mspix.model.data.fingerprint import Fingerprint
from napari_mspix.model.data.source import ImageInfo, Source
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.limits import check_size
from napari_mspix.model.progress import Progress


def locate(path: Path) -> Path | None:
    """Return the path if it has OpenMSI's entries, which NeXus and CXI files only resemble."""
    with contextlib.suppress(MassImageError), open_file(path) as file, damage_in(path):
        names = numbered(file, "entry")
        marked = names and "omsi_type" in file.attrs
        return path if marked or any(_is_ours(name, file.get(name)) for name in names) else None
    return None


def list_images(path: Path, *, progress: Progress | None = None) -> list[str]:
    """Describe each data group, and then each peak cube."""
    with open_images(path) as images:
        return [image.title for image in images]


def open_source(
    path: Path, *, progress: Progress | None = None, image: int = 0, transpose: bool = False
) -> Source:
    """Open an image in place. `transpose` shows the file's first axis as columns."""
    with contextlib.ExitStack() as files, damage_in(path):
        images = files.enter_context(open_images(path))
        stored = images[choose_image(path, image, len(images))]
        stored.check_found(path)
        linked = sorted({Path(node.file.filename) for node in stored.nodes} - {path})
        fingerprint = Fingerprint.of([path, *linked], stored.name, bool(transpose))
        datasets = Datasets(stored, path, bool(transpose), files)
        if stored.layout not in LAYOUTS:
            raise datasets.error(f"the format {stored.layout!r:.40} is not {', '.join(LAYOUTS)}")
        if len(stored.shape) != 2:
            raise datasets.error("the data or its xyindex is missing or has too few dimensions")
        first, second = stored.shape
        shape = (second, first) if transpose else (first, second)
        mz = datasets.array(stored.mz, 1, "mz")
        check_size(path, shape, len(mz))
        axis, order = numbered_axis(mz[:], path)
        # The layout fills in the type and the number of entries.
        info = ImageInfo(path, "openmsi", shape, axis, np.dtype(np.uint8), 0, fingerprint)
        info = describe(info, stored, order is None, datasets.transpose)
        source: Source = LAYOUTS[stored.layout](info, order, datasets)
        datasets.files = files.pop_all()
    return source


def _is_ours(name: str, entry: object) -> bool:
    if entry is None:  # a master file without its linked files; CXI counts from 1
        return name == "entry_0"
    images = [member(entry, key) for key in numbered(entry, "data")]
    signs = [member(image, key) for image in images for key in ("mz", "format")]
    signs += [member(entry, "instrument", "mz"), *numbered(entry, "analysis")]
    return any(image is None for image in images) or any(sign is not None for sign in signs)
