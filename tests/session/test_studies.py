"""Combining images, and changing a study, without a window."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.model.frozen_array import FrozenArray
from napari_mspix.session import analyses, correcting, ion_table, ions, measuring, rois, studies
from napari_mspix.work.document import LayerRecord, Painting
from tests.images import random_cube, write_mspix
from tests.plugin.players import MZ, Desk

SHAPES = {"wt 1": (12, 17), "wt 2": (9, 8), "ko 1": (10, 10), "ko 2": (7, 20)}
CUBES = {
    name: random_cube(n, (*shape, 8), density=1)[0]
    for n, (name, shape) in enumerate(SHAPES.items())
}
BOX = [(1, 1), (1, 4), (3, 4), (3, 1)]


@pytest.fixture
def desk(tmp_path):
    desk = Desk()
    for name, cube in CUBES.items():
        opened = desk.open(write_mspix(tmp_path / f"{name}.mspix", cube, MZ))
        rois.add_shapes(opened, [analysis.Shape("core", "#ff0000", "rectangle", BOX)])
        ions.select_typed(opened, "20 ± 1")
        ions.keep(opened)
        ion_table.tick_all(opened, "kept")
    yield desk
    desk.close_all()


def combined(desk):
    studies.combine(desk.space, desk.space.explorations)
    desk.finish()
    (study,) = desk.space.explorations
    return study


def means(desk, roi):
    desk.finish()
    desk.space.current.results.want(measuring.TABLE)
    desk.finish()
    table = desk.space.current.results.get(measuring.TABLE).table
    return dict(table[table["roi"] == roi][["section", "mean"]].dropna().to_numpy().tolist())


def cores(*names):
    return {name: pytest.approx(CUBES[name][1:4, 1:5, 1].mean()) for name in names}


def test_rois_go_with_their_sections_through_every_change(desk, tmp_path):
    study = combined(desk)
    assert [roi.name for roi in study.document.rois] == ["core"]
    assert (len(study.document.kept), study.is_unsaved) == (1, True)
    assert study.document.groups == {name: name[:2] for name in SHAPES}
    assert means(desk, "core") == cores(*SHAPES)
    studies.move(desk.space, study, 0, 2)  # it stays in the row of its group
    assert list(means(desk, "core").items()) == list(cores("wt 2", "wt 1", "ko 1", "ko 2").items())
    studies.remove(desk.space, desk.space.current, [2])
    assert means(desk, "core") == cores("wt 2", "wt 1", "ko 2")
    studies.add_files(desk.space, desk.space.current, [tmp_path / "ko 1.mspix"])
    assert means(desk, "core") == cores("wt 2", "wt 1", "ko 2")
    studies.rename(desk.space, desk.space.current, {0: "ko 2"})
    assert list(means(desk, "whole section")) == ["ko 2", "wt 1", "ko 2 2", "ko 1"]
    assert desk.space.current.document.groups == {"ko 2": "wt", "wt 1": "wt", "ko 2 2": "ko"}
    assert not desk.told


def test_painted_labels_and_segments_follow_too(desk):
    study, labels = combined(desk), np.zeros(desk.space.current.image.shape, "u1")
    labels[study.image.sections["ko 2"].slices][1:4, 1:5] = 1
    painting = LayerRecord(Painting(FrozenArray(labels)))
    study.change(
        rois.with_labels(study.document.with_layer(painting), painting.key, {1: "#00ff00"})
    )
    analyses.fit(study)
    before = means(desk, "Segment 1")
    studies.move(desk.space, study, 3, -3)
    assert means(desk, "Label 1") == cores("ko 2")
    assert means(desk, "Segment 1") == pytest.approx(before)


def test_each_section_keeps_its_calibration_and_can_get_another(desk, tmp_path):
    fit = analysis.fit_mz_correction([40.0], [40.4])
    correcting.calibrate(desk.space.explorations[1], fit)
    study, moved = combined(desk), nm.Window(20.15, 20.25)
    assert [s.calibration for s in study.document.source.sections] == [None, fit, None, None]
    assert study.image.read(moved).sum() == CUBES["wt 2"][..., 1].sum()
    correcting.calibrate(desk.open(tmp_path / "ko 1.mspix"), fit)
    study = combined(desk)
    assert list(study.image.sections) == list(SHAPES)
    assert study.image.read(moved).sum() == sum(
        CUBES[name][..., 1].sum() for name in ("wt 2", "ko 1")
    )


def test_shapes_that_get_one_name_become_one_roi(desk):
    study = combined(desk)
    rois.add_shapes(study, [analysis.Shape("", "#00ff00", "rectangle", np.add(BOX, 5))])
    rois.rename(study, study.document.rois[-1], "core")
    assert [(roi.name, len(roi.parts)) for roi in study.document.rois] == [("core", 5)]


def test_saved_work_restores_a_study_or_names_what_is_missing(desk, tmp_path):
    study = combined(desk)
    ions.select_typed(study, "20 + 30 / 40")
    ions.keep(study)
    desk.space.save_work(path := tmp_path / "a.mspix.json")
    before = desk.space.work()
    desk.close_all()
    desk.restore(path)
    assert desk.space.work() == before
    shown = desk.space.current.plane(desk.space.current.document.kept[-1]).pyramid.whole(0)
    cube = CUBES["wt 1"].astype(float)
    assert_allclose(shown[:12, :17], (cube[..., 1] + cube[..., 2]) / cube[..., 3])
    desk.close_all()
    (tmp_path / "wt 2.mspix").rename(tmp_path / "gone")
    with pytest.raises(nm.MassImageError, match="wt 2.mspix: .* section 'wt 2' is missing"):
        analysis.load_work(path).open()
    with pytest.warns(nm.MassImageWarning, match="wt 2: this section was left out"):
        desk.restore(path)
    assert list(desk.space.current.image.sections) == [name for name in SHAPES if name != "wt 2"]


def test_an_unsaved_study_is_offered_when_its_files_are_combined_in_any_order(desk, tmp_path):
    studies.move(desk.space, combined(desk), 0, 1)
    desk.finish()
    before = desk.space.current.document
    desk.close_all()
    for name in reversed(SHAPES):
        desk.open(tmp_path / f"{name}.mspix")
    desk.space.recover(combined(desk))
    desk.finish()
    assert desk.space.current.document == before
    assert desk.space.offer(desk.space.current) is None


def test_a_table_is_never_stale(desk):
    study = combined(desk)
    means(desk, "core")
    for change in (
        lambda: ions.set_normalize(study, "tic"),
        lambda: rois.rename(study, study.document.rois[0], "rim"),
        lambda: ions.edit_kept(study, study.document.kept[0].key, "30"),
        lambda: study.edit(rois=(replace(roi := study.document.rois[0], parts=roi.parts[:1]),)),
    ):
        change()
        assert study.results.get(measuring.TABLE) is None
        found = means(desk, "rim")
    cube = CUBES["wt 1"][1:4, 1:5]
    assert found == {"wt 1": pytest.approx((cube[..., 2] / cube.sum(axis=2)).mean())}


def test_a_sum_follows_a_new_width_and_a_calibration(desk):
    image, cube = desk.space.current, CUBES["ko 2"].astype(int)
    ions.select_typed(image, "20 + 60")
    ions.set_half_width(image, 10)
    correcting.calibrate(image, analysis.Calibration("mz", [40.0], [44.0]))
    assert_array_equal(
        image.image.read(image.document.window), cube[..., [0, 1, 2, 4, 5, 6]].sum(axis=2)
    )
