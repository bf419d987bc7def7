"""Label images, from a file or an array, and one for each section of a study."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_mspix.analysis.file_names import named_in
from napari_mspix.engine.image import MassImage
from napari_mspix.exports.description import some_of
from napari_mspix.formats.shared.reading import as_path
from napari_mspix.model.arrays import Array, DType
from napari_mspix.model.errors import ArgumentError, MassImageError, naming
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.limits import MAX_DECOMPRESSED_BYTES

SUFFIXES = (".tif", ".tiff", ".png", ".npy")


def mask_of(image: MassImage, labels: Any) -> Any:
    """Return what the ``labels`` of `cell_table` stand for, as something that slices."""
    if isinstance(labels, Mapping):
        return _Mosaic.of(image, labels)
    return _one(labels)


def read_mask(path: Path) -> Array:
    """Return the labels in a file. Those of a .npy or an uncompressed TIFF stay on the disk."""
    if (suffix := path.suffix.lower()) not in SUFFIXES:
        raise MassImageError(f"{path}: a mask must be a TIFF, PNG or .npy file of labels.")
    with naming(path):
        path.stat()
    try:
        values = {".png": _read_png, ".npy": _read_npy}.get(suffix, _read_tiff)(path)
    except MassImageError:
        raise
    except Exception as error:  # each library, and each of its codecs, has its own errors
        raise MassImageError(f"{path}: this mask cannot be read ({error}).") from error
    if values.ndim > 2:
        values = values.reshape([n for n in values.shape[:-2] if n != 1] + [*values.shape[-2:]])
        values = values[..., 0] if values.shape[2:] == (1,) else values
    if values.ndim != 2 or values.dtype.kind not in "buif":
        raise MassImageError(
            f"{path}: it holds {' × '.join(map(str, values.shape))} values of type {values.dtype}, "
            "but a mask is one plane with a number for each cell. Save the labels themselves, "
            "not a coloured picture or a stack of them."
        )
    return values


def describe_shape(shape: tuple[int, ...]) -> str:
    return f"{shape[0]:,} × {shape[1]:,}"


def section_for(image: MassImage, path: Path, shape: tuple[int, ...]) -> str:
    """Return the only section with a mask's shape or, of several, the one that its file names."""
    alike = [name for name, box in image.sections.items() if box.shape == tuple(shape)]
    if not alike:
        raise MassImageError(f"{path}: {wrong_shape(image, shape)}")
    if (found := alike[0] if len(alike) == 1 else named_in(path.stem, alike)) is None:
        raise MassImageError(
            f"{path}: this mask would fit the sections {some_of(alike)}; put the name of its "
            "section in the name of the file."
        )
    return found


def wrong_shape(image: MassImage, shape: tuple[int, ...]) -> str:
    """Say that a mask does not fit, and what to do."""
    way = "If it was made on a picture, give that picture's alignment."
    if own := [name for name, box in image.sections.items() if box.shape == tuple(shape)]:
        way = f"If it is one section's, say so, as in {{{own[0]!r}: mask}}."
    elif tuple(shape) == image.shape[::-1]:
        way = "Its rows and columns seem to be swapped; transpose it."
    return (
        f"the mask is {describe_shape(shape)} pixels, but {image.path.name} is "
        f"{describe_shape(image.shape)}. {way}"
    )


def _one(labels: Any) -> Any:
    if isinstance(labels, str | os.PathLike):
        return read_mask(as_path(labels))
    if len(getattr(labels, "shape", ())) != 2 or not hasattr(labels, "dtype"):
        raise ArgumentError(
            "labels must be a two-dimensional array, a mask file, or a dict of those by section, "
            f"not {' '.join(repr(labels).split()):.40}."
        )
    if np.dtype(labels.dtype).kind not in "buif":
        raise ArgumentError(f"labels must be numbers, not {labels.dtype}.")
    return labels


@dataclass(frozen=True, eq=False)
class _Mosaic:
    """The masks of some sections, each in its place in the study."""

    shape: tuple[int, int]
    dtype: DType
    parts: list[tuple[Region, Any]]

    @classmethod
    def of(cls, image: MassImage, masks: Mapping[str, Any]) -> "_Mosaic":
        sections, parts = image.sections, []
        for name, given in masks.items():
            if name not in sections:
                raise MassImageError(
                    f"{image.path}: it has no section {name!r}; they are {', '.join(sections)}."
                )
            if tuple((mask := _one(given)).shape) != (box := sections[name]).shape:
                raise MassImageError(
                    f"{image.path}: the mask for {name} is {describe_shape(mask.shape)} pixels, "
                    f"but that section is {describe_shape(box.shape)}; give each its own mask."
                )
            parts.append((box, mask))
        types = [np.dtype(mask.dtype) for _, mask in parts]
        # Together with a signed type, uint64 would become a float and lose digits.
        is_wide = np.uint64 in types and all(own.kind != "f" for own in types)
        return cls(
            image.shape,
            np.result_type(np.uint64 if is_wide else np.uint8, *types * (not is_wide)),
            parts,
        )

    def __getitem__(self, slices: tuple[slice, slice]) -> Array:
        region = Region(
            *slices[0].indices(self.shape[0])[:2], *slices[1].indices(self.shape[1])[:2]
        )
        values = np.zeros(region.shape, self.dtype)
        for box, mask in self.parts:
            if (part := box & region).size:
                values[part.within(region)] = np.asarray(mask[part.within(box)])
        return values


def _check_size(path: Path, size: int) -> None:
    if size > MAX_DECOMPRESSED_BYTES:
        raise MassImageError(
            f"{path}: unpacked, this mask takes {size:,} bytes, above the limit of "
            f"{MAX_DECOMPRESSED_BYTES:,}; save it as .npy or as an uncompressed TIFF."
        )


def _read_tiff(path: Path) -> Array:
    import tifffile

    with tifffile.TiffFile(path) as file:
        series = file.series[0]
        if (size := math.prod(series.shape) * series.dtype.itemsize) > MAX_DECOMPRESSED_BYTES:
            if series.dataoffset is not None:
                return np.asarray(tifffile.memmap(path, mode="r"))
            _check_size(path, size)
        return np.asarray(series.asarray())


def _read_png(path: Path) -> Array:
    from PIL import PngImagePlugin  # `Image.open` would refuse a large mask

    with PngImagePlugin.PngImageFile(path) as picture:
        _check_size(path, 4 * picture.width * picture.height)
        return np.asarray(picture)  # of a palette, the numbers and not their colours


def _read_npy(path: Path) -> Array:
    try:
        return np.asarray(np.load(path, mmap_mode="r", allow_pickle=False))
    except ValueError as error:
        if "object" not in str(error).lower():
            raise
        raise MassImageError(
            f"{path}: it holds Python objects, as Cellpose's _seg.npy does, which are not safe to "
            "open; have the masks saved as PNG or TIFF."
        ) from None
