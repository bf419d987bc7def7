"""TIFFs with a page for each channel: of mass cytometry, of MIBI, and our own stacks."""

import contextlib
import itertools
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_mspix.engine.views import View
from napari_mspix.formats.channel_tiff import panels
from napari_mspix.formats.channel_tiff.channels import kind_of, read_channels
from napari_mspix.formats.channel_tiff.pages import damage_in, open_pages
from napari_mspix.formats.shared import reading
from napari_mspix.formats.shared.folders import contents
from napari_mspix.formats.study import combine
from napari_mspix.model.data.fingerprint import Fingerprint
from napari_mspix.model.data.source import Source
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.limits import check_limit
from napari_mspix.model.progress import Progress

MAX_PAGES = 10_000
#: Raise this whenever the same file gives another image, so that none is served stale.
_VERSION = 1
_SUFFIXES = ".tif", ".tiff"
#: How many of a folder's TIFFs are looked at, to tell whether it is ours.
_MOST_SOUGHT = 20


def locate(path: Path) -> Path | None:
    """Return a TIFF of ions, or a folder of them that holds no image in another format."""
    if not path.is_dir():
        try:
            with _open(path) as file, damage_in(path):
                return path if kind_of(path, file) else None
        except MassImageError:  # opening it will say what is wrong
            return path if path.is_file() else None
    entries = contents(path).values()
    if not any(map(_is_image, itertools.islice(filter(_is_tiff, entries), _MOST_SOUGHT))):
        return None
    return None if any(reading.locate(own) for own in entries if not _is_tiff(own)) else path


def images_in(folder: Path) -> list[Path]:
    """Return the TIFFs that are a folder's sections. A damaged one is among them."""
    return [path for path in contents(folder).values() if _is_tiff(path) and locate(path)]


def open_source(path: Path, *, progress: Progress | None = None) -> Source:
    """Open a file, or the files of a folder as a study."""
    if path.is_dir():
        if len(files := images_in(path)) > 1:
            # Saved work names the folder, so like a converted study it is one image with sections.
            whole = View(study := combine(files, progress=progress).source)
            whole.info, whole.on_close = replace(study.info, path=path), [study.close]
            return whole
        path = files[0]
    fingerprint = Fingerprint.of([path, *filter(None, [panels.beside(path)])], "tiff", _VERSION)
    with _open(path) as file:
        with damage_in(path):
            if (kind := kind_of(path, file)) is None:
                raise MassImageError(f"{path}: this TIFF is no longer one of ions.")
            check_limit(path, "pages", len(file.pages), MAX_PAGES)
            channels = read_channels(path, file, kind)
        return open_pages(path, file, kind, channels, fingerprint, progress)


def _open(path: Path) -> Any:
    import tifffile  # it is slow to import

    with damage_in(path):
        return tifffile.TiffFile(path)


def _is_tiff(path: Path) -> bool:
    return path.suffix.lower() in _SUFFIXES and path.is_file()


def _is_image(path: Path) -> bool:
    with contextlib.suppress(MassImageError), _open(path) as file, damage_in(path):
        return kind_of(path, file) is not None
    return False
