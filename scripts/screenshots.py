"""Redraw the pictures in docs/images. It needs a display of 1366 × 768 or more."""

from pathlib import Path

import napari
import numpy as np

from napari_mspix import analysis
from napari_mspix.plugin import settle, show_explorer
from napari_mspix.plugin.widgets.figure import figure_of
from napari_mspix.plugin.widgets.panels.dock import show_analysis
from napari_mspix.session import ions, rois

FOLDER = Path(__file__).resolve().parents[1] / "docs" / "images"


def main() -> None:
    viewer = napari.Viewer()
    viewer.window.resize(1366, 768)
    viewer.open_sample("napari-mspix", "tissue")
    explorer = show_explorer(viewer)
    exploration = explorer.space.current

    def save(name: str) -> None:
        settle(viewer)
        viewer.reset_view()
        settle(viewer)
        viewer.window.screenshot(str(FOLDER / name), flash=False)

    for formula in ("C27H45+", "C5H15NO4P+", "K+"):
        explorer.bar.mz.value = formula
        explorer.bar.mz.native.returnPressed.emit()
        settle(viewer)
        ions.keep(exploration)
    explorer.rois.draw["ellipse"].native.click()
    shapes = viewer.layers["ROIs"]
    shapes.mode = "pan_zoom"
    shapes.add_ellipses([[(160, 224), (25, 35)], [(240, 108), (14, 20)]])
    ions.select(exploration, exploration.document.window, show=False)
    explorer.tabs.setCurrentWidget(explorer.rois)
    save("explorer.png")

    viewer.layers.remove(shapes)
    dock = show_analysis(viewer, "segments")
    dock.segments.count.value = 5
    dock.segments.run.native.click()
    settle(viewer)
    dock.show_panel(dock.comparison)
    dock.comparison.second.value, dock.comparison.first.value = 2, 1
    dock.comparison.compare.native.click()
    dock.comparison.views.setCurrentWidget(dock.comparison.mirror)
    viewer.theme = "light"
    save("analysis.png")

    viewer.layers.clear()
    viewer.theme = "dark"
    viewer.open_sample("napari-mspix", "study")
    study = explorer.space.current
    ions.set_normalize(study, "tic")
    box = np.array([(26.5, 7.5), (26.5, 16.5), (45.5, 16.5), (45.5, 7.5)])
    corners = (np.add(box, (region.top, region.left)) for region in study.image.sections.values())
    rois.add_shapes(study, [analysis.Shape("cortex", "#ff9f1c", "ellipse", c) for c in corners])
    study.set(table_roi=study.document.rois[0].key, figure_layout="viridis", dpi=200)
    for name in (
        "LPC 16:0 [M+H]+",
        "PC 40:6 [M+H]+",
        "HexCer 42:1;O3 [M+Na]+",
        "SM 34:1;O2 [M+H]+",
    ):
        ions.select_typed(study, name)
        ions.keep(study)
    ions.select_typed(study, "LPC 16:0 [M+H]+")
    dock.show_panel(dock.table)
    dock.table.views.setCurrentWidget(dock.table.volcano)
    save("study.png")
    figure_of(study).write(FOLDER / "figure.png", lambda _: None)
    viewer.close()


if __name__ == "__main__":
    main()
