"""The Bin control in a real window."""

import numpy as np
from numpy.testing import assert_allclose

from napari_mspix import analysis
from napari_mspix.plugin.layers.frames import to_world
from napari_mspix.session import analyses, rois
from napari_mspix.work.document import Fitted
from tests.images import write_mspix
from tests.plugin.test_window import clipped


def test_a_bin_is_offered_once_and_leaves_every_layer_and_the_view_in_place(app, tmp_path):
    cube = np.random.default_rng(0).poisson([0.3, 9], (132, 420, 2)).astype("u2")
    sizes = {"pixel_height_um": 2, "pixel_width_um": 3}
    tic = app.open(write_mspix(tmp_path / "a.mspix", cube, [10, 20], **sizes))
    tic.rotate, tic.shear = 20, [0.2]
    corners = [(11.5, 11.5), (11.5, 47.5), (35.5, 47.5)]
    rois.add_shapes(app.current, [analysis.Shape("a", "#22b8e6", "polygon", corners)])
    painted = app.viewer.add_labels(np.ones((132, 420), "u1"))
    app.current.edit(mass_list=tuple(analysis.Target(mz, da=1) for mz in (10, 20)))
    app.current.set(count=2)
    analyses.fit(app.current)
    app.settle()
    assert app.current.bin_offer is None
    app.type("10 ± 1")
    camera, box = app.viewer.scene.camera, app.explorer.spectrum.bin
    camera.zoom *= 3
    app.settle()

    def places():
        segments = app.scene.layer_of(app.document.first(Fitted).key)
        ends = [
            layer.data_to_world(corner)
            for layer in (tic, app.live, segments)
            for corner in ((-0.5, -0.5), np.subtract(layer.level_shapes[0], 0.5))
        ]
        drawn = [app.shapes.data_to_world(point) for point in app.shapes.data[0]]
        return np.concatenate([*ends, *drawn, *to_world(painted), camera.center, [camera.zoom]])

    before, first, names = places(), app.document, [layer.name for layer in app.viewer.layers]
    assert "counts each" in app.messages.text.text()
    assert not clipped(app.dock) + clipped(app.explorer)
    app.answer("Bin 4 × 4")
    assert (box.value, app.live.data[0].shape) == (4, (33, 105))
    assert app.live.data[0][0, 0] == cube[:4, :4, 0].sum()
    for factor in (3, 1):
        assert_allclose(places(), before, atol=1e-3)
        box.value = factor
        app.settle()
    assert [layer.name for layer in app.viewer.layers] == names
    assert (app.document.rois, app.document.layers) == (first.rois, first.layers)
    assert app.current.bin_offer is None
    box.value = 500
    app.settle()
    assert "from 1 to 132 on a side" in app.take_error()
    assert box.value == 1
