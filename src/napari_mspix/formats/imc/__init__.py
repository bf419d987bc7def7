"""Imaging mass cytometry: an ``.mcd`` of acquisitions, or the ``.txt`` of one."""

from pathlib import Path

from napari_mspix.formats.imc import mcd, text
from napari_mspix.formats.shared.reading import choose_image
from napari_mspix.model.data.source import Source
from napari_mspix.model.progress import Progress


def locate(path: Path) -> Path | None:
    """Return an ``.mcd``, or a table that has the instrument's columns."""
    return path if _is_mcd(path) or text.is_export(path) else None


def list_images(path: Path, *, progress: Progress | None = None) -> list[str]:
    """Describe each acquisition that has any pixel."""
    return [item.title for item in mcd.acquisitions(path)[0]] if _is_mcd(path) else [path.name]


def open_source(path: Path, *, progress: Progress | None = None, image: int = 0) -> Source:
    """Open an ``.mcd`` in place, or read a ``.txt`` once into the cache."""
    if _is_mcd(path):
        return mcd.open_acquisition(path, image)
    choose_image(path, image, 1)
    return text.open_export(path, progress)


def acquisition_name(title: str) -> str:
    """Return one of `list_images` without its number, to name a section by."""
    return title.partition(": ")[2] or title


def _is_mcd(path: Path) -> bool:
    return path.suffix.lower() == ".mcd"
