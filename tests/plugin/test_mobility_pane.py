"""Isomers in the window: the mobilogram, the map, the table of ions, and what is saved."""

import runpy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from qtpy.QtCore import QPointF, Qt

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.ions import resolve
from napari_mspix.session import exports, ion_table, ions
from napari_mspix.session.methods import methods_text
from napari_mspix.session.outputs import Outputs
from tests.isomers import Planted, two_isomers, write_run

IONS = two_isomers()
MZ = IONS[0].mz


@pytest.fixture
def run(app, tmp_path):
    points = write_run(tmp_path / "a.d", IONS)
    app.open(points.path)
    return points


def shown(app):
    return np.asarray(app.live.data[0])


def test_a_range_is_clicked_dragged_typed_and_boxed(app, run, tmp_path):
    pane = app.explorer.spectrum.mobility
    app.type(f"{MZ} ± 30 ppm")
    whole = app.document.window
    assert_array_equal(
        pane.plot.traces[0].spectrum.intensity,
        analysis.mobilogram(app.current.image, whole)["intensity"],
    )
    for choose in (
        lambda: pane.plot.clicked.emit(1.44, 1.45),
        lambda: pane.plot.region.setRegion((1.4251, 1.47)),
        lambda: app.type(f"{MZ} 1/K0 1.44"),
    ):
        before = app.document.window
        choose()
        app.settle()
        low, high = (window := app.document.window).mobility
        assert window != before
        assert (window.low, window.high) == (whole.low, whole.high)
        assert 1.41 < low < 1.442 < high
        assert_array_equal(shown(app), run.image(window))
    app.explorer.bar.half_width.value = 20
    ions.drag(app.current, MZ - 0.02, MZ + 0.02)
    assert app.document.window.mobility == (low, high)
    app.click(pane.whole)
    assert app.document.window == nm.Window(MZ - 0.02, MZ + 0.02)

    pane.as_map.value = True
    pane.map.box.setRange(xRange=(MZ - 0.1, MZ + 0.1), yRange=(1.2, 1.6), padding=0)
    app.qtbot.waitUntil(lambda: abs(pane.map.picture.transform().dx() - MZ) < 0.2, timeout=60_000)
    rows, columns = np.unravel_index(pane.map.picture.image.argmax(), pane.map.picture.image.shape)
    at = pane.map.picture.mapToParent(QPointF(columns + 0.5, rows + 0.5))
    assert abs(at.x() - MZ) < 0.01
    assert abs(at.y() - 1.4) < 0.01
    corners = QPointF(MZ - 0.02, 1.3), QPointF(MZ + 0.02, 1.42)
    ends = (pane.map.mapFromScene(pane.map.box.mapViewToScene(corner)) for corner in corners)
    app.drag(pane.map.viewport(), *ends, Qt.KeyboardModifier.ShiftModifier)
    boxed = app.document.window
    assert_allclose([boxed.low - MZ, boxed.high - MZ], [-0.02, 0.02], atol=0.002)
    assert_allclose(boxed.mobility, [1.3, 1.42], atol=0.01)
    assert_array_equal(shown(app), run.image(boxed))

    plain = nm.MassImage.from_array(np.ones((2, 2, 2)), [MZ, MZ + 1])
    app.open(nm.write(plain, tmp_path / "plain.mspix"))
    assert pane.isHidden()
    assert pane.pages.currentWidget() is app.explorer.plot
    app.type(f"{MZ} 1/K0 1.44")
    assert "no ion mobility" in app.errors.pop()


def test_isomers_are_two_rows_with_their_own_names_in_all_that_is_saved(
    app, run, tmp_path, save_as, monkeypatch
):
    current = app.current

    def pair():
        rows = [row for row in ion_table.rows_of(current) if abs(row.mz - MZ) < 0.01]
        return sorted(rows, key=lambda row: row.peak.mobility)

    ions.select(current, min((row.ion.window for row in pair()), key=lambda w: w.centroid))
    ions.step(current, 1)
    assert current.document.window == max((r.ion.window for r in pair()), key=lambda w: w.centroid)
    for number, name in enumerate(["cis", "trans"]):
        ion_table.rename(current, pair()[number], name)
    ion_table.tick_only(current, pair())
    app.settle()
    assert [(row.ion.name, row.is_ticked) for row in pair()] == [("cis", True), ("trans", True)]
    assert sorted(round(row[4], 2) for row in app.ions.table.rows if row[2]) == [1.4, 1.44]
    exports.peak_table(current)(tmp_path / "peaks.csv", lambda _: None)
    peaks = pd.read_csv(tmp_path / "peaks.csv").set_index("name")
    assert peaks.loc["cis", "1/K0 high"] == peaks.loc["trans", "1/K0 low"]
    windows = {row.ion.name: row.ion.window for row in pair()}
    save_as("a.mspix.json")
    app.save()
    monkeypatch.chdir(tmp_path)
    exports.script(current, str)(tmp_path / "script.py", None)
    with (scripted := runpy.run_path("script.py"))["image"] as image:
        assert {ion.name: ion.window for ion in resolve(image, scripted["ions"])} == windows
    app.viewer.layers.clear()
    app.open(tmp_path / "a.mspix.json")
    assert {ion.name: ion.window for ion in app.current.listing.ions()} == windows
    outputs = Outputs(app.document, app.current.sources)
    assert "split by ion mobility" in methods_text(outputs)
    app.current.set(splits_peaks=False)
    app.settle()
    assert not any(peak.window.mobility for peak in app.current.peaks)
    assert {ion.window.mobility for ion in app.current.listing.ions()} == {
        window.mobility for window in windows.values()
    }


def test_a_click_on_a_crowded_map_takes_the_spot_under_it(app, tmp_path):
    beside = Planted(1030, 1.42, np.full((8, 10), 90.0))
    app.open(write_run(tmp_path / "a.d", [*IONS, beside]).path)
    reach = 3 * (beside.mz - MZ)
    for ion in (*IONS[:2], beside):
        mz, mobility = (ion.mz - reach, ion.mz + reach), (ion.mobility - 0.06, ion.mobility + 0.06)
        app.explorer.spectrum.mobility.map.clicked.emit(mz, mobility)
        low, high = (window := app.document.window).mobility or (ion.mobility,) * 2
        assert ion.mz in window
        assert low <= ion.mobility <= high
