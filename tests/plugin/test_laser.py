"""A laser log in a real window: its trace is asked for, and its blank and drift are taken off."""

import runpy

import numpy as np
from numpy.testing import assert_allclose

from napari_mspix import analysis
from napari_mspix.model.errors import recorded_warnings
from napari_mspix.plugin import host
from napari_mspix.plugin.widgets import importing, parts
from napari_mspix.plugin.widgets.panels.prepare.blank import BlankForm, SensitivityForm
from napari_mspix.session import binning, rois
from tests.formats.laser.runs import Raster, Run, even
from tests.images import dense


def test_a_run_is_opened_corrected_and_written_up(app, tmp_path, monkeypatch, save_as):
    gel = Raster("Gel", even(1e5), 4)
    log, trace = Run([gel, Raster(n_lines=8), gel], sensitivity=lambda t: 1 - t / 4).write(tmp_path)
    (tmp_path / "elsewhere").mkdir()
    trace = trace.rename(tmp_path / "elsewhere" / trace.name)
    monkeypatch.setattr(host, "ask_which", lambda question, answers: answers[0])
    monkeypatch.setattr(parts, "ask_open_path", lambda *_: trace)
    app.drop(log)
    file = app.panel("file")
    assert "laser_delay_s: 7.3\n" in file.facts.toPlainText()

    def type_delay(dialog):
        dialog.controls["delay_s"].value = "7,31"
        return True

    monkeypatch.setattr(importing.ImportDialog, "exec", type_delay)
    app.click(file.reopen)
    raw = app.current.image
    assert raw.metadata["laser_delay_s"] == 7.31

    history, chosen = app.panel("history"), [0]
    monkeypatch.setattr(BlankForm, "exec", lambda f: not f.blank.native.setCurrentIndex(chosen[0]))
    monkeypatch.setattr(SensitivityForm, "exec", lambda _: True)
    app.choose(history.add, "Blank")
    app.choose(history.add, "Sensitivity")
    expected = dense(analysis.correct_sensitivity(analysis.subtract_blank(raw)))
    assert_allclose(dense(app.current.image), expected)
    history.steps.setCurrentRow(1)
    app.click(history.remove)

    box = raw.sections["Map"]
    corners = np.add([(-0.5, -0.5), (-0.5, 3.5), (1.5, 3.5), (1.5, -0.5)], (box.top, box.left))
    rois.add_shapes(app.current, [analysis.Shape("glass", "#ff0000", "polygon", corners)])
    binning.set_bin(app.current, 2)
    app.settle()
    chosen[0] = 1
    app.choose(history.add, "Blank")
    cube = dense(raw)[box.slices]
    net = (cube - cube[:2, :4].mean(axis=(0, 1))).reshape(4, 2, 5, 2, 3).sum(axis=(1, 3))
    image = app.current.image
    assert_allclose(dense(image)[image.sections["Map"].slices], net, atol=1e-6)

    methods = save_as("methods.md")
    app.click(app.panel("methods").methods)
    assert "a delay of 7.31 s" in methods.read_text("utf-8")
    assert "empty area (8 pixels in Map)" in methods.read_text("utf-8")
    script = save_as("script.py")
    app.click(app.panel("methods").script)
    monkeypatch.chdir(tmp_path)
    with recorded_warnings():
        again = runpy.run_path(str(script))["image"]
    assert_allclose(dense(again), dense(image))
