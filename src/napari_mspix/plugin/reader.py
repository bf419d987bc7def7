"""Opening files and the sample in napari."""

from collections.abc import Callable
from typing import Any

import napari

from napari_mspix.formats.sample import sample_image
from napari_mspix.formats.sample.grids import sample_grids
from napari_mspix.formats.sample.study import sample_study
from napari_mspix.formats.shared import reading
from napari_mspix.plugin.layers import opening
from napari_mspix.plugin.layers.images import LayerData
from napari_mspix.work import storage

#: What a reader returns when it succeeded but has no layer for napari to add.
_NO_LAYERS: list[Any] = [(None,)]


def get_reader(path: str | list[str]) -> Callable[[Any], list[Any]] | None:
    """Return a reader for a path that is ours, and None for any other."""
    paths = path if isinstance(path, list) else [path]
    if len(paths) == 1 and storage.is_saved_work(paths[0]):
        return _read_work
    return _read if paths and all(reading.locate(item) for item in paths) else None


def sample_layers() -> list[LayerData]:
    """Return the layer of the synthetic sample."""
    return opening.load(napari.current_viewer(), "Generating the sample", lambda _: sample_image())


def study_layers() -> list[LayerData]:
    """Return the layer of the synthetic study."""
    return opening.load(napari.current_viewer(), "Generating the study", lambda _: sample_study())


def grids_layers() -> list[LayerData]:
    """Return the layer of the synthetic grids, whose axis is flight time."""
    return opening.load(napari.current_viewer(), "Generating the grids", lambda _: sample_grids())


def _read(path: str | list[str]) -> list[Any]:
    if (viewer := napari.current_viewer()) is None:
        return opening.open_path(None, path, {})
    from napari_mspix.plugin import host
    from napari_mspix.plugin.widgets import importing

    with opening.telling_the_user(viewer):
        if not host.user_is_present():  # a script is never asked, and gets its layers at once
            return opening.open_path(viewer, path, {})
        importing.gather(viewer, path)
    return _NO_LAYERS


def _read_work(path: str | list[str]) -> list[Any]:
    file = path[0] if isinstance(path, list) else path
    if (viewer := napari.current_viewer()) is None:
        return opening.load(
            None, "", lambda progress: storage.load_work(file).open(progress=progress)
        )
    with opening.telling_the_user(viewer):
        opening.restore(viewer, reading.as_path(file))
    return _NO_LAYERS
