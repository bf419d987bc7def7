"""From standards to amounts, in a real window and in all that it writes."""

import runpy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from qtpy.QtWidgets import QApplication

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.analysis import figures
from napari_mspix.model.errors import recorded_warnings
from napari_mspix.session import binning, exports, replays, rois, standards
from napari_mspix.work import storage
from tests.analysis import spots
from tests.plugin.players import silent

PASTED = "Standards\n\nROI;amount (ug/g)\n" + "".join(
    f"{name};{x:.1f}\n".replace(".", ",") for name, x in spots.AMOUNTS.items()
)


def curve_of(image, document, ion="drug / d4", **options):
    named = analysis.named_rois([shape for roi in document.areas for shape in roi.shapes])
    table = analysis.roi_table(image, named, [ion])
    return analysis.fit_standards(table, spots.AMOUNTS, **options), table


def test_pasted_standards_give_amounts_that_follow_every_change(app, tmp_path, monkeypatch):
    image = spots.slide()
    app.drop(nm.write(image, tmp_path / "slide.mspix"))
    rois.add_shapes(app.current, list(spots.shapes()))
    panel = app.panel("standards")
    QApplication.clipboard().setText(PASTED)
    app.click(panel.paste_)

    def shows(curve, source=image):
        app.settle()
        assert_allclose(np.asarray(app.live.data[0]), source.read(curve.ion))

    shows(curve_of(image, app.document, "drug")[0])
    panel.internal.native.setCurrentText("d4")
    shows(curve := curve_of(image, app.document)[0])
    assert app.live.name.endswith("µg/g")
    assert app.scene.hatch.layer.data[..., 3].any()
    assert_allclose([row[3] for row in panel.table.rows[:7]], curve.standards["error"])
    assert f"LOQ {curve.loq:.3g}" in panel.summary.text()

    panel.table.ticking.emit([6], False)
    curve, table = curve_of(image, app.document, leave_out=["L7"])
    shows(curve)
    shown = app.panel("table")
    shown.roi.native.setCurrentText("tumour")
    app.settle()
    wanted = curve.quantify(table).iloc[-1]
    assert shown.table.rows[0][2:] == (pytest.approx(wanted["amount"]), "µg/g", "above range")

    standards.quantify(app.current, "lipid", False)
    drawn = []  # drawing takes long, and the library's tests do it
    monkeypatch.setattr(figures, "write_figure", lambda _, ions, *rest: drawn.append(ions[0].ion))
    exports.script(app.current, str)(tmp_path / "script.py", silent)
    monkeypatch.chdir(tmp_path)
    runpy.run_path("script.py")
    storage.write_work(app.space.work(), saved := tmp_path / "a.mspix.json", overwrite=True)
    replays.run(storage.read_work(saved).documents[0], tmp_path / "run", str)
    written = pd.read_csv("run/table.csv")
    pd.testing.assert_frame_equal(pd.read_csv("table.csv"), written)
    assert written["ci_low"].dropna().iloc[-1] == pytest.approx(wanted["ci_low"])
    assert pd.read_csv("run/standards.csv")["left_out"].tolist() == [False] * 6 + [True]
    assert "after leaving out L7" in (tmp_path / "run/methods.md").read_text(encoding="utf-8")

    assert [ion.window.line.slope for ion in drawn] == [curve.slope] * 2

    other = nm.write(spots.slide(1), tmp_path / "other.mspix")
    replays.run(app.document, tmp_path / "other", str, [other])
    whole = analysis.roi_table(spots.slide(1), None, [curve.ion])["amount"][0]
    assert pd.read_csv("other/table.csv")["amount"][0] == pytest.approx(whole)

    (carried,) = storage.read_work(tmp_path / "other" / replays.WORK).documents[0].standards.carried
    assert carried == drawn[0].window
    alike = tuple(replace(roi, key=roi.name) for roi in app.document.rois)
    refitted = replays._with_standards(replace(app.document, rois=alike), app.document).standards
    assert (refitted.amounts, refitted.left_out) == ({"": spots.AMOUNTS}, (("drug", "L7"),))

    binning.set_bin(app.current, 2)
    app.settle()
    binned = analysis.bin_pixels(image, 2)
    with recorded_warnings():
        shows(curve_of(binned, app.document, leave_out=["L7"])[0], binned)
    app.space.undo()
    shows(curve)
    app.current.change(replace(app.document, rois=app.document.rois[5:]))
    app.settle()
    assert_allclose(np.asarray(app.live.data[0]), image.read("drug"))
    assert app.scene.hatch.layer is None
    assert "µg/g" not in app.live.name
