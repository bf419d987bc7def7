"""Starting napari from the command line."""

import gc
from pathlib import Path
from typing import Any

import napari

from napari_mspix.formats import table
from napari_mspix.formats.shared import reading
from napari_mspix.model.errors import naming
from napari_mspix.plugin import reader
from napari_mspix.plugin.layers import opening
from napari_mspix.plugin.layers.link import link_of
from napari_mspix.plugin.scripting import settle
from napari_mspix.work import storage


def launch(files: list[Path], options: dict[str, Any], screenshot: Path | None) -> None:
    """Open files, or the sample, in a new window. With `screenshot`, save one and close it."""
    works = [file for file in files if storage.is_saved_work(file)]
    paths: list[Any] = [file for file in files if file not in works]
    # This also finds a mistyped name before the window opens.
    if {reading.identify(file)[0] for file in paths} == {table.LINE_SCANS} and len(paths) > 1:
        paths = [paths]
    gc.freeze()  # what has been imported stays, and would make each full collection a stall
    viewer = napari.Viewer(title="napari-mspix")
    try:
        for path in paths:
            found = opening.open_path(viewer, path, options)
            opening.put_beside_others(viewer, found)
            opening.add_layers(viewer, found)
        link_of(viewer).workspace.offers_study = len(paths) > 1
        for file in works:
            opening.restore(viewer, reading.as_path(file))
        if not files:
            opening.add_layers(viewer, reader.sample_layers())
        if screenshot is None:
            napari.run()
            return
        viewer.window.resize(1366, 768)
        settle(viewer)
        viewer.reset_view()
        settle(viewer)
        with naming(screenshot):
            viewer.window.screenshot(str(screenshot), flash=False)
    except BaseException:
        viewer.close()
        raise
    viewer.close()
