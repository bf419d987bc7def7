import threading

import numpy as np
import pytest
import tifffile
from napari.components import ViewerModel
from napari.utils import notifications
from numpy.testing import assert_allclose, assert_array_equal
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QApplication, QFileDialog, QProgressDialog, QPushButton

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.formats import table
from napari_mspix.plugin import host, reader
from napari_mspix.plugin.widgets import exporting, parts
from napari_mspix.session import rois
from tests.images import dense


def test_paths_that_are_not_ours_are_left_to_other_readers(tmp_path, scan):
    (tmp_path / "points.csv").write_text("index,axis-0,axis-1\n0,1.0,2.0\n")
    (tmp_path / "empty.h5").touch()
    (tmp_path / "metadata.json").write_text("{}")
    for name in ("points.csv", "empty.h5", "metadata.json", "missing.h5", "."):
        assert reader.get_reader(str(tmp_path / name)) is None
    assert reader.get_reader(f"{scan}/")
    assert reader.get_reader(str(scan / "metadata.json"))


def test_a_viewer_without_a_window_opens_files_and_gets_their_errors(npe2pm, scan, cube):
    npe2pm.register("napari-mspix")
    (layer,) = ViewerModel().open(scan, plugin="napari-mspix")
    assert_array_equal(layer.data[0], cube.sum(axis=2))
    layer.metadata["mass_image"].close()
    (scan / "indices.u16").unlink()
    with pytest.raises(nm.MassImageError, match="scan.mspix: the indices file is missing"):
        ViewerModel().open(scan, plugin="napari-mspix")


def test_a_user_sees_the_cause_of_an_error_first_and_dialogs_in_the_theme(app, scan, monkeypatch):
    monkeypatch.setattr(QApplication, "activeWindow", lambda: None)  # as after a drop
    assert host.main_window() is app.viewer.window._qt_window
    (scan / "indices.u16").unlink()
    shown = []
    monkeypatch.setattr(notifications, "show_error", shown.append)  # there is no dock yet
    app.drop(scan)
    assert "the indices file is missing" in app.take_error()
    cause, path = shown[0].splitlines()
    assert cause.startswith("the indices file is missing")
    assert path == str(scan)


def test_a_second_image_opens_beside_the_first_and_each_keeps_its_rois(app, scan, cube):
    opened = []
    for _ in range(2):
        app.drop(scan)
        tic = app.scene.reference
        corners = [(1.5, 2.5), (1.5, 10.5), (8.5, 10.5), (8.5, 2.5)]
        rois.add_shapes(app.current, [analysis.Shape("a", "#ff0000", "rectangle", corners)])
        app.settle()
        assert_allclose(app.spectra[0].intensity, cube[2:9, 3:11].mean(axis=(0, 1)))
        opened.append((tic, app.current, app.shapes))
    (left, first, shapes), (right, *_) = opened
    assert right.extent.world[0, 1] > left.extent.world[1, 1] + 3
    assert app.viewer.scene.camera.center[-1] > left.extent.world[1, 1]
    app.viewer.layers.selection.active = shapes
    assert app.current is first


def test_a_name_without_a_suffix_gets_that_of_the_chosen_kind(qtbot, scan, monkeypatch):
    def answer(dialog):
        dialog.setOption(QFileDialog.Option.DontUseNativeDialog)  # that has no answer unless shown
        dialog.filterSelected.emit("imzML (*.imzML)")
        dialog.selectFile("crop")
        return True

    monkeypatch.setattr(QFileDialog, "exec", answer)
    kinds = "mspix (*.mspix);;imzML (*.imzML)"
    assert parts.ask_save_path(None, scan, ".mspix", kinds).name == "crop.imzML"


@pytest.mark.filterwarnings("ignore:.*CSV does not keep the pixel size")
def test_layers_save_in_every_format_and_shapes_crop_them(app, scan, cube, tmp_path):
    tic = app.open(scan)
    app.type("20")
    for writer in (writer for writer in table.WRITERS if writer.is_installed):
        path = tmp_path / f"{writer.name}{writer.written_suffix}"
        tic.save(str(path), plugin=f"napari-mspix.write_{writer.name.replace('-', '_')}")
        if not writer.is_table:
            assert_array_equal(dense(app.open(path).metadata["mass_image"]), cube)
    assert (tmp_path / "mspix-loose.mspix").is_dir()

    shapes = app.viewer.add_shapes([[[4, 9], [16, 30]]], shape_type="rectangle", units="um")
    app.viewer.layers.selection = {tic, shapes}
    app.viewer.layers.save(str(tmp_path / "crop.mspix"), selected=True)
    with nm.open(tmp_path / "crop.mspix") as crop:
        assert_array_equal(dense(crop), cube[2:9, 3:11])
    with pytest.raises(nm.MassImageError, match="different images"):
        app.viewer.layers.save(str(tmp_path / "all.mspix"))


def test_ion_images_save_as_ome_tiff_and_a_plain_stack_as_mspix(app, scan, cube, tmp_path):
    app.open(scan)
    app.type("20")
    app.viewer.layers.save(str(tmp_path / "ions.ome.tif"))
    with tifffile.TiffFile(tmp_path / "ions.ome.tif") as tiff:
        assert_array_equal(tiff.asarray(), [cube.sum(axis=2), cube[..., 1]])
        assert 'PhysicalSizeX="3.0"' in tiff.ome_metadata

    stack = ViewerModel().add_image(
        cube.transpose(2, 0, 1),
        scale=(0.5, 2, 3),
        translate=(100, 0, 0),
        units=("pixel", "mm", "mm"),
    )
    stack.save(str(tmp_path / "stack.mspix"))
    with nm.open(tmp_path / "stack.mspix") as image:
        assert_array_equal(dense(image), cube)
        assert_array_equal(image.mz, 100 + np.arange(8) / 2)
        assert image.pixel_size_um == (2000, 3000)


def test_a_slow_read_or_write_shows_a_dialog_that_cancels_it(qtbot):
    def cancel():
        dialog = QApplication.activeModalWidget()
        assert isinstance(dialog, QProgressDialog)
        dialog.findChild(QPushButton).click()

    def endless(progress):
        while not threading.Event().wait(0.01):
            progress(0.5)

    QTimer.singleShot(0, cancel)
    with pytest.raises(nm.Cancelled):
        host.wait_for("Writing", endless)


@pytest.mark.filterwarnings("ignore::napari_mspix.MassImageWarning")
def test_runs_dropped_together_become_one_image_with_the_options_asked_for(
    app, shared_data, monkeypatch
):
    asked = []

    def answer(dialog):
        asked.append(sorted(dialog.controls))
        dialog.controls["image"].value = 1
        dialog.controls["scan_speed_um_s"].value = 40
        dialog.controls["line_spacing_um"].value = 150
        return True

    monkeypatch.setattr(parts.Form, "exec", answer)
    runs = sorted((shared_data / "masshunter" / "laskin-nanodesi-qqq").glob("*.d"))
    app.drop(*runs)
    app.qtbot.waitUntil(lambda: app.current is not None, timeout=120_000)
    image = app.current.image
    assert asked == [["bin_ppm", "image", "line_spacing_um", "scan_speed_um_s", "serpentine"]]
    assert (image.shape, image.pixel_size_um[0], len(image.axis.names)) == ((6, 197), 150, 6)
    assert image.sampled().any(axis=1).compute().tolist() == [True, True, False, True, True, True]


def test_a_dense_format_shows_its_size_and_offers_the_peaks(app, tissue, tmp_path, monkeypatch):
    sizes = []

    def answer(dialog):
        sizes.append(dialog.cost.text())
        dialog.channels.native.setCurrentIndex(1)
        sizes.append(dialog.cost.text())
        return True

    monkeypatch.setattr(exporting, "user_is_present", lambda: True)
    monkeypatch.setattr(parts.Form, "exec", answer)
    app.viewer.layers[0].save(str(tmp_path / "a.h5"), plugin="napari-mspix.write_massvision_h5")
    assert [size.split()[1] for size in sizes] == ["GB", "MB"]
    with nm.open(tmp_path / "a.h5") as image:
        assert len(image.mz) == len(app.current.peaks)


def test_an_instruments_regions_and_panel_come_with_its_image(app, tmp_path):
    from tests.formats.instruments import files, test_bruker, test_elemental

    app.open(test_bruker.tims_run(tmp_path / "a.d", "tdf")[0] / "analysis.tdf")
    assert (
        [roi.name for roi in app.document.areas]
        == list(app.shapes.features["name"])
        == ["R00", "R01"]
    )
    assert [spectrum.n_pixels for spectrum in app.spectra] == [5, 2]
    assert not app.current.is_unsaved
    app.open(
        files.write_mibi(tmp_path / "a.bin", test_elemental.pulses(), 4, panel=test_elemental.PANEL)
    )
    app.type("CD3")
    assert app.document.window == nm.Window(169.7, 170.3)
