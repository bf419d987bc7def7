"""A drifting stack in a real window."""

import runpy

import numpy as np
import pandas as pd
from numpy.testing import assert_array_equal

from napari_mspix.formats import table
from napari_mspix.model.errors import recorded_warnings
from napari_mspix.plugin import host
from napari_mspix.plugin.layers import opening
from napari_mspix.plugin.widgets import importing
from napari_mspix.session import exports
from tests.stacks import cells, write_stack


def test_a_stack_is_aligned_profiled_and_shown(app, tmp_path, save_as, monkeypatch):
    planes = cells(np.outer([0, 0, 1, 2, 3, 4], (1, 0)))
    path = write_stack(tmp_path / "a.im", planes)
    dialog = importing.ImportDialog(path, ["a"], [table._PLANE], {"plane": range(2, 7)})
    with monkeypatch.context() as patch:
        patch.setattr(host, "user_is_present", lambda: True)
        opening.add_layers(app.viewer, opening.open_path(app.viewer, path, dialog.options()))
    dialog.deleteLater()
    app.settle()
    app.answer("Align planes")
    assert [step.name for step in app.document.recipe] == ["align_planes"]
    assert not app.space.notices
    app.type("12C 14N")
    panel, saved = app.panel("depth"), save_as("depths.csv")
    app.settle()
    app.click(panel.save_table)
    found = pd.read_csv(saved).query("name == '12C 14N'")
    moved = np.array([planes[n + 1, 1, n : 60 + n] for n in range(5)])
    assert found["plane"].tolist() == [2, 3, 4, 5, 6]
    assert_array_equal(found["sum"], moved.sum(axis=(1, 2)))
    assert panel.plot.listDataItems()

    panel.stacked.value = True
    app.settle()
    assert_array_equal(app.viewer.layers[-1].data[:, :60], moved)
    assert np.isnan(app.viewer.layers[-1].data[:, 60:]).all()
    app.viewer.dims.ndisplay = 3
    app.settle()
    panel.stacked.value = False
    app.settle()
    assert (app.viewer.dims.ndim, app.live.visible) == (2, True)

    monkeypatch.chdir(tmp_path)
    exports.script(app.current, str)(tmp_path / "script.py", None)
    with recorded_warnings():
        names = runpy.run_path("script.py")
    names["image"]._derivation.image.close()
    pd.testing.assert_frame_equal(pd.read_csv("depth profile.csv"), pd.read_csv(saved))
    exports.methods(app.current)(tmp_path / "methods.md", None)
    text = (tmp_path / "methods.md").read_text("utf-8")
    assert all(part in text for part in ("planes 2 to 6", "by up to 4 pixels", "depth profiles"))
    assert "Peaks were picked" not in text
