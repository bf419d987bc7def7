import json

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import ndimage

import napari_mspix as nm
from napari_mspix.analysis import Shape, named_rois, read_geojson, write_geojson
from napari_mspix.exports.outlines import outline_shapes


def masks():
    rows, columns = np.mgrid[:15, :15]
    yield np.maximum(abs(rows - 7), abs(columns - 7)) % 2 == 1  # islands within islands
    yield (rows + columns) % 2 == 0  # every touch is diagonal
    yield (rows != columns) | (rows % 14 == 0)  # holes that touch diagonally
    yield from (np.ones(shape, bool) for shape in [(1, 1), (1, 6), (4, 5)])
    for seed in range(40):
        random = np.random.default_rng(seed)
        yield random.random(random.integers(3, 24, 2)) < random.uniform(0.3, 0.95)


@pytest.mark.parametrize("mask", list(masks()))
def test_each_part_becomes_one_polygon_that_covers_exactly_its_pixels(mask, small_tiles):
    shapes = outline_shapes(nm.Roi.from_mask(mask), mask.shape, "a", "#102030")
    whole, (labels, n_parts) = nm.Region.whole(mask.shape), ndimage.label(mask)
    assert_array_equal(named_rois(shapes)["a"].mask(whole), mask)
    assert len(shapes) == n_parts
    for label, shape in enumerate(shapes, start=1):
        assert_array_equal(shape.roi.mask(whole), labels == label)


def test_outlines_stop_at_the_border_and_have_only_corners():
    (shape,) = outline_shapes(nm.Roi.rectangle((50, 70), (900, 900)), (99, 99), "a", "#102030")
    assert shape.roi.bounds((999, 999)) == nm.Region(50, 99, 70, 99)
    assert (len(shape.vertices), shape.color) == (8, "#102030")
    assert outline_shapes(nm.Roi.pixel(-5, -5), (9, 9), "a", "#102030") == []


def test_an_roi_that_spans_too_much_is_refused():
    corners = nm.Roi.pixel(0, 0) | nm.Roi.pixel(2**13, 2**13 - 1)
    with pytest.raises(nm.MassImageError, match="67,108,864"):
        outline_shapes(corners, (10**4, 10**4), "a", "#102030")


def test_consecutive_areas_of_one_name_and_colour_are_one_multipolygon(tmp_path):
    mask = next(masks())
    parts = outline_shapes(nm.Roi.from_mask(mask), mask.shape, "a", "#102030")
    corners = [(0, 0), (0, 4), (4, 0)]
    shapes = [
        *parts,
        *[Shape("a", "#102030", "path", corners)] * 2,
        Shape("a", "#102030", "polygon", corners),
        Shape("a", "#ffffff", "polygon", corners),
        Shape("b", "#ffffff", "polygon", corners),
    ]
    path = write_geojson(iter(shapes), tmp_path / "a.geojson")
    kinds = [feature["geometry"]["type"] for feature in json.loads(path.read_text())["features"]]
    assert kinds == ["MultiPolygon", *["LineString"] * 2, *["Polygon"] * 3]
    assert read_geojson(path) == shapes
