"""Annotating, segmenting and removing a baseline, in a real window."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_mspix as nm
from napari_mspix.formats.sample.study import sample_section
from napari_mspix.plugin.widgets import parts
from napari_mspix.plugin.widgets.panels.ions.annotation import AnnotationSettings
from napari_mspix.plugin.widgets.panels.ions.hit_view import HitView
from napari_mspix.plugin.widgets.panels.ions.table import MZ as MZ_
from napari_mspix.plugin.widgets.panels.ions.table import NAME, PPM, TICK
from napari_mspix.plugin.widgets.panels.results.figure import figure_of
from napari_mspix.session import tasks
from tests.analysis.test_annotation import LIPIDS
from tests.processing.test_baselines import CUBE, MZ, snip


def test_from_a_miscalibrated_file_to_a_figure_of_named_lipids(app, tmp_path, save_as, monkeypatch):
    section = sample_section(1)
    crop = nm.Roi.rectangle((10, 10), (45, 55))
    app.open(nm.write(section.with_mz(section.mz * (1 + 7e-6)), tmp_path / "a.mspix", roi=crop))
    panel, now = app.ions, app.current
    save_as("lipids.txt").write_text("\n".join([*LIPIDS, "CAR 22:5"]))

    def choose_the_file(dialog):
        dialog.findChild(AnnotationSettings).database.native.activated.emit(2)
        return True

    monkeypatch.setattr(parts.Form, "exec", choose_the_file)
    app.click(panel.annotate)
    assert "+7.0 ppm from the formulas" in app.messages.text.text()

    app.answer("Correct the drift")
    (row,) = (row for row in panel.table.rows if abs(row[MZ_] - 496.34) < 0.005)
    assert (row[TICK], row[NAME], row[PPM]) == (True, "LPC 16:0 [M+H]+", pytest.approx(0, abs=0.7))
    panel.table.selectRow(panel.table.rows.index(row))
    app.click(panel.evidence)
    view = app.dock.window().findChild(HitView)
    assert [row[0] for row in view.table.rows] == ["LPC 16:0 [M+H]+", "CAR 22:5 [M+Na]+"]
    assert not any(button.icon().isNull() for button in view.pictures)
    view.pictures[1].click()
    app.settle()
    assert app.document.window.center == pytest.approx(497.3431, abs=2e-4)
    assert "PC 34:1 [M+H]+" in app.explorer.plot.peak_labels[0]
    view.table.selectRow(1)
    app.click(view.use)
    view.window().close()
    names = [ion.name for ion in figure_of(now).rows]
    assert {"PC 34:1 [M+K]+", "CAR 22:5 [M+Na]+"} <= set(names)
    assert "LPC 16:0 [M+H]+" not in names

    path = save_as("hits.csv")
    app.export("Other tables", "Annotations")
    assert pd.read_csv(path)["rivals"].str.contains("LPC 16:0").any()

    now.set(marks_isotopes=True)
    app.settle()
    assert "M+1 of 760.585" in " ".join(row[NAME] for row in panel.table.rows)
    now.set(without_isotopes=True)
    app.settle()
    app.choose(panel.tick, "All")
    now.set(method="ssc", count=3)
    app.click(app.panel("segments").run)
    (fit,) = app.document.fits
    assert not any(761.588 in window for window in fit.windows)
    assert "PC 36:1 [M+H]+" in [row[0] for row in app.panel("segments").markers.rows]

    before, labels = app.document, now.sources.model(fit).labels().compute()
    app.space.save_work(tmp_path / "a.mspix.json")
    app.settle()
    app.viewer.layers.clear()
    app.open(tmp_path / "a.mspix.json")
    assert app.document.annotated == before.annotated
    assert_array_equal(app.current.sources.model(app.document.fits[0]).labels(), labels)
    app.click(app.panel("drift").undo)
    assert not any(row[PPM] for row in app.ions.table.rows)
    assert "annotate again" in panel.summary.text()


def test_a_baseline_is_previewed_removed_and_put_back(app, tmp_path):
    app.open(nm.write(nm.MassImage.from_array(CUBE, MZ), tmp_path / "a.mspix"))
    panel = app.panel("baseline")
    panel.preview.value = True
    assert "too few for a half-width of 100" in app.take_error()
    assert not panel.preview.value
    panel.half_width.value, panel.preview.value = 4, True
    app.settle()
    pixel = app.current.results.get(tasks.PREVIEW)[0]
    drawn = [trace.spectrum.intensity for trace in app.explorer.plot.traces]
    assert_allclose(drawn, [CUBE[pixel], snip(CUBE[pixel], 4)])
    for button, expected in ((panel.remove, CUBE - snip(CUBE, 4)), (panel.undo, CUBE)):
        app.click(button)
        assert_allclose(
            app.current.plane(app.document.layers[0]).pyramid.full_resolution(),
            expected.sum(axis=2),
        )
        assert_allclose(app.explorer.plot.traces[0].spectrum.intensity, expected.mean(axis=(0, 1)))
