import shutil

import numpy as np
import pytest
import tifffile
from napari.layers import Labels
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QApplication

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.plugin import layer_rois
from napari_mspix.plugin.widgets.panels import dock
from tests.images import block_means, write_mspix


def test_the_layers_menus_open_one_dock_at_the_right_panel(app):
    for show, panel in [
        (dock.show_comparison, "comparison"),
        (dock.show_segments, "segments"),
        (dock.show_alignment, "alignment"),
        (dock.show_peaks, "ions"),
        (dock.show_history, "history"),
    ]:
        show()
        widget = app.viewer.window.dock_widgets["Analysis (napari-mspix)"]
        assert [n for s in widget.steps for n, p in s.panels.items() if p.isVisible()] == [panel]
    assert "Press Open" in widget.messages.text.text()


def test_the_analysis_dock_leaves_most_of_the_width_to_the_canvas(app, scan):
    app.open(scan)
    _, widget = app.viewer.window.add_plugin_dock_widget("napari-mspix", "Analysis")
    app.settle()
    assert widget.width() < 450 < app.on_canvas(0, 0)[0].width()


def test_whatever_was_asked_for_last_is_not_covered_by_segments(app, scan):
    def on_top():
        return [layer for layer in app.viewer.layers if layer.visible][-1]

    app.open(scan)
    app.type("20")
    panel = app.panel("segments")
    for count in (2, 3):
        panel.count.value = count
        app.click(panel.run)
        assert on_top().metadata["n_labels"] == len(app.spectra) == count
    app.type("30")
    assert on_top() is app.live
    app.click(app.explorer.bar.keep)
    assert [layer for layer in app.viewer.layers if layer.visible] == app.kept


def test_peaks_are_sorted_chosen_named_from_a_list_and_ranked(app, tissue):
    explorer = app.explorer
    table = app.ions.table
    QApplication.clipboard().setText("name\tformula\nsodium\tNa+\nnothing\tXe+\n")
    app.current.set(match_ppm=100)
    app.choose(app.ions.list, "Paste")
    table.sortByColumn(3, Qt.SortOrder.DescendingOrder)
    assert table.rows[-1][2] == "sodium"
    assert "1 of the list without a peak" in app.ions.summary.text()
    assert any(label.startswith("sodium (") for label in explorer.plot.peak_labels)
    table.selectRow(len(table.rows) - 1)
    app.click(explorer.bar.keep)
    assert 22.989 in app.document.window
    assert app.kept[0].name == "sodium"

    app.type("C27H45+")
    assert explorer.plot.traces[-1].spectrum.mz[1] == pytest.approx(370.355, abs=0.001)
    app.choose(app.ions.tick, "All")
    app.click(app.panel("colocalization").rank)
    best = [round(row[0]) for row in app.panel("colocalization").table.rows[:3]]
    assert sorted(best) == [369, 370, 385]


def test_named_channels_that_share_an_mz_are_never_added_up(app, tmp_path, cube, save_as):
    names = ["760→184", "782→184", *"abcdef"]
    app.open(
        write_mspix(tmp_path / "a.mspix", cube, [184, 184, *range(200, 206)], channel_names=names)
    )
    app.ions.table.selectRow(0)
    assert app.document.window in names[:2]
    app.click(app.panel("colocalization").rank)
    assert sorted(row[2] for row in app.panel("colocalization").table.rows) == names
    path = save_as("ions.ome.tif")
    app.export("Data for", "The ticked ions, as OME")
    assert_array_equal(tifffile.imread(path), cube.transpose(2, 0, 1))


def test_all_peaks_save_as_a_table_an_image_and_a_stack(app, scan, cube, save_as):
    app.open(scan)
    paths = []
    for name, *titles in [
        ("peaks.csv", "Other tables", "Peaks"),
        ("peaks.mspix", "Data for", "The peaks alone"),
        ("ions.ome.tif", "Data for", "The ticked ions, as OME"),
    ]:
        paths.append(save_as(name))
        app.export(*titles)
    assert len(paths[0].read_text().splitlines()) == 9
    assert_array_equal(app.open(paths[1]).metadata["mass_image"].cube(), cube.transpose(2, 0, 1))
    assert_array_equal(tifffile.imread(paths[2]), cube.transpose(2, 0, 1))


def test_segments_become_rois_to_compare_and_results_reopen_from_openmsi(app, tissue, save_as):
    explorer = app.explorer
    app.panel("segments").count.value, app.panel("segments").n_peaks.value = 5, 12
    app.click(app.panel("segments").run)
    segments = app.viewer.layers["Segments"]
    labels = np.asarray(segments.data[0])
    assert [row[2] for row in app.rois.table.rows] == np.bincount(labels.ravel())[1:].tolist()

    app.click(app.panel("comparison").compare)
    row = min(app.panel("comparison").table.rows, key=lambda row: abs(row[0] - 114.904))
    assert row[4] > 3  # the largest segment is the bare slide, and this is its indium
    assert row[5] > 0.99
    assert app.panel("comparison").mirror.traces[1].spectrum.intensity.max() <= 0
    app.panel("comparison").views.setCurrentIndex(2)
    app.settle()
    assert "369.352" in app.panel("comparison").mirror.peak_labels  # a centroid, in the lower half
    app.panel("comparison").points.sigClicked.emit(
        None, app.panel("comparison").points.points()[:1], None
    )
    assert 22.989 in app.document.window

    panel = app.panel("components")
    panel.method.value, panel.count.value = "PCA", 2
    app.click(panel.run)
    panel.table.selectRow(1)
    (second,) = (layer for layer in app.viewer.layers if layer.visible)
    assert second.name.startswith("PCA 2")
    assert_array_equal(
        explorer.plot.traces[0].spectrum.intensity,
        app.document.fits[-1].arrays["weights"].values[1],
    )
    assert_allclose(second.data[1], block_means(np.asarray(second.data[0]), 1), atol=1e-4)

    path = save_as("analyses.h5")
    app.export("Data for", "Segments and components")
    app.open(path)
    stored = app.scene.computed[1:]
    assert [layer.name for layer in stored] == ["k-means", "PCA 1", "PCA 2"]
    assert isinstance(stored[0], Labels)
    assert_array_equal(stored[0].data[0], labels)
    assert_allclose(stored[2].data[0], second.data[0])


def test_calibration_alignment_and_rois_survive_saving_and_moving(app, tmp_path, cube, save_as):
    true_mz = np.array([12, analysis.ion_mz("Na+"), 27, analysis.ion_mz("K+"), 55, 73, 91, 115])
    (tmp_path / "before").mkdir()
    sizes = {"pixel_height_um": 2, "pixel_width_um": 3}
    kinds = {"spectral_channels_kind": "time", "spectrum_type": "centroid"}
    path = write_mspix(
        tmp_path / "before" / "a.mspix", cube, 500 + 3e3 * true_mz**0.5, **sizes, **kinds
    )
    Image.new("RGB", (200, 300), "pink").save(path / "stain.png")
    app.open(path)
    explorer = app.explorer
    for peak, name in ((1, "Na+"), (3, "K+")):
        app.ions.table.selectRow(peak)
        app.panel("calibration").known.value = name
        app.click(app.panel("calibration").add)
    app.click(explorer.bar.keep)
    app.click(app.panel("calibration").apply)
    assert_allclose(app.current.image.mz, true_mz)
    assert explorer.plot.getAxis("bottom").labelText == "m/z"
    assert app.kept[0].name.startswith("m/z 38.9")
    app.type("73")
    assert_array_equal(app.live.data[0], cube[..., 5])

    # The picture is turned by a quarter and five times finer.
    app.click(app.panel("alignment").mark)
    picture, marks, tic = (
        app.viewer.layers["stain"],
        app.viewer.layers["Landmarks"],
        app.scene.reference,
    )
    for row, column in ((2, 3), (30, 5), (8, 50), (35, 55)):
        marks.add(marks.world_to_data(picture.data_to_world((5 * column, 199 - 5 * row))))
        marks.add((row, column))
    app.click(app.panel("alignment").align)
    assert "0.0 pixels off" in app.panel("alignment").table.rows[0][2]
    corners = [picture.data_to_world(p) for p in ((48, 101), (102, 151))]
    shapes = app.viewer.add_shapes([corners], shape_type="rectangle", units="um")
    app.settle()
    assert layer_rois(shapes, tic)["ROI 1"].bounds((40, 60)) == nm.Region(10, 20, 10, 21)

    path = save_as("rois.geojson")
    app.export("Data for", "ROIs, as GeoJSON")
    assert np.min(analysis.read_geojson(path)[0].vertices, axis=0) == pytest.approx((48, 101))
    app.kept[0].contrast_limits = (5, 500)
    save_as("before/work.mspix.json")
    app.save()
    app.viewer.layers.clear()
    app.settle()
    shutil.move(tmp_path / "before", tmp_path / "after")

    app.open(tmp_path / "after" / "work.mspix.json")
    (kept,) = app.kept
    assert_allclose(app.current.image.mz, true_mz)
    assert_array_equal(kept.data[0], cube[..., 3])
    assert (kept.colormap.name, kept.contrast_limits) == ("red", pytest.approx([5, 500]))
    assert [row[1:3] for row in app.rois.table.rows] == [("ROI 1", 110)]
    assert app.viewer.layers["stain"].data_to_world((15, 189)) == pytest.approx((4, 9))
    nm.write(app.current.image, tmp_path / "calibrated.mspix")
    assert_allclose(
        app.open(tmp_path / "calibrated.mspix").metadata["mass_image"].metadata["mass_channels"],
        true_mz,
    )
