"""Opening files and the sample in napari."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import napari
import numpy as np

from napari_mspix.engine.image import MassImage
from napari_mspix.formats.sample import sample_image
from napari_mspix.formats.shared import reading
from napari_mspix.model.errors import Cancelled, MassImageError
from napari_mspix.model.progress import Progress, stage
from napari_mspix.plugin import show_explorer
from napari_mspix.plugin.layers import images, results
from napari_mspix.plugin.layers.images import Ion, LayerData, Viewer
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
            pyramid = images.ion_pyramid(image, Ion(), stage(progress, 0.5, 1))
            found = [images.tic_layer_data(image, pyramid), *results.stored_layers(image)]
            on_failure.pop_all()
        found[0][1]["metadata"][images.OPENED_HERE] = True
        return found

    if viewer is None:
        return work(lambda fraction: None)
    from napari_mspix.plugin import jobs  # it needs Qt

    found = jobs.wait_for(title, work)
    if jobs.user_is_present():
        put_beside_others(viewer, found)
    images.prepare_viewer(viewer, found[0][1]["metadata"]["mass_image"])
    show_explorer(viewer)
    return found


def put_beside_others(viewer: Viewer, found: list[LayerData]) -> None:
    """Move an image's new layers clear of the mass images that are open, and then show all."""
    from qtpy.QtCore import QTimer

    extents = [layer.extent for layer in viewer.layers if images.image_of(layer)]
    if not extents:
        return
    far = np.max([extent.world[1, -2:] + extent.step[-2:] / 2 for extent in extents], axis=0)
    axis = int(far[1] < 3 * far[0])  # line scans are wide, so the next goes underneath
    for _, settings, _ in found:
        settings["translate"] = np.zeros(2)
        settings["translate"][axis] = 1.05 * far[axis] + settings.get("scale", (1, 1))[axis] / 2
    QTimer.singleShot(0, viewer.reset_view)


@contextlib.contextmanager
def _telling_the_user() -> Iterator[None]:
    """Show why a file did not open, which napari's own message hides. Scripts get the error."""
    from napari_mspix.plugin import jobs

    try:
        yield
    except Cancelled:
        pass
    except MassImageError as error:
        if not jobs.user_is_present():
            raise
        jobs.notify_error(error)


def _read(path: str | list[str]) -> list[Any]:
    if (viewer := napari.current_viewer()) is None:
        return open_path(None, path, {})
    from napari_mspix.plugin.widgets import importing

    with _telling_the_user():
        options = importing.options_for(viewer, path)
        if options is not None:
            return open_path(viewer, path, options)
    return _NO_LAYERS


def _read_work(path: str | list[str]) -> list[Any]:
    file = path[0] if isinstance(path, list) else path
    if (viewer := napari.current_viewer()) is None:
        return load(None, "", lambda progress: storage.load_work(file).open(progress=progress))
    from napari_mspix.plugin.saved_work import restore

    with _telling_the_user():
        restore(viewer, storage.load_work(file))
    return _NO_LAYERS
