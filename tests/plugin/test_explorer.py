import csv
import threading
from copy import deepcopy
from xml.etree import ElementTree

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QDockWidget

import napari_mspix as nm
from napari_mspix.model.mz.axis import Axis
from napari_mspix.plugin.widgets import parts
from napari_mspix.plugin.widgets.plot import SpectrumPlot, Trace
from napari_mspix.session import ions, planes, rois
from tests.conftest import open_files
from tests.images import dense, write_mspix


def shown(layer):
    return np.asarray(layer.data[0])


def test_the_first_walk_from_the_sample_to_a_saved_roi(app, save_as):
    app.viewer.open_sample("napari-mspix", "tissue")
    app.settle()
    explorer, image = app.explorer, app.current.image
    assert "synthetic" in app.viewer.layers[0].name
    for text in ("22.99 ± 0.05", "C5H15NO4P+", "369.35"):
        app.type(text)
        app.click(explorer.bar.keep)
    kept = app.kept
    assert [layer.colormap.name for layer in kept] == ["red", "green", "blue"]
    assert {str(layer.blending) for layer in kept} == {"additive"}
    assert_array_equal(shown(kept[2]), image.ion_image(nm.Window.around(369.35, da=0.05)))

    for kind, corners in (
        ("rectangle", [(140, 190), (180, 260)]),
        ("ellipse", [(20, 20), (90, 70)]),
    ):
        app.click(app.rois.tools[f"add_{kind}"])
        (canvas, start), (_, end) = (app.on_canvas(*corner) for corner in corners)
        app.drag(canvas, start, end)
    first, second = app.document.rois
    assert [trace.name for trace in explorer.plot.traces] == ["Whole image", "ROI 1", "ROI 2"]
    assert [trace.color for trace in explorer.plot.traces[1:]] == [first.color, second.color]
    assert first.color != second.color
    assert app.rois.table.rows[0][2] == pytest.approx(40 * 70, rel=0.06)

    assert app.viewer.window.geometry()[2:] == (1366, 768)
    assert explorer.plot.width() > 550
    pixels = app.viewer.screenshot(flash=False).astype(int)
    for color in range(3):
        assert (2 * pixels[..., color] - pixels[..., :3].sum(axis=2) > 60).mean() > 0.015

    path = save_as("roi.mspix")
    app.rois.table.selectRow(0)
    app.choose(app.rois.table, "Save its pixels")
    again = app.open(path).metadata["mass_image"]
    assert_array_equal(again.spectrum().intensity, image.spectrum(first.parts[0].roi).intensity)
    assert again.pixel_size_um == (4, 4)


def test_with_no_file_it_says_what_to_do_and_opening_docks_it_once(app, scan):
    assert app.explorer.empty.isVisible()
    assert "Drop" in app.explorer.empty.text()
    tic = app.open(scan)
    docks = [
        d
        for d in app.viewer.window._qt_window.findChildren(QDockWidget)
        if "Explorer" in d.objectName()
    ]
    assert [app.viewer.window._qt_window.dockWidgetArea(d) for d in docks] == [
        Qt.DockWidgetArea.BottomDockWidgetArea
    ]
    assert not app.explorer.empty.isVisible()
    assert tic.multiscale
    assert (tuple(tic.scale), str(tic.units[0])) == ((2, 3), "micrometer")
    assert app.viewer.canvas.overlays.scale_bar.visible


def test_long_peak_labels_stay_inside_the_plot_and_clear_of_each_other(qtbot):
    plot, axis = SpectrumPlot(), Axis(np.arange(10.0, 90, 10))
    qtbot.addWidget(plot)
    plot.resize(600, 200)
    with qtbot.waitExposed(plot):
        plot.show()
    plot.set_axis(axis)
    plot.describe = lambda mz: f"a long name for m/z {mz}"
    plot.set_traces([Trace("", nm.Spectrum(axis.values, np.full(8, 5.0)))])
    plot.grab()  # the view is laid out when it is painted
    shown = [label.textItem.sceneBoundingRect() for label in plot._labels if label.isVisible()]
    box = plot.box.sceneBoundingRect()
    edges = [x for r in sorted(shown, key=lambda r: r.left()) for x in (r.left(), r.right())]
    assert len(shown) > 1
    assert np.diff([box.left(), *edges, box.right()]).min() > -1


def test_the_window_is_typed_clicked_stepped_and_dragged(app, scan, cube):
    app.open(scan)
    plot, bar = app.explorer.plot, app.explorer.bar

    def assert_shows(*channels):
        app.settle()
        assert_array_equal(shown(app.live), cube[..., list(channels)].sum(axis=2))

    app.type("30 ± 100 ppm")
    assert (bar.unit.value, bar.half_width.value) == ("ppm", 100)
    assert_shows(2)
    bar.unit.value = "Da"
    bar.half_width.value = 10
    assert_shows(1, 2, 3)
    app.qtbot.mouseClick(plot.viewport(), Qt.MouseButton.LeftButton, pos=app.on_plot(60.3))
    assert_shows(5)
    app.qtbot.keyClick(plot, Qt.Key.Key_Right)
    assert_shows(6)
    app.qtbot.keyClick(app.on_canvas(0, 0)[0], Qt.Key.Key_Left)
    assert_shows(5)
    app.drag(plot.viewport(), app.on_plot(15), app.on_plot(35), Qt.KeyboardModifier.ShiftModifier)
    assert_shows(1, 2)
    app.drag(plot.viewport(), app.on_plot(25), app.on_plot(55))
    assert_shows(4, 5)
    app.qtbot.keyClick(plot, Qt.Key.Key_Left)
    app.type("70")  # with the ± 10 that was set, and not that peak's own
    assert_shows(5, 6, 7)
    app.type("33.3 ± 0.1")
    assert "no channel" in app.explorer.spectrum.readout.text()
    app.type("what")
    assert "what" in app.take_error()
    assert len(app.viewer.layers) == 2


def test_normalising_and_editing_kept_ions(app, scan, cube, monkeypatch):
    app.open(scan)
    explorer = app.explorer
    app.type("20")
    app.normalize.setCurrentText("the ion that is shown")
    app.type("40")
    ratio = np.divide(cube[..., 3], cube[..., 1], out=np.zeros((40, 60)), where=cube[..., 1] > 0)
    assert_allclose(shown(app.live), ratio)
    app.normalize.setCurrentText("none")
    app.click(explorer.bar.keep)  # before the live layer has caught up
    (kept,) = app.kept
    assert_array_equal(shown(kept), cube[..., 3])

    table = app.ions.table
    for column, text in ((2, "<b>Ca</b>"), (1, "#123456")):
        table.edited.emit(0, column, text)
    monkeypatch.setattr(parts, "ask_text", lambda *_: "70")
    table.selectRow(0)
    app.choose(table, "Change its window")
    assert table.rows[0][:4] == (False, "#123456", "<b>Ca</b>", 70)
    assert_array_equal(shown(kept), cube[..., 6])
    app.normalize.setCurrentText("maximum")
    app.settle()
    assert_allclose(shown(kept), cube[..., 6] / cube.max(axis=2).clip(1))

    app.ions.table.selectRow(0)
    app.choose(table, "Stop keeping")
    assert not app.kept
    assert any(layer.visible for layer in app.viewer.layers)


def test_a_modifier_click_plots_one_pixel(app, scan, cube):
    app.open(scan)
    canvas, point = app.on_canvas(7, 31)
    app.qtbot.mouseClick(
        canvas, Qt.MouseButton.LeftButton, Qt.KeyboardModifier.ShiftModifier, point
    )
    app.settle()
    trace = app.explorer.plot.traces[-1]
    assert trace.name == "Pixel 7, 31"
    assert_array_equal(trace.spectrum.intensity, cube[7, 31])


def test_each_open_file_keeps_its_own_state_and_closes_with_its_last_layer(
    app, scan, cube, tmp_path
):
    first = app.open(scan)
    app.type("20")
    nm.write(nm.MassImage.from_array(cube[:9], np.arange(8) + 0.5), tmp_path / "other.mspix")
    second = app.open(tmp_path / "other.mspix")
    assert app.explorer.bar.mz.value == ""
    app.viewer.layers.selection.active = first
    assert app.explorer.bar.mz.value == "20"

    copy = app.viewer.add_layer(
        type(second).create(deepcopy(second.data), *second.as_layer_data_tuple()[1:])
    )
    app.viewer.layers.remove(second)
    assert open_files(tmp_path / "other.mspix")
    app.viewer.layers.remove(copy)
    assert not open_files(tmp_path / "other.mspix")
    assert app.current.image is first.metadata["mass_image"]


def test_layers_can_go_or_be_renamed_and_work_cancelled_while_it_runs(app, scan, cube, monkeypatch):
    tic, release, real = app.open(scan), threading.Event(), planes.ion_plane

    def slow(image, ion, progress, *others):
        while not release.wait(0.01):
            progress(0.5)
        return real(image, ion, progress, *others)

    app.type("10")
    monkeypatch.setattr(planes, "ion_plane", slow)
    status = app.messages
    ions.select(app.current, nm.Window(19, 21))
    app.qtbot.waitUntil(lambda: status.bar.isVisible() and status.bar.value() > 0)
    status.cancel.click()
    app.settle()
    assert_array_equal(shown(app.live), cube[..., 0])
    assert app.live.name.startswith("(out of date) m/z 10 ")

    for mz in (30, 40, 50):
        ions.select(app.current, nm.Window(mz, mz))
    tic.name, app.live.name = "renamed", "mine"
    release.set()
    app.settle()
    assert_array_equal(shown(app.live), cube[..., 4])

    release.clear()
    ions.select(app.current, nm.Window(60, 60))
    app.viewer.layers.clear()
    app.settle()
    assert not app.viewer.layers
    assert app.explorer.empty.isVisible()


def test_an_error_in_a_worker_is_a_message_that_names_the_file(app, scan):
    app.open(scan)
    (scan / "metadata.json").write_text("{}")
    app.type("20")
    assert "metadata.json: it changed on disk" in app.take_error()
    assert app.messages.text.text().startswith("metadata.json: it changed on disk")


def test_a_time_axis_is_not_called_mz_and_named_channels_are_picked_by_name(app, tmp_path, cube):
    app.open(write_mspix(tmp_path / "tof.mspix", cube, range(8), StartFlightTime=0))
    assert app.explorer.plot.getAxis("bottom").labelText == "flight time"
    names = ["P31", "P31→47", *"abcdef"]
    app.open(
        write_mspix(tmp_path / "icp.mspix", cube, [31, 31, *range(40, 46)], channel_names=names)
    )
    app.explorer.bar.channel.native.setCurrentText("P31→47")
    app.settle()
    assert_array_equal(shown(app.live), cube[..., 1])
    app.click(app.explorer.bar.previous)
    assert_array_equal(shown(app.live), cube[..., 0])


def test_spectra_and_the_plot_export_with_names_as_text(app, scan, cube, save_as):
    app.open(scan)
    name, pane = "=1+<b>&", app.explorer.spectrum
    app.shapes.add_rectangles([[0, 0], [9, 9]])
    rois.rename(app.current, app.document.rois[0], name)
    pane.statistic.value = "sum"
    app.viewer.theme, pane.log.value = "light", True
    app.settle()
    path = save_as("spectra.csv")
    app.export("Spectra")
    header, *rows = csv.reader(path.read_text().splitlines())
    assert header == ["m/z", "Whole image", f"'{name}"]
    assert [int(row[2]) for row in rows] == cube[:10, :10].sum(axis=(0, 1)).tolist()

    path = save_as("plot.svg")
    app.export("Plot")
    assert name in "".join(ElementTree.parse(path).getroot().itertext())
    path = save_as("plot.png")
    app.export("Plot")
    with Image.open(path) as picture:
        assert picture.width == 3 * pane.plot.width()


def test_the_index_builds_in_the_background_and_shows_its_cost(app, scan):
    image, offer = app.open(scan).metadata["mass_image"], app.panel("file").index.build
    assert "kB" in offer.text
    app.click(offer)
    assert image.has_index
    assert offer.native.isHidden()


def test_closing_the_dock_and_opening_it_again_keeps_the_work(app, scan, cube):
    app.open(scan)
    app.type("20")
    app.explorer.parentWidget().destroyOnClose()
    app.settle()
    ions.select(app.current, nm.Window(30, 30))
    app.viewer.theme = "light"
    assert app.explorer.bar.mz.value == "30"
    assert_array_equal(dense(app.current.image), cube)
