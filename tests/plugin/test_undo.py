"""Undo, the History panel and missing files, through the real widgets and layers."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.plugin import host
from napari_mspix.plugin.widgets import parts
from napari_mspix.plugin.widgets.panels.step_form import StepForm
from napari_mspix.processing.baseline import RemoveBaseline
from napari_mspix.processing.drift import CorrectDrift
from napari_mspix.session import analyses
from tests.images import write_mspix
from tests.processing.test_contract import MZ, PEAKS, profiles

CONTROL, SHIFT = Qt.KeyboardModifier.ControlModifier, Qt.KeyboardModifier.ShiftModifier


def press_z(app, modifiers=CONTROL):
    app.qtbot.keyClick(app.viewer.window._qt_viewer, Qt.Key.Key_Z, modifiers)
    app.settle()


def titles(app):
    return [change.title for change in app.space.history.done]


def pixels_of(app, name):
    (roi,) = (roi for roi in app.document.rois if roi.name == name)
    return app.current.roi(roi).mask(nm.Region.whole(app.current.image.shape))


def test_undoing_something_else_leaves_the_name_of_the_tic(app, scan):
    tic = app.open(scan)
    app.type("20")
    app.click(app.explorer.bar.keep)
    tic.name = "mine"
    press_z(app)
    assert (app.kept, tic.name) == ([], "mine")


def test_keys_and_buttons_undo_shapes_ions_and_strokes_in_one_order(app, scan):
    app.open(scan)
    buttons = app.dock.toolbar
    assert (buttons.undo.text(), buttons.undo.isEnabled()) == ("Undo", False)
    labels = app.viewer.add_labels(np.zeros((40, 60), int), scale=(2, 3), units="um")
    labels.paint((5, 5), 1)
    app.settle()
    first = labels.data.copy()
    app.type("20")
    app.click(app.explorer.bar.keep)
    app.shapes.add_rectangles([[2, 2], [9, 9]])
    labels.paint((30, 30), 2)
    app.settle()
    assert titles(app)[1:] == [
        "the painting",
        "keeping m/z 20 ± 0.1",
        "adding ROI 1",
        "the painting",
    ]

    app.viewer.layers.selection.active = labels
    press_z(app)
    assert_array_equal(labels.data, first)
    assert "adding ROI 1" in buttons.undo.toolTip()
    press_z(app)
    assert app.shapes.nshapes == 0
    buttons.undo.click()
    app.settle()
    assert not app.kept
    assert app.live.visible
    for _ in range(3):
        press_z(app, CONTROL | SHIFT)
    assert (labels.data[30, 30], app.shapes.nshapes, len(app.kept)) == (2, 1, 1)

    count = len(titles(app))
    labels.undo()  # napari's own
    app.settle()
    assert (labels.data[30, 30], len(titles(app))) == (0, count - 1)
    assert [roi.name for roi in app.document.rois] == ["Label 1", "ROI 1"]


def test_the_keys_work_from_the_control_that_was_just_used(app, scan):
    app.open(scan)
    bar = app.explorer.bar
    for control in (app.normalize, bar.mz.native):
        app.normalize.setCurrentText("TIC")
        app.qtbot.keyClicks(bar.mz.native, "0")
        app.qtbot.keyClick(bar.mz.native, Qt.Key.Key_Return)
        app.qtbot.keyClick(control, Qt.Key.Key_Z, CONTROL)
        assert app.document.normalize is None


def test_dragging_a_shape_is_one_change_and_dragging_the_window_none(app, scan):
    app.open(scan)
    app.type("20 ± 4")
    app.drag(app.explorer.plot.viewport(), app.on_plot(20), app.on_plot(50))
    app.shapes.add_rectangles([[2, 2], [19, 19]])
    app.viewer.layers.selection.active, app.shapes.mode = app.shapes, "select"
    before = pixels_of(app, "ROI 1")
    canvas, start = app.on_canvas(10, 10)
    app.drag(canvas, start, app.on_canvas(25, 40)[1])
    assert titles(app) == ["adding ROI 1", "editing ROI 1"]
    press_z(app)
    assert_array_equal(pixels_of(app, "ROI 1"), before)


def test_painting_on_segments_changes_their_rois_and_can_be_undone(app, scan):
    app.open(scan)
    app.current.set(count=2)
    analyses.fit(app.current)
    app.settle()
    before, colors = pixels_of(app, "Segment 1"), [roi.color for roi in app.document.rois]
    layer = app.viewer.layers["Segments"]
    layer.mode, layer.brush_size = "paint", 9
    layer.paint((20, 20), 1)
    app.settle()
    painted = app.viewer.layers.selection.active
    assert (painted.name, painted.mode, layer.visible) == ("Segments, painted", "paint", False)
    painted.paint((5, 50), 1)
    app.settle()
    after = pixels_of(app, "Segment 1")
    assert after[18:23, 18:23].all()
    assert after[3:8, 48:53].all()
    assert_array_equal(after, painted.data == 1)
    assert [roi.color for roi in app.document.rois] == colors
    press_z(app)
    press_z(app)
    assert_array_equal(pixels_of(app, "Segment 1"), before)
    assert_array_equal(np.asarray(layer.data) == 1, before)
    assert layer.visible


def test_history_adds_edits_and_removes_steps_and_writes_them_up(
    app, tmp_path, monkeypatch, save_as
):
    app.open(write_mspix(tmp_path / "a.mspix", profiles(0), MZ))
    panel, answers = app.panel("history"), {}

    def accept(form):
        for name, value in answers.items():
            form.controls[name].value = value
        answers.clear()
        return True

    monkeypatch.setattr(StepForm, "exec", accept)
    actions = {action.text().split()[0]: action for action in panel.add.native.menu().actions()}
    baseline, drift = actions["Baseline"], actions["Drift"]
    answers.update(references="; ".join(map(str, PEAKS)), ppm=300)
    drift.trigger()
    answers.update(half_width=30)
    baseline.trigger()
    app.settle()
    panel.steps.setCurrentRow(0)
    answers.update(method="tophat")
    app.click(panel.edit)
    recipe = RemoveBaseline("tophat", 30), CorrectDrift(PEAKS, 300)
    assert app.current.image.recipe == recipe
    assert [panel.steps.item(n).text() for n in (0, 1)] == [f"1. {recipe[0]}", f"2. {recipe[1]}"]

    for button, name, part in (
        (app.panel("methods").methods, "m.md", "top-hat"),
        (app.panel("methods").script, "s.py", "'tophat'"),
    ):
        path = save_as(name)
        app.click(button)
        assert part in path.read_text("utf-8")
    other = write_mspix(tmp_path / "b.mspix", profiles(1), MZ)
    monkeypatch.setattr(parts, "ask_open_paths", lambda *_: [other])
    monkeypatch.setattr(QFileDialog, "getExistingDirectory", lambda *_: str(tmp_path))
    app.click(app.panel("methods").replay)
    with analysis.load_work(tmp_path / "work.mspix.json").open() as image:
        assert (image.path, image.recipe) == (other, recipe)
    app.click(app.panel("history").remove)
    assert app.document.recipe == recipe[1:]


@pytest.mark.filterwarnings("ignore:.*this section was left out")
def test_missing_sections_are_found_together_or_left_out(app, tmp_path, monkeypatch):
    (old := tmp_path / "old").mkdir()
    paths = [write_mspix(old / f"{name}.mspix", profiles(0), MZ) for name in "abc"]
    with nm.combine(paths) as study:
        work = analysis.SavedWork(analysis.SavedSource.of(study))
    path, asked = analysis.save_work(work, tmp_path / "w.mspix.json"), []
    new = old.rename(tmp_path / "new")
    (new / "b.mspix").rename(new / "gone")

    def answer(lost, section, *_):
        asked.append(section)
        return new / "a.mspix" if section == "a" else None

    monkeypatch.setattr(host, "ask_for_missing", answer)
    app.drop(path)
    assert app.space.path is None  # or Save would drop the section from the file
    assert (asked, list(app.current.image.sections)) == (["a", "b"], ["a", "c"])
