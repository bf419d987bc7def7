"""Saving through napari, and how things look on its canvas."""

import time

import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
from napari.layers import Image
from napari_builtins.io import napari_write_image
from numpy.testing import assert_array_equal

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.formats.shared import reading
from napari_mspix.plugin import add_mass_image
from napari_mspix.session import analyses, pyramid
from tests.images import write_mspix


def color_at(app, row, column):
    point = app.on_canvas(row, column)[1]
    return app.viewer.screenshot(flash=False)[point.y(), point.x(), :3].tolist()


@pytest.mark.parametrize("shape", [(40, 60), (500, 450)], ids=["one level", "two levels"])
def test_ions_and_segments_save_with_the_default_filter(app, tmp_path, shape):
    cube = np.random.default_rng(0).poisson(3, (*shape, 3)).astype("u2")
    app.open(write_mspix(tmp_path / "a.mspix", cube, [10, 20, 30]))
    app.type("20")
    app.click(app.panel("segments").run)
    segments = app.current.sources.model(app.document.fits[0]).labels()
    for layer, expected in ((app.live, cube[..., 1]), (app.viewer.layers["Segments"], segments)):
        app.viewer.layers.selection.active = layer
        for name in ("K.tif", "K.ome.tif"):
            assert app.viewer.layers.save(str(tmp_path / name), selected=True)
            assert_array_equal(tifffile.imread(tmp_path / name), expected)


@pytest.mark.parametrize("shape", [(9, 11, 3), (2, 5, 9, 11)], ids=["RGB", "4-D"])
def test_layers_that_are_not_ours_save_as_they_do_without_us(app, tmp_path, shape):
    values = np.random.default_rng(0).integers(0, 255, shape, "u1")
    data, meta, _ = app.viewer.add_layer(Image(values)).as_layer_data_tuple()
    (tmp_path / "alone").mkdir()
    napari_write_image(str(tmp_path / "alone" / "x.ome.tif"), data, meta)
    assert app.viewer.layers.save(str(tmp_path / "x.ome.tif"))
    with (
        tifffile.TiffFile(tmp_path / "x.ome.tif") as ours,
        tifffile.TiffFile(tmp_path / "alone" / "x.ome.tif") as alone,
    ):
        assert ours.series[0].axes == alone.series[0].axes
        assert ours.pages[0].photometric == alone.pages[0].photometric
        assert_array_equal(ours.asarray(), values)


def test_unsampled_pixels_are_transparent_in_ions_and_components(app, cube, tmp_path):
    sampled = np.ones((40, 60), bool)
    sampled[:20, :20], cube[20:, :20] = False, 0
    nm.write(
        nm.MassImage.from_array(cube, np.arange(10.0, 90, 10), sampled=sampled),
        tmp_path / "a.imzML",
    )
    app.viewer.theme = "light"
    app.open(tmp_path / "a.imzML")
    assert (color_at(app, 9, 9), color_at(app, 30, 9)) == ([255] * 3, [0] * 3)
    app.type("20")
    assert (color_at(app, 9, 9), color_at(app, 30, 9)) == ([255] * 3, [68, 1, 84])
    assert not np.isnan(app.live.data[0]).any()
    app.viewer.theme = "dark"
    app.current.set(method="pca", count=2)
    analyses.fit(app.current)
    app.settle()
    assert color_at(app, 9, 9) == [0, 0, 0] != color_at(app, 30, 9)


def test_a_fixed_scale_stays_through_changes_of_ion_until_it_is_freed(app, scan):
    app.open(scan)
    app.type("20")
    automatic, fixed = list(app.live.contrast_limits), app.explorer.bar.fixed
    fixed.value = True
    app.type("45 ± 40")
    assert list(app.live.contrast_limits) == automatic
    fixed.value = False
    assert app.live.contrast_limits[1] > 2 * automatic[1]
    app.live.contrast_limits = (5, 500)
    assert fixed.value
    app.type("30 ± 1")
    app.click(app.explorer.bar.keep)
    assert list(app.live.contrast_limits) == list(app.kept[0].contrast_limits) == [5, 500]


def test_the_guard_on_huge_levels_does_not_depend_on_how_napari_slices(app, scan, monkeypatch):
    tic = app.open(scan)
    monkeypatch.setattr(pyramid, "MAX_VIEW_CELLS", 100)
    with pytest.raises(nm.MassImageError, match="too large"):
        tic.data[0].compute()  # what a napari that knew nothing of our hook might do
    assert tic.data[0][:30].compute().shape == (30, 60)


def test_a_file_that_opens_after_the_docks_is_fitted_to_the_canvas(app, tmp_path, monkeypatch):
    opened, dock_counts = reading.open, []

    def slowly(*arguments, **options):
        time.sleep(1)
        return opened(*arguments, **options)

    monkeypatch.setattr(reading, "open", slowly)
    monkeypatch.setattr(
        app.link,
        "close_placeholder",
        lambda: dock_counts.append(len(app.viewer.window.dock_widgets)),
    )
    app.open(write_mspix(tmp_path / "a.mspix", np.ones((5, 70, 1), "u2"), [10]))
    zoom = app.viewer.scene.camera.zoom
    app.viewer.reset_view()
    assert (dock_counts, zoom) == ([2], pytest.approx(app.viewer.scene.camera.zoom, rel=0.01))


def test_a_tiny_image_is_all_in_view_with_its_brightest_pixel_and_its_outlines(app, tmp_path):
    cube = np.arange(1, 9, dtype="u2").reshape(2, 4, 1) ** 2
    tic = app.open(write_mspix(tmp_path / "a.mspix", cube, [10]))
    zoom = app.viewer.scene.camera.zoom
    app.viewer.reset_view()
    assert zoom == pytest.approx(app.viewer.scene.camera.zoom, rel=0.02)
    assert tic.contrast_limits[1] == 64
    app.click(app.rois.tools["add_rectangle"])
    (canvas, start), (_, end) = app.on_canvas(-0.3, -0.3), app.on_canvas(1.3, 1.3)
    app.drag(canvas, start, end)
    app.shapes.mode, app.shapes.selected_data = "pan_zoom", set()
    app.settle()
    pixels = app.viewer.screenshot(flash=False)[..., :3].astype(int)
    outline = np.count_nonzero(np.abs(pixels - (0xFF, 0x9F, 0x1C)).sum(axis=2) < 90)
    assert 1 < outline / (4 * (end.x() - start.x())) < 8  # its width on the screen


def test_draw_goes_on_in_the_same_layer_and_names_never_repeat(app, scan):
    tic = app.open(scan)
    for layer in (app.shapes, app.viewer.add_shapes(scale=tic.scale, units=tic.units)):
        layer.add_rectangles([[0, 0], [4, 4]])
    app.viewer.layers.selection.active = tic
    app.click(app.rois.tools["add_ellipse"])
    assert len(app.viewer.layers) == 3
    assert [row[1] for row in app.rois.table.rows] == ["ROI 1", "ROI 2"]


def test_an_ion_is_named_as_it_was_typed_or_as_the_mass_list_has_it(app, scan):
    app.open(scan)
    app.type("20 ± 10 ppm")
    assert app.live.name == "m/z 20 ± 10 ppm (current)"
    app.current.edit(mass_list=tuple(analysis.parse_mass_list("name\tm/z\nneon\t30.0001\n")))
    for text in ("30", "Neon"):
        app.type(text)
        app.click(app.explorer.bar.keep)
    assert [row[2] for row in app.ions.table.rows if row[1]] == ["neon", "neon"]


def test_landmarks_have_numbers_and_the_picture_does_not_wash_out_the_ions(app, cube):
    add_mass_image(app.viewer, nm.MassImage.from_array(np.ones_like(cube), np.arange(10.0, 90, 10)))
    picture = app.viewer.add_image(np.full((40, 60, 3), 255, "u1"))
    app.type("20")
    app.click(app.explorer.bar.keep)
    panel = app.panel("alignment")
    app.click(panel.mark)
    marks, points = app.viewer.layers["Landmarks"], [(2, 3), (30, 5), (8, 50)]
    for point in (*points, *map(picture.data_to_world, points)):
        marks.add(point)
    assert marks.text.values.tolist() == ["1", "2", "3"] * 2
    app.click(panel.align)
    red, green, blue = color_at(app, 20, 30)
    assert red == 255
    assert 50 < green == blue < 130


def test_an_exported_spectrum_has_solid_lines_and_no_marker(app, scan, tmp_path):
    app.open(scan)
    app.shapes.add_rectangles([[0, 0], [4, 4]])
    app.settle()
    plain = iio.imread(app.explorer.plot.save(tmp_path / "plain.png"))
    app.type("35 ± 10")
    assert_array_equal(iio.imread(app.explorer.plot.save(tmp_path / "marked.png")), plain)
    assert app.explorer.plot.region.isVisible()
    inside = plain[30:-200, 300:, :3]
    assert np.count_nonzero((inside == 0x22).all(axis=2)) > 500
