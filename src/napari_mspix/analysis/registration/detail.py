"""What two images can have in common: their detail, without the light or the drift across them."""

import numpy as np

from napari_mspix.formats.pictures import PictureLevels
from napari_mspix.model.arrays import Array


def colors_on(picture: PictureLevels, matrix: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Return a picture's (colours, rows, columns) on a grid, and where it has any."""
    colors = np.moveaxis(np.atleast_3d(picture.resampled(matrix, (shape[0], shape[1]))), -1, 0)
    known = (np.abs(colors) < 1e12).all(axis=0)  # not NaN, and small enough to square
    return np.where(known, colors, 0), known


def blurred(planes: Array, known: Array, sigma: float) -> Array:
    """Return Gaussian means over the cells that are `known`."""
    from scipy import ndimage

    def blur(values: Array) -> Array:
        return np.asarray(
            ndimage.gaussian_filter(values, sigma, mode="constant", truncate=3, axes=(-2, -1))
        )

    weights = known.astype(np.float32)
    return np.asarray(blur(planes * weights) / np.maximum(blur(weights), 1e-4))


def detail(planes: Array, known: Array, fine: float, coarse: float) -> Array:
    """Return what lies between two blurs, and 0 where nothing is `known`."""
    if known.any():
        planes = planes - planes[:, known].mean(axis=1)[:, None, None]
    return np.asarray((blurred(planes, known, fine) - blurred(planes, known, coarse)) * known)


def whitening(rows: Array, most: int | None = None, floor: float = 1e-3) -> Array:
    """Return the matrix that makes columns uncorrelated, of variance 1 unless they are faint."""
    variances, axes = np.linalg.eigh(rows.T.astype(float) @ rows / max(len(rows), 1))
    scales = np.sqrt(variances.clip(0) + floor * variances[-1] + 1e-30)
    return np.asarray((axes / scales)[:, ::-1][:, :most], np.float32)


def evened(planes: Array, where: Array, most: int) -> Array:
    """Return the main components, scaled so that no bright edge or spot outweighs the rest."""
    from scipy import ndimage

    for floor in (0.01, 0.03):
        planes = np.tensordot(whitening(planes[:, where].T, most, floor).T, planes, 1)
        energy = ndimage.gaussian_filter(np.square(planes).mean(axis=0), 2)
        usual = np.median(energy[where]) if where.any() else 0
        planes /= np.sqrt((energy + usual / 2) / 1.5 + 1e-9)
    return planes
