import numpy as np
import pytest

from napari_mspix.formats.pictures import as_picture, open_picture, resampling
from napari_mspix.model.geometry.affine import transform
from napari_mspix.model.geometry.grids import to_pixels
from tests.formats.pictures.slides import write_ome


def turned(scale, degrees, shift):
    cos, sin = scale * np.cos(np.radians(degrees)), scale * np.sin(np.radians(degrees))
    return np.array([[cos, -sin, shift[0]], [sin, cos, shift[1]], [0, 0, 1]])


def slope(shape, steps=(1, 1)):
    rows, columns = ((np.indices(shape).T + 0.5) * steps - 0.5).T
    return (rows + 3 * columns).astype(np.float32)


@pytest.mark.parametrize("scale", [1.7, 0.4, 0.11, 0.03])
@pytest.mark.parametrize("is_stretched", [False, True])
def test_every_level_puts_the_picture_in_the_same_place(tmp_path, monkeypatch, scale, is_stretched):
    monkeypatch.setattr(resampling, "TILE_SIDE", 200)
    shape = np.array((603, 807))
    if is_stretched:
        levels = [slope(size, shape / size) for size in (shape, (241, 323), (70, 94))]
    else:
        levels = [slope(shape // step, step) for step in (1, 4, 16)]
    picture = open_picture(write_ome(tmp_path / "a.tif", levels, "YX", compression=None))
    matrix = turned(scale, 25, (0, -5))
    found = picture.resampled(matrix, (60, 70))
    places = transform(np.linalg.inv(matrix), np.moveaxis(np.indices((60, 70)), 0, -1))
    np.testing.assert_array_equal(
        np.isnan(found), ((places < -0.5) | (places > shape - 0.5)).any(-1)
    )
    inner = ((places > 1.5 / scale) & (places < shape - 1.5 / scale)).all(axis=-1)
    np.testing.assert_allclose(found[inner], places[inner] @ (1, 3), atol=0.02)


def test_fine_stripes_are_averaged_even_for_pixels_that_are_not_square():
    stripes = np.tile(np.array([0, 200], np.uint8), (400, 200))
    found = as_picture(stripes).resampled([[0.5, 0, 0], [0, 1 / 20, 0], [0, 0, 1]], (190, 19))
    np.testing.assert_allclose(found[:, 1:], 100, atol=1)


def test_only_the_level_and_the_part_that_are_needed_are_read():
    picture, asked = as_picture(np.broadcast_to(np.uint8(7), (30_000, 30_000))), []
    for level in picture.levels:
        level.read = lambda part, n=level.factors[0]: asked.append((n, part)) or np.ones(part.shape)
    picture.resampled(turned(1 / 16, 0, (-900, -900)), (50, 50))
    ((factor, part),) = asked
    assert (factor, part.size) == (8, pytest.approx(100**2, rel=0.1))


def test_what_is_transparent_is_no_picture_and_does_not_darken_the_rest():
    colors = np.zeros((40, 40, 4), np.uint8)
    colors[:, :23] = 200, 100, 50, 255
    found = as_picture(colors).resampled(np.linalg.inv(to_pixels(4)), (10, 10))
    np.testing.assert_allclose(found[:, :6], np.broadcast_to((200, 100, 50), (10, 6, 3)), rtol=1e-5)
    assert np.isnan(found[:, 6:]).all()
