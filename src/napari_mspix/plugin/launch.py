"""Starting napari from the command line."""

from pathlib import Path
from typing import Any

import napari

from napari_mspix import analysis
from napari_mspix.formats import reading, table
from napari_mspix.model.errors import naming
from napari_mspix.plugin import layers, reader, saved_work, settle


def launch(files: list[Path], options: dict[str, Any], screenshot: Path | None) -> None:
    """Open files, or the sample, in a new window. With `screenshot`, save one and close it."""
    works = [file for file in files if analysis.is_saved_work(file)]
    images: list[Any] = [file for file in files if file not in works]
    # This also finds a mistyped name before the window opens.
    if {reading.identify(file)[0] for file in images} == {table.LINE_SCANS} and len(images) > 1:
        images = [images]
    viewer = napari.Viewer(title="napari-mspix")
    try:
        for path in images:
            found = reader.open_path(viewer, path, options)
            reader.put_beside_others(viewer, found)
            layers.add_layers(viewer, found)
        for file in works:
            saved_work.restore(viewer, analysis.load_work(file))
        if not files:
            layers.add_layers(viewer, reader.sample_layers())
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
