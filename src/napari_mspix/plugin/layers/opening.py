"""Opening images and saved work in a viewer, behind a progress dialog."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from napari_mspix.engine.image import MassImage
from napari_mspix.formats.shared import reading
from napari_mspix.model.errors import Cancelled, MassImageError
from napari_mspix.model.progress import Progress, stage
from napari_mspix.plugin.layers import drawings, images, placing
from napari_mspix.plugin.layers.images import LayerData, Viewer
from napari_mspix.session.ions import ION_COLORS
from napari_mspix.session.planes import ion_plane, stored_planes
from napari_mspix.session.workspace import Prepared, prepare, prepare_work
from napari_mspix.work import storage
from napari_mspix.work.document import IonImage, LayerRecord, Look, Placement, StoredResult, Work
from napari_mspix.work.missing import missing_files, with_found
from napari_mspix.work.records import SavedSection, SavedSource, SavedWork, open_with
from napari_mspix.work.sources import Sources

Opened = TypeVar("Opened")

# Qt is imported only where there is a window, since a viewer's model alone can open files too.


@contextlib.contextmanager
def telling_the_user(viewer: Viewer) -> Iterator[None]:
    """Show why a file did not open, which napari's own message hides. Scripts get the error."""
    from napari_mspix.plugin import host
    from napari_mspix.plugin.layers.link import link_of

    try:
        yield
    except Cancelled:
        pass
    except MassImageError as error:
        if not host.user_is_present():
            raise
        link_of(viewer).workspace.tell("error", error)


def open_path(viewer: Viewer, path: reading.Paths, options: dict[str, Any]) -> list[LayerData]:
    """Open an image, and return its total-ion layer and those of any stored analyses.

    The option ``image`` may be a dict of numbers by name, to open those images as a study.
    """
    first: Any = path[0] if isinstance(path, list | tuple) else path

    def opener(progress: Progress) -> MassImage:
        if not isinstance(planes := options.get("image"), dict):
            return reading.open(path, progress=progress, **options)
        others = {name: value for name, value in options.items() if name != "image"}
        sections = (SavedSection(name, SavedSource(first, n, others)) for name, n in planes.items())
        return SavedWork(SavedSource(sections=tuple(sections))).open(progress=progress)

    return load(viewer, f"Opening {reading.as_path(first).name}", opener)


def load(viewer: Viewer, title: str, opener: Callable[[Progress], MassImage]) -> list[LayerData]:
    """Open an image, and make the viewer ready for its layers."""

    def work(progress: Progress) -> list[LayerData]:
        with contextlib.ExitStack() as on_failure:
            image = on_failure.enter_context(opener(stage(progress, 0, 0.5)))
            sources, place = Sources(image, owned=True), Placement.of(image.pixel_size_um)
            tic = ion_plane(image, IonImage(), stage(progress, 0.5, 1))
            found = [images.layer_data(image, IonImage(), tic, Look(), place)]
            for number, plane in enumerate(stored_planes(sources)):
                look = Look(color=ION_COLORS[number % len(ION_COLORS)], visible=False, opacity=0.9)
                look = look if plane.n_labels is not None else replace(look, blending="additive")
                found.append(images.layer_data(image, StoredResult(number), plane, look, place))
            if image.regions:  # they come with a Shapes layer at once
                drawings.rehearse()
            on_failure.pop_all()
        found[0][1]["metadata"][images.SOURCES] = sources
        return found

    if viewer is None:
        return work(lambda fraction: None)
    from napari_mspix.plugin import host
    from napari_mspix.plugin.layers.link import link_of

    found = _wait_to_open(viewer, title, work)
    if host.user_is_present():
        put_beside_others(viewer, found)
        link_of(viewer).workspace.offers_study = bool(link_of(viewer).scenes)
    show_docks(viewer)
    return found


def restore(viewer: Viewer, path: Path) -> None:
    """Open saved work. It goes where it was, unless images that are open already lie there."""
    from napari_mspix.plugin import host
    from napari_mspix.plugin.layers.link import link_of

    work, space = storage.read_work(path), link_of(viewer).workspace
    if host.user_is_present():
        work = _with_missing_found(work, path)
    found = _wait_to_open(viewer, f"Opening {path.name}", partial(prepare_work, work))
    is_whole, is_alone = len(found) == len(work.documents), not space.explorations
    show_prepared(viewer, found, work.current if is_whole else 0)
    # Saving must neither drop from a file what could not be opened, nor add other work to it.
    space.path = path if is_whole and is_alone and not missing_files(work) else None
    space.changed.emit()


def open_study(viewer: Viewer, source: SavedSource) -> None:
    """Open some files as the sections of a study."""
    from napari_mspix.plugin.layers.link import link_of

    def work(progress: Progress) -> Prepared:
        with contextlib.ExitStack() as on_failure:
            study = on_failure.enter_context(open_with(source, (), stage(progress, 0, 0.6)))
            document = space.new_document(sources := Sources(study, owned=True))
            document = replace(document, layers=(LayerRecord(IonImage()), *document.layers))
            prepared = prepare(sources, document, stage(progress, 0.6, 1))
            on_failure.pop_all()
        return prepared

    space = link_of(viewer).workspace
    show_prepared(viewer, [_wait_to_open(viewer, f"Opening {len(source.sections)} files", work)], 0)


def show_prepared(viewer: Viewer, found: list[Prepared], current: int) -> None:
    from qtpy.QtCore import QTimer

    from napari_mspix.plugin.layers.link import link_of

    link = link_of(viewer)
    show_docks(viewer)
    scenes = [link.open(item) for item in placing.clear_of_others(viewer, found)]
    link.choose(scenes[current].exploration)
    viewer.reset_view()
    QTimer.singleShot(0, viewer.reset_view)  # once the docks have taken their room


def _wait_to_open(viewer: Viewer, title: str, work: Callable[[Progress], Opened]) -> Opened:
    from napari_mspix.plugin import host
    from napari_mspix.plugin.layers.link import link_of

    docks = partial(show_docks, viewer)  # the first time, they take as long as many a file
    found: Opened = host.wait_for(title, work, link_of(viewer).workspace, docks)
    link_of(viewer).close_placeholder()
    return found


def _with_missing_found(work: Work, beside: Path) -> Work:
    """Ask for each file that is missing. Those that moved with a found one are found with it."""
    from napari_mspix.plugin import host

    left_out: set[Path] = set()
    while missing := {k: v for k, v in missing_files(work).items() if k not in left_out}:
        lost, section = next(iter(missing.items()))
        can_go_on = section is not None or len(work.documents) > 1
        if (found := host.ask_for_missing(lost, section, beside.parent, can_go_on)) is None:
            left_out.add(lost)
        else:
            work = with_found(work, lost, found)
    return work


def add_layers(viewer: Viewer, found: list[LayerData]) -> None:
    """Add what a reader would have returned."""
    for data in found:
        viewer.add_layer(images.create_layer(data))


def show_explorer(viewer: Viewer) -> Any:
    """Dock the explorer, if it is not docked already, and return it.

    Examples
    --------
    >>> show_explorer(viewer).plot.save("spectra.svg")  # doctest: +SKIP
    """
    from napari_mspix.plugin import host

    explorer = host.show_dock(images.unwrapped(viewer), "Explorer")
    explorer.move_under_canvas()
    return explorer


def show_docks(viewer: Viewer) -> None:
    from napari_mspix.plugin import host

    show_explorer(viewer)
    host.show_dock(images.unwrapped(viewer), "Analysis").take_place()


def put_beside_others(viewer: Viewer, found: list[LayerData]) -> None:
    """Move an image's new layers clear of the mass images that are open, and then show all."""
    from qtpy.QtCore import QTimer

    scale = found[0][1]["scale"]
    box = np.array([-scale / 2, scale * found[0][1]["metadata"]["mass_image"].shape - scale / 2])
    if (shift := placing.clearing_shift(viewer, box)).any():
        for _, settings, _ in found:
            settings["translate"] = shift.copy()
        QTimer.singleShot(0, viewer.reset_view)
