import threading

import dask.array as da
import numpy as np
import pytest
from napari.components import ViewerModel
from numpy.testing import assert_allclose, assert_array_equal

import napari_mspix as nm
from napari_mspix.plugin import add_ion_layer
from napari_mspix.plugin.layers import images
from napari_mspix.session import pyramid
from tests.images import block_means, write_mspix


@pytest.fixture
def sparse(tmp_path, monkeypatch):
    """A file with an ion in one pixel of a hundred and a hot spot, too large to be all ready."""
    monkeypatch.setattr("napari_mspix.engine.threads.tiling.OVERVIEW_CELLS", 400 * 400)
    cube = (np.random.default_rng(0).random((1500, 1500, 2)) < 0.01).astype("u2")
    cube[3, 3] = 60_000
    return write_mspix(tmp_path / "large.mspix", cube, [23, 39]), cube


def on_screen(layer):
    return layer._slice.image.raw


def test_zooming_reads_only_in_workers_and_ends_on_exact_values(app, sparse, monkeypatch):
    path, cube = sparse
    app.open(path)
    app.type("23")
    live, camera = app.live, app.viewer.scene.camera
    assert isinstance(live.data[0], da.Array)
    assert live.data_level == 1 or live.contrast_limits[1] < 1

    threads, source = set(), app.current.image.source
    blocks = source._blocks
    monkeypatch.setattr(
        source, "_blocks", lambda *a: threads.add(threading.current_thread()) or blocks(*a)
    )
    camera.center, camera.zoom = (0, 1200, 1200), 4
    app.qtbot.waitUntil(lambda: live.data_level == 0)
    app.settle()
    level, region = images.in_view(live)
    assert region.size < cube[..., 0].size
    assert_array_equal(on_screen(live), cube[..., 0][region.slices])
    assert tuple(live.contrast_limits) == (0, 1)

    # Another ion arrives sharp, in the same view, with no frame in between.
    frames = []
    app.viewer.window._qt_viewer.canvas.events.draw.connect(
        lambda _: frames.append(on_screen(live))
    )
    app.type("39")
    assert (camera.zoom, images.in_view(live)) == (4, (level, region))
    assert_array_equal(on_screen(live), cube[..., 1][region.slices])
    assert all(any(np.array_equal(f, cube[..., k][region.slices]) for k in (0, 1)) for f in frames)

    app.current.in_view = lambda: None  # as if the view had moved while the ion was read
    app.type("23")
    assert_array_equal(on_screen(live), cube[..., 0][region.slices])
    assert threads
    assert threading.main_thread() not in threads


def test_tiles_requested_while_the_canvas_paints_repaint_nothing_meanwhile(app, sparse):
    tic, changes = app.open(sparse[0]), []
    app.space.jobs.changed.connect(lambda: changes.append(1))
    blurred = pyramid.pyramid_of(tic).view(0, nm.Region(0, 8, 0, 8))
    assert not app.space.jobs.idle
    assert not changes
    level = tic.data_level
    assert level > 0
    assert_allclose(blurred[0, 0], tic.data[level][0, 0], rtol=1e-6)


def test_an_adjusted_contrast_stays_at_every_level_and_a_huge_locked_level_is_refused(
    app, sparse, monkeypatch
):
    tic = app.open(sparse[0])
    tic.locked_data_level = 2
    app.settle()
    tic.contrast_limits = (0, 0.125)
    tic.locked_data_level = 0
    app.settle()
    assert tuple(tic.contrast_limits) == (0, 0.125)

    tic.locked_data_level = 2
    for module in ("session.pyramid", "plugin.layers.link"):
        monkeypatch.setattr(f"napari_mspix.{module}.MAX_VIEW_CELLS", 2_000_000)
    tic.locked_data_level = 0
    app.settle()
    assert tic.locked_data_level is None


def test_scripts_get_exact_values_at_every_level_even_without_a_window(sparse):
    path, cube = sparse
    viewer = ViewerModel()
    with nm.open(path) as image:
        layer = add_ion_layer(viewer, image, nm.Window(39, 39), name="K", color="#ff8800")
        pyramid.pyramid_of(layer).request = lambda *_: pytest.fail("only napari's drawing may wait")
        for level, data in enumerate(layer.data):
            expected = block_means(cube[..., 1], level)
            assert_allclose(data, expected)
            assert_allclose(data[5:700, 30:], expected[5:700, 30:])
            assert data.sum().compute() == pytest.approx(expected.sum())
    assert (layer.name, images.hex_color(layer.colormap.colors[-1])) == ("K", "#ff8800")
