"""The table of ROIs, and the buttons that draw, load and save them."""

from functools import partial
from typing import Any

from napari.layers import Labels, Shapes

from napari_mspix import analysis
from napari_mspix.formats import table as formats
from napari_mspix.formats.massvision.rois import write_rois
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.roi import Roi
from napari_mspix.plugin import writers
from napari_mspix.plugin.layers import optical
from napari_mspix.plugin.layers.exploration import Exploration
from napari_mspix.plugin.layers.rois import NamedRoi
from napari_mspix.plugin.layers.workspace import Workspace
from napari_mspix.plugin.widgets import exporting, parts
from napari_mspix.plugin.widgets.table_view import Column, Table

_GEOJSON = "GeoJSON (*.geojson *.json)"


class RoisPane(parts.Pane):
    aspects = ("spectra", "layers")

    def __init__(self, space: Workspace) -> None:
        super().__init__(space)
        self.draw = {
            kind: self.button(
                sign, f"Draw a{'n' * (kind == 'ellipse')} {kind}", partial(self._draw, kind)
            )
            for kind, sign in (("rectangle", "▭"), ("ellipse", "◯"), ("polygon", "⬠"))
        }
        self.layer = parts.choice(
            tooltip="The Shapes or Labels layer that holds the ROIs", letters=7
        )
        self.more = self.menu_button(
            "More",
            {
                "Save the selected ROIs as an image…": self.save_pixels,
                "Remove the selected ROIs": self.remove,
                "Import GeoJSON…": self.import_geojson,
                "Export GeoJSON…": self.export_geojson,
                "Export a MassVision table…": self.export_table,
            },
        )
        self.table = Table(
            Column("", "color", editable=True),
            Column("Name", editable=True),
            Column("Pixels", ","),
            Column("Area, mm²", ".4g"),
        )
        self.layer.changed.connect(self.action(self._on_layer))
        self.table.edited.connect(self.passing(self._edit))
        self.fill(
            parts.row("Draw", *self.draw.values(), (self.layer, 1), self.more), (self.table, 1)
        )

    def refresh(self, exploration: Exploration, aspect: str | None) -> None:
        choices = self._choices()
        names = [layer.name if layer is not None else "no layer" for layer in choices]
        followed = exploration.rois.layer
        parts.set_choices(self.layer, names, choices.index(followed) if followed in choices else 0)
        size = exploration.image.pixel_size_um
        self.table.set_rows(
            [
                (roi.color, roi.name, s.n_pixels, size and s.n_pixels * size[0] * size[1] / 1e6)
                for roi, s in exploration.rois.results
            ]
        )

    def save_pixels(self, exploration: Exploration) -> None:
        roi = Roi.union(item.roi for item in self._chosen(exploration))
        kinds = "mspix (*.mspix);;imzML (*.imzML);;OpenMSI (*.h5);;mzMLb (*.mzMLb)"
        if path := parts.ask_save_path(self, exploration, " ROI.mspix", kinds):
            writers.save_image_as(exploration.image, str(path), None, roi)

    def _choices(self) -> list[Any]:
        layers = self.space.viewer.layers
        return [None, *(layer for layer in layers if isinstance(layer, Shapes | Labels))]

    def _chosen(self, exploration: Exploration) -> list[NamedRoi]:
        """Return the selected ROIs, or all if none is selected."""
        found = [roi for roi, _ in exploration.rois.results]
        if not found:
            raise MassImageError("There are no ROIs yet; draw one first.")
        return [found[position] for position in self.table.selected()] or found

    @staticmethod
    def _draw(kind: str, exploration: Exploration) -> None:
        exploration.rois.draw(kind)

    def _on_layer(self, exploration: Exploration) -> None:
        exploration.rois.follow(self._choices()[self.layer.value])

    @staticmethod
    def _edit(exploration: Exploration, position: int, column: int, text: str) -> None:
        tracker = exploration.rois
        if not isinstance(tracker.layer, Shapes):
            raise MassImageError("Labels take their names and colours from their layer.")
        change = tracker.rename if column else tracker.recolor
        change(tracker.results[position][0].number, text.strip())

    def remove(self, exploration: Exploration) -> None:
        if self.table.selected():
            exploration.rois.remove({item.number for item in self._chosen(exploration)})

    def import_geojson(self, exploration: Exploration) -> None:
        if path := parts.ask_open_path(self, exploration, _GEOJSON):
            exploration.rois.add(analysis.read_geojson(path, affine=optical.affine(exploration)))

    def export_geojson(self, exploration: Exploration) -> None:
        if not (shapes := exploration.rois.shapes()):
            raise MassImageError("GeoJSON needs ROIs that are shapes; draw one first.")
        if path := parts.ask_save_path(self, exploration, ".geojson", _GEOJSON):
            analysis.write_geojson(shapes, path, affine=optical.affine(exploration), overwrite=True)

    def export_table(self, exploration: Exploration) -> None:
        rois, image = {item.name: item.roi for item in self._chosen(exploration)}, exploration.image
        if path := parts.ask_save_path(self, exploration, " ROIs.csv", "CSV (*.csv)"):
            writer = next(w for w in formats.WRITERS if w.name == "massvision-csv")
            options = exporting.options_for(
                self.space.viewer, image, writer, Roi.union(rois.values())
            )
            if options is not None:
                exploration.save(path, partial(write_rois, image, rois, path, **options))
