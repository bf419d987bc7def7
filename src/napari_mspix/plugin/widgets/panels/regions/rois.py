"""The table of ROIs, and the buttons that draw, import and combine them."""

import re
from functools import partial
from typing import Any

from napari_mspix.exports.description import counted
from napari_mspix.model.errors import MassImageError
from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.layers.optical import being_marked
from napari_mspix.plugin.widgets import parts, saving
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.plugin.widgets.parts import RULE, Entries
from napari_mspix.plugin.widgets.table_view import Column, TableView
from napari_mspix.session import geojson, measuring, rois, tasks, tissue
from napari_mspix.session.exploration import Exploration
from napari_mspix.work.document import NamedRoi
from napari_mspix.work.masks import masks_of, numbers_of
from napari_mspix.work.pictures import name_of

_TOOLS = {
    "add_rectangle": ("Rectangle", "Drag on the image"),
    "add_ellipse": ("Ellipse", "Drag on the image"),
    "add_polygon": ("Polygon", "Click its corners, and double-click the last"),
    "select": ("Move", "Drag a shape, or the handles of its box"),
}
_COLOR, _NAME, _PIXELS, _AREA = range(4)
_MOST_OFFERED = 30


def import_geojson(pane: Pane, exploration: Exploration) -> None:
    if (waiting := being_marked(exploration.document)) is not None:
        raise MassImageError(f"Align {name_of(waiting)} first, or remove it, under Samples.")
    paths = sorted(parts.ask_open_paths(pane, exploration.image.path, saving.GEOJSON))
    frames, names = geojson.frames_of(exploration), [path.name for path in paths]
    guesses = [geojson.likely_frame(frames, path.stem) for path in paths]
    if titles := parts.ask_matches("What was each file drawn on?", names, list(frames), guesses):
        pane.go_to("rois")
        geojson.import_files(
            exploration, {p: frames[t] for p, t in zip(paths, titles, strict=True)}
        )


class RoisPanel(Pane):
    title = "ROIs"
    hint = (
        "Press a shape and drag on the image. For a polygon, click its corners and double-click "
        "the last. Right-click a row to rename it, and for more."
    )

    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        self.tools = {
            mode: self.button(*texts, partial(self._take, mode)) for mode, texts in _TOOLS.items()
        }
        imports = {"GeoJSON, as from QuPath…": partial(import_geojson, self)}
        self.imports = self.menu_button("Import", imports | {"The selected layer": self.use_layer})
        self.table = TableView(
            Column("", "color", editable=True),
            Column("Name", editable=True),
            Column("Pixels", ","),
            Column("Area", ",.6g"),
        )
        self.table.edited.connect(self.passing(self._edit))
        self.table.deleting.connect(self.action(self._remove))
        self.table.reselected.connect(self.action(self._on_selected))
        self.context_menu(self.table, self._entries)
        self.join = self.button("Join", "Make one ROI of the selected ones", self._join)
        self.split = self.button("Split", "Make an ROI of each separate piece", self._split)
        self.subtract = self.menu_button("Subtract", self._subtractions)
        self.remove = self.button("Remove", "Remove the selected ROIs", self._remove)
        self.summary = parts.note()
        self._keys: list[str] = []
        buttons = self.join, self.split, self.subtract, self.remove
        self.fill(
            parts.row(*((button, 1) for button in (*self.tools.values(), self.imports))),
            (self.table, 1),
            self.summary,
            parts.row(*((button, 1) for button in buttons)),
        )

    def watched(self, exploration: Exploration) -> object:
        document, results = exploration.document, exploration.results
        spectra = [results.get(roi.key) for roi in tasks.plotted_rois(document)]
        sizes = results.latest(measuring.SIZES)
        return document.areas, spectra, sizes, exploration.image, self.link.tool, masks_of(document)

    def refresh(self, exploration: Exploration) -> None:
        for mode, button in self.tools.items():
            parts.mark(button.native, mode == self.link.tool)
        areas, sizes = exploration.document.areas, rois.sizes_of(exploration)
        is_small = max((area or 0 for _, area in sizes), default=0) < 1e6
        self.table.set_title(_AREA, "Area, µm²" if is_small else "Area, mm²")
        selected = {self._keys[position] for position in self.table.selected()}
        masks = masks_of(exploration.document)
        self._keys = [item.key for item in areas] + [record.key for record in masks]
        self.table.set_rows(
            [
                (
                    roi.color,
                    roi.name,
                    count,
                    area and float(f"{area / (1 if is_small else 1e6):.4g}"),
                )
                for roi, (count, area) in zip(areas, sizes, strict=True)
            ]
            + [
                (
                    None,
                    f"{r.look.name or 'Labels'}: {counted(len(numbers_of(own)), 'cell')}",
                    None,
                    None,
                )
                for r, own in masks.items()
            ]
        )
        if selected != {self._keys[position] for position in self.table.selected()}:
            self.table.select([n for n, key in enumerate(self._keys) if key in selected])
        self.summary.setText(f"Select up to {tasks.MAX_PLOTTED} rows to plot their spectra.")
        self.summary.setVisible(len(areas) > tasks.MAX_PLOTTED)

    def use_layer(self, exploration: Exploration) -> None:
        layer, scene = self.link.viewer.layers.selection.active, self.link.scenes[exploration]
        (self.link.scene_of(layer) or scene).use_as_rois(layer)

    def _take(self, mode: str, exploration: Exploration) -> None:
        self._shown = None
        self.link.put_down_tool() if self.link.tool == mode else self.link.take_tool(
            exploration, mode
        )

    def _selected(self, exploration: Exploration) -> list[NamedRoi]:
        self.space.flushing.emit()
        keys = {self._keys[position] for position in self.table.selected()}
        return [roi for roi in exploration.document.areas if roi.key in keys]

    def _chosen(self, exploration: Exploration) -> list[NamedRoi]:
        if not (chosen := self._selected(exploration)):
            raise MassImageError("Select an ROI in the table first.")
        return chosen

    def _join(self, exploration: Exploration) -> None:
        rois.join(exploration, self._selected(exploration))

    def _split(self, exploration: Exploration) -> None:
        rois.split(exploration, self._chosen(exploration))

    def _remove(self, exploration: Exploration) -> None:
        if keys := self._selected_masks(exploration):
            left = rois.without(exploration.document, self._selected(exploration))
            exploration.change(left.without_layers(keys))
        else:
            rois.remove(exploration, self._chosen(exploration))

    def _selected_masks(self, exploration: Exploration) -> set[str]:
        keys = {self._keys[position] for position in self.table.selected()}
        return keys & {record.key for record in masks_of(exploration.document)}

    def _subtractions(self, exploration: Exploration) -> Entries:
        if not (chosen := self._selected(exploration)):
            return {"Select the ROI to cut out first": None}
        holes = chosen[0].name if len(chosen) == 1 else f"these {len(chosen)}"
        found: dict[str, Any] = {
            f"Cut {holes} out of {whole.name}": partial(rois.subtract, whole=whole, holes=chosen)
            for whole in rois.overlapping(exploration, chosen)[:_MOST_OFFERED]
        }
        for whole in chosen if len(chosen) == 2 else ():
            (hole,) = (roi for roi in chosen if roi is not whole)
            found[f"Cut {hole.name} out of {whole.name}"] = partial(
                rois.subtract, whole=whole, holes=[hole]
            )
        return found or {f"No other ROI overlaps {holes}": None}

    def _entries(self, exploration: Exploration) -> Entries:
        if not (chosen := self._selected(exploration)):
            for key in self._selected_masks(exploration):
                return {
                    "Show its cells": partial(self._show_cells, key),
                    "Make each label an ROI": lambda e, k=key: self.link.scenes[e].unmask(k),
                    "Remove": self._remove,
                }
            return {"Import GeoJSON…": partial(import_geojson, self)}
        first, box = (
            self.table.selected()[0],
            exploration.roi(chosen[0]).extent(exploration.image.shape),
        )
        return {
            "Rename…": lambda _: self.table.edit_cell(first, _NAME),
            "Colour…": lambda _: self.table.edit_cell(first, _COLOR),
            "Zoom to it": lambda e: self.link.zoom_to(e, box),
            RULE: None,
            "Join": self._join if len(chosen) > 1 else None,
            "Split into its pieces": self._split,
            "Subtract": self._subtractions(exploration),
            "Make these the sections": partial(self._make_sections, chosen),
            "Remove": self._remove,
            2 * RULE: None,
            "Save its pixels as an image…": partial(saving.mass_image, self, rois=chosen),
            "Export as GeoJSON…": partial(saving.geojson, self, rois=chosen),
            "Export as a MassVision table…": partial(saving.massvision, self, rois=chosen),
        }

    def _show_cells(self, key: str, exploration: Exploration) -> None:
        exploration.set(cell_mask=key)
        self.go_to("cells")

    def _make_sections(self, chosen: list[NamedRoi], exploration: Exploration) -> None:
        tissue.make_sections(self.space, exploration, chosen)
        self.go_to("sections")

    def _on_selected(self, exploration: Exploration) -> None:
        if len(exploration.document.areas) > tasks.MAX_PLOTTED:
            positions = self.table.selected()[: tasks.MAX_PLOTTED]
            exploration.set(plotted=tuple(self._keys[position] for position in positions))

    def _edit(self, exploration: Exploration, position: int, column: int, text: str) -> None:
        if position >= len(exploration.document.areas):  # a mask, whose row ends in its count
            name = re.sub(r": [\d,]+ cells?$", "", text).strip() or None
            exploration.change(exploration.document.with_look(self._keys[position], name=name))
            return
        change = rois.rename if column == _NAME else rois.recolor
        change(exploration, exploration.document.areas[position], text)
