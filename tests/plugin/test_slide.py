"""A slide of six sections in a real window."""

import pandas as pd
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QApplication

import napari_mspix as nm
from napari_mspix.plugin import add_mass_image
from napari_mspix.session import tissue
from tests.exports.test_reports import texts_in
from tests.studies import SIX, Lab, assert_finds


def test_a_dropped_slide_ends_in_the_true_table_and_a_figure(app, tmp_path, save_as):
    lab = Lab(1, n_ions=40, n_matrix=5)
    cube, mask = lab.slide(changed=range(4))
    cube[8:12, 12:36], mask[8:12, 12:36] = cube[8:12, 12:13], True  # two pieces touch
    app.drop(nm.write(lab.image(cube), tmp_path / "slide.mspix"))
    panel = app.panel("tissue")
    app.click(panel.find_)
    assert panel.summary.text() == "5 pieces of tissue. Of 45 peaks, 5 lie off it."
    assert (app.viewer.layers["Tissue"].data > 0).tolist() == mask.tolist()

    app.click(panel.cut)
    canvas, start = app.on_canvas(2, 24)
    app.drag(canvas, start, app.on_canvas(18, 24)[1])
    assert (len(panel.table.rows), app.document.rois, app.link.tool) == (6, (), None)
    app.qtbot.mouseClick(canvas, Qt.MouseButton.LeftButton, pos=app.on_canvas(30, 36)[1])
    app.settle()
    assert panel.table.selected() == [4]
    app.viewer.layers["Tissue"].paint((30, 36), 0)
    app.settle()
    assert tissue.pieces(app.current)[4].n_pixels < mask[20:, 24:48].sum()
    app.space.undo()
    assert (app.viewer.layers["Tissue"].data > 0).tolist() == mask.tolist()

    app.click(panel.make)
    sheet = app.dock.steps[0].panels["sections"].table
    sheet.setCurrentIndex(sheet.model().index(0, 1))
    for _ in range(3):  # Enter goes on to the next row
        sheet.edit(sheet.currentIndex())
        app.qtbot.keyClicks(editor := sheet.indexWidget(sheet.currentIndex()), "wt")
        app.qtbot.keyClick(editor, Qt.Key.Key_Return)
        app.settle()
    QApplication.clipboard().setText("ko\nko\nko\n")
    app.qtbot.keyClick(sheet, Qt.Key.Key_V, Qt.KeyboardModifier.ControlModifier)
    app.settle()
    check = app.panel("check")
    app.settle()
    assert (len(check.plot.points.data), check.summary.text()) == (6, "No section is an outlier.")
    tests = app.panel("tests")
    app.settle()
    assert tests.cautions.isHidden()
    path = save_as("tests.csv")
    app.click(tests.save_tests)
    assert_finds(pd.read_csv(path), lab.mz[:4])
    figure, path = app.panel("figure"), save_as("figure.svg")
    figure.dots.value = figure.volcano.value = True
    app.click(figure.save_figure)
    assert {"a", "b", "c", "wt", "ko"} <= set(texts_in(path))
    app.panel("tests")
    assert tests.tests.selected() == [0]  # without an ion, the dot plot took the best


def test_each_warning_of_the_test_has_a_button_that_ends_it(app):
    lab, sections = Lab(n_ions=25, n_matrix=4), {}
    for name, group in SIX.items():
        is_ko = group == "ko"
        cube = lab.cube(lab.subject() * (1 + is_ko), lab.disc(0.4 if is_ko else 0.7))
        sections[name] = lab.centroids(cube, 4.5 * is_ko, n_noise=0)
    add_mass_image(app.viewer, nm.combine(sections))
    app.settle()
    app.current.edit(mass_list=tuple(nm.analysis.Target(mz, ppm=3) for mz in lab.mz))
    pressed = []
    while (panel := app.panel("tests")) and (app.settle() or not panel.cautions.isHidden()):
        assert "_" not in panel.cautions.text.text().replace("wt_", "").replace("ko_", "")
        pressed.append(panel.cautions.remedy.text)
        assert len(pressed) < 4
        app.click(panel.cautions.remedy)
    assert pressed == ["Align masses", "Find tissue", "Scale by median"]
    assert panel.verdict.text().startswith("ko over wt: 0 of 29")

    app.current.edit(groups=dict(zip(SIX, "aabbcc", strict=True)))
    panel.pair.native.setCurrentText("c over b")
    app.click(panel.swap)
    assert panel.verdict.text().startswith("b over c: ")
    assert not panel.tests.isColumnHidden(4)
