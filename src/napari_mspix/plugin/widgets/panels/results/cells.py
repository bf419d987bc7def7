"""A row for each cell of a mask, with a plot of two ions."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from napari.layers import Points

from napari_mspix.analysis.cells.masks import SUFFIXES
from napari_mspix.exports.description import counted
from napari_mspix.model.geometry.region import Region
from napari_mspix.plugin.layers import cells as layers
from napari_mspix.plugin.layers import images
from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import parts, saving, theme
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.plugin.widgets.panels.results.cautions import Cautions
from napari_mspix.plugin.widgets.panels.results.cell_plot import CellPlot
from napari_mspix.plugin.widgets.table_view import Column, TableView
from napari_mspix.session import masking
from napari_mspix.session.cells import CELLS, Cells
from napari_mspix.session.exploration import Exploration
from napari_mspix.work import masks
from napari_mspix.work.document import CellColors, Painting

_MASKS = f"Masks ({' '.join('*' + suffix for suffix in SUFFIXES)})"
_SECTION, _Y, _X = 0, 3, 4
#: A cell that is found has about so many of its own radii round it, and at least so many pixels.
_SURROUNDINGS = 8


def open_mask(pane: Pane, exploration: Exploration) -> None:
    if paths := parts.ask_open_paths(pane, exploration.image.path, _MASKS):
        pane.go_to("cells")
        pictures = layers.pictures_in(pane.link.scenes[exploration], exploration.document)
        masking.open_masks(exploration, paths, pictures)


class CellsPanel(Pane):
    title = "Cells"
    hint = (
        "Each ticked ion's mean in each cell of a mask. Click a row, a dot or a cell to find it "
        "in the others. The saved table has every ion."
    )

    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        self.layer = parts.choice(tooltip="The layer whose labels are the cells", letters=6)
        self.layer.changed.connect(self.action(self._on_layer))
        tooltip = "A TIFF, PNG or .npy of labels; for a study, one for each section"
        self.open = self.button("Open mask…", tooltip, partial(open_mask, self))
        self.spillover = self.menu_button("Spillover", self._spillovers)
        self.up, self.across, self.color = (parts.choice(letters=6) for _ in range(3))
        for control in (self.up, self.across):
            control.changed.connect(self.action(self._on_axes))
        self.color.changed.connect(self.action(self._on_color))
        numbers = Column("Cell", "d"), Column("Pixels", ",.5g"), *[Column("", ".4g")] * 2
        self.table = TableView(Column("Section"), *numbers, sortable=True)
        self.plot, self.cautions, self.summary = CellPlot(), Cautions(self), parts.note(wrap=False)
        self.table.chosen.connect(self.passing(self._find))
        self.plot.picked.connect(self.passing(self._find))
        self.retry = self.button("Update", "Measure again", lambda e: e.results.request(CELLS))
        self.save_table = self.button("Save…", "CSV, xlsx or AnnData", partial(saving.cells, self))
        self.ring: Points | None = None
        self._cells: Cells | None = None
        self._axes: tuple[str, ...] = ()
        self.fill(
            parts.row((self.layer, 1), self.open, self.spillover),
            parts.row("Colour", (self.color, 1), (self.summary, 1), self.retry, self.save_table),
            self.cautions,
            parts.row("y", (self.up, 1), "x", (self.across, 1)),
            (parts.yielding(self.plot), 1),
            (self.table, 1),
        )
        self.plot.setMinimumHeight(100)

    def watched(self, exploration: Exploration) -> object:
        (results := exploration.results).want(CELLS)
        document, names = exploration.document, [x.name for x in self._layers(exploration)]
        chosen = masks.chosen_mask(document), document.first(CellColors), document.spillover
        looks = document.settings.cell_axes, self.link.viewer.theme
        return results.get(CELLS), results.is_busy(CELLS), exploration.listing, names, chosen, looks

    def refresh(self, exploration: Exploration) -> None:
        document, scene = exploration.document, self.link.scenes.get(exploration)
        chosen, offered = masks.chosen_mask(document), self._layers(exploration)
        keys = [scene and scene.key_of(layer) for layer in offered]
        parts.set_choices(self.layer, [layer.name for layer in offered])
        self.layer.native.setPlaceholderText("Choose a layer" if offered else "No mask")
        key = chosen[0].key if chosen else ""
        self.layer.native.setCurrentIndex(keys.index(key) if key in keys else -1)
        self.spillover.text = "Spillover" + " ✓" * bool(document.spillover)
        found, is_busy = exploration.results.get(CELLS), exploration.results.is_busy(CELLS)
        has_ions = bool(exploration.listing.ions())
        self.retry.native.setVisible(bool(chosen and has_ions and not (found or is_busy)))
        self.save_table.enabled = found is not None
        waiting = "Measuring…" if is_busy else "" if has_ions else "No ion is ticked."
        self.summary.setText(counted(len(found.table), "cell") if found else waiting)
        self.cautions.show_notes(found.table.attrs["notes"] if found else ())
        theme.paint_axes(self.plot, theme.Palette.of(self.link.viewer))
        names, axes = found.ions if found else [], document.settings.cell_axes
        axes = axes if len(axes) == 2 and {*axes} <= {*names} else tuple((names * 2)[:2])
        for control, name in zip((self.up, self.across), [*axes, "", ""], strict=False):
            parts.set_choices(control, names, names.index(name) if names else 0)
        ion = getattr(getattr(document.first(CellColors), "content", None), "ion", None)
        parts.set_choices(
            self.color, ["by label", *names], names.index(ion) + 1 if ion in names else 0
        )
        if (found, axes) != (self._cells, self._axes):
            self._show(found, axes)

    def forget(self) -> None:
        self._show(None, ())

    def showEvent(self, event: Any) -> None:
        super().showEvent(event)
        if self._on_click not in (callbacks := self.link.viewer.mouse_drag_callbacks):
            callbacks.append(self._on_click)

    def hideEvent(self, event: Any) -> None:
        viewer = self.link.viewer
        if viewer is not None and self._on_click in viewer.mouse_drag_callbacks:
            viewer.mouse_drag_callbacks.remove(self._on_click)
        self._drop_ring()

    def _show(self, found: Cells | None, axes: tuple[str, ...]) -> None:
        self._cells, self._axes = found, axes
        self._drop_ring()
        names = ["section", "label", "n_pixels", *axes]
        columns = [found.table[name].tolist() for name in names] if found else []
        self.table.set_rows(list(zip(*columns, strict=True)))
        self.table.clearSelection()
        is_study = found is not None and len(found.sections) > 1
        self.table.show_columns(range(_SECTION + (not is_study), _X + 1))
        self.table.share_width()
        for column, name in zip((_Y, _X), [*axes, "", ""], strict=False):
            self.table.set_title(column, name if len(name) < 10 else f"{name[:8]}…")
        self.plot.show_cells(found.table[[*axes[::-1]]].to_numpy() if found else np.empty((0, 2)))

    def _layers(self, exploration: Exploration) -> list[Any]:
        """Return the image's own labels, and the layers of nobody's that could be some."""
        scene, document = self.link.scenes.get(exploration), exploration.document
        own = {record.key for record in document.layers if isinstance(record.content, Painting)}
        return [
            layer
            for layer in self.link.viewer.layers
            if (scene and scene.key_of(layer) in own)
            or (not self.link.scene_of(layer) and layers.could_be_mask(layer))
        ]

    def _on_layer(self, exploration: Exploration) -> None:
        if (place := self.layer.native.currentIndex()) >= 0:
            self.link.scenes[exploration].use_as_mask(self._layers(exploration)[place])

    def _spillovers(self, exploration: Exploration) -> parts.Entries:
        def choose(exploration: Exploration) -> None:
            if path := parts.ask_open_path(
                self, exploration.image.path, "Tables (*.csv *.xlsx *.txt)"
            ):
                masking.open_spillover(exploration, path)

        entries: dict[str, Any] = {"Open a spillover matrix…": choose}
        if used := exploration.document.spillover:
            entries[f"Do without {used.name}"] = lambda e: e.edit(spillover=None)
        return entries

    def _on_axes(self, exploration: Exploration) -> None:
        exploration.set(cell_axes=tuple(c.native.currentText() for c in (self.up, self.across)))

    def _on_color(self, exploration: Exploration) -> None:
        box = self.color.native
        masking.color_by(exploration, box.currentText() if box.currentIndex() > 0 else None)

    def _find(self, exploration: Exploration, row: int, zooms: bool = True) -> None:
        """Mark a cell in the table, in the plot and on the canvas."""
        if self._cells is None:
            return
        if exploration.document.settings.stacked:  # a stack hides the mask, and moves the sections
            if not zooms:
                return
            exploration.set(stacked=False)
        self.table.select([row])
        self.plot.mark(row)
        y, x, size = (float(self._cells.table[n].iloc[row]) for n in ("row", "column", "n_pixels"))
        radius, viewer = (size / np.pi) ** 0.5 or 1.0, self.link.viewer
        place = images.placement_of(self.link.scenes[exploration].reference)
        if self.ring is None or self.ring not in viewer.layers:
            active = viewer.layers.selection.active
            look: dict[str, Any] = {"face_color": "transparent", "border_color": "cyan"}
            self.ring = viewer.add_layer(
                Points(
                    [(y, x)],
                    name="Chosen cell",
                    border_width=0.06,
                    **look,
                    **images.placement_settings(place),
                )
            )
            viewer.layers.selection.active = active
        images.move_layer(self.ring, place)
        self.ring.data, self.ring.size = np.array([(y, x)]), 3 * radius
        self.ring.selected_data = set()
        if zooms:
            reach = round(_SURROUNDINGS * max(radius, 1))
            box = Region(-reach, reach + 1, -reach, reach + 1).shifted(round(y), round(x))
            self.link.zoom_to(exploration, box)

    def _drop_ring(self) -> None:
        ring, self.ring, link = self.ring, None, self.link

        def drop() -> None:  # napari may be removing layers just now
            if link.viewer is not None and ring in link.viewer.layers:
                link.viewer.layers.remove(ring)

        if ring is not None:
            self.space.post(drop)

    def _on_click(self, viewer: Any, event: Any) -> Iterator[None]:
        if getattr(viewer.layers.selection.active, "mode", "pan_zoom") != "pan_zoom":
            return
        start = np.array(event.pos)
        while event.type != "mouse_release":
            yield
        if self._cells and self.space.current and np.abs(event.pos - start).max() < 4:
            point = self.link.scenes[self.space.current].reference.world_to_data(event.position)
            if (row := self._cells.row_at(np.array(point[-2:]))) is not None:
                self.passing(self._find)(row, False)
