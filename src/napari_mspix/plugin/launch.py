"""Starting napari from the command line."""

import gc
from pathlib import Path
from typing import Any

import napari
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QApplication

from napari_mspix.formats import table
from napari_mspix.formats.shared import reading
from napari_mspix.model.errors import naming, overheard_warnings, recorded_warnings, warn
from napari_mspix.plugin import host, reader
from napari_mspix.plugin.layers import opening
from napari_mspix.plugin.layers.link import link_of
from napari_mspix.plugin.scripting import settle
from napari_mspix.work import storage

#: In a narrower window, napari's own docks are folded away to leave room for the image.
_ROOMY_WIDTH = 1700


def launch(files: list[Path], options: dict[str, Any], screenshot: Path | None) -> None:
    """Open files, or the sample, in a new window. With `screenshot`, save one and close it."""
    works = [file for file in files if storage.is_saved_work(file)]
    # This also finds a mistyped name before the window opens.
    readers = dict(reading.identify(file)[::-1] for file in files if file not in works)
    paths: list[Any] = list(readers)
    if all(reader is table.LINE_SCANS for reader in readers.values()) and len(paths) > 1:
        paths = [paths]
    gc.freeze()  # what has been imported stays, and would make each full collection a stall
    viewer = napari.Viewer(title="napari-mspix")
    try:
        if screenshot is not None:
            viewer.window.resize(1366, 768)
        else:
            _fill_small_screen(viewer)
        opening.show_docks(viewer)
        if (dock := host.show_dock(viewer, "Analysis")).window().width() < _ROOMY_WIDTH:
            host.show_layer_docks(dock, False)
        # Until the application's loop runs, warnings would reach only the terminal.
        with overheard_warnings() as heard:
            for path in paths:
                found = opening.open_path(viewer, path, options)
                opening.put_beside_others(viewer, found)
                opening.add_layers(viewer, found)
                if "image" not in options and not isinstance(path, list):
                    _mention_others(path, options)
            link_of(viewer).workspace.offers_study = len(paths) > 1
            for file in works:
                opening.restore(viewer, reading.as_path(file))
        for text in heard:
            link_of(viewer).workspace.tell("warning", text)
        if not files:
            opening.add_layers(viewer, reader.sample_layers())
            link_of(viewer).placeholder = link_of(viewer).workspace.current
        if screenshot is None:
            QTimer.singleShot(0, viewer.reset_view)
            napari.run()
            return
        settle(viewer)
        viewer.reset_view()
        settle(viewer)
        with naming(screenshot):
            viewer.window.screenshot(str(screenshot), flash=False)
    except BaseException:
        viewer.close()
        raise
    viewer.close()


def _mention_others(path: Path, options: dict[str, Any]) -> None:
    with recorded_warnings():  # opening gave them
        count = len(reading.list_images(path, **options))
    if count > 1:
        warn(path, f"this is the first of its {count} images; see Samples > File > Options.")


def _fill_small_screen(viewer: napari.Viewer) -> None:
    """Enlarge napari's first window, which is too small for two docks, as far as there is room."""
    screen: Any = QApplication.primaryScreen()
    room, (_, _, width, height) = screen.availableGeometry(), viewer.window.geometry()
    wanted = max(width, min(room.width(), 1500)), max(height, min(room.height(), 900))
    if wanted != (width, height):
        viewer.window.set_geometry(room.left(), room.top(), *wanted)
