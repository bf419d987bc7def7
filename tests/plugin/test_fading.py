"""A ratio as hue, with its divisor as brightness, on the canvas and in the figure."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import napari_mspix as nm
from napari_mspix.plugin.layers import optical
from napari_mspix.session import exports
from napari_mspix.session.methods import methods_text
from napari_mspix.session.outputs import Outputs

RATIO = "12C 15N / 12C 14N"


def field():
    """Two cells with ratios of 0.01 and 0.04, a dim one, and a background of noise."""
    counts = np.random.default_rng(0).poisson([1, 0.3], (40, 40, 2))
    counts[:20, :10], counts[:20, 10:20], counts[:20, 20:24] = (1000, 10), (1000, 40), (500, 20)
    names = ["12C 14N", "12C 15N"]
    return counts, nm.MassImage.from_array(counts.astype("u2"), [26, 27], names=names)


def test_the_figure_has_the_hues_of_the_cells_and_a_dark_background(tmp_path):
    path = nm.save_figure(field()[1], [RATIO], tmp_path / "a.png", fade=True, dpi=40)
    pixels = np.asarray(Image.open(path).convert("RGB")).reshape(-1, 3)
    colors, counts = np.unique(pixels[pixels.min(axis=1) < 200], axis=0, return_counts=True)
    shares = counts / counts.sum()
    assert_allclose(shares[colors.max(axis=1) < 3].sum(), 0.7, atol=0.04)
    # 0.04 is the top of the scale, and 0.01 a quarter of the way: from cyan towards green.
    for color, share in (((255, 0, 255), 0.125), ((0, 255, 189), 0.125), ((128, 0, 128), 0.05)):
        assert_allclose(shares[np.abs(colors - color).max(axis=1) < 4].sum(), share, atol=0.01)


def test_the_canvas_fades_a_ratio_of_counts_until_it_is_told_not_to(app, tmp_path):
    counts, image = field()
    app.open(nm.write(image, tmp_path / "a.mspix"))
    app.type(RATIO)
    scene, box = app.link.scenes[app.current], app.explorer.spectrum.fade
    ratio, shade = app.viewer.layers[-2:]
    assert (ratio, ratio.colormap.name, ratio.colorbar.visible) == (app.live, "hue", True)
    assert (list(ratio.contrast_limits), list(shade.contrast_limits)) == ([0, 0.04], [0, 1000])
    assert_array_equal(shade.data[0], counts[..., 0])
    assert (box.value, optical.choices(scene)) == (True, [])
    app.current.set(figure_ions="current")
    assert "brightness its divisor" in methods_text(Outputs(app.document, app.current.sources))
    exports.script(app.current, str)(script := tmp_path / "script.py", None)
    assert all(part in script.read_text("utf-8") for part in ("fade=True", "hue"))

    app.type("12C 14N")
    assert shade not in app.viewer.layers
    assert (app.live.colormap.name, app.live.colorbar.visible) == ("viridis", False)
    app.type(RATIO)
    app.viewer.layers.pop()
    app.settle()
    assert (box.value, app.viewer.layers[-1]) == (False, app.live)
    assert (app.live.contrast_limits[1] >= 1, app.live.colorbar.visible) == (True, False)
