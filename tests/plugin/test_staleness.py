"""What is shown, and what is exported, never belongs to an earlier state."""

import json
import threading

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

from napari_mspix import analysis
from napari_mspix.session import correcting, rois


@pytest.fixture
def hold(app, monkeypatch):
    """Make every read of the file wait, until the event that this returns is set."""

    def start():
        release, image = threading.Event(), app.current.sources.original
        for name in ("spectrum", "read_levels"):
            real = getattr(type(image), name)

            def slow(*arguments, real=real, progress=None, **options):
                while progress is not None and not release.wait(0.01):
                    progress(0.9)
                return real(*arguments, progress=progress, **options)

            monkeypatch.setattr(type(image), name, slow)
        return release

    return start


def cancel(app, release):
    status = app.messages
    while not app.space.jobs.idle:
        app.qtbot.wait(20)
        if status.job is not None:
            status.cancel.click()
    release.set()
    app.settle()


def exported(app, save_as):
    path = save_as("spectra.csv")
    app.export("Spectra")
    return path.read_text().splitlines()[0], np.loadtxt(path, delimiter=",", skiprows=1)


def layer_export(layer, tmp_path):
    layer.save(str(tmp_path / "layer.ome.tif"))
    return tifffile.imread(tmp_path / "layer.ome.tif")


def test_a_shape_that_was_moved_counts_although_its_spectrum_was_cancelled(
    app, scan, cube, hold, save_as
):
    app.open(scan)
    app.shapes.add_rectangles([[[0, 0], [4, 4]], [[20, 20], [29, 29]]])
    app.settle()
    release = hold()
    app.shapes.data = [2 * app.shapes.data[0] + 5, app.shapes.data[1]]
    cancel(app, release)
    assert [row[2] for row in app.rois.table.rows] == [None, 100]
    assert [trace.name for trace in app.explorer.plot.traces] == ["Whole image", "ROI 2"]
    assert_allclose(exported(app, save_as)[1][:, 2], cube[5:14, 5:14].mean(axis=(0, 1)))
    panel = app.panel("comparison")
    app.click(panel.compare)
    assert panel.summary.text().startswith("81 and 100 pixels")
    app.messages.resume.click()
    app.settle()
    assert app.rois.table.rows[0][2] == 81
    assert not app.messages.resume.isVisible()


def test_a_mean_is_never_labelled_max(app, scan, cube, hold, save_as):
    app.open(scan)
    release = hold()
    app.explorer.spectrum.statistic.value = "max"
    assert not app.explorer.plot.traces
    cancel(app, release)
    assert not app.explorer.plot.traces
    assert_array_equal(exported(app, save_as)[1][:, 1], cube.max(axis=(0, 1)))


@pytest.mark.parametrize(
    "move",
    [{"translate": (20, 30)}, {"affine": [[0, -1, 5], [1, 0, 9], [0, 0, 1]]}, {"scale": (3, 1)}],
    ids=["shifted", "turned", "stretched"],
)
def test_an_roi_drawn_on_a_moved_ion_layer_reads_what_is_seen(app, scan, cube, move):
    tic = app.open(scan)
    app.type("20")
    shapes = app.shapes
    for name, value in move.items():
        setattr(app.live, name, np.array(value))
    corners = [(1.6, 2.6), (1.6, 9.4), (6.4, 9.4), (6.4, 2.6)]
    shapes.add_polygons([[shapes.world_to_data(app.live.data_to_world(p)) for p in corners]])
    app.settle()
    assert_allclose(app.spectra[0].intensity, cube[2:7, 3:10].mean(axis=(0, 1)))
    assert_allclose(tic.extent.world, app.live.extent.world)


def test_a_comparison_keeps_its_rois_and_goes_when_one_of_them_changes(app, scan):
    tic = app.open(scan)
    values = np.repeat([1, 2], 1200).reshape(40, 60)
    labels = app.viewer.add_labels(values, scale=tic.scale, units=tic.units)
    panel = app.panel("comparison")
    app.settle()
    app.click(panel.compare)
    rows = panel.table.rows
    assert [row[5] for row in rows] == sorted((row[5] for row in rows), reverse=True)
    app.shapes.add_rectangles([[0, 0], [4, 4]])
    app.settle()
    assert [box.native.currentText() for box in (panel.first, panel.second)] == [
        "Label 1",
        "Label 2",
    ]
    assert panel.table.rows == rows
    labels.data_setitem((np.array([0]), np.array([0])), 2)
    assert not panel.table.rows
    assert not panel.save_table.enabled


def test_comparisons_and_spectra_are_normalised_and_their_files_say_how(app, scan, cube, save_as):
    app.open(scan)
    app.shapes.add_rectangles([[[0, 0], [4, 4]], [[20, 20], [29, 29]]])
    app.normalize.setCurrentText("RMS")
    app.current.edit(mass_list=tuple(analysis.parse_mass_list("name\tm/z\nten\t10\n")))
    app.settle()
    rms = np.sqrt((cube.astype(float) ** 2).mean(axis=2, keepdims=True))
    expected = (cube / np.where(rms > 0, rms, np.inf))[:5, :5].mean(axis=(0, 1))
    header, table = exported(app, save_as)
    assert header == "m/z,Whole image / RMS,ROI 1 / RMS,ROI 2 / RMS"
    assert_allclose(table[:, 2], expected)
    panel, path = app.panel("comparison"), save_as("compared.csv")
    app.click(panel.compare)
    assert [row[1] for row in panel.table.rows] == ["ten"]  # the list is what is ticked
    app.choose(app.dock.steps[-1].bar.change, "All 8 peaks")
    assert not panel.table.rows
    app.click(panel.compare)
    assert min(panel.table.rows)[1] == "ten"
    app.click(panel.save_table)
    assert "mean ROI 1 / RMS" in path.read_text().splitlines()[0]
    assert_allclose(np.loadtxt(path, delimiter=",", skiprows=1, usecols=2), expected)


def test_a_window_beyond_the_axis_stays_empty_when_it_is_calibrated(app, scan, tmp_path):
    app.open(scan)
    app.type("200")
    app.click(app.explorer.bar.keep)
    correcting.calibrate(app.current, analysis.fit_mz_correction([40], [40.2]))
    app.settle()
    assert not np.asarray(app.kept[0].data[0]).any()
    assert not layer_export(app.kept[0], tmp_path).any()


def test_calibrating_while_keep_reads_gives_one_image(app, scan, cube, hold, tmp_path):
    app.open(scan)
    release = hold()
    app.explorer.bar.mz.value = "40 ± 0.05"
    app.explorer.bar.mz.native.returnPressed.emit()
    app.explorer.bar.keep.native.click()
    correcting.calibrate(app.current, analysis.fit_mz_correction([40], [40.2]))
    release.set()
    app.settle()
    assert app.kept[0].name.startswith("m/z 40.2 ")
    assert_array_equal(app.kept[0].data[0], cube[..., 3])
    assert_array_equal(layer_export(app.kept[0], tmp_path), cube[..., 3])


def test_parts_and_holes_come_in_as_one_roi_and_stay_so_when_moved(app, scan, save_as):
    def ring(x, y, side):
        return [[x, y], [x + side, y], [x + side, y + side], [x, y + side], [x, y]]

    def feature(kind, coordinates):
        geometry = {"type": kind, "coordinates": coordinates}
        return {"type": "Feature", "geometry": geometry, "properties": {"name": kind}}

    features = [
        feature("MultiPolygon", [[ring(30, 0, 4)], [ring(40, 0, 3)]]),
        feature("Polygon", [ring(0, 0, 20), ring(4, 4, 12)]),
    ]
    app.open(scan)
    save_as("in.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "features": features})
    )
    app.choose(app.rois.imports, "GeoJSON")
    for _ in range(2):
        app.settle()
        assert [row[1:3] for row in app.rois.table.rows] == [
            ("MultiPolygon", 25),
            ("Polygon", 256),
        ]
        app.shapes.data = [points + 3 for points in app.shapes.data]
    rois.rename(app.current, app.document.rois[0], "islands")
    path = save_as("out.geojson")
    app.export("Data for", "ROIs, as GeoJSON")
    written = [f["geometry"] for f in json.loads(path.read_text())["features"]]
    assert [(g["type"], len(g["coordinates"])) for g in written] == [
        ("MultiPolygon", 2),
        ("Polygon", 2),
    ]
