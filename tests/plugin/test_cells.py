import runpy

import numpy as np
import pandas as pd
import pytest
import tifffile
from numpy.testing import assert_allclose
from qtpy.QtCore import QPointF, Qt

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.model.frozen_array import FrozenArray
from napari_mspix.plugin.widgets import parts
from napari_mspix.session import rois
from napari_mspix.session.cells import CELLS
from napari_mspix.session.measuring import ISOTOPE_TABLE
from napari_mspix.work import storage
from napari_mspix.work.document import LayerRecord, Painting, Picture
from napari_mspix.work.regridding import rebinned
from tests.analysis.test_cells import MATRIX, NAMES, counts, imaged, scattered

pytestmark = pytest.mark.filterwarnings("ignore:.*spillover matrix does not have")
SHAPE = 60, 80


@pytest.fixture
def image(app, tmp_path):
    app.open(nm.write(imaged(counts(SHAPE), pixel_size_um=(2, 2)), tmp_path / "a.mspix"))
    return app.current.image


def table_in(app):
    app.panel("cells")
    app.settle()
    return app.current.results.get(CELLS).table


def test_a_mask_file_gives_a_table_whose_cells_can_be_found(app, image, save_as, monkeypatch):
    labels, panel = scattered(SHAPE, 120).astype("u2"), app.panel("cells")
    tifffile.imwrite(path := save_as("mask.tif"), labels)
    monkeypatch.setattr(parts, "ask_open_paths", lambda *_: [path])
    app.click(panel.open)
    (matrix := save_as("sm.csv")).write_text(MATRIX)
    app.choose(panel.spillover, "Open")
    wanted = analysis.cell_table(image, labels, spillover=matrix)
    assert table_in(app).equals(wanted)

    panel.color.native.setCurrentText("DNA")
    app.settle()
    assert_allclose(
        app.viewer.layers["Cells: DNA"].data, np.append(np.nan, wanted["DNA"])[labels], 1e-6
    )
    panel.table.setCurrentIndex(panel.table.model().index(40, 1))
    app.settle()
    center = app.scene.reference.world_to_data(app.viewer.scene.camera.center[-2:])
    assert_allclose(center, wanted[["row", "column"]].iloc[40], atol=0.51)
    row = int(wanted[NAMES[0]].argmax())
    at = panel.plot.getViewBox().mapViewToScene(QPointF(*panel.plot.places[row]))
    app.qtbot.mouseClick(
        panel.plot.viewport(), Qt.MouseButton.LeftButton, pos=panel.plot.mapFromScene(at)
    )
    assert panel.table.selected() == [row]
    app.viewer.reset_view()
    app.settle()
    canvas, point = app.on_canvas(*np.argwhere(labels == 60)[5])
    app.qtbot.mouseClick(canvas, Qt.MouseButton.LeftButton, pos=point)
    app.settle()
    assert panel.table.selected() == [59]
    assert [row[1] for row in app.rois.table.rows] == ["mask: 120 cells"]

    app.current.set(isotopes=("CD3", "DNA"))
    app.panel("isotopes")
    app.settle()
    ratios = app.current.results.get(ISOTOPE_TABLE)
    assert_allclose(
        ratios["numerator"], np.bincount(labels.ravel(), counts(SHAPE)[..., 0].ravel())[1:]
    )
    script = save_as("again.py")
    app.export("Script")
    assert (
        storage.read_work(script.with_name("again-rois.mspix.json")).documents[0].made()
        == app.document.made()
    )
    monkeypatch.chdir(script.parent)
    monkeypatch.setattr(nm, "save_figure", lambda *_, **__: None)  # it is slow, and has no cells
    made = runpy.run_path(script)
    made["image"].close()
    assert made["isotopes"].equals(ratios)
    assert_allclose(pd.read_csv("cells.csv")[NAMES], wanted[NAMES])
    for _ in range(3):
        app.space.undo()
    assert table_in(app).equals(analysis.cell_table(image, labels))
    assert "Cells: DNA" not in app.viewer.layers


def test_a_dropped_mask_and_one_on_a_picture_are_measured_where_they_belong(app, image, tmp_path):
    tifffile.imwrite(tmp_path / "few.tif", labels := scattered(SHAPE, 12).astype("u2"))
    app.viewer.open(tmp_path / "few.tif", plugin="napari")
    app.settle()
    assert table_in(app).equals(analysis.cell_table(image, labels))
    assert not app.document.rois
    app.rois.table.select([0])
    app.choose(app.rois.table, "Make each label")
    assert [roi.label for roi in app.document.rois] == list(range(1, 13))

    matrix, fine = ((0.3, 0.1, 2.0), (-0.1, 0.3, 20.0), (0.0, 0.0, 1.0)), scattered((130, 150), 70)
    picture = app.viewer.add_image(np.zeros((130, 150, 3), "u1"))
    app.scene.adopt(picture, Picture(None, matrix))
    app.viewer.add_labels(fine)
    for shift in (0, 3):
        picture.translate = shift, 0
        moved = analysis.Alignment((), (), app.document.first(Picture).content.matrix)
        assert (moved.matrix == matrix) == (not shift)
        assert table_in(app).equals(analysis.cell_table(image, fine, alignment=moved))


def test_older_work_keeps_its_fifty_rois_and_gives_every_cell_at_any_bin(app, image):
    labels = np.arange(1, 301).reshape(15, 20).repeat(4, 0).repeat(4, 1)
    record, colors = (
        LayerRecord(Painting(FrozenArray(labels))),
        dict.fromkeys(range(1, 51), "#ff0000"),
    )
    app.current.change(rois.with_labels(app.document.with_layer(record), record.key, colors))
    app.scene.layer_of(record.key).refresh()
    means = table_in(app)[NAMES]
    assert (len(app.document.rois), len(means)) == (50, 300)
    app.current.change(rebinned(app.document, 2))
    assert_allclose(table_in(app)[NAMES], 4 * means)
    assert not table_in(app).attrs["notes"]
