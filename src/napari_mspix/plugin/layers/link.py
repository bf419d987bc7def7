"""Between a viewer and its workspace: which layers are which image's, and the user's input."""

import math
import time
import weakref
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from napari.layers import Labels, Layer, Shapes
from napari.utils.transforms import Affine
from qtpy.QtWidgets import QApplication

from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.region import Region
from napari_mspix.plugin import host
from napari_mspix.plugin.layers import cells, drawings, images, placing
from napari_mspix.plugin.layers.binding import bind_undo
from napari_mspix.plugin.layers.images import Viewer
from napari_mspix.plugin.layers.scene import ImageScene
from napari_mspix.session import ahead, ions, masking, rois
from napari_mspix.session.exploration import Exploration
from napari_mspix.session.jobs import Job
from napari_mspix.session.pyramid import MAX_VIEW_CELLS, Pyramid, pyramid_of, too_large
from napari_mspix.session.workspace import Prepared, Workspace
from napari_mspix.work.document import Fitted, IonImage, LayerRecord
from napari_mspix.work.sources import Sources

_links: "weakref.WeakKeyDictionary[Any, ViewerLink]" = weakref.WeakKeyDictionary()


def link_of(viewer: Viewer) -> "ViewerLink":
    """Return a viewer's link, which lives as long as the viewer does."""
    viewer = images.unwrapped(viewer)
    if viewer not in _links:
        _links[viewer] = ViewerLink(viewer)
    return _links[viewer]


class ViewerLink:
    """Follows a viewer's layers, and holds an `ImageScene` for each image of its workspace."""

    def __init__(self, viewer: Viewer) -> None:
        self._viewer, self._host = weakref.ref(viewer), host.QtHost()
        self.workspace = Workspace(self._host)
        self.scenes: dict[Exploration, ImageScene] = {}
        self.placeholder: Exploration | None = None
        self.workspace.flushing.connect(self._flush)
        self.workspace.swap, self.workspace.is_dragging = self._swap, host.is_mouse_down
        # pint loads its units on first use, and fails if a worker does so at the same moment.
        Affine(ndim=2, units=("pixel", "pixel"))
        self.workspace.rehearse_drawing = drawings.rehearse
        events = viewer.layers.events
        events.inserted.connect(self._on_inserted)
        events.removed.connect(self._on_removed)
        events.reordered.connect(self._on_reordered)
        events.renamed.connect(self._on_renamed)
        viewer.layers.selection.events.active.connect(self._on_activated)
        viewer.mouse_drag_callbacks.append(self._on_click)
        viewer.mouse_double_click_callbacks.append(self._on_double_click)
        host.guard_removals(viewer)
        for key, direction in (("Left", -1), ("Right", 1)):
            viewer.bind_key(
                key, lambda viewer, d=direction: self._on_arrow(d, viewer), overwrite=True
            )
        bind_undo(viewer, self.workspace)
        application: Any = QApplication.instance()
        if application is not None:
            application.aboutToQuit.connect(partial(_before_quitting, weakref.ref(self)))
            application.lastWindowClosed.connect(host.insist_on_quitting)
        for layer in list(viewer.layers):
            self._adopt(layer)

    @property
    def viewer(self) -> Viewer:
        return self._viewer()

    @property
    def idle(self) -> bool:
        return self.workspace.jobs.idle and not self._host.pending

    def scene_of(self, layer: Layer | None) -> ImageScene | None:
        return next((s for s in self.scenes.values() if s.key_of(layer) is not None), None)

    def open(self, prepared: Prepared) -> ImageScene:
        """Add an image, with the layers of its document."""
        if prepared.image.pixel_size_um is not None:
            self.viewer.canvas.overlays.scale_bar.visible = True
        ahead.give_way(0.5)
        exploration = self.workspace.open(prepared)
        scene = self.scenes[exploration] = ImageScene(self._viewer, exploration, self.workspace)
        exploration.changed.connect(self._serve_pyramids)
        scene.show()
        self._serve_pyramids()
        return scene

    def choose(self, exploration: Exploration) -> None:
        """Show an image in the docks, and select one of its layers so that napari agrees."""
        self.workspace.choose(exploration)
        scene, selection = self.scenes[exploration], self.viewer.layers.selection
        if scene.key_of(selection.active) is None and scene.computed:
            selection.active = max(scene.computed, key=self.viewer.layers.index)

    @property
    def tool(self) -> str | None:
        """napari's mode, such as ``"add_ellipse"``, if the selected layer has ROIs as shapes."""
        layer = self.viewer.layers.selection.active
        return str(layer.mode) if isinstance(layer, Shapes) and self.scene_of(layer) else None

    def take_tool(self, exploration: Exploration, mode: str) -> None:
        """Give the user one of napari's tools for shapes."""
        ahead.give_way(1)
        scene = self.scenes[exploration]
        scene.flush()
        exploration.set(stacked=False)
        layer = self.viewer.layers.selection.active
        if not (isinstance(layer, Shapes) and scene.key_of(layer)):
            layer = scene.bindings[rois.drawing_of(exploration)].layer
        self.viewer.layers.selection.active = layer
        layer.visible, layer.mode = True, mode

    def put_down_tool(self) -> None:
        if self.tool not in (None, "pan_zoom"):
            self.viewer.layers.selection.active.mode = "pan_zoom"

    def select(self, exploration: Exploration, record: LayerRecord | None) -> None:
        """Make a layer the one that the mouse acts on."""
        if record and (binding := self.scenes[exploration].bindings.get(record.key)):
            self.viewer.layers.selection.active = binding.layer

    def zoom_to(self, exploration: Exploration, region: Region) -> None:
        """Fill the canvas with some of an image's pixels."""
        layer, camera = self.scenes[exploration].reference, self.viewer.scene.camera
        ends = ((r, c) for r in (region.top, region.bottom) for c in (region.left, region.right))
        corners = np.array([layer.data_to_world((r - 0.5, c - 0.5)) for r, c in ends])
        camera.center = corners.mean(axis=0)
        sides = np.maximum(np.ptp(corners, axis=0), 1e-9)
        camera.zoom = 0.8 * float(np.min(np.array(self.viewer.canvas.size) / sides))

    def copy_plainly(self, exploration: Exploration) -> Layer:
        """Add the picture on top as an ordinary array, which other plugins take at full size."""
        shown = [layer for layer in self.scenes[exploration].computed if layer.visible]
        if not shown or Region.whole(exploration.image.shape).size > MAX_VIEW_CELLS:
            raise MassImageError(
                f"Show an ion first; a plain layer can have {MAX_VIEW_CELLS:,} pixels at most."
            )
        source = max(shown, key=self.viewer.layers.index)
        pixels = source.metadata[images.PLANE].pyramid.full_resolution()
        values = host.wait_for("Copying", lambda _: pixels.compute(), self.workspace)
        settings = images.placement_settings(images.placement_of(source))
        settings["name"] = f"{source.name.removesuffix(' (current)')}, plain"
        kind = "labels" if isinstance(source, Labels) else "image"
        layer: Layer = self.viewer.add_layer(Layer.create(values, settings, kind))
        return layer

    def close(self, exploration: Exploration) -> None:
        """Close an image, by removing its layers."""
        scene = self.scenes[exploration]
        scene.flush()
        for layer in [binding.layer for binding in scene.bindings.values()]:
            self.viewer.layers.remove(layer)

    def finish_saving(self) -> None:
        """Keep the recovery copies, and wait for any file that is being written."""
        self._flush()
        self.workspace.keep_copies()
        if not (jobs := self.workspace.jobs).essential:
            return
        dialog = host.progress_dialog(jobs.essential[0].title)

        def is_done() -> bool:
            for job in jobs.essential[:1]:
                dialog.setValue(int(999 * job.fraction))
            if dialog.wasCanceled():
                jobs.cancel(self.workspace)
            return not jobs.essential

        # The application's own loop has ended, and no other may start.
        while not is_done():
            QApplication.processEvents()
            time.sleep(0.02)
        dialog.deleteLater()

    def _swap(self, replaced: Sequence[Exploration], new: list[Prepared]) -> list[Exploration]:
        self._close(replaced)
        opened = [self.open(item).exploration for item in placing.clear_of_others(self.viewer, new)]
        self.choose(opened[0])
        self.viewer.reset_view()
        return opened

    def close_placeholder(self) -> None:
        """Close the sample that only filled an empty window, unless it has been worked on."""
        sample, self.placeholder = self.placeholder, None
        if sample and sample in self.scenes and not (sample.is_unsaved or self.workspace.path):
            self._close([sample])

    def _close(self, explorations: Sequence[Exploration]) -> None:
        for scene in [self.scenes[exploration] for exploration in explorations]:
            scene.close_twins()
            own = [binding.layer for binding in scene.bindings.values()]
            scene.close()
            del self.scenes[scene.exploration]
            self.workspace.close(scene.exploration)
            for layer in own:
                self.viewer.layers.remove(layer)
        if not any(exploration.image.pixel_size_um for exploration in self.scenes):
            self.viewer.canvas.overlays.scale_bar.visible = False

    def _flush(self) -> None:
        for scene in list(self.scenes.values()):
            scene.flush()

    def _on_inserted(self, event: Any) -> None:
        self._serve(event.value)
        if (
            (current := self.workspace.current) in self.scenes
            and self.scenes[current].computed
            and not self.scene_of(event.value)
        ):
            placing.give_units(event.value, self.scenes[current].reference)
        if images.equip(event.value):  # napari made it, and has drawn it as plain data
            event.value.refresh(extent=False)
        self._adopt(event.value)
        self._on_listed()

    def _on_listed(self, *_: object) -> None:
        self.workspace.changed.emit()

    def _on_renamed(self, event: Any) -> None:
        scene = self.scene_of(layer := self.viewer.layers[event.index])
        # The current ion is renamed at every click, and no pane lists it.
        if not (scene and scene.current_ion and scene.current_ion.layer is layer):
            self._on_listed()

    def _on_reordered(self, _: object) -> None:
        for scene in list(self.scenes.values()):
            scene.on_reordered()

    def _adopt(self, layer: Layer) -> None:
        """Take in a layer of an image, or one that can hold the current image's ROIs."""
        if self.scene_of(layer) is not None:
            return
        image, current = images.image_of(layer), self.workspace.current
        plane, content = (layer.metadata.get(key) for key in (images.PLANE, images.CONTENT))
        # A layer that napari derived from one of ours has its metadata, but other pixels.
        is_lazy_labels = isinstance(layer, Labels) and not isinstance(layer.data, np.ndarray)
        if image is None or plane is None or not (pyramid_of(layer) or is_lazy_labels):
            paintable = (
                isinstance(layer, Labels)
                and not is_lazy_labels
                and layer.data.size <= masking.MAX_PAINTED
            )
            if current in self.scenes and cells.is_dropped_mask(layer):
                self._host.post(partial(self.scenes[current].take_dropped, layer))
            elif (
                current in self.scenes
                and (paintable or isinstance(layer, Shapes))
                and layer.ndim == 2
            ):
                self.scenes[current].use_as_rois(layer)
            return
        scene = next((s for s in self.scenes.values() if s.exploration.sources.holds(image)), None)
        sources = layer.metadata.pop(images.SOURCES, None)
        if scene is None:
            if image.closed or not isinstance(content, IonImage):
                return
            sources = sources or Sources(image, owned=False)
            document = replace(
                self.workspace.new_document(sources), placement=images.placement_of(layer)
            )
            scene = self.open(Prepared(sources, document, [], image))
        if isinstance(content, Fitted) and all(
            f.key != content.fit for f in scene.exploration.document.fits
        ):
            return
        images.equip(layer)
        scene.adopt(layer, content)

    def _on_removed(self, event: Any) -> None:
        for other in self.scenes.values():
            for twin in other.twins:
                twin.on_removed(event.value)
        if (scene := self.scene_of(event.value)) is not None:
            scene.on_removed(event.value)
            if not scene.computed:
                self._host.post(scene.close_twins)  # napari may be removing its layers just now
                scene.close()
                del self.scenes[scene.exploration]
                self.workspace.close(scene.exploration)
        self._on_listed()

    def _on_activated(self, event: Any) -> None:
        # Adding or removing a layer selects one too, which is not the user's choice of image.
        is_user = not any(scene.is_showing for scene in self.scenes.values())
        if is_user and (scene := self.scene_of(event.value)) is not None:
            self.workspace.choose(scene.exploration)
        self._on_listed()

    def _on_click(self, viewer: Viewer, event: Any) -> Iterator[None]:
        """Show a pixel's spectrum on a Shift- or Alt-click that is no drag and draws nothing."""
        active, start = viewer.layers.selection.active, np.array(event.pos)
        modified = any(key.name in ("Shift", "Alt") for key in event.modifiers)
        if not modified or getattr(active, "mode", "pan_zoom") != "pan_zoom":
            return
        while event.type != "mouse_release":
            yield
        if (current := self.workspace.current) is not None and np.abs(event.pos - start).max() < 4:
            position = self.scenes[current].reference.world_to_data(event.position)
            ions.show_pixel(current, *(math.floor(value + 0.5) for value in position[-2:]))

    def _on_double_click(self, viewer: Viewer, event: Any) -> None:
        """Zoom to the section under the pointer or, from there, back to the whole study."""
        if (
            getattr(viewer.layers.selection.active, "mode", "pan_zoom") != "pan_zoom"
            or event.modifiers
        ):
            return
        for exploration, scene in self.scenes.items():
            if (
                len(sections := exploration.image.sections) < 2
                or exploration.document.settings.stacked
            ):
                continue
            row, column = (
                math.floor(x + 0.5) for x in scene.reference.world_to_data(event.position)[-2:]
            )
            for region in sections.values():
                if (region & Region(row, row + 1, column, column + 1)).size:
                    # napari's own answer, which came first, has doubled the zoom.
                    before = viewer.scene.camera.zoom / 2
                    self.zoom_to(exploration, region)
                    if math.isclose(before, viewer.scene.camera.zoom, rel_tol=1e-3):
                        viewer.reset_view()

    def _on_arrow(self, direction: int, viewer: Viewer) -> None:
        dims = viewer.dims
        if dims.ndim > dims.ndisplay:  # there is a slider, which is what napari uses the keys for
            dims.set_current_step(dims.last_used, dims.current_step[dims.last_used] + direction)
        elif self.workspace.current is not None:
            ions.step(self.workspace.current, direction)

    def _serve_pyramids(self) -> None:
        for scene in self.scenes.values():
            for layer in scene.computed:
                self._serve(layer)

    def _serve(self, layer: Layer) -> None:
        if (pyramid := pyramid_of(layer)) is not None:
            pyramid.request, pyramid.in_view = self._request_tiles, self._is_in_view

    def _showing(self, pyramid: Pyramid) -> list[Any]:
        return [layer for layer in self.viewer.layers if pyramid_of(layer) is pyramid]

    def _is_in_view(self, pyramid: Pyramid, level: int, region: Region) -> bool:
        return any(images.in_view(layer) == (level, region) for layer in self._showing(pyramid))

    def _request_tiles(self, pyramid: Pyramid, level: int, region: Region) -> None:
        def redraw(_: None) -> None:
            for layer in self._showing(pyramid):
                layer.refresh(extent=False, thumbnail=False)

        def unlock() -> None:
            self.workspace.tell("warning", str(too_large(level)))
            for layer in self._showing(pyramid):
                layer.locked_data_level = None

        if region.size > MAX_VIEW_CELLS:
            self._host.post(unlock)
        else:
            load = partial(pyramid.load, level, region)
            self.workspace.jobs.submit(
                Job((pyramid, "tiles"), "Reading the view", load, redraw, live=True)
            )


def _before_quitting(reference: "weakref.ref[ViewerLink]") -> None:
    if (link := reference()) is not None:
        link.finish_saving()
