"""mspix, loose (a folder) and packed (HDF5), in versions 1.0.0 and 1.0.5 and as really written."""

from pathlib import Path

from napari_mspix.formats.mspix.parts import loose_files, open_parts
from napari_mspix.formats.mspix.source import MspixSource
from napari_mspix.formats.mspix.validation import findings, warn_about_totals
from napari_mspix.formats.shared.hdf5.files import top_names
from napari_mspix.model.data.source import Source
from napari_mspix.model.progress import Progress

__all__ = ["findings", "locate", "open_source"]


def locate(path: Path) -> Path | None:
    """Return the mspix that a path is, or is the ``metadata.json`` of."""
    if path.name.lower() == "metadata.json" and path.is_file():
        return path.parent if len(loose_files(path.parent)) > 1 else None
    if path.suffix.lower() == ".mspix":
        return path
    names = set(loose_files(path)) if path.is_dir() else top_names(path)
    return path if {"pixel_channels", "indices"} <= names else None


def open_source(path: Path, *, progress: Progress | None = None) -> Source:
    """Open an mspix, and check a sample of its pixels."""
    parts = open_parts(path)
    try:
        source = MspixSource(parts, progress)
        warn_about_totals(source)
    except BaseException:
        parts.close()
        raise
    return source
