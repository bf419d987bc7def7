"""Ion images as TIFF or PNG."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import dask.array as da
from numpy.typing import ArrayLike

from napari_mspix.formats.shared.reading import PathLike, as_path
from napari_mspix.formats.shared.staging import staged
from napari_mspix.model.arguments import Length, checked_as
from napari_mspix.model.errors import ArgumentError, MassImageError
from napari_mspix.model.progress import Progress

IMAGE_SUFFIXES = (".tif", ".tiff", ".png")


@checked_as(pixels=ArrayLike)
def save_image(
    pixels: Any,
    path: PathLike,
    pixel_size_um: tuple[Length, Length] | None = None,
    *,
    names: Sequence[str] | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Path:
    """Write an ion image, or a stack of them, a strip at a time, and return its path.

    ``.tif`` and ``.ome.tif`` hold the exact values. ``.png`` holds them if they are whole
    numbers up to 65,535; otherwise they are scaled to that range, with a warning.

    Parameters
    ----------
    pixels
        A dask or numpy array of (rows, columns) or, for TIFF, (images, rows, columns).
    pixel_size_um
        A pixel's height and width in micrometres.
    names
        A name for each image, which OME-TIFF keeps.

    Examples
    --------
    >>> save_image(image.tic(), "tic.ome.tif", image.pixel_size_um)  # doctest: +SKIP
    """
    from napari_mspix.exports import png, tiff  # tifffile is slow to import

    target, array = as_path(path), da.asarray(pixels)
    if target.suffix.lower() not in IMAGE_SUFFIXES:
        raise MassImageError(f"{target}: an image's name must end in .tif, .ome.tif or .png.")
    is_png = target.suffix.lower() == ".png"
    if array.ndim not in ((2,) if is_png else (2, 3)) or not array.size:
        raise MassImageError(f"{target}: this format cannot hold an array of shape {array.shape}.")
    n_images = len(array) if array.ndim == 3 else 1
    if names is not None and len(names) < n_images and target.stem.lower().endswith(".ome"):
        raise ArgumentError(
            f"names needs a name for each of {n_images:,} images, not {len(names):,}."
        )
    with staged(target, overwrite) as partial:
        if is_png:
            png.write_png(array, partial, pixel_size_um, progress)
        else:
            tiff.write_tiff(array, partial, pixel_size_um, names, progress)
    return target
