import threading

import numpy as np
import pytest
from napari.components import ViewerModel
from napari.layers import Labels, Shapes
from numpy.testing import assert_array_equal
from qtpy.QtCore import Qt

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.plugin import add_mass_image, layer_rois, shapes_spectra
from napari_mspix.plugin.layers import drawings
from napari_mspix.session import rois
from napari_mspix.work.document import Placement

WHOLE = nm.Region(0, 40, 0, 60)


@pytest.fixture
def tic(cube):
    return add_mass_image(ViewerModel(), nm.MassImage.from_array(cube, pixel_size_um=(2, 3)))


@pytest.mark.parametrize(
    "placement",
    [
        {"scale": (2, 3), "units": "um"},
        {"scale": (0.3, 0.7), "translate": (-11, 5), "units": "um"},
        {"rotate": 25, "units": "um"},
        {"scale": (0.001, 0.001), "units": "mm"},
    ],
    ids=["same", "scaled", "rotated", "millimetres"],
)
def test_shapes_select_the_pixels_that_the_user_sees_in_them(tic, cube, placement):
    tic.translate = (7, -4)
    shapes = Shapes(ndim=2, **placement)
    per_unit = 1000 if placement["units"] == "mm" else 1

    def add(kind, pixels):
        points = [shapes.world_to_data(np.array(tic.data_to_world(p)) / per_unit) for p in pixels]
        shapes.add(np.array(points), shape_type=kind)

    add("rectangle", [(2, 3), (2, 9), (5, 9), (5, 3)])
    add("line", [(0, 0), (9, 9)])
    add("polygon", [(10, 10), (10, 20), (20, 10)])
    add("ellipse", [(10, 30), (20, 40), (25, 35), (15, 25)])
    y, x = np.indices((40, 60))
    along, across = ((y - 17.5) + (x - 32.5)) / 10, ((y - 17.5) - (x - 32.5)) / 5
    expected = {
        "ROI 1": (y >= 2) & (y <= 5) & (x >= 3) & (x <= 9),
        "ROI 3": (y >= 10) & (x >= 10) & (y + x <= 30),
        "ROI 4": along**2 + across**2 <= 1 + 1e-9,
    }
    spectra = shapes_spectra(shapes, tic)
    assert list(spectra) == list(expected)
    for name, mask in expected.items():
        assert_array_equal(layer_rois(shapes, tic)[name].mask(WHOLE), mask)
        assert_array_equal(spectra[name].intensity, cube[mask].sum(axis=0))


def test_labels_on_a_coarser_grid_are_rois(tic):
    labels = np.random.default_rng(0).integers(0, 3, (20, 30))
    found = layer_rois(Labels(labels, scale=(4, 6), translate=(1, 1.5), units="um"), tic)
    assert list(found) == ["Label 1", "Label 2"]
    assert_array_equal(found["Label 2"].mask(WHOLE), np.kron(labels == 2, np.ones((2, 2))))


def test_the_table_and_spectra_follow_every_edit(app, scan, cube):
    tic, table = app.open(scan), app.rois.table
    shapes = app.viewer.add_shapes(scale=tic.scale, units=tic.units)
    shapes.add_rectangles([[[0, 0], [9, 9]], [[20, 20], [21, 23]]])
    app.settle()
    assert [row[1:] for row in table.rows] == [("ROI 1", 100, 600), ("ROI 2", 8, 48)]
    assert table.model().headerData(3, Qt.Orientation.Horizontal) == "Area, µm²"

    shapes.data = [shapes.data[0] + 5, shapes.data[1]]
    app.explorer.spectrum.statistic.value = "max"
    table.edited.emit(0, 1, "tumour")
    table.edited.emit(0, 0, "#00ff00")
    app.settle()
    trace = app.explorer.plot.traces[1]
    assert (trace.name, trace.color) == ("tumour", "#00ff00")
    assert_array_equal(trace.spectrum.intensity, cube[5:15, 5:15].max(axis=(0, 1)))

    tic.translate = (20, 0)
    table.selectRow(1)
    app.click(app.rois.remove)
    assert [row[1:3] for row in table.rows] == [("tumour", 50)]
    app.viewer.layers.remove(shapes)
    app.settle()
    assert not table.rows

    tic.translate = (0, 0)
    labels = app.viewer.add_labels(np.zeros((40, 60), int), scale=tic.scale, units=tic.units)
    labels.data_setitem((np.array([1, 2]), np.array([3, 4])), 5)
    app.settle()
    assert [row[1:3] for row in table.rows] == [("Label 5", 2)]
    assert_array_equal(app.spectra[0].intensity, cube[[1, 2], [3, 4]].max(axis=0))
    labels.undo()
    app.settle()
    assert not table.rows


def boxes(count):
    corners = np.array([(0, 0), (0, 2), (2, 2), (2, 0)])
    return [
        analysis.Shape(f"ROI {n + 1}", "#ff8000", "rectangle", corners + n) for n in range(count)
    ]


def test_delete_in_the_table_removes_its_row_and_not_the_shape_on_the_canvas(app, scan):
    app.open(scan)
    rois.add_shapes(app.current, boxes(3))
    app.viewer.layers.selection.active, app.shapes.selected_data = app.shapes, {2}
    app.rois.table.selectRow(0)
    app.qtbot.keyClick(app.rois.table, Qt.Key.Key_Delete)
    assert [roi.name for roi in app.document.rois] == ["ROI 2", "ROI 3"]


def test_a_name_that_is_being_typed_outlasts_a_spectrum_that_arrives(app, scan):
    app.open(scan)
    rois.add_shapes(app.current, boxes(1))
    table = app.rois.table
    table.edit(index := table.model().index(0, 1))
    table.indexWidget(index).setText("tumour")
    app.settle()
    app.qtbot.keyClick(table.indexWidget(index), Qt.Key.Key_Return)
    app.settle()
    assert table.rows[0][1:3] == ("tumour", 9)


def test_no_two_rois_get_one_colour_and_the_legend_hides_none_silently(app, scan):
    colors = []
    for _ in range(40):
        colors.append(rois.next_color(colors))
    assert len(set(colors)) == 40
    app.open(scan)
    rois.add_shapes(app.current, boxes(15))
    app.current.edit(pixel=(0, 0))
    app.settle()
    legend = [item.toPlainText() for item in app.explorer.plot._legend if item.isVisible()]
    assert (len(legend), legend[0]) == (16, "and 2 more")


def test_a_shape_drawn_beside_the_image_is_pointed_out(app, scan):
    app.open(scan)
    app.click(app.rois.tools["add_rectangle"])
    app.viewer.scene.camera.zoom /= 3
    (canvas, start), (_, end) = app.on_canvas(5, 70), app.on_canvas(20, 90)
    app.drag(canvas, start, end)
    assert "lies outside scan.mspix" in app.messages.text.text()


def test_the_first_drawing_layer_does_not_wait_for_naparis_compiler(monkeypatch):
    callers, compiled = [], threading.Event()

    def warm_up():  # as napari's does, it holds up its first caller alone
        callers.append(threading.current_thread())
        if len(callers) == 1:
            compiled.wait(5)

    monkeypatch.setattr("napari.layers.shapes.shapes.warmup_numba_cache", warm_up, raising=False)
    monkeypatch.setattr(drawings, "_HEAD_START_SECONDS", 1)
    drawings.rehearse.cache_clear()
    layer = drawings.new_layer((10, 10), Placement())
    compiled.set()
    callers[0].join()
    assert layer.nshapes == 0
    assert callers[0] is not callers[1] is threading.main_thread()
