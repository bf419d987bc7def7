"""Flight times, isotope ratios and components, in a real window."""

import runpy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.session import exports, replays, rois
from tests.plugin.players import silent
from tests.processing.test_flight_times import flight, salty


def test_a_time_axis_offers_its_first_calibration(app, tmp_path):
    app.drop(salty(tmp_path / "a.mspix", np.arange(0, 36, 0.0041), 1e3))
    assert app.dock.messages.text.text().startswith("The axis is flight time.")
    app.dock.messages.answers[0].click()
    app.settle()
    panel = app.panel("calibration")
    assert {"H+", "Na+", "K+"} <= {row[0] for row in panel.table.rows}
    assert app.document.calibration is None
    app.click(panel.apply)
    assert app.document.calibration(1e3 * flight(114.9)) == pytest.approx(114.9, abs=0.03)
    panel.table.select(range(2, len(panel.table.rows)))
    app.click(panel.remove)
    assert [row[-1] for row in panel.table.rows] == [None, None]
    panel.kind.value = "m/z"
    app.settle()
    assert (app.current.image.axis.kind, app.document.calibration) == ("mz", None)


def test_each_rois_isotope_ratio_is_plotted_saved_scripted_and_described(
    app, tmp_path, save_as, monkeypatch
):
    rates = np.tile([200, 900, 3.3], (12, 20, 1))
    rates[:, 10:, 2] *= 5
    cube = np.random.default_rng(0).poisson(rates).astype(np.uint16)
    image = nm.MassImage.from_array(cube, [12, 26, 27], names=["12C", "12C 14N", "12C 15N"])
    app.drop(nm.write(image, tmp_path / "cells.mspix"))
    corners = np.array([(0, 0), (0, 9), (11, 9), (11, 0)])
    shapes = [
        analysis.Shape(f"cell {n}", "#ff0000", "rectangle", corners + np.array([0, 10 * n]))
        for n in (0, 1)
    ]
    rois.add_shapes(app.current, shapes)
    panel = app.panel("isotopes")
    assert [own.native.currentText() for own in (panel.above, panel.below)] == [
        "12C 15N",
        "12C 14N",
    ]
    app.click(panel.measure)
    a, b = (cube[..., k].reshape(12, 2, 10).sum(axis=(0, 2)) for k in (2, 1))
    errors = a / b * np.sqrt(1 / a + 1 / b)
    assert_allclose([row[1:3] for row in panel.table.rows], np.transpose([a / b, errors]))
    assert_allclose(np.diff(panel.plot.bars.getData()[1])[::2], 2 * errors)
    assert panel.plot.standard.value() == 0.0036765
    panel.standard.value = 0.004
    app.current.set(dpi=30)
    app.settle()
    path = save_as("window.csv")
    app.click(panel.save_table)
    assert_allclose(pd.read_csv(path).iloc[:, 8], 1000 * (a / b / 0.004 - 1))
    exports.script(app.current, str)(tmp_path / "script.py", silent)
    monkeypatch.chdir(tmp_path)
    runpy.run_path("script.py")
    replays.run(app.document, tmp_path / "run", str)
    assert (
        len(
            {
                own.read_bytes()
                for own in (path, tmp_path / "isotopes.csv", tmp_path / "run/isotopes.csv")
            }
        )
        == 1
    )
    assert "δ is against a ratio of 0.004." in (tmp_path / "run/methods.md").read_text("utf-8")

    panel = app.panel("components")
    app.current.set(method="pca", count=2, scaling="poisson")
    app.settle()
    app.click(panel.run)
    (shown,) = [own for own in app.viewer.layers if own.visible and hasattr(own, "contrast_limits")]
    assert (shown.name[:5], shown.colormap.name) == ("PCA 1", "coolwarm")
    assert shown.contrast_limits[0] == -shown.contrast_limits[1]
