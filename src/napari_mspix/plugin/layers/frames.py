"""From one layer's rows and columns to another's, under any scale, rotation or unit."""

import numpy as np
from napari.layers import Layer

from napari_mspix.model.arrays import Array
from napari_mspix.model.geometry.affine import Rows


def transform_between(source: Layer, target: Layer) -> Array:
    """Return the 3 × 3 matrix from one layer's rows and columns to another's."""
    units = np.eye(3)
    for axis, (given, wanted) in enumerate(zip(source.units[-2:], target.units[-2:], strict=True)):
        # napari's own conversion ignores units. Pixels beside lengths are drawn as they are.
        if given != wanted and given.dimensionality == wanted.dimensionality:
            units[axis, axis] = (1 * given).to(wanted).magnitude
    return np.asarray(np.linalg.solve(to_world(target), units @ to_world(source)))


def to_world(layer: Layer) -> Array:
    """Return the 3 × 3 matrix from a layer's rows and columns to its world coordinates."""
    far, others = 2.0**16, (0.0,) * (layer.ndim - 2)  # a long step keeps the scale's digits
    origin, down, across = (
        np.array(layer.data_to_world((*others, *point))[-2:])
        for point in ((0, 0), (far, 0), (0, far))
    )
    columns = np.column_stack([(down - origin) / far, (across - origin) / far, origin])
    return np.vstack([columns, [0, 0, 1]])


def place_by(layer: Layer, reference: Layer, matrix: Rows) -> None:
    """Set a layer's affine so that `matrix` takes its pixels to those of `reference`."""
    affine = layer.affine.affine_matrix.copy()
    own = np.linalg.solve(affine[-3:, -3:], to_world(layer))  # its scale, rotation and so on
    affine[-3:, -3:] = to_world(reference) @ np.array(matrix) @ np.linalg.inv(own)
    layer.units = (*layer.units[:-2], *reference.units[-2:])
    layer.affine = affine


def as_matrix(matrix: Array) -> Rows:
    """Return a matrix as a value, without the noise of solving for it."""
    return tuple(
        tuple(float(f"{x:.12g}") if abs(x) > 1e-11 else 0.0 for x in row) for row in matrix
    )
