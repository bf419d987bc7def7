"""The photographs in an ``.mcd``, and where an acquisition lies in them."""

import io
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_mspix.engine.image import MassImage
from napari_mspix.formats.imc.mcd import described, title_of
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.affine import Rows, frozen_matrix, transform


@dataclass(frozen=True)
class Panorama:
    """A picture that `open_picture` opens by its file and `number`.

    `matrix` takes its (row, column, 1) to those of the acquisition, as the file has that.
    """

    path: Path
    number: int
    title: str
    matrix: Rows


def panoramas(image: MassImage) -> list[Panorama]:
    """Return the panoramas that show an acquisition's centre, the finest first."""
    from PIL import Image

    if image.format != "imc":
        return []
    found, title = [], image.metadata.get("acquisition")
    with described(image.path) as file:
        listed = (item for slide in file.slides for item in slide.acquisitions)
        item = next((item for item in listed if title_of(item) == title), None)
        if item is None or (corners := _corners(item)) is None:
            return []
        shape = (item.height_px, item.width_px)
        to_slide = _to_slide(corners, shape)
        for number, panorama in enumerate(_photographs(file)):
            if panorama.slide is not item.slide:
                continue
            center = transform(to_slide, np.divide(shape, 2))
            where = transform(np.linalg.inv(_to_slide(panorama.points_um, (1, 1))), center)
            if (np.abs(where) <= 0.5).all():
                with Image.open(io.BytesIO(file.read_panorama(panorama, raw=True))) as picture:
                    size = picture.height, picture.width
                matrix = np.linalg.inv(to_slide) @ _to_slide(panorama.points_um, size)
                name = panorama.description or f"Panorama {panorama.id}"
                found.append(Panorama(image.path, number, name, frozen_matrix(matrix)))
    return sorted(found, key=lambda panorama: abs(np.linalg.det(panorama.matrix)))


def read_panorama(path: Path, number: int) -> tuple[bytes, float, float]:
    """Return a panorama as an encoded picture, and its width and height in µm."""
    with described(path) as file:
        listed = _photographs(file)
        if not 0 <= number < len(listed):
            raise MassImageError(f"{path}: there is no panorama {number}; it holds {len(listed)}.")
        first, second, _, fourth = listed[number].points_um
        data = file.read_panorama(listed[number], raw=True)
    return data, math.dist(first, second), math.dist(first, fourth)


def _photographs(file: Any) -> list[Any]:
    return [
        panorama
        for slide in file.slides
        for panorama in slide.panoramas
        if int(panorama.metadata.get("ImageEndOffset") or 0)
        and len(set(panorama.points_um or ())) == 4
    ]


def _corners(item: Any) -> Any:
    return item.roi_points_um or item.roi_coords_um


def _to_slide(corners: Any, shape: tuple[int, int]) -> Array:
    """Return the matrix from pixels to (x, y) in µm. Corners run clockwise from the top left."""
    first, second, _, fourth = np.array(corners)
    down, across = (fourth - first) / shape[0], (second - first) / shape[1]
    return np.vstack([np.column_stack([down, across, first + (down + across) / 2]), (0, 0, 1)])
