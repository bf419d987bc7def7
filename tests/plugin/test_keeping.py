"""Nothing that the user made or set is lost, by saving, switching files or closing docks."""

import shutil
import subprocess
import sys
import threading

import napari
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from qtpy.QtCore import Qt

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.plugin import launch
from napari_mspix.session import exports, rois
from tests.images import dense
from tests.released import record

QUIT_WHILE_SAVING = """
import sys, time, napari
from pathlib import Path
from qtpy.QtCore import QTimer
from napari_mspix.plugin.layers.link import link_of
from napari_mspix.plugin.host import show_dock
from napari_mspix.session import exports, ions

viewer = napari.Viewer()
viewer.open(sys.argv[1], plugin="napari-mspix")
space = link_of(viewer).workspace
write = exports.mass_image(space.current)
space.write(Path(sys.argv[2]), lambda path, progress: time.sleep(2) or write(path, progress))
ions.select_typed(space.current, "20")
ions.keep(space.current)
QTimer.singleShot(0, lambda: (viewer.window._qt_window.close(), viewer.add_points()))
napari.run()
"""


def save_and_reopen(app, save_as):
    path = save_as("work.mspix.json")
    app.export("The work, under")
    assert app.messages.text.text() == f"Saved {path}"
    app.viewer.layers.clear()
    app.settle()
    app.open(path)


def test_shapes_and_segments_are_rois_together_and_all_is_saved(app, scan, save_as):
    def seen():
        layers = [(x.name, x.visible, x.opacity, *x.translate) for x in app.viewer.layers]
        bar, picture = app.explorer.bar, app.viewer.screenshot(flash=False)
        controls = bar.half_width.value, bar.unit.value, app.ions.table.rows
        return layers, app.rois.table.rows, controls, picture.tobytes()

    app.open(scan).translate = (10, 20)
    app.type("20 ± 10 ppm")
    app.shapes.add_ellipses([[(9, 9), (5, 5)], [(25, 40), (6, 9)]])
    app.click(app.panel("segments").run)
    app.rois.table.edited.emit(2, 1, "cortex")
    app.current.edit(mass_list=tuple(analysis.parse_mass_list("name\tm/z\nten\t10\n")))
    app.viewer.layers["Segments"].opacity = 0.5
    app.space.dismiss()
    app.settle()
    app.viewer.reset_view()
    before = seen()
    assert [row[1] for row in before[1]][:4] == ["ROI 1", "ROI 2", "cortex", "Segment 2"]
    save_and_reopen(app, save_as)
    app.space.dismiss()
    app.settle()
    app.viewer.reset_view()
    assert seen() == before

    path = save_as("rois.geojson")
    app.export("Data for", "ROIs, as GeoJSON")
    found = analysis.named_rois(analysis.read_geojson(path))
    labels = np.asarray(app.viewer.layers["Segments"].data)
    assert_array_equal(found["cortex"].mask(nm.Region(0, 40, 0, 60)), labels == 1)


def test_the_normalisation_shows_after_reopening_and_can_be_undone(app, scan, cube, save_as):
    app.open(scan)
    app.type("20")
    app.normalize.setCurrentText("TIC")
    save_and_reopen(app, save_as)
    box = app.normalize
    assert box.currentText() == "TIC"
    box.setCurrentText("none")
    app.settle()
    assert_array_equal(app.live.data[0], cube[..., 1])


def test_work_from_the_first_release_opens_in_the_window_and_saves_whole(app, tmp_path, save_as):
    folder = shutil.copytree(record.HERE / "0.1.0", tmp_path / "old")
    old = record.saved_work(folder)
    app.open(folder / "work.mspix.json")
    for _ in range(2):
        (kept,) = app.kept
        assert (kept.name, kept.visible, kept.colormap.name) == ("Na", False, "red")
        assert tuple(kept.contrast_limits) == (0, 0.5)
        with old.open() as image:
            assert_allclose(kept.data[0], image.ion_image(old.ions[0].selection, 0, "tic"))
            assert_allclose(app.live.data[0], image.ion_image(old.selection, 0, old.normalize))
        assert app.document.rois[0].shapes == [record.SHAPE]
        save_and_reopen(app, save_as)
    assert analysis.load_work(tmp_path / "work.mspix.json") == old


def test_removing_the_last_layer_does_not_drop_a_save(app, scan, cube, tmp_path):
    app.open(scan)
    release, write = threading.Event(), exports.mass_image(app.current)
    app.space.write(tmp_path / "a.mspix", lambda *rest: release.wait() and write(*rest))
    app.viewer.layers.clear()
    release.set()
    app.settle()
    assert app.messages.text.text().startswith("Saved")
    with nm.open(tmp_path / "a.mspix") as image:
        assert_array_equal(dense(image), cube)


def test_quitting_finishes_a_save_and_the_next_opening_offers_the_work(
    app, scan, cube, tmp_path, monkeypatch
):
    monkeypatch.setenv("NAPARI_CONFIG", str(tmp_path / "settings.yaml"))
    monkeypatch.setenv("NAPARI_APPLICATION_CONFIRM_CLOSE_WINDOW", "false")
    command = [sys.executable, "-c", QUIT_WHILE_SAVING, scan, tmp_path / "a.mspix"]
    subprocess.run(command, check=True, timeout=100)
    with nm.open(tmp_path / "a.mspix") as image:
        assert_array_equal(dense(image), cube)
    app.open(scan)
    app.answer("Restore")
    assert_array_equal(app.kept[0].data[0], cube[..., 1])
    assert len(app.viewer.layers) == 3
    assert "unsaved" not in app.messages.text.text()


def test_keep_stays_with_the_chosen_file_whichever_layer_was_selected(app, scan):
    app.open(scan)
    first = app.current
    app.open(scan)
    app.click(app.rois.tools["add_rectangle"])
    app.files.setCurrentIndex(0)
    app.type("20")
    app.click(app.explorer.bar.keep)
    assert app.current is first
    assert len(first.document.kept) == 1


def test_closing_both_docks_and_opening_them_again_changes_nothing(app, scan):
    def seen():
        explorer, is_open = (
            app.explorer,
            [step.body.isVisibleTo(app.dock) for step in app.dock.steps],
        )
        bar, files = explorer.bar, app.files
        return (
            [files.itemText(n) for n in range(files.count())],
            (bar.mz.value, bar.half_width.value, bar.unit.value, is_open.index(True)),
            np.round(explorer.plot.box.viewRange()[0], 6).tolist(),
            (
                app.ions.table.rows,
                app.panel("segments").count.value,
                app.panel("calibration").table.rows,
            ),
            app.panel("comparison").table.rows,
        )

    app.open(scan), app.open(scan)
    app.type("20 ± 10 ppm")
    app.shapes.add_rectangles([[[0, 0], [4, 4]], [[20, 20], [29, 29]]])
    app.explorer.plot.box.setXRange(15, 45)
    app.ions.table.sortByColumn(5, Qt.SortOrder.DescendingOrder)
    app.panel("segments").count.value, app.panel("calibration").known.value = 7, "20.01"
    app.click(app.panel("calibration").add)
    app.click(app.panel("comparison").compare)
    before = seen()
    assert (len(before[0]), before[1]) == (2, ("20", 10, "ppm", 4))
    for dock in (app.explorer, app.dock):
        dock.parentWidget().destroyOnClose()
    app.settle()
    assert seen() == before


def test_two_saved_works_from_the_command_line_lie_side_by_side(app, scan, tmp_path, monkeypatch):
    work = analysis.SavedWork(analysis.SavedSource((scan,)))
    paths = [analysis.save_work(work, tmp_path / f"{name}.mspix.json") for name in "ab"]
    monkeypatch.setattr(napari, "Viewer", lambda **_: app.viewer)
    monkeypatch.setattr(napari, "run", app.settle)
    monkeypatch.setattr(type(app.viewer), "close", lambda _: None)
    launch.launch(paths, {}, None)
    monkeypatch.undo()
    left, right = (layer.extent.world for layer in app.viewer.layers)
    assert right[0, 1] > left[1, 1]


def test_work_that_lay_beside_another_image_is_restored_in_view_with_its_rois(app, scan):
    tic = app.open(scan)
    tic.translate = (0, 500)
    rois.add_shapes(app.current, [record.SHAPE])
    app.viewer.layers.select_all()
    app.space.keep_copies()
    app.viewer.layers.clear()
    app.settle()
    app.open(scan)
    app.answer("Restore")
    assert [layer.name for layer in app.viewer.layers] == ["scan TIC", "ROIs"]
    assert tuple(app.scene.reference.translate) == (0, 0)
    app.shapes.refresh()
    assert_allclose(app.shapes.data[0], record.SHAPE.vertices)
    assert app.document.rois[0].shapes == [record.SHAPE]
