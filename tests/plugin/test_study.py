"""A study in a real window."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgba_array
from numpy.testing import assert_allclose, assert_array_equal
from qtpy.QtCore import QPoint, Qt

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.plugin import host
from napari_mspix.plugin.layers import opening
from napari_mspix.plugin.widgets import importing, parts
from napari_mspix.plugin.widgets.panels.results import figure
from napari_mspix.session import gallery, rois, studies
from tests.exports.test_reports import texts_in
from tests.formats.mzml.documents import at, write_imzml
from tests.images import write_mspix

NAMES = ["wt 1", "wt 2", "ko 1", "ko 2"]


@pytest.fixture
def cubes():
    random = np.random.default_rng(0)
    found = {name: random.poisson(50, (20, 30, 8)).astype("u2") for name in NAMES}
    for name in NAMES[2:]:
        found[name][..., 2] *= 3
    return found


@pytest.fixture
def study(app, cubes, tmp_path, monkeypatch):
    sizes = {"pixel_height_um": 2, "pixel_width_um": 3}
    monkeypatch.setattr(host, "ask_which", lambda question, answers: importing.STUDY)
    paths = [
        write_mspix(tmp_path / f"{name}.mspix", cube, range(10, 90, 10), **sizes)
        for name, cube in cubes.items()
    ]
    app.drop(*paths[::-1])
    app.settle()


def test_dropped_files_become_a_study_whose_volcano_shows_the_ion(app, study, cubes, save_as):
    assert [layer.name for layer in app.viewer.layers] == ["study TIC", "Section names"]
    assert app.viewer.layers["Section names"].features["section"].tolist() == NAMES
    panel = app.panel("tests")
    panel.views.setCurrentWidget(panel.volcano)
    app.settle()
    assert panel.verdict.text() == "ko over wt: 1 of 8 with q < 0.05, from 2 and 2 sections."
    spot = max(panel.volcano.points.points(), key=lambda point: point.pos().y())
    place = panel.volcano.mapFromScene(panel.volcano.getViewBox().mapViewToScene(spot.pos()))
    app.qtbot.mouseClick(panel.volcano.viewport(), Qt.MouseButton.LeftButton, pos=place)
    app.settle()
    assert 30 in app.document.window
    means = [cube[..., 2].mean() for cube in cubes.values()]
    assert_allclose(panel.dots.points.getData()[1], means)
    assert panel.tests.rows[0][1] == pytest.approx(np.log2(3), abs=0.02)

    app.click(panel.swap)
    assert panel.tests.rows[0][1] == pytest.approx(-np.log2(3), abs=0.02)
    path = save_as("means.xlsx")
    app.export("Other tables", "Means")
    assert_allclose(pd.read_excel(path).iloc[:, 5 + 2], means)

    app.panel("sections").table.edited.emit(0, 1, "")
    app.panel("tests")
    app.settle()
    assert "fewer than two sections" in " ".join(panel.cautions.notes)


def test_sections_move_with_their_shapes_and_stack_with_a_slider(app, study, cubes):
    rois.add_shapes(
        app.current, [analysis.Shape("a", "#ff0000", "polygon", [(1, 1), (1, 5), (5, 5)])]
    )
    app.type("30")
    panel = app.panel("sections")
    panel.table.selectRow(0)
    app.click(panel.down)
    assert panel.table.selected() == [1]
    region = app.current.image.sections["wt 1"]
    assert_allclose(app.shapes.data[0][0], (region.top + 1, region.left + 1))
    assert_array_equal(app.live.data[0][region.slices], cubes["wt 1"][..., 2])

    panel.stacked.value, panel.spacing.value = True, 25
    app.type("40")
    stack = app.viewer.layers[-1]
    assert (app.viewer.dims.ndim, tuple(stack.scale), app.live.visible) == (3, (25, 2, 3), False)
    assert_array_equal(stack.data[1], cubes["wt 1"][..., 3])
    app.viewer.dims.ndisplay = 3
    app.settle()
    app.viewer.layers.remove(stack)
    app.settle()
    assert (app.viewer.dims.ndim, app.live.visible, panel.stacked.value) == (2, True, False)


def test_an_imzmls_z_planes_open_as_a_stack(app, tmp_path):
    spectra = [(at(x, y, z), [50], [x * z]) for z in (1, 2, 3) for y in (1, 2) for x in (1, 2)]
    path = write_imzml(tmp_path / "a.imzML", spectra)
    dialog = importing.ImportDialog(path, nm.list_images(path), [], {"image": 3})
    opening.add_layers(app.viewer, opening.open_path(app.viewer, path, dialog.options()))
    dialog.deleteLater()
    app.settle()
    assert list(app.current.image.sections) == ["z = 1", "z = 2", "z = 3"]
    assert app.viewer.layers[-1].data[:, 0].tolist() == [[1, 2], [2, 4], [3, 6]]


def test_the_gallery_reads_what_is_in_view_and_a_click_shows_it(app, study, cubes):
    listed = [analysis.Target(10.0 * (1 + n % 8), f"ion {n}", da=1 + n / 1000) for n in range(200)]
    app.current.edit(mass_list=tuple(listed))
    panel, app.ions.thumbnails.value = app.ions.gallery, True
    app.qtbot.waitUntil(lambda: bool(app.current.thumbnails), timeout=60_000)
    assert len(app.current.thumbnails) < 50
    panel.list.scrollTo(last := panel.list.model().index(199, 0))
    app.qtbot.waitUntil(lambda: gallery.thumbnail(app.current, listed[-1].window()) is not None)
    shades = gallery.thumbnail(app.current, listed[-1].window())
    assert_array_equal(shades != gallery.UNSAMPLED, app.current.image.sampled())
    assert np.corrcoef(shades[:20, :30].ravel(), cubes["wt 1"][..., 7].ravel())[0, 1] > 0.99
    place = panel.list.visualRect(last).center()
    app.qtbot.mouseClick(panel.list.viewport(), Qt.MouseButton.LeftButton, pos=place)
    assert app.current.current_ion.name == "ion 199"
    picture = last.data(Qt.ItemDataRole.DecorationRole).toImage()
    assert picture.pixelColor(0, picture.height() // 2).alpha() == 0  # between two rows of sections
    box = panel.list.visualRect(last)
    tick = QPoint(box.left() + 10, box.center().y())
    app.qtbot.mouseClick(panel.list.viewport(), Qt.MouseButton.LeftButton, pos=tick)
    assert len(app.current.listing.ions()) == 199


def test_the_profile_follows_a_drawn_line(app, study, cubes, save_as):
    panel = app.panel("profile")
    app.type("30")
    app.click(panel.draw["line"])
    (canvas, start), (_, end) = app.on_canvas(5, 2), app.on_canvas(5, 22)
    app.drag(canvas, start, end)
    assert len(panel.plot.listDataItems()) == 1
    app.shapes.mode, app.shapes.data = "pan_zoom", [np.array([(7, 0), (7, 29)])]
    panel.line_width.value = 3
    app.settle()
    x, y = panel.plot.listDataItems()[0].getData()
    assert_allclose([x, y], [3 * np.arange(30), cubes["wt 1"][6:9, :, 2].mean(axis=0)])
    path = save_as("profile.csv")
    app.click(panel.save_table)
    assert pd.read_csv(path).columns[0] == "distance (µm)"


def test_the_figure_has_the_windows_scales_and_colours(app, study, save_as, monkeypatch):
    app.type("30")
    app.click(app.explorer.bar.keep)
    app.kept[0].name, app.kept[0].colormap, app.kept[0].contrast_limits = "mine", "magma", (40, 160)
    given = figure.figure_of(app.current).arguments()
    assert (given["limits"], given["colors"]) == ([(40, 160)], ["magma"])
    app.kept[0].colormap = "fire"  # which matplotlib does not have
    (colors,) = figure.figure_of(app.current).arguments()["colors"]
    assert_allclose(to_rgba_array(colors)[[0, 128, -1]], app.kept[0].colormap.colors, atol=0.01)

    def accept(dialog):
        pane = dialog.findChild(figure.FigurePanel)
        dialog.show()
        pane.width_mm.value = 85
        app.settle()
        assert pane.preview.visibleRegion().boundingRect() == pane.preview.rect()
        dialog.hide()
        assert not pane.preview.pixmap().isNull()
        assert pane.size_note.text().startswith("85 × ")
        return True

    monkeypatch.setattr(parts.Form, "exec", accept)
    path = save_as("a.svg")
    app.export("Figure")
    assert {"mine", *NAMES, "150"} <= set(texts_in(path))


def test_a_second_change_of_the_sections_is_never_dropped_in_silence(app, study):
    studies.move(app.explorer.space, app.current, 0, 1)
    with pytest.raises(nm.MassImageError, match="still being changed"):
        studies.remove(app.explorer.space, app.current, [3])
    app.settle()
    assert list(app.current.image.sections) == ["wt 2", "wt 1", "ko 1", "ko 2"]


def test_the_volcano_keeps_an_infinite_change_in_view(app, study):
    plot, p = app.panel("tests").volcano, np.array([0.01, 0.5, 0.001, np.nan])
    plot.show_tests("abcd", np.array([np.inf, 2, -np.inf, np.nan]), p, p)
    assert_allclose(plot.points.getData()[0], [2.3, 2, -2.3])
    assert [point.symbol() for point in plot.points.points()] == ["t2", "o", "t3"]


def test_a_stack_leaves_out_what_was_not_sampled(app, tmp_path):
    spectra = [(at(x, y, z), [50], [3]) for z in (1, 2) for x, y in ((1, 1), (2, 2))]
    path = write_imzml(tmp_path / "a.imzML", spectra)
    dialog = importing.ImportDialog(path, nm.list_images(path), [], {"image": 2})
    opening.add_layers(app.viewer, opening.open_path(app.viewer, path, dialog.options()))
    dialog.deleteLater()
    app.settle()
    assert_array_equal(app.viewer.layers[-1].data[0], [[3, np.nan], [np.nan, 3]])


@pytest.mark.parametrize(("scatter", "expected"), [(1e-6, (10, "ppm")), (1e-3, (0.1, "Da"))])
def test_a_typed_mz_starts_with_a_tolerance_that_suits_the_data(app, tmp_path, scatter, expected):
    random, mz = np.random.default_rng(0), np.arange(100.0, 900, 40)
    spectra = [(at(x, 1), mz * random.normal(1, scatter, 20), mz) for x in range(1, 30)]
    app.open(write_imzml(tmp_path / "a.imzML", spectra))
    assert (app.document.settings.half_width, app.document.settings.unit) == expected
