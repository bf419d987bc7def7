"""Laying an optical image over a mass image, by landmarks."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from napari_mspix.engine.image import MassImage
from napari_mspix.engine.views.cropping import Crop
from napari_mspix.formats.pictures import PictureLevels, by_section, open_picture, panoramas
from napari_mspix.formats.shared.reading import PathLike, as_path
from napari_mspix.model.arguments import checked
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError, naming
from napari_mspix.model.geometry.affine import (
    Rows,
    as_affine,
    as_rows,
    frozen_matrix,
    transform,
    translation,
)
from napari_mspix.model.geometry.grids import to_pixels
from napari_mspix.processing.binning import binning_of

_PICTURES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif", ".webp", ".jp2")
#: Landmarks this much narrower than they are long say nothing reliable about the other axis.
_MIN_BREADTH = 1e-3


@checked
@dataclass(frozen=True)
class Alignment:
    """An affine map from an optical image to a mass image. Call it with (row, column) points.

    Attributes
    ----------
    optical_points, mass_points
        The landmarks, as (row, column) in each image's own pixels.
    matrix
        The rows of `affine`.
    path
        The optical image's file, if it has one.
    number
        Which picture of that file it is, such as one of an ``.mcd``'s panoramas.
    section
        In a study, the one that it shows. `cell_table` keeps to that.
    """

    optical_points: Rows
    mass_points: Rows
    matrix: Rows
    path: Path | None = None
    number: int = 0
    section: str | None = None

    def __post_init__(self) -> None:
        for name in ("optical_points", "mass_points"):
            object.__setattr__(self, name, as_rows(getattr(self, name)))
        object.__setattr__(self, "matrix", frozen_matrix(as_affine(self.matrix)))
        object.__setattr__(self, "path", None if self.path is None else as_path(self.path))
        if len(self.optical_points) != len(self.mass_points):
            raise MassImageError("Each landmark needs a point in both images.")

    @property
    def affine(self) -> Array:
        """The 3 × 3 matrix that takes an optical (row, column, 1) to the mass image's."""
        return np.array(self.matrix)

    @property
    def residuals(self) -> Array:
        """How far each landmark lands from its partner, in pixels of the mass image.

        Three landmarks always fit exactly, so only a fourth can reveal a mistake.
        """
        misses = self(self.optical_points) - np.reshape(self.mass_points, (-1, 2))
        return np.asarray(np.hypot(*misses.T))

    def __call__(self, points: ArrayLike) -> Array:
        return transform(self.affine, points)


@checked
def fit_alignment(
    optical_points: ArrayLike, mass_points: ArrayLike, path: PathLike | None = None
) -> Alignment:
    """Fit an affine map to three or more pairs of (row, column) landmarks, by least squares.

    Examples
    --------
    >>> alignment = fit_alignment([(0, 0), (0, 100), (100, 0)], [(5, 5), (5, 15), (15, 5)])
    >>> alignment([(50, 20)]).round(6).tolist()
    [[10.0, 7.0]]
    """
    landmarks = as_rows(optical_points), as_rows(mass_points)
    optical, mass = map(np.array, landmarks)
    if len(optical) != len(mass) or len(mass) < 3:
        raise MassImageError(
            f"Alignment needs three or more pairs of landmarks, not {len(optical)} in the "
            f"optical image and {len(mass)} in the mass image."
        )
    spreads = {"optical": optical - optical.mean(axis=0), "mass": mass - mass.mean(axis=0)}
    for name, spread in spreads.items():
        length, breadth = np.linalg.svd(spread, compute_uv=False)
        if breadth <= _MIN_BREADTH * length:
            raise MassImageError(f"The {name} image's landmarks lie on one line; spread them out.")
    matrix = np.eye(3)
    matrix[:2, :2] = np.linalg.lstsq(spreads["optical"], spreads["mass"])[0].T
    matrix[:2, 2] = mass.mean(axis=0) - matrix[:2, :2] @ optical.mean(axis=0)
    file = None if path is None else as_path(path)
    return Alignment(*landmarks, frozen_matrix(matrix), file)


def opened_pictures(
    image: MassImage, given: Alignment | Mapping[str, Alignment] | None
) -> dict[str, tuple[PictureLevels, Array]]:
    """Return each section's picture and its matrix, for an argument that names them."""
    return {
        name: (open_picture(own.path, own.number), own.affine)
        for name, own in by_section(image.path, image.sections, given).items()
    }


def panorama_alignments(image: MassImage) -> dict[str, Alignment]:
    """Return by title the instrument's own pictures of an image, which may be cropped or binned."""
    if image.format != "imc":
        return {}
    matrix = np.eye(3)
    for step in image.recipe:
        if isinstance(step, Crop):
            matrix = translation(-step.box.top, -step.box.left) @ matrix
        matrix = to_pixels(1 / binning_of((step,))) @ matrix
    return {
        own.title: Alignment((), (), frozen_matrix(matrix @ own.matrix), own.path, own.number)
        for own in panoramas(image)
    }


@checked
def optical_images(image: MassImage) -> list[Path]:
    """Return the pictures stored in a loose mspix folder; other formats have none."""
    from napari_mspix.formats.mspix.extras import extra_files

    if image.format != "mspix-loose":
        return []
    with naming(image.path):
        return [path for path in extra_files(image.path) if path.suffix.lower() in _PICTURES]
