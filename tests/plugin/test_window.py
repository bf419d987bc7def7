"""The shape of the window, and what a mouse does in it."""

import itertools
import subprocess
import sys

import napari
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from qtpy.QtCore import QPoint, QRect, Qt, QTimer
from qtpy.QtGui import QKeySequence
from qtpy.QtWidgets import (
    QAbstractButton,
    QAbstractSpinBox,
    QApplication,
    QComboBox,
    QDockWidget,
    QLabel,
    QLineEdit,
    QStyle,
    QStyleOptionComboBox,
    QTableView,
    QWidget,
)

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.plugin import host, launch
from napari_mspix.plugin.widgets import importing, manual, parts
from napari_mspix.plugin.widgets.panels.dock import HEADINGS
from napari_mspix.session import rois, studies
from tests.images import write_mspix
from tests.plugin.test_rois import boxes
from tests.stacks import cells, write_stack

LEFT, KEYS = Qt.MouseButton.LeftButton, Qt.KeyboardModifier
MZ = range(10, 90, 10)

REMOVE_AND_ADD = """
import napari, numpy as np
from napari_mspix.plugin import settle

viewer = napari.Viewer()
add = lambda: viewer.add_image(np.eye(50))
show = lambda ndisplay: lambda: setattr(viewer.dims, "ndisplay", ndisplay)
for act in (add, add, show(3), show(2), viewer.layers.pop, add):
    act()
    settle(viewer)
viewer.close()
"""


def clipped(root):
    """Return the texts in a widget that are cut, or lie partly outside what can be seen."""
    found = []
    for widget in filter(QWidget.isVisible, root.findChildren(QWidget)):
        metrics, text, fits = widget.fontMetrics(), "", True
        if isinstance(widget, parts.Note) and widget.maximumHeight() < 1000:
            text, fits = widget.text(), widget.fitting == widget.text()
        elif isinstance(widget, QLabel):
            text, box = widget.text(), widget.contentsRect()
            room = metrics.boundingRect(box, Qt.TextFlag.TextWordWrap * widget.wordWrap(), text)
            fits = room.width() <= box.width() and room.height() <= box.height()
        elif isinstance(widget, QAbstractButton):
            text, fits = widget.text(), widget.sizeHint().width() <= widget.width()
        elif isinstance(widget, QComboBox):
            widget.initStyleOption(option := QStyleOptionComboBox())
            part = QStyle.ComplexControl.CC_ComboBox, option, QStyle.SubControl.SC_ComboBoxEditField
            room = widget.style().subControlRect(*part, widget).width()
            text, fits = (
                widget.currentText(),
                metrics.horizontalAdvance(widget.currentText()) <= room,
            )
        elif isinstance(widget, QLineEdit):
            text = widget.text() or widget.placeholderText()
            fits = metrics.horizontalAdvance(text) <= widget.width()
        elif isinstance(widget, QTableView):
            header, text = widget.horizontalHeader(), "a table"
            shown = [n for n in range(header.count()) if not header.isSectionHidden(n)]
            fits = header.length() <= widget.viewport().width() and all(
                header.fontMetrics().horizontalAdvance(
                    widget.model().headerData(n, header.orientation())
                )
                <= header.sectionSize(n)
                for n in shown
            )
        is_inside = root.rect().contains(QRect(widget.mapTo(root, QPoint()), widget.size()))
        is_whole = widget.visibleRegion().boundingRect().size() == widget.size()
        is_framed = isinstance(widget, QTableView) or isinstance(widget.parent(), QAbstractSpinBox)
        if text and not (fits and is_inside and (is_whole or is_framed)):
            found.append(text)
    return found


def cell(table, row, column):
    return table.visualRect(table.model().index(row, column)).center()


def double_click(app, widget, point):
    """As a mouse does it: with a whole click first."""
    app.qtbot.mouseClick(widget, LEFT, pos=point)
    app.qtbot.mouseDClick(widget, LEFT, pos=point)
    app.qtbot.mouseRelease(widget, LEFT, pos=point)


def viewed(app, monkeypatch, files):
    with monkeypatch.context() as patch:
        patch.setattr(napari, "Viewer", lambda **_: app.viewer)
        patch.setattr(napari, "run", app.settle)
        patch.setattr(type(app.viewer), "close", lambda _: None)
        patch.setattr(launch.gc, "freeze", lambda: None)
        launch.launch(files, {}, None)


@pytest.fixture
def six(tmp_path):
    """Files whose names do not tell their groups, each with its number in every pixel."""
    return [
        write_mspix(tmp_path / f"mouse {letter}.mspix", np.full((20, 30, 8), n + 1, "u2"), MZ)
        for n, letter in enumerate("abcdef")
    ]


def test_the_warnings_of_a_file_from_the_command_line_reach_the_window(app, monkeypatch, tmp_path):
    with pytest.warns(nm.MassImageWarning, match="drift"):
        viewed(app, monkeypatch, [write_stack(tmp_path / "a.im", cells([(0, 0), (3, 0)]))])
    app.answer("Align planes")
    assert [step.name for step in app.document.recipe] == ["align_planes"]


@pytest.mark.parametrize("is_worked_on", [False, True])
def test_the_first_file_takes_the_place_of_an_untouched_sample(app, monkeypatch, six, is_worked_on):
    viewed(app, monkeypatch, [])
    app.type("K+")
    if is_worked_on:
        app.click(app.explorer.bar.keep)
        assert app.current.listing.source == "peaks"
    app.drop(six[0])
    assert len(app.space.explorations) == 1 + is_worked_on
    assert app.current.image.path == six[0]


def test_a_study_takes_the_place_and_the_work_of_its_open_section(app, six, monkeypatch):
    app.open(six[2])
    app.current.edit(mass_list=(listed := (analysis.Target(20, "twenty"),)))
    monkeypatch.setattr(host, "ask_which", lambda *_: importing.STUDY)
    app.drop(*six)
    (study,) = app.space.explorations
    assert list(study.image.sections) == [path.stem for path in six]
    assert study.document.mass_list == listed
    studies.set_group(app.space, study, ["mouse a"], "ctrl")
    studies.set_group(app.space, study, ["mouse b"], "Ctrl ")
    assert set(study.document.groups.values()) == {"ctrl"}
    step = app.dock.steps[0]
    app.qtbot.mouseClick(step.buttons["sections"], LEFT)
    assert step.buttons["sections"].isChecked()


def test_a_size_typed_over_unknown_ends_the_warning_of_unequal_pixels(app, six, monkeypatch):
    def type_size():
        line = app.panel("sections").height_um.native.lineEdit()
        app.qtbot.mouseClick(line, LEFT)
        app.qtbot.keyClicks(line, "50")
        app.qtbot.keyClick(line, Qt.Key.Key_Return)
        app.settle()
        assert app.current.image.pixel_size_um == (50, 50)

    app.open(six[0])
    type_size()
    monkeypatch.setattr(host, "ask_which", lambda *_: importing.STUDY)
    app.drop(*six[:3])
    assert "differ in pixel size" in app.messages.text.text()
    type_size()
    studies.move(app.space, app.current, 0, 1)
    app.settle()
    assert not app.space.notices


@pytest.mark.parametrize(("ending", "suffix"), [(" 7.5851.png", "png"), (" a.ome.tif", "ome.tif")])
def test_a_bare_name_gets_only_the_suffix(qapp, monkeypatch, tmp_path, ending, suffix):
    seen = []
    monkeypatch.setattr(parts.QFileDialog, "exec", lambda own: seen.append(own.defaultSuffix()))
    parts.ask_save_path(None, tmp_path / "scan.mspix", ending, "All (*)")
    assert seen == [suffix]


def test_a_test_counts_only_the_sections_that_have_the_roi(app, six, monkeypatch):
    monkeypatch.setattr(host, "ask_which", lambda *_: importing.STUDY)
    app.drop(*six)
    sections = app.current.image.sections
    app.current.edit(groups=dict(zip(sections, "xxxyyy", strict=True)))
    corners = np.array([(0, 0), (0, 4), (4, 0)])
    five = [(r.top, r.left) for r in sections.values()][1:]
    shapes = [analysis.Shape("a", "#ff8000", "polygon", corners + at) for at in five]
    rois.add_shapes(app.current, shapes)
    app.current.set(table_roi=app.document.rois[0].key)
    panel = app.panel("tests")
    app.settle()
    assert "from 3 and 2 sections" in panel.verdict.text()


def test_on_a_laptop_the_image_has_room_and_no_text_is_clipped(app, monkeypatch, tmp_path):
    work = analysis.SavedWork(analysis.SavedSource.of(nm.sample_study()))
    viewed(app, monkeypatch, [analysis.save_work(work, tmp_path / "study.mspix.json")])
    app.current.edit(mass_list=tuple(analysis.parse_mass_list("PC 34:1 [M+K]+\nLPC 16:0 [M+H]+")))
    app.type("LPC 16:0 [M+H]+")
    app.click(app.explorer.bar.keep)
    rois.add_shapes(app.current, boxes(2))
    window, canvas = app.dock.window(), app.on_canvas(0, 0)[0]
    for theme in ("dark", "light"):
        app.viewer.theme = theme
        for name in (name for heading in HEADINGS for name in heading.panels if name != "figure"):
            app.panel(name)
            app.settle()
            assert (name, clipped(app.dock) + clipped(app.explorer)) == (name, [])
            assert (window.width(), window.height()) == (1366, 768)
            assert canvas.width() * canvas.height() >= 0.4 * 1366 * 768
        table = app.ions.table
        app.settle()
        assert table.viewport().height() // table.rowHeight(0) >= 15
        assert table.fontMetrics().horizontalAdvance("SM 34:1;O2 [M+H]+") < table.columnWidth(2) - 8
        assert app.dock.parentWidget().height() > canvas.height() + app.explorer.height()
    app.panel("figure")
    app.settle()
    assert not clipped(app.dock)
    app.dock.toolbar.help.setFixedWidth(12)
    assert clipped(app.dock) == ["Help"]


def test_the_plugin_alone_leaves_naparis_docks_and_clips_nothing(app, scan):
    app.open(scan)
    docks = app.dock.window().findChildren(QDockWidget)
    own = [dock for dock in docks if dock.objectName() in ("layer list", "layer controls")]
    assert [dock.isVisible() for dock in own] == [True, True]
    assert not clipped(app.dock) + clipped(app.explorer)
    app.dock.toolbar.layers.click()
    assert [dock.isVisible() for dock in own] == [False, False]


def test_nothing_moves_when_messages_come_and_a_warning_outlasts_the_next_click(app, scan):
    def places():
        app.qtbot.wait(30)
        widgets = app.explorer.bar, app.explorer.plot, app.ions.table, app.on_canvas(0, 0)[0]
        return [(widget.mapToGlobal(QPoint()), widget.size()) for widget in widgets]

    app.open(scan)
    before, hint = places(), app.messages.text.text()
    app.space.tell("warning", "a long warning " * 60)
    app.type("no such ion")
    assert app.messages.text.text() == app.take_error()
    assert places() == before
    app.type("20")
    assert app.messages.text.fitting.startswith("a long warning")
    assert places() == before
    app.answer("Close")
    assert app.messages.text.text() == hint


def test_each_step_says_what_was_done_and_opens_its_guide(app, scan):
    app.open(scan)
    app.normalize.setCurrentText("TIC")
    app.type("20")
    app.click(app.explorer.bar.keep)
    rois.add_shapes(app.current, boxes(2))
    app.panel("table")
    app.settle()
    assert [step.summary.text() for step in app.dock.steps] == [
        "scan.mspix, 2 × 3 µm",
        "divided by TIC",
        "ticked: all 8 peaks, 1 kept",
        "2 ROIs",
        "table",
    ]
    for step in app.dock.steps:
        app.qtbot.mouseClick(step.button, LEFT)
        assert [other.body.isVisible() for other in app.dock.steps].count(True) == 1
        assert step.body.isVisible()
        step.help.click()
        pages = app.dock.window().findChild(manual.Manual).pages
        assert pages.source().fileName() == f"{step.heading.title.lower()}.md"
        assert len(pages.toPlainText()) > 500
    pages.window().close()


def test_dropped_files_are_asked_about_once_and_grouped_with_the_mouse(app, six, monkeypatch):
    asked = []
    monkeypatch.setattr(host, "ask_which", lambda text, _: asked.append(text) or importing.STUDY)
    app.drop(*six[::-1])
    assert [text.split("?")[0] for text in asked] == ["Are these 6 files the sections of one study"]
    (table,) = (panel.table for panel in app.dock.steps[0].panels.values() if panel.isVisible())
    for rows, group in (((0, 2, 4, 5), "treated"), ((1, 3), "control")):
        app.qtbot.mouseClick(table.viewport(), LEFT, pos=cell(table, rows[0], 0))
        for row in rows[1:]:
            app.qtbot.mouseClick(table.viewport(), LEFT, KEYS.ControlModifier, cell(table, row, 0))
        double_click(app, table.viewport(), cell(table, rows[1], 1))
        app.qtbot.keyClicks(editor := table.findChild(QLineEdit), group)
        app.qtbot.keyClick(editor, Qt.Key.Key_Return)
        app.settle()

    sections = app.current.image.sections
    tops = sorted({region.top for region in sections.values()})
    in_rows = [[name[-1] for name, r in sections.items() if r.top == top] for top in tops]
    assert in_rows == [["a", "c", "e", "f"], ["b", "d"]]
    assert app.scene.reference.data[0][sections["mouse d"].slices].mean().compute() == 8 * 4
    assert next(iter(app.document.ordered_groups(sections).values())) == "control"

    camera, region = app.viewer.scene.camera, sections["mouse d"]
    whole = camera.zoom
    double_click(app, *app.on_canvas(region.top + 3, region.left + 3))
    assert_allclose(camera.center[-2:], (region.top + 9.5, region.left + 14.5))
    assert camera.zoom > 2.5 * whole
    double_click(app, *app.on_canvas(region.top + 3, region.left + 3))
    assert camera.zoom == pytest.approx(whole)

    names, camera.zoom = app.viewer.layers["Section names"], 1.5
    shown = names.text.values.tolist()
    assert len(set(shown)) == 6
    assert max(map(app.dock.fontMetrics().horizontalAdvance, shown)) < 1.5 * 30

    app.space.undo()
    app.settle()
    assert list(app.current.image.sections) == [path.stem for path in six]
    assert set(app.document.groups.values()) == {"treated"}


def test_separate_images_fill_rows_and_an_imzml_with_its_ibd_is_one(
    app, six, tmp_path, monkeypatch
):
    with nm.open(six[0]) as image:
        pair = nm.write(image, tmp_path / "a.imzML"), tmp_path / "a.ibd"
    app.drop(*pair)
    assert len(app.viewer.layers) == 1
    monkeypatch.setattr(host, "ask_which", lambda *_: importing.APART)
    app.drop(*six[:5])
    corners = np.array([layer.translate for layer in app.viewer.layers])
    assert {tuple(corner) for corner in np.rint(corners / (21.6, 31.6)).tolist()} == set(
        itertools.product((0, 1), (0, 1, 2))
    )
    assert "Combine" not in app.messages.text.text()


def test_code_in_a_running_window_is_asked_nothing_and_gets_its_layers(app, scan):
    found = []
    QTimer.singleShot(0, lambda: found.extend(app.viewer.open(scan, plugin="napari-mspix")))
    host.run_until(lambda: bool(app.viewer.layers))
    assert [layer.name for layer in found] == ["scan TIC"]


def test_ticks_by_mouse_and_key_feed_the_table_the_figure_and_the_analyses(app, scan, save_as):
    app.open(scan)
    table = app.ions.table
    app.choose(app.ions.tick, "None")
    app.qtbot.mouseClick(table.viewport(), LEFT, pos=cell(table, 1, 0))
    app.qtbot.mouseClick(table.viewport(), LEFT, pos=cell(table, 4, 3))
    app.qtbot.mouseClick(table.viewport(), LEFT, KEYS.ShiftModifier, cell(table, 5, 3))
    app.qtbot.keyClick(table, Qt.Key.Key_Space)
    assert table.selected() == [4, 5]
    double_click(app, table.viewport(), cell(table, 1, 2))
    app.qtbot.keyClicks(editor := table.findChild(QLineEdit), "neon")
    app.qtbot.keyClick(editor, Qt.Key.Key_Return)
    app.settle()
    assert [row[2:4] for row in table.rows if row[0]] == [("neon", 20), ("", 50), ("", 60)]

    panel = app.panel("table")
    app.settle()
    assert [row[0] for row in panel.table.rows] == ["neon", "50", "60"]
    app.click(app.panel("segments").run)
    assert [window.position for window in app.document.fits[0].windows] == [20, 50, 60]
    path = save_as("figure.svg")
    app.click(app.panel("figure").save_figure)
    assert ("neon" in path.read_text(), "m/z 30" in path.read_text()) == (True, False)


def test_ctrl_s_saves_the_work_and_asks_for_its_name_only_once(app, scan, save_as, monkeypatch):
    def naparis():
        actions = app.viewer.window.file_menu.actions()
        return [a for a in actions if a.shortcut() == QKeySequence(QKeySequence.StandardKey.Save)]

    assert naparis()
    app.open(scan)
    path, buttons = save_as("work.mspix.json"), app.dock.toolbar.work
    assert not naparis()
    for by in ("TIC", "RMS"):
        app.normalize.setCurrentText(by)
        assert buttons.save_work.text == "Save •"
        buttons._keys.activated.emit()
        app.settle()
        assert (analysis.load_work(path).normalize, buttons.save_work.text) == (by.lower(), "Save")
        monkeypatch.setattr(parts, "ask_save_path", None)
    app.click(app.panel("file").close_image)
    assert (bool(naparis()), app.space.path) == (True, None)


def test_a_typed_pixel_size_scales_the_image_and_its_rois_and_can_be_undone(app, tmp_path, cube):
    tic = app.open(write_mspix(tmp_path / "a.mspix", cube, MZ))
    rois.add_shapes(app.current, boxes(2))
    before = app.document.rois
    app.panel("sections").height_um.value = 20
    app.settle()
    assert (tuple(tic.scale), str(tic.units[0])) == ((20, 20), "micrometer")
    assert app.viewer.canvas.overlays.scale_bar.visible
    assert_allclose(app.shapes.data_to_world(app.shapes.data[1][0]), (20, 20), atol=1e-6)
    assert app.rois.table.rows[0][2:] == (9, 3600)
    app.shapes.refresh()
    assert app.document.rois == before
    app.space.undo()
    app.settle()
    assert (tuple(tic.scale), app.current.image.pixel_size_um) == ((1, 1), None)
    assert_allclose(app.shapes.data_to_world(app.shapes.data[1][0]), (1, 1), atol=1e-6)


def test_a_click_with_a_tool_draws_nothing_and_other_layers_keep_the_scale_bars_unit(
    app, scan, cube
):
    tic = app.open(scan)
    app.click(app.rois.tools["add_ellipse"])
    assert app.rois.tools["add_ellipse"].native.isChecked()
    canvas, point = app.on_canvas(10, 10)
    app.qtbot.mouseClick(canvas, LEFT, pos=point)
    app.settle()
    assert (app.document.rois, app.shapes.nshapes) == ((), 0)
    assert "drag" in app.messages.text.text()
    app.panel("ions")
    assert app.shapes.mode == "pan_zoom"

    picture, mask = app.viewer.add_image(np.eye(9)), app.viewer.add_labels(np.ones((40, 60), "u1"))
    app.settle()
    assert picture.units == mask.units == tic.units
    assert app.rois.table.rows[0][2] == 40 * 60
    app.type("20")
    app.export("Copy to a plain layer")
    plain = app.viewer.layers[-1]
    assert (type(plain.data), tuple(plain.scale)) == (np.ndarray, (2, 3))
    assert_array_equal(plain.data, cube[..., 1])


def test_hundreds_of_rois_arrive_in_batches_and_plot_only_those_selected(app, scan, cube):
    app.open(scan)
    corners = np.array([(0, 0), (0, 1), (1, 1), (1, 0)])
    places = list(itertools.product(range(0, 40, 2), range(0, 36, 2)))
    many = [analysis.Shape(f"cell {p}", "#ff8000", "polygon", corners + p) for p in places]
    rois.add_shapes(app.current, many)
    host.run_until(lambda: app.shapes.nshapes)
    assert app.shapes.nshapes < 360
    rois.remove(app.current, [app.document.rois[n] for n in (0, -1)])  # while they arrive
    app.settle()
    assert app.shapes.visible
    assert_array_equal([points[0] for points in app.shapes.data], places[1:-1])
    assert [row[2] for row in app.rois.table.rows] == [4] * 358
    app.rois.table.selectRow(1)
    app.settle()
    _, trace = app.explorer.plot.traces
    assert_allclose(trace.spectrum.intensity, cube[:2, 4:6].mean(axis=(0, 1)))
    app.shapes.data = [app.shapes.data[0] + 0.2, *app.shapes.data[1:]]
    app.settle()
    assert [row[1:3] for row in app.rois.table.rows[:2]] == [("cell (0, 2)", 1), ("cell (0, 4)", 4)]


def test_rois_are_cut_split_and_joined_from_their_menu(app, scan):
    app.open(scan)
    app.shapes.add_rectangles([[[0, 0], [9, 19]], [[-1, 5], [12, 6]]])
    table = app.rois.table
    table.selectRow(1)
    app.choose(table, "Subtract", "Cut ROI 2 out of ROI 1")
    table.selectRow(0)
    app.click(app.rois.split)
    assert [row[1:3] for row in table.rows] == [("ROI 2", 26), ("ROI 1.1", 50), ("ROI 1.2", 130)]
    table.selectAll()
    app.choose(table, "Join")
    assert [row[1:3] for row in table.rows] == [("ROI 2", 206)]
    table.selectRow(0)
    app.qtbot.keyClick(table, Qt.Key.Key_C, KEYS.ControlModifier)
    assert QApplication.clipboard().text() == "Name\tPixels\tArea, µm²\nROI 2\t206\t1236.0"


def test_napari_survives_a_removal_after_3d(tmp_path, monkeypatch):
    monkeypatch.setenv("NAPARI_CONFIG", str(tmp_path / "settings.yaml"))
    subprocess.run([sys.executable, "-c", REMOVE_AND_ADD], check=True, timeout=200)
