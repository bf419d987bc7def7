import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from qtpy.QtCore import Qt

import napari_mspix as nm
from benchmarks.centroids import Orbitrap
from napari_mspix import analysis


def test_peaks_are_drawn_whole_stepped_through_filtered_and_thinned(app, tmp_path, few_exact):
    data = Orbitrap(side=14, n_ions=100, n_noise=20)
    image = app.open(data.write(tmp_path / "a.imzML")).metadata["mass_image"]
    panel, peaks = app.ions, analysis.find_peaks(image.spectrum())
    drawn = app.explorer.plot.traces[0].spectrum
    strongest = max(peaks, key=lambda peak: peak.strength)
    assert drawn.mz[drawn.intensity.argmax()] == pytest.approx(strongest.mz, rel=2e-7)
    assert drawn.intensity.max() == pytest.approx(strongest.area / drawn.n_pixels)

    app.type(f"{peaks[4].mz:.5f} ± 3 ppm")
    window = nm.Window.around(round(peaks[4].mz, 5), ppm=3)
    assert_array_equal(app.live.data[0], image.read(window))
    app.click(app.explorer.bar.next)
    assert app.document.window == peaks[5].window
    assert float(app.explorer.bar.mz.value) == pytest.approx(peaks[5].mz, rel=1e-7)
    assert app.live.name.startswith(f"m/z {peaks[5].mz:.7g} ")
    app.explorer.plot.hovered.emit(strongest.window.low)
    assert app.explorer.spectrum.readout.text() == (
        f"peak at {strongest.mz:.8g}:  {drawn.intensity.max():.4g}"
    )
    panel.filter.value = f"{peaks[5].mz * (1 + 1e-6):.5f}"
    assert peaks[5].mz in [row[3] for row in panel.table.rows]
    panel.filter.value = ""

    app.current.set(min_percent=50)
    app.settle()
    common = [peak for peak in peaks if peak.share >= 0.5]
    assert [row[3] for row in panel.table.rows] == [peak.mz for peak in common]
    panel.filter.value = "300-600"
    panel.table.sortByColumn(7, Qt.SortOrder.DescendingOrder)
    panel.table.selectRow(0)
    inside = [peak for peak in common if 300 <= peak.mz <= 600]
    assert app.document.window == max(inside, key=lambda peak: peak.strength).window
    assert panel.summary.text() == f"{len(inside)} of {len(common)} rows"


def test_the_plot_and_its_export_are_normalised_as_the_image_is(app, scan, cube, save_as):
    app.open(scan)
    app.normalize.setCurrentText("TIC")
    app.settle()
    totals = cube.sum(axis=2, keepdims=True)
    expected = (cube / np.where(totals, totals, np.inf)).mean(axis=(0, 1))
    assert_allclose(app.explorer.plot.traces[0].spectrum.intensity, expected)
    assert app.explorer.plot.getAxis("left").labelText == "mean / TIC"
    path = save_as("spectra.csv")
    app.export("Spectra")
    assert_allclose(np.loadtxt(path, delimiter=",", skiprows=1)[:, 1], expected)


def test_drift_is_shown_corrected_saved_and_undone(app, tmp_path, few_exact, save_as):
    data = Orbitrap(side=14, n_ions=100, n_noise=0, drift_ppm=5)
    app.open(data.write(tmp_path / "a.imzML"))
    other, *references = data.ions[(np.arange(100) % 10 > 1) & (data.shares > 0.75)][:6]
    app.type(f"{other} ± 2 ppm")
    live, pane = (
        app.live,
        app.panel("drift"),
    )
    holes = np.count_nonzero(live.data[0] == 0)
    pane.references.value = "; ".join(map(str, references))
    app.click(pane.error)
    errors = app.viewer.layers[-1]
    assert np.nanstd(errors.data[0]) > 2
    app.click(pane.correct)
    assert np.nanstd(errors.data[0]) < 1
    assert "other ions went from 2." in pane.summary.text()
    assert np.count_nonzero(live.data[0] == 0) < holes - 40

    app.type(f"{other} ± 2 ppm")
    assert not errors.visible
    corrected, path = live.data[0].compute(), save_as("a.mspix.json")
    app.save()
    app.click(pane.undo)
    assert np.count_nonzero(live.data[0] == 0) == holes
    app.viewer.layers.clear()
    app.open(path)
    assert_array_equal(app.live.data[0], corrected)
