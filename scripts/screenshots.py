"""Redraw the pictures in docs/images: ``python -m scripts.screenshots``.

It drives the real window on the synthetic samples, and needs a display of 1366 × 768 or more.
"""

import os
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import napari
import numpy as np
from PIL import Image, ImageQt
from qtpy.QtWidgets import QWidget

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.formats.sample.study import sample_ions
from napari_mspix.plugin import add_mass_image, host, settle, show_explorer
from napari_mspix.plugin.layers import opening
from napari_mspix.plugin.widgets import parts
from napari_mspix.plugin.widgets.panels.ions.hit_view import show_evidence
from napari_mspix.plugin.widgets.panels.results.figure import FigurePanel, figure_of
from napari_mspix.session import annotating, binning, ion_table, ions, rois
from tests.isomers import two_isomers, write_run

FOLDER = Path(__file__).resolve().parents[1] / "docs" / "images"
#: Every picture, in the order in which it is drawn. A test compares this with the pages.
PICTURES = (
    *("window", "segments", "prepare", "grids", "mobility", "tissue"),
    *(
        "samples",
        "ions",
        "regions",
        "check",
        "study",
        "results",
        "figure",
        "figure-dialog",
        "methods",
    ),
    *("export", "evidence", "recovery"),
)
_LIPIDS = "LPC 16:0 [M+H]+", "SM 34:1;O2 [M+H]+", "PC 40:6 [M+H]+", "HexCer 42:1;O3 [M+Na]+"

Pictures = Iterator[tuple[str, Image.Image]]


class Window:
    """A viewer, as ``napari-mspix view`` lays it out on a small screen."""

    def __init__(self) -> None:
        self.viewer = napari.Viewer(title="napari-mspix")
        self.viewer.window.resize(1366, 768)
        opening.show_docks(self.viewer)
        self.dock = host.show_dock(self.viewer, "Analysis")
        host.show_layer_docks(self.dock, False)

    def open(self, sample: str):
        self.viewer.layers.clear()
        self.viewer.open_sample("napari-mspix", sample)
        settle(self.viewer)
        return self.dock.space.current

    def panel(self, name: str):
        panel = self.dock.show_panel(name)
        settle(self.viewer)
        return panel

    def type_ion(self, text: str) -> None:
        box = show_explorer(self.viewer).bar.mz
        box.value = text
        box.native.returnPressed.emit()
        settle(self.viewer)

    def grab(self, widget: QWidget | None = None) -> Image.Image:
        """Return a picture of one widget; by default, of the dock."""
        for _ in range(2):  # thumbnails are asked for only once they have been drawn blank
            settle(self.viewer)
        if errors := [notice.text for notice in self.dock.space.log if notice.level == "error"]:
            raise RuntimeError(errors)
        return ImageQt.fromqpixmap((widget or self.dock).grab())

    def whole(self) -> Image.Image:
        self.viewer.reset_view()
        self.grab()
        return Image.fromarray(self.viewer.window.screenshot(flash=False))


def tissue(window: Window) -> Pictures:
    """Follow the first tutorial, and then calibrate."""
    work = window.open("tissue")
    for formula in ("C27H45+", "C5H15NO4P+", "K+"):
        window.type_ion(formula)
        ions.keep(work)
    window.panel("rois").tools["add_ellipse"].native.click()
    window.viewer.layers["ROIs"].add_ellipses([[(160, 224), (25, 35)], [(240, 108), (14, 20)]])
    window.panel("ions")
    yield "window", window.whole()

    segments = window.panel("segments")
    segments.count.value = 5
    segments.run.native.click()
    settle(window.viewer)
    comparison = window.panel("comparison")
    comparison.second.native.setCurrentText("Segment 3")
    comparison.first.native.setCurrentText("Segment 2")
    comparison.compare.native.click()
    yield "segments", window.whole()

    calibration = window.panel("calibration")
    for formula in ("Na+", "C5H15NO4P+", "C27H45+"):
        window.type_ion(formula)
        calibration.known.value = formula
        calibration.add.native.click()
    calibration.apply.native.click()
    known = window.grab()
    window.panel("history")
    yield "prepare", side_by_side(known, window.grab())


def grids(window: Window) -> Pictures:
    """Follow the third tutorial."""
    work = window.open("grids")
    window.dock.messages.answers[0].click()
    calibration = window.panel("calibration")
    calibration.table.select([[row[0] for row in calibration.table.rows].index("C3H5+")])
    for button in (calibration.remove, calibration.apply):
        button.native.click()
    for text in ("Na+ ± 0.3", "SiC3H9+", "In+"):
        window.type_ion(text)
        ions.keep(work)
    binning.set_bin(work, 4)
    yield "grids", window.whole()


def mobility(window: Window) -> Pictures:
    """Choose one of two planted isomers."""
    isomers = [replace(ion, rates=8 * ion.rates) for ion in two_isomers((24, 30))]
    with tempfile.TemporaryDirectory() as folder:
        window.viewer.layers.clear()
        window.viewer.open(
            write_run(Path(folder, "isomers.d"), isomers).path, plugin="napari-mspix"
        )
        settle(window.viewer)
        window.type_ion(f"{isomers[0].mz:.3f} ± 40 ppm, 1/K0 1.44")
        explorer = show_explorer(window.viewer)
        (pane := explorer.spectrum.mobility).as_map.value = True
        pane.map.box.setRange(xRange=isomers[0].mz + np.array([-0.08, 0.08]), yRange=(1.3, 1.55))
        host.run_until(lambda: pane.map.picture.transform().dx() > isomers[0].mz - 0.2)
        yield "mobility", window.grab(explorer)
        pane.as_map.value = False
        window.viewer.layers.clear()
        settle(window.viewer)


def slide(window: Window) -> Pictures:
    """Find the tissue of the sample study's sections, laid on one slide with matrix."""
    random = np.random.default_rng(0)
    with nm.sample_study() as sections:
        cube = sections.ion_images(sample_ions()).compute().transpose(1, 2, 0)
    cube = np.pad(cube, ((8, 8), (8, 8), (0, 0)))
    is_bare = ~cube.any(axis=2)
    cube[is_bare, -2:] = random.lognormal(10, 0.2, (is_bare.sum(), 2))
    image = nm.MassImage.from_array(
        cube, [row.mz for row in sample_ions()], pixel_size_um=(100, 100)
    )
    window.viewer.layers.clear()
    add_mass_image(window.viewer, image)
    window.panel("tissue").find_.native.click()
    yield "tissue", window.whole()


def study(window: Window) -> Pictures:
    """Follow the second tutorial, and then go through the other guides."""
    work = window.open("study")
    window.panel("sections")
    yield "samples", window.grab()

    ions.set_normalize(work, "tic")
    table = window.panel("ions")
    window.type_ion(_LIPIDS[0])
    as_rows = window.grab()
    table.thumbnails.value = True
    yield "ions", side_by_side(as_rows, window.grab())
    table.thumbnails.value = False

    box = np.array([(26.5, 7.5), (26.5, 16.5), (45.5, 16.5), (45.5, 7.5)])
    corners = (np.add(box, (region.top, region.left)) for region in work.image.sections.values())
    rois.add_shapes(work, [analysis.Shape("cortex", "#ff9f1c", "ellipse", c) for c in corners])
    window.panel("rois")
    drawn = window.grab()
    window.panel("segments")
    yield "regions", side_by_side(drawn, window.grab())

    window.panel("check")
    yield "check", window.grab()

    tests = window.panel("tests")
    tests.roi.native.setCurrentText("cortex")
    tests.views.setCurrentWidget(tests.volcano)
    yield "study", window.whole()
    views = []
    for tab in (0, 2):
        tests.views.setCurrentIndex(tab)
        views.append(window.grab())
    yield "results", side_by_side(*views)

    ion_table.tick_only(work, [row for row in ion_table.rows_of(work) if row.ion.name in _LIPIDS])
    work.set(dpi=150, figure_dots=True)
    figure_of(work).write(FOLDER / "figure.png", lambda _: None)
    yield "figure", Image.open(FOLDER / "figure.png")
    window.dock.space.undo()
    dialog = parts.Form("Figure", "Save…")  # the button's own dialog would wait for an answer
    dialog.add("", FigurePanel(window.dock.link, is_large=True))
    dialog.setMinimumWidth(dialog.sizeHint().width())
    dialog.show()
    yield "figure-dialog", window.grab(dialog)
    dialog.close()

    window.panel("methods")
    yield "methods", window.grab()
    menu = window.dock.toolbar.work.export.native.menu()
    inner = next(a.menu() for a in menu.actions() if a.text().startswith("Data"))
    yield "export", side_by_side(window.grab(menu), window.grab(inner))

    annotating.annotate(work)
    table = window.panel("ions")
    ion_table.choose(work, max(ion_table.rows_of(work), key=lambda row: len(row.hits)))
    evidence = show_evidence(table, work).window()
    yield "evidence", side_by_side(window.grab(), window.grab(evidence))
    evidence.close()

    window.open("study")  # the work above was not saved
    yield "recovery", window.grab(window.dock.messages)


def side_by_side(*pictures: Image.Image, gap: int = 12) -> Image.Image:
    size = sum(p.width + gap for p in pictures) - gap, max(p.height for p in pictures)
    sheet, left = Image.new("RGB", size, "white"), 0
    for picture in pictures:
        sheet.paste(picture, (left, 0))
        left += picture.width + gap
    return sheet


def main() -> None:
    with tempfile.TemporaryDirectory() as recovery:
        os.environ["NAPARI_MSPIX_RECOVERY"] = recovery  # so that no work of your own is offered
        window, drawn = Window(), []
        for walk in (tissue, grids, mobility, slide, study):
            for name, picture in walk(window):
                small = picture.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=3)
                small.save(FOLDER / f"{name}.png", optimize=True)
                drawn.append(name)
        window.viewer.close()
    if tuple(drawn) != PICTURES:
        raise RuntimeError(f"PICTURES should be {drawn}.")


if __name__ == "__main__":
    main()
