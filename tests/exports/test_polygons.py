"""What we write is valid geometry with the same pixels, and what we read lands where it should."""

import json

import numpy as np
import pytest
import shapely
from numpy.testing import assert_array_equal

import napari_mspix as nm
from napari_mspix import analysis

WHOLE = nm.Region(0, 30, 0, 30)
RANDOM = np.random.default_rng(0)
CASES = {
    "a bow tie": [[(2.3, 2.2), (20.4, 20.1), (20.2, 2.3), (2.1, 20.6)]],
    "a lasso past its start": [[(5.2, 5.1), (5.3, 20.2), (20.1, 20.3), (20.2, 8.1), (2.2, 8.3)]],
    "two overlapping parts": [np.add([(1.2, 1.3), (1.1, 15.2), (15.3, 9.1)], n) for n in (0, 3)],
    "a spike": [[(2, 2), (2, 9), (9, 9), (9, 20), (9, 9), (9, 2)]],
    "a line": [[(2, 2), (2, 9), (2, 5)]],
    **{f"scribble {n}": list(RANDOM.uniform(0, 29, (2, 12, 2))) for n in range(5)},
}


def pixels(shapes):
    return analysis.named_rois(shapes)["a"].mask(WHOLE)


@pytest.mark.parametrize("outlines", CASES.values(), ids=CASES)
def test_crossing_outlines_are_written_as_valid_polygons_with_the_same_pixels(tmp_path, outlines):
    shapes = [analysis.Shape("a", "#ff0000", "polygon", outline) for outline in outlines]
    path = analysis.write_geojson(shapes, tmp_path / "a.geojson")
    (feature,) = json.loads(path.read_text("ascii"))["features"]
    geometry = shapely.geometry.shape(feature["geometry"])
    assert geometry.is_valid
    shapely.set_precision(geometry, 0.01)
    assert pixels(shapes).any()
    assert_array_equal(pixels(analysis.read_geojson(path)), pixels(shapes))
    box, expected = nm.Region(2, 12, 4, 30), np.zeros(WHOLE.shape, bool)
    expected[box.slices] = pixels(shapes)[box.slices]
    assert_array_equal(pixels(analysis.read_geojson(path, within=box)), expected)


def test_each_point_on_a_finer_picture_holds_the_pixel_under_it(tmp_path):
    points = np.random.default_rng(1).uniform(0, 1200, (100, 2))
    feature = {
        "type": "Feature",
        "geometry": {"type": "MultiPoint", "coordinates": points.tolist()},
        "properties": {"name": "seen", "classification": {"name": "a"}},
    }
    (path := tmp_path / "a.geojson").write_text(json.dumps([feature]))
    affine = [[1 / 40, 0, -0.4875], [0, 1 / 40, -0.4875], [0, 0, 1]]
    expected = np.zeros(WHOLE.shape, bool)
    expected[*(points[:, ::-1] // 40).astype(int).T] = True
    assert_array_equal(pixels(analysis.read_geojson(path, affine=affine, by_class=True)), expected)
