"""The layers of one image, kept in step with its document."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from napari.layers import Labels, Layer, Shapes

from napari_mspix.model.errors import MassImageError
from napari_mspix.model.frozen_array import FrozenArray
from napari_mspix.model.geometry.grids import to_pixels
from napari_mspix.model.geometry.region import Region
from napari_mspix.plugin.layers import cells, drawings, images, overlays, pictures, section_names
from napari_mspix.plugin.layers.binding import Binding, bind_undo
from napari_mspix.plugin.layers.computed import ComputedBinding, ImageBinding, LabelsBinding
from napari_mspix.plugin.layers.frames import as_matrix, place_by, transform_between
from napari_mspix.plugin.layers.hatch import Hatch
from napari_mspix.plugin.layers.rois import labels_in
from napari_mspix.plugin.layers.shade import Shade
from napari_mspix.plugin.layers.stack import Stack
from napari_mspix.processing.binning import binning_of
from napari_mspix.session import ahead, binning, masking, rois, tasks
from napari_mspix.session.cells import as_mask
from napari_mspix.session.exploration import Exploration
from napari_mspix.session.planes import Plane
from napari_mspix.session.pyramid import pyramid_of
from napari_mspix.session.workspace import Workspace
from napari_mspix.work import masks
from napari_mspix.work.document import (
    CellColors,
    Computed,
    Content,
    CurrentIon,
    Document,
    Drawing,
    Landmarks,
    LayerRecord,
    Look,
    MassError,
    Painting,
    Picture,
    SectionNames,
    Tissue,
)

_ON_PIXELS = drawings.DrawingBinding, overlays.PaintingBinding, overlays.LandmarksBinding


class ImageScene:
    """Has a `Binding` for each of a document's layers that has its pixels."""

    def __init__(
        self, viewer: Callable[[], Any], exploration: Exploration, space: Workspace
    ) -> None:
        self._viewer, self.exploration, self._space = viewer, exploration, space
        self.bindings: dict[str, Binding] = {}
        self.is_showing = False
        #: Layers that have gone from the viewer, but not yet from the document.
        self._removed: set[str] = set()
        self._failed: set[str] = set()
        self._pixel_size = self._measured_size()
        self._binning = binning_of(exploration.document.recipe)
        #: Computed labels that have been through a change of bin, and get new pixels again.
        self._rebinned: set[str] = set()
        self.stack, self.shade = Stack(viewer, exploration), Shade(viewer, exploration)
        self.hatch = Hatch(viewer)
        self._checkerboard = pictures.Checkerboard(viewer, exploration)
        exploration.in_view = self._in_view
        exploration.changed.connect(self.show)

    @property
    def viewer(self) -> Any:
        return self._viewer()

    @property
    def computed(self) -> list[Layer]:
        return [item.layer for item in self.bindings.values() if isinstance(item, ComputedBinding)]

    @property
    def reference(self) -> Layer:
        return self.computed[0]

    @property
    def current_ion(self) -> ImageBinding | None:
        record = self.exploration.document.first(CurrentIon)
        binding = record and self.bindings.get(record.key)
        return binding if isinstance(binding, ImageBinding) else None

    def key_of(self, layer: Layer | None) -> str | None:
        return next((key for key, item in self.bindings.items() if item.layer is layer), None)

    def layer_of(self, key: str) -> Any:
        return self.bindings[key].layer

    def take(self, read: Callable[[Document], Document]) -> None:
        """Change the document after an edit to a layer."""
        if self.is_showing or not self.computed:
            return
        with self._showing():
            before = self.exploration.document
            document = read(before)
            if document.placement != before.placement:
                # The image has moved under everything else, which now covers other pixels.
                bindings = [self.bindings[r.key] for r in document.layers if r.key in self.bindings]
                for binding in sorted(bindings, key=lambda b: not isinstance(b, ComputedBinding)):
                    if isinstance(binding, ComputedBinding):
                        binding.show(document)
                    else:
                        document = binding.read(document)
        self.exploration.change(document)

    def show(self) -> None:
        """Add, remove, order and dress the layers as the document says."""
        if self.is_showing:
            return
        document = self.exploration.document
        keys, flat = {record.key for record in document.layers}, _as_drawn(document)
        with self._showing():
            self._follow_pixels(document)
            self._renew_labels(document)
            # Everything else is placed by the computed layers, so those come first and go last.
            for key, binding in self.bindings.items():
                if key not in keys and isinstance(binding, ComputedBinding):
                    binding.place(document)
            for record in sorted(
                document.layers, key=lambda r: not isinstance(r.content, Computed)
            ):
                if (
                    record.key not in self.bindings
                    and record.key not in self._removed | self._failed
                ):
                    self._create(document, record)
                if record.key in self.bindings:
                    self.bindings[record.key].show(flat)
            for key in set(self.bindings) - keys:
                if self.computed != [self.bindings[key].layer]:  # the last waits for its successor
                    self._remove(document, key)
            self._order(document)
            shown = ((key, item) for key, item in self.bindings.items() if key in keys)
            planes = {k: (b.layer.name, b.plane) for k, b in shown if isinstance(b, ImageBinding)}
            self.stack.show(document, planes)
            self.shade.show(self.current_ion)
            self.hatch.show(self.current_ion)
            self._checkerboard.show(document, self, self.bindings)
        self.review_offer()

    def review_offer(self) -> None:
        if binning.review_offer(self.exploration):
            self.exploration.jobs.host.post(self._space.changed.emit)

    def adopt(self, layer: Layer, content: Content) -> str:
        """Take a layer that napari, a script or the user made into the document."""
        record = LayerRecord(content)
        with self._showing():
            binding = self._bind(record, layer, is_drawn=False)
            look = Look(**binding.look())
            if isinstance(binding, ImageBinding):
                look = replace(look, color=images.color_of(layer))
            if layer.name != binding.default_name(record):
                look = replace(look, name=layer.name)
            document = self.exploration.document.with_layer(replace(record, look=look))
            if isinstance(binding, ComputedBinding):
                task = tasks.plane_task(document, self.exploration.sources, content)
                is_own = images.image_of(layer) is self.exploration.image and binding.plane.ion
                is_plain = not (document.settings.picture_smoothing or binding.plane.line)
                if task is not None and is_own and is_plain:
                    self.exploration.results.offer(task.inputs, [binding.plane])
            elif not isinstance(content, Picture):
                document = binding.read(document)
            document = cells.with_pictures(self, document)
        if isinstance(content, Painting) and masks.is_mask(content):
            document = document.with_settings(cell_mask=record.key)
        self.exploration.change(self._as_ordered(document))
        return record.key

    def use_as_mask(self, layer: Any) -> None:
        """Take the cells from a layer. An Image layer gives way to a Labels layer of its values."""
        if (key := self.key_of(layer)) is not None:
            self.exploration.change(as_mask(self.exploration.document, key))
            return
        mask = Painting(FrozenArray(overlays.labels_of(layer)), of_cells=True)
        if isinstance(layer, Labels):
            self.adopt(layer, mask)
            return
        self.viewer.layers.remove(layer)
        labels = overlays.painting_layer(mask)
        images.move_layer(labels, images.placement_of(layer))
        labels.name = layer.name
        record = LayerRecord(mask, Look(layer.name, opacity=labels.opacity))
        with self._showing():  # it is ours before it is added, so the link leaves it alone
            document = self.exploration.document.with_layer(record)
            document = self._bind(record, labels, True).read(document)
            self.viewer.add_layer(labels)
            document = cells.with_pictures(self, document)
        self.exploration.change(document.with_settings(cell_mask=record.key))

    def unmask(self, key: str) -> None:
        """Give each label of a small mask an ROI."""
        record = (document := self.exploration.document).layer(key)
        assert isinstance(record.content, Painting)
        if masks.is_mask(plain := replace(record.content, of_cells=False)):
            raise MassImageError(f"A layer can have {masks.MAX_ROIS} labels as ROIs at most.")
        document = document.with_layer(replace(record, content=plain))
        self.exploration.change(self.bindings[key].read(document))

    def take_dropped(self, layer: Any) -> None:
        """Take a file of labels that napari opened. One section's mask goes to that section."""
        if layer not in self.viewer.layers or self.key_of(layer) or not self.computed:
            return
        exploration, shape = self.exploration, cells.shape_of(layer)
        raw = exploration.sources.unbinned(exploration.document)
        if shape != exploration.image.shape and shape in (
            raw.shape,
            *(box.shape for box in raw.sections.values()),
        ):
            self.viewer.layers.remove(layer)
            masking.open_masks(exploration, [Path(layer.source.path)], {})
        else:
            self.use_as_mask(layer)
        self._space.tell("info", f"{layer.name} is taken for a mask; see Results > Cells.")

    def use_as_rois(self, layer: Layer) -> None:
        """Take ROIs from a Shapes or Labels layer from now on."""
        key = self.key_of(layer)
        if not isinstance(layer, Shapes | Labels) or layer.ndim != 2:
            raise MassImageError("Select a Shapes or Labels layer of two dimensions first.")
        if key is None:
            is_painting = isinstance(layer, Labels)
            self.adopt(
                layer,
                Painting(FrozenArray(overlays.labels_of(layer))) if is_painting else Drawing(),
            )
        elif isinstance(self.bindings[key], LabelsBinding):
            colors = {n: images.hex_color(layer.get_color(n)) for n in labels_in(layer)}
            self.exploration.change(
                rois.with_labels(self.exploration.document, key, colors, "Segment")
            )

    def on_removed(self, layer: Layer) -> None:
        """Note that a layer has gone. Closing a viewer removes them all, one by one, and that must
        not look like the user discarding their work, so the document changes only later.
        """
        if not self.is_showing and (key := self.key_of(layer)) is not None:
            self._release(key)
            self._removed.add(key)
            self.exploration.jobs.host.post(self.flush)

    def on_reordered(self) -> None:
        self.take(self._as_ordered)

    def flush(self) -> None:
        """Bring the document up to date with edits that were put off."""
        if self._removed and self.computed:
            self.exploration.change(self.exploration.document.without_layers(self._removed))
            self._removed = set()
        for binding in list(self.bindings.values()):
            if isinstance(binding, overlays.PaintingBinding):
                binding.read_if_due()

    @property
    def twins(self) -> tuple[Stack, Shade, Hatch, pictures.Checkerboard]:
        """What keeps the layers that only follow those of the document."""
        return self.stack, self.shade, self.hatch, self._checkerboard

    def close_twins(self) -> None:
        for twin in self.twins:
            twin.close()

    def close(self) -> None:
        self.exploration.changed.disconnect(self.show)
        self.exploration.in_view = lambda: None
        for key in list(self.bindings):
            self._release(key)

    @contextlib.contextmanager
    def _showing(self) -> Iterator[None]:
        before, self.is_showing = self.is_showing, True
        try:
            yield
        finally:
            self.is_showing = before

    def _measured_size(self) -> tuple[float, float] | None:
        return self.exploration.sources.unbinned(self.exploration.document).pixel_size_um

    def _follow_pixels(self, document: Document) -> None:
        """Keep shapes and labels on the sample when its pixels get another size, or bin."""
        own, binned = self.bindings.values(), binning_of(document.recipe)
        growth, self._binning = binned / self._binning, binned
        if growth != 1:
            self._rebinned = {b.key for b in own if isinstance(b, LabelsBinding)}
        before, self._pixel_size = self._pixel_size, self._measured_size()
        if before == self._pixel_size or not self.computed:
            return
        others = [binding.layer for binding in own if isinstance(binding, _ON_PIXELS)]
        shrunk = to_pixels(1 / growth)
        matrices = [as_matrix(shrunk @ transform_between(x, self.reference)) for x in others]
        for binding in own:
            if isinstance(binding, ComputedBinding):
                binding.place(document)
        for layer, matrix in zip(others, matrices, strict=True):
            place_by(layer, self.reference, matrix)
        self.viewer.canvas.overlays.scale_bar.visible = self._pixel_size is not None
        self.exploration.jobs.host.post(self._fit_view)

    def _renew_labels(self, document: Document) -> None:
        """Replace the layers of labels at another bin; napari cannot give them other levels."""
        for record in (record for record in document.layers if record.key in self._rebinned):
            binding, selection = self.bindings.get(record.key), self.viewer.layers.selection
            if not isinstance(binding, LabelsBinding):
                continue
            if (plane := binding.next_plane(record)) is not binding.plane:
                active, old = selection.active, self._release(record.key)
                old.name += " (old)"
                self._create(document, record, plane)
                self.viewer.layers.remove(old)
                selection.active = self.layer_of(record.key) if active is old else active

    def _create(self, document: Document, record: LayerRecord, plane: Plane | None = None) -> None:
        content, image, place = record.content, self.exploration.image, document.placement
        assert place is not None
        if isinstance(content, Computed):
            if (plane := plane or self.exploration.plane(record)) is None:
                return
            layer = images.create_layer(
                images.layer_data(image, plane.ion or content, plane, record.look, place)
            )
        elif not self.computed:
            return
        elif isinstance(content, Drawing):
            layer = drawings.new_layer(image.shape, place)
        elif isinstance(content, Painting):
            layer = overlays.painting_layer(content)
        elif isinstance(content, CellColors):
            layer = cells.colors_layer()
        elif isinstance(content, Tissue):
            layer = overlays.tissue_layer(content)
        elif isinstance(content, Landmarks):
            layer = overlays.landmarks_layer(image.shape, place)
        elif isinstance(content, SectionNames):
            layer = section_names.names_layer(image, place)
        elif (picture := self._open_picture(record.key, content)) is None:
            return
        else:
            layer = picture
        self._bind(record, layer, is_drawn=record.look.visible).show(document)
        self._insert(document, record.key, layer)
        if isinstance(content, MassError):
            layer.colorbar.visible = True
        elif isinstance(content, SectionNames):  # or the top row of names would be out of view
            self.exploration.jobs.host.post(self._fit_view)

    def _fit_view(self) -> None:
        if self.bindings and not self.exploration.document.settings.stacked:
            self.viewer.reset_view()

    def _open_picture(self, key: str, content: Picture) -> Layer | None:
        try:
            if content.path is None:
                return None
            is_study = self.exploration.image.source.info.is_study
            levels = self.exploration.sources.picture(content.path, content.number)
            return pictures.picture_layer(levels, pictures.Stencil() if is_study else None)
        except MassImageError as error:  # the rest is still of use, and the alignment stays
            if content.path is not None and (layer := pictures.napari_layer(content.path)):
                return layer
            self._failed.add(key)
            host = self.exploration.jobs.host
            host.post(partial(host.tell, "error", error))
            return None

    def _bind(self, record: LayerRecord, layer: Layer, is_drawn: bool) -> Binding:
        kinds: dict[type, Callable[..., Binding]] = {
            Drawing: drawings.DrawingBinding,
            Painting: overlays.PaintingBinding,
            CellColors: cells.CellColorsBinding,
            Tissue: overlays.TissueBinding,
            Picture: pictures.PictureBinding,
            Landmarks: overlays.LandmarksBinding,
            SectionNames: section_names.SectionNamesBinding,
        }
        computed = (
            LabelsBinding if isinstance(layer, Labels) else partial(ImageBinding, is_drawn=is_drawn)
        )
        self.bindings[record.key] = kinds.get(type(record.content), computed)(
            self, record.key, layer
        )
        if isinstance(layer, Labels):  # its own keys would undo strokes out of turn
            bind_undo(layer, self._space)
        return self.bindings[record.key]

    def _release(self, key: str) -> Layer:
        binding = self.bindings.pop(key)
        binding.release()
        if isinstance(binding.layer, Labels):
            bind_undo(binding.layer, None)
        if (pyramid := pyramid_of(binding.layer)) is not None:
            self.exploration.jobs.cancel(pyramid)
        layer: Layer = binding.layer
        return layer

    def _remove(self, document: Document, key: str) -> None:
        """Take a layer away, and give its name to one that napari numbered for its sake."""
        self.viewer.layers.remove(gone := self._release(key))
        for record in document.layers:
            if (binding := self.bindings.get(record.key)) and binding.name(record) == gone.name:
                binding.layer.name = gone.name

    def _insert(self, document: Document, key: str, layer: Layer) -> None:
        """Put a layer over the one before it, and leave a drawing tool in the user's hand."""
        layers, keys = self.viewer.layers, [record.key for record in document.layers]
        below = [self.bindings[k].layer for k in keys[: keys.index(key)] if k in self.bindings]
        places = [layers.index(other) + 1 for other in below if other in layers]
        active, mode = layers.selection.active, getattr(layers.selection.active, "mode", None)
        ahead.give_way(0.3)
        layers.insert(max(places, default=len(layers)), layer)
        is_tool = self.key_of(active) is not None and active not in self.computed
        is_label = isinstance(document.layer(key).content, SectionNames)
        if (is_tool and layer in self.computed) or (is_label and active is not None):
            layers.selection.active, active.mode = active, mode

    def _order(self, document: Document) -> None:
        layers = self.viewer.layers
        wanted = [self.bindings[r.key].layer for r in document.layers if r.key in self.bindings]
        for rank, layer in enumerate(wanted):
            if (place := sorted(map(layers.index, wanted))[rank]) != layers.index(layer):
                layers.move(layers.index(layer), place)

    def _as_ordered(self, document: Document) -> Document:
        """Return the document with its layers in the viewer's order."""
        layers = self.viewer.layers
        shown = [
            r
            for r in document.layers
            if r.key in self.bindings and self.bindings[r.key].layer in layers
        ]
        ordered = iter(
            sorted(shown, key=lambda record: layers.index(self.bindings[record.key].layer))
        )
        keys = {record.key for record in shown}
        return replace(
            document, layers=tuple(next(ordered) if r.key in keys else r for r in document.layers)
        )

    def _in_view(self) -> tuple[int, Region] | None:
        visible = [layer for layer in self.computed if layer.visible and pyramid_of(layer)]
        return images.in_view(visible[-1]) if visible else None


def _as_drawn(document: Document) -> Document:
    """Return the document with those layers hidden that a stack or a checkerboard stands for."""
    keys = {record.key for record in document.layers if document.settings.stacked}
    if not (keys := keys or (document.settings.checkerboard and set(document.pictures)) or set()):
        return document
    hidden = (
        replace(record, look=replace(record.look, visible=False)) if record.key in keys else record
        for record in document.layers
    )
    return replace(document, layers=tuple(hidden))
