"""Optical pictures, from a photograph to a whole slide, and the panoramas of an ``.mcd``."""

import io
import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from napari_mspix.formats.imc.panoramas import Panorama, panoramas, read_panorama
from napari_mspix.formats.pictures import tiff
from napari_mspix.formats.pictures.levels import PictureLevels, from_array, unreadable
from napari_mspix.formats.shared.reading import PathLike, as_path, choose_image
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import ArgumentError, MassImageError, naming

__all__ = [
    "SUFFIXES",
    "Panorama",
    "PictureLevels",
    "as_picture",
    "by_section",
    "open_picture",
    "panoramas",
]

#: For dialogs. Files are told apart by their content.
SUFFIXES = (
    *(".tif", ".tiff", ".btf", ".tf8", ".svs", ".ndpi"),
    *(".png", ".jpg", ".jpeg", ".bmp", ".gif", ".webp", ".jp2"),
)


def open_picture(path: PathLike, number: int = 0) -> PictureLevels:
    """Open a picture. A large TIFF is read only as it is looked at, and no file is kept open.

    `number` chooses among a TIFF's images, or among the panoramas of an ``.mcd``.
    """
    file = as_path(path)
    with naming(file):
        if file.exists() and not file.is_file():
            raise MassImageError(f"{file}: this is not a picture's file.")
        with file.open("rb") as stream:
            start = stream.read(6)
    with unreadable(file):
        if file.suffix.lower() == ".mcd":
            data, width_um, height_um = read_panorama(file, number)
            pixels = _decoded(file, io.BytesIO(data))
            return from_array(pixels, file, (height_um / len(pixels), width_um / pixels.shape[1]))
        if start[:4] in tiff.SIGNATURES:
            return tiff.open_tiff(file, number)
        choose_image(file, number, 1)
        return from_array(np.load(file) if start == b"\x93NUMPY" else _decoded(file, file), file)


def as_picture(picture: Any) -> PictureLevels:
    """Return the levels of a path or of an array, which may be lazy."""
    if isinstance(picture, PictureLevels):
        return picture
    if isinstance(picture, str | os.PathLike):
        return open_picture(picture)
    if not hasattr(picture, "dtype"):
        raise ArgumentError(f"picture must be a path or an array, not {picture!r:.40}.")
    return from_array(picture, "The picture")


def by_section(path: Path, sections: Collection[str], given: Any) -> Mapping[str, Any]:
    """Return each section's `Alignment`, for an argument that is one, a dict of them or None."""
    for own in given.values() if isinstance(given, Mapping) else [given] * (given is not None):
        if not all(hasattr(own, field) for field in ("path", "number", "affine", "section")):
            raise ArgumentError(
                f"pictures must be an Alignment or a dict of them, not {own!r:.40}."
            )
    if given is not None and not isinstance(given, Mapping):
        if len(sections) > 1 and given.section is None:
            raise ArgumentError("A study needs its pictures' alignments in a dict, by section.")
        given = {given.section or next(iter(sections)): given}
    for name, own in (given or {}).items():
        if name not in sections:
            raise ArgumentError(f"{path} has no section {name!r} to give a picture to.")
        if own.path is None:
            raise ArgumentError(f"The alignment of {name} has no path to read its picture from.")
    return given or {}


def _decoded(path: Path, content: Path | io.BytesIO) -> Array:
    """Return the pixels as stored. Like napari, this ignores a camera's note of its rotation."""
    from PIL import Image

    try:
        with Image.open(content) as image:
            if image.mode in ("1", "L", "F", "RGB", "RGBA") or image.mode.startswith("I"):
                return np.asarray(image)
            return np.asarray(image.convert("RGBA" if image.has_transparency_data else "RGB"))
    except Image.DecompressionBombError as error:
        raise MassImageError(
            f"{path}: it has too many pixels to load whole; save it as a pyramidal OME-TIFF."
        ) from error
