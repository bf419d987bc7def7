"""Opening files and the sample in napari."""

import contextlib
from collections.abc import Callable
from typing import Any

import napari

from napari_mspix import analysis
from napari_mspix.engine.image import MassImage
from napari_mspix.formats import reading
from napari_mspix.formats.sample import sample_image
from napari_mspix.model.errors import Cancelled
from napari_mspix.model.progress import Progress, stage
from napari_mspix.plugin import layers, results, show_explorer
from napari_mspix.plugin.layers import Ion, LayerData, Viewer

#: What a reader returns when it succeeded but has no layer for napari to add.
_NO_LAYERS: list[Any] = [(None,)]


def get_reader(path: str | list[str]) -> Callable[[Any], list[Any]] | None:
    """Return a reader for a path that is ours, and None for any other."""
    paths = path if isinstance(path, list) else [path]
    if len(paths) == 1 and analysis.is_saved_work(paths[0]):
        return _read_work
    return _read if paths and all(reading.locate(item) for item in paths) else None


def sample_layers() -> list[LayerData]:
    """Return the layer of the synthetic sample."""
    return load(napari.current_viewer(), "Generating the sample", lambda _: sample_image())


def open_path(viewer: Viewer, path: reading.Paths, options: dict[str, Any]) -> list[LayerData]:
    """Open an image, and return its total-ion layer and those of any stored analyses."""
    name = reading.as_path(path[0] if isinstance(path, list | tuple) else path).name  # type: ignore[arg-type]
    opener = lambda progress: reading.open(path, progress=progress, **options)  # noqa: E731
    return load(viewer, f"Opening {name}", opener)


def load(viewer: Viewer, title: str, opener: Callable[[Progress], MassImage]) -> list[LayerData]:
    """Open an image behind a progress dialog, and make the viewer ready for its layers."""

    def work(progress: Progress) -> list[LayerData]:
        with contextlib.ExitStack() as on_failure:
            image = on_failure.enter_context(opener(stage(progress, 0, 0.5)))
            pyramid = layers.ion_pyramid(image, Ion(), stage(progress, 0.5, 1))
            found = [layers.tic_layer_data(image, pyramid), *results.stored_layers(image)]
            on_failure.pop_all()
        found[0][1]["metadata"][layers.OPENED_HERE] = True
        return found

    if viewer is None:
        return work(lambda fraction: None)
    from napari_mspix.plugin.jobs import wait_for  # it needs Qt

    found = wait_for(title, work)
    layers.prepare_viewer(viewer, found[0][1]["metadata"]["mass_image"])
    show_explorer(viewer)
    return found


def _read(path: str | list[str]) -> list[Any]:
    viewer = napari.current_viewer()
    with contextlib.suppress(Cancelled):
        if viewer is None:
            return open_path(None, path, {})
        from napari_mspix.plugin.widgets import importing

        options = importing.options_for(viewer, path)
        if options is not None:
            return open_path(viewer, path, options)
    return _NO_LAYERS


def _read_work(path: str | list[str]) -> list[Any]:
    work = analysis.load_work(path[0] if isinstance(path, list) else path)
    if (viewer := napari.current_viewer()) is None:
        return load(None, "", lambda progress: work.open(progress=progress))
    from napari_mspix.plugin.saved_work import restore

    with contextlib.suppress(Cancelled):
        restore(viewer, work)
    return _NO_LAYERS
