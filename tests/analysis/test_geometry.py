"""Alignment, shapes and GeoJSON."""

import json
import warnings

import numpy as np
import pytest

import napari_mspix as nm
from napari_mspix.analysis import (
    Shape,
    fit_alignment,
    named_rois,
    optical_images,
    read_geojson,
    write_geojson,
)
from tests.damage import ROUNDS, damaged
from tests.images import random_cube, write_mspix

AFFINE = np.array([[0.1, -0.02, 5], [0.03, 0.12, -2], [0, 0, 1]])
CORNERS = [(0, 0), (0, 100), (100, 0)]


def box(left, top, right, bottom):
    return [[left, top], [right, top], [right, bottom], [left, bottom], [left, top]]


def feature(kind, coordinates, **properties):
    geometry = {"type": kind, "coordinates": coordinates}
    return {"type": "Feature", "geometry": geometry, "properties": properties}


FEATURES = [
    feature(
        "MultiPolygon",
        [[box(1, 2, 9, 7), box(3, 3, 5, 5)], [box(10, 0, 12, 1)]],
        classification={"name": "Tumor", "color": [200, 0, 10]},
    ),
    feature("Polygon", [box(0, 8, 3, 10)], name="µ <b>", classification={"colorRGB": -16711936}),
    feature("Point", [4.2, 9.9]),
    feature("LineString", [[5.5, 8.5], [8.5, 8.5]], name="cut"),
]


def mask(roi):
    return roi.mask(nm.Region.whole((12, 14)))


def test_landmarks_give_numpys_least_squares_fit():
    random = np.random.default_rng(0)
    optical = np.column_stack([random.uniform(0, 5000, (6, 2)), np.ones(6)])
    mass = (optical @ AFFINE.T)[:, :2]
    np.testing.assert_allclose(fit_alignment(optical[:3, :2], mass[:3]).affine, AFFINE)
    mass += random.normal(0, 1, mass.shape)
    alignment, fitted = (
        fit_alignment(optical[:, :2], mass),
        optical @ np.linalg.lstsq(optical, mass)[0],
    )
    np.testing.assert_allclose(alignment(optical[:, :2]), fitted)
    np.testing.assert_allclose(alignment.residuals, np.linalg.norm(fitted - mass, axis=1))


@pytest.mark.parametrize(
    ("optical", "mass", "cause"),
    [
        ([(0, 0), (50, 50), (100, 100.01)], CORNERS, "optical image's landmarks lie on one line"),
        (CORNERS, [(1, 1)] * 3, "mass image's landmarks lie on one line"),
        (CORNERS[:2], CORNERS[:2], "three or more"),
        ([*CORNERS, (5, 5)], CORNERS, "three or more"),
        ([(0, 0), (0, np.nan), (9, 9)], CORNERS, "finite"),
    ],
)
def test_useless_landmarks_are_refused(optical, mass, cause):
    with pytest.raises(nm.MassImageError, match=cause):
        fit_alignment(optical, mass)


def test_pictures_in_a_loose_mspix_are_found(tmp_path):
    path = write_mspix(tmp_path / "a.mspix", *random_cube())
    (path / "slides").mkdir()
    for name in ("slides/H&E.TIF", "photo.png", "._photo.png", "notes.txt"):
        (path / name).touch()
    with nm.open(path) as image:
        assert optical_images(image) == [path / "photo.png", path / "slides/H&E.TIF"]


@pytest.mark.parametrize(
    "document", [FEATURES, {"type": "FeatureCollection", "features": FEATURES}]
)
def test_qupaths_annotations_select_the_pixels_inside_their_corners(tmp_path, document):
    (tmp_path / "a.geojson").write_text(json.dumps(document), encoding="utf-8-sig")
    shapes = read_geojson(tmp_path / "a.geojson")
    assert [s.color for s in shapes[:3]] == ["#c8000a", "#c8000a", "#00ff00"]
    rois, expected = named_rois(shapes), np.zeros((12, 14), int)
    assert list(rois) == ["Tumor", "µ <b>", "ROI 3", "cut"]
    expected[2:7, 1:9] = expected[0, 10:12] = 1
    expected[3:5, 3:5], expected[8:10, :3], expected[9, 4], expected[8, 5:9] = 0, 2, 3, 4
    for label, roi in enumerate(rois.values(), start=1):
        np.testing.assert_array_equal(mask(roi), expected == label)
    np.testing.assert_array_equal(mask(nm.Roi.polygon(shapes[0].outline)), mask(shapes[0].roi))


def test_a_centre_on_the_edge_of_a_hole_belongs_to_the_shape():
    shape = Shape("ring", "#000000", "polygon", box(0, 0, 6, 6)[:4], [box(2, 2, 4, 4)[:4]])
    assert np.argwhere(~mask(shape.roi)[:7, :7]).tolist() == [[3, 3]]


def test_shapes_are_written_as_x_and_y_from_the_corner(tmp_path):
    corners = [(1.5, 0.5), (1.5, 8.5), (6.5, 8.5), (6.5, 0.5)]
    path = write_geojson([Shape("a", "#c8000aff", "rectangle", corners)], tmp_path / "a.geojson")
    expected = feature("Polygon", [box(1, 2, 9, 7)], name="a", color=[200, 0, 10])
    expected["properties"]["objectType"] = "annotation"
    assert json.loads(path.read_text())["features"] == [expected]


@pytest.mark.parametrize("affine", [None, AFFINE])
def test_every_kind_of_shape_keeps_its_pixels_through_a_file(tmp_path, affine):
    corners = [(0.2, 3.1), (3.3, 12.2), (10.4, 10.1), (7.3, 1)]
    shapes = [Shape(k, "#010203", k, corners) for k in ("rectangle", "ellipse", "polygon", "path")]
    shapes.append(Shape("ring", "#010203", "polygon", corners, [box(3.5, 4.5, 6.5, 7.5)[:4]]))
    again = read_geojson(write_geojson(shapes, tmp_path / "a.json", affine=affine), affine=affine)
    for before, after in zip(shapes, again, strict=True):
        assert (after.name, after.color) == (before.name, before.color)
        np.testing.assert_array_equal(mask(after.roi), mask(before.roi))


def test_a_shape_drawn_on_histology_selects_the_pixels_under_it(tmp_path):
    (tmp_path / "a.geojson").write_text(json.dumps(feature("Polygon", [box(20, 10, 60, 30)])))
    edges = np.array(CORNERS)  # each mass pixel covers ten optical ones
    alignment = fit_alignment(edges - 0.5, edges / 10 - 0.5)
    (shape,) = read_geojson(tmp_path / "a.geojson", affine=alignment.affine)
    assert shape.roi.bounds((12, 14)) == nm.Region(1, 3, 2, 6)


@pytest.mark.parametrize(
    "document",
    [{}, [5], {"type": "Topology"}, {"features": 3}, feature("Polygon", box(0, 0, 1, 1)),
     feature("Polygon", [[]]), feature("Point", [1]), feature("Point", [1, 10**400])],
)  # fmt: skip
def test_json_that_is_not_geojson_is_refused_by_name(tmp_path, document):
    (tmp_path / "odd.json").write_text(json.dumps(document))
    with pytest.raises(nm.MassImageError, match=r"odd\.json"):
        read_geojson(tmp_path / "odd.json")


def test_damaged_geojson_is_read_or_refused_by_name(tmp_path):
    path, messages = tmp_path / "a.geojson", []
    for seed in range(5 * ROUNDS):
        path.write_bytes(damaged(json.dumps(FEATURES).encode(), np.random.default_rng(seed)))
        try:
            with warnings.catch_warnings(action="ignore", category=nm.MassImageWarning):
                named_rois(read_geojson(path))
        except nm.MassImageError as error:
            messages.append(str(error))
    assert messages
    assert all(str(path) in message for message in messages)
