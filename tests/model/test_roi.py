import pickle
from fractions import Fraction

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from napari_mspix import MassImageError, Region, Roi
from napari_mspix.model.geometry.roi import strips

SHAPE = (23, 31)
WHOLE = Region.whole(SHAPE)


def by_tiles(roi):
    mask = np.zeros(SHAPE, bool)
    for tile in roi.extent(SHAPE).tiles(5, 7):
        mask[tile.slices] = roi.mask(tile)
    return mask


def in_polygon(y, x, vertices):
    """Decide one point in exact arithmetic."""
    inside = False
    for (y0, x0), (y1, x1) in zip(vertices, [*vertices[1:], vertices[0]], strict=True):
        on_line = (y - y0) * (x1 - x0) == (x - x0) * (y1 - y0)
        if on_line and min(y0, y1) <= y <= max(y0, y1) and min(x0, x1) <= x <= max(x0, x1):
            return True
        if (y0 > y) != (y1 > y) and x < x0 + (y - y0) * (x1 - x0) / (y1 - y0):
            inside = not inside
    return inside


@pytest.mark.parametrize("seed", range(12))
def test_a_polygon_holds_the_centres_inside_it_and_on_its_edge(seed):
    random, grid = np.random.default_rng(seed), (1, 2, 3)[seed % 3]
    points = random.integers(-4 * grid, 34 * grid, (random.integers(3, 9), 2)).tolist()
    vertices = [(Fraction(y, grid), Fraction(x, grid)) for y, x in points]
    expected = [[in_polygon(y, x, vertices) for x in range(SHAPE[1])] for y in range(SHAPE[0])]
    assert_array_equal(by_tiles(Roi.polygon(np.array(vertices, float))), expected)


@pytest.mark.parametrize("angle", [0, 30, 90, 143.13010235415598])
@pytest.mark.parametrize("radii", [(5, 5), (3, 12), (9.5, 0.4)])
def test_an_ellipse_turns_anticlockwise_and_includes_its_edge(radii, angle):
    y, x = np.indices(SHAPE) - np.array([11, 14])[:, None, None]
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    expected = np.hypot((y * cos + x * sin) / radii[0], (x * cos - y * sin) / radii[1]) <= 1 + 1e-12
    assert_array_equal(by_tiles(Roi.ellipse((11, 14), radii, angle)), expected)


@pytest.mark.parametrize(
    ("roi", "bounds"),
    [
        (Roi.rectangle((2, 2), (5, 5)), Region(2, 6, 2, 6)),
        (Roi.rectangle((4.5, 4.5), (1.5, 1.5)), Region(2, 5, 2, 5)),
        (Roi.rectangle((-1e9, -1e9), (1e9, 1e9)), WHOLE),
        (Roi.rectangle((1.1, 1.1), (1.9, 1.9)), Region(0, 0, 0, 0)),
        (Roi.pixel(3.4, 7.6), Region(3, 4, 8, 9)),
        (Roi.pixel(-1, 0), Region(0, 0, 0, 0)),
        (Roi.ellipse((4, 4), (0, 2)), Region(4, 5, 2, 7)),
        (Roi.pixel(1, 1) | Roi.pixel(9, 20), Region(1, 10, 1, 21)),
        (Roi.rectangle((0, 0), (3, 3)) - Roi.rectangle((0, 0), (1, 3)), Region(2, 4, 0, 4)),
        (Roi.from_mask(da.from_array(np.eye(*SHAPE, k=20), chunks=4)), Region(0, 11, 20, 31)),
    ],
)
def test_bounds_are_tight(roi, bounds):
    assert roi.bounds(SHAPE) == bounds


def test_a_tile_of_a_gigapixel_roi_costs_only_that_tile():
    circle = Roi.ellipse((50_000, 50_000), 50_000)
    assert circle.mask(Region(0, 2, 49_999, 50_002)).tolist() == [[0, 1, 0], [1, 1, 1]]


@pytest.mark.parametrize(
    "make",
    [
        lambda: Roi.polygon([(0, 0), (1, 1)]),
        lambda: Roi.rectangle((0, np.nan), (1, 1)),
        lambda: Roi.rectangle((0, 0, 0), (1, 1)),
        lambda: Roi.ellipse((0, 0), (-1, 1)),
        lambda: Roi.from_mask([True]),
    ],
)
def test_nonsense_is_refused(make):
    with pytest.raises(MassImageError, match="needs"):
        make()


@pytest.mark.parametrize("signs", ["|", "-", "&", "|-|&", "r", "u"])
def test_a_loop_may_combine_any_number_of_rois(signs):
    random, whole = np.random.default_rng(0), Region(0, 60, 0, 64)
    roi = Roi.rectangle((5, 5), (50, 40))
    expected = roi.mask(whole)
    for sign in (signs * 1200)[:1200]:
        center, radius = random.uniform(0, 60, 2), random.uniform(0, 1.2)
        part = Roi.ellipse((30, 30), 25 + radius) if sign == "&" else Roi.ellipse(center, radius)
        own = part.mask(whole)
        if sign in "&-":
            roi = roi & part if sign == "&" else roi - part
            expected = expected & (own if sign == "&" else ~own)
        else:
            roi = {"|": roi | part, "r": part | roi, "u": Roi.union([part, roi])}[sign]
            expected = expected | own
    roi = pickle.loads(pickle.dumps(roi))
    assert (roi.mask(whole) == expected).all()
    assert expected[roi.extent(whole.shape).slices].sum() == expected.sum() > 0
    parts = list(strips(roi, band := Region(28, 30, 0, 64), 2))
    assert sum(expected[part.slices].sum() for part, _ in parts) == expected[band.slices].sum()
    assert all(expected[part.slices].all() for part, is_filled in parts if is_filled)
