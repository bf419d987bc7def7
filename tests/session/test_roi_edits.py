"""Joining, splitting, subtracting and importing ROIs, against plain masks."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import ndimage

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.model.frozen_array import FrozenArray
from napari_mspix.session import rois
from napari_mspix.session.geojson import Frame, import_files
from napari_mspix.work.document import LayerRecord, Painting
from tests.plugin.players import Desk

WHOLE = nm.Region(0, 40, 0, 60)


@pytest.fixture
def desk():
    yield (opened := Desk())
    opened.close_all()


def masks(now):
    return {roi.name: now.roi(roi).mask(WHOLE) for roi in now.document.areas}


def mixed(desk, scan, seed):
    """Open an image with two ragged painted labels, an ellipse and a polygon."""
    now, random = desk.open(scan), np.random.default_rng(seed)
    labels = np.digitize(ndimage.gaussian_filter(random.normal(size=(40, 60)), 1.5), [0.05, 0.2])
    record = LayerRecord(Painting(FrozenArray(labels.astype("u1"))))
    now.change(
        rois.with_labels(now.document.with_layer(record), record.key, {1: "#ff0000", 2: "#00ff00"})
    )
    corners = [(5, 5), (5, 40), (30, 40), (30, 5)], random.uniform(-5, 65, (6, 2))
    kinds = zip(("ellipse", "polygon"), corners, strict=True)
    rois.add_shapes(now, [analysis.Shape(kind, "#0000ff", kind, points) for kind, points in kinds])
    return now


@pytest.mark.parametrize("seed", range(4))
def test_they_have_exactly_the_pixels_of_the_masks_and_are_undone_at_once(desk, scan, seed):
    now = mixed(desk, scan, seed)
    before, first = masks(now), now.document
    one, two = (first.areas[n] for n in np.random.default_rng(seed).permutation(4)[:2])
    rest = {name: mask for name, mask in before.items() if name != one.name}
    pieces, count = ndimage.label(before["Label 1"])
    cases = [
        (
            lambda: rois.subtract(now, one, [two]),
            rest | {one.name: before[one.name] & ~before[two.name]},
        ),
        (
            lambda: rois.join(now, [one, two]),
            {k: v for k, v in rest.items() if k != two.name}
            | {one.name: before[one.name] | before[two.name]},
        ),
        (
            lambda: rois.split(now, first.areas[:1]),
            {k: v for k, v in before.items() if k != "Label 1"}
            | {f"Label 1.{n}": pieces == n for n in range(1, count + 1)},
        ),
    ]
    for edit, expected in cases:
        edit()
        desk.finish()
        found = masks(now)
        assert set(found) == set(expected)
        for name, mask in expected.items():
            assert_array_equal(found[name], mask)
        desk.space.undo()
        assert now.document == first


def test_what_cannot_be_done_says_why_and_changes_nothing(desk, scan):
    now = mixed(desk, scan, 0)
    ellipse = now.document.areas[2]
    rois.split(now, [ellipse])
    desk.finish()
    rois.subtract(now, ellipse, [ellipse])
    desk.finish()
    rois.subtract(now, ellipse, now.document.areas[:1])
    moved = replace(ellipse, parts=(ellipse.parts[0].transformed(np.diag([0.5, 1, 1])),))
    now.edit(rois=tuple(moved if roi is ellipse else roi for roi in now.document.rois))
    desk.finish()
    assert [str(message).split(";")[0].split(".")[0] for _, message in desk.told] == [
        "ellipse is all one piece",
        "Nothing would be left of ellipse",
        "ellipse was changed meanwhile",
    ]
    assert now.document.areas[2] == moved


def test_an_import_gives_distinct_names_and_warns_of_shapes_outside(
    desk, scan, tmp_path, monkeypatch
):
    now, triangle = desk.open(scan), np.array([(0, 0), (0, 3), (3, 0)])
    shapes = [
        analysis.Shape("ab"[n % 2], "#ff0000", "polygon", triangle + 10 * n) for n in range(6)
    ]
    path = analysis.write_geojson(shapes, tmp_path / "a.geojson")
    import_files(now, {path: Frame()})
    desk.finish()
    assert list(masks(now)) == ["a", "b", "a 2", "b 2", "a 3", "b 3"]
    assert "2 of its 6 shapes lie outside" in desk.told[0][1]
    monkeypatch.setattr(rois, "MAX_ADDED", 5)
    import_files(now, {path: Frame()})
    desk.finish()
    assert ("5 at most" in str(desk.told[-1][1]), len(now.document.rois)) == (True, 6)
