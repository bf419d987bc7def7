"""The table of ROIs, and the buttons that draw, load and save them."""

from functools import partial
from typing import Any

from napari_mspix import analysis
from napari_mspix.formats import table as formats
from napari_mspix.formats import writing
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import exporting, parts
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.plugin.widgets.table_view import Column, TableView
from napari_mspix.session import exports, rois
from napari_mspix.session.exploration import Exploration
from napari_mspix.work.document import NamedRoi

_GEOJSON = "GeoJSON (*.geojson *.json)"


class RoisPane(Pane):
    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        self.draw = {
            kind: self.button(
                sign, f"Draw a{'n' * (kind == 'ellipse')} {kind}", partial(link.draw, kind=kind)
            )
            for kind, sign in (("rectangle", "▭"), ("ellipse", "◯"), ("polygon", "⬠"))
        }
        self.more = self.menu_button(
            "More",
            {
                "Save the selected ROIs as an image…": self.save_pixels,
                "Remove the selected ROIs": self.remove,
                "Use the selected layer as ROIs": self.use_layer,
                "Import GeoJSON…": self.import_geojson,
                "Export GeoJSON…": self.export_geojson,
                "Export a MassVision table…": self.export_table,
            },
        )
        self.table = TableView(
            Column("", "color", editable=True),
            Column("Name", editable=True),
            Column("Pixels", ","),
            Column("Area, mm²", ".4g"),
        )
        self.table.edited.connect(self.passing(self._edit))
        self.table.deleting.connect(self.action(self.remove))
        self.fill(parts.row("Draw", *self.draw.values(), parts.STRETCH, self.more), (self.table, 1))

    def watched(self, exploration: Exploration) -> list[tuple[Any, ...]]:
        info, rows = exploration.image.source.info, []
        for roi in exploration.document.areas:
            size = info.pixel_size_um
            if size is None and info.is_study and roi.parts:
                size = info.pixel_size_in(exploration.roi(roi).extent(info.shape))
            count = getattr(exploration.results.get(roi.key), "n_pixels", None)
            rows.append(
                (roi.color, roi.name, count, size and count and count * size[0] * size[1] / 1e6)
            )
        return rows

    def refresh(self, exploration: Exploration) -> None:
        self.table.set_rows(self.watched(exploration))

    def save_pixels(self, exploration: Exploration) -> None:
        chosen = self._chosen(exploration)
        # A name's suffix decides the format, so only the first with each is offered.
        writers = {writer.suffixes[0]: writer for writer in reversed(formats.WRITERS)}.values()
        kinds = ";;".join(writer.file_filter for writer in formats.WRITERS if writer in writers)
        if path := parts.ask_save_path(self, exploration.image.path, " ROI.mspix", kinds):
            options = self._options(exploration, writing.choose_writer(path, None), chosen)
            if options is not None:
                self.space.write(path, exports.mass_image(exploration, chosen, **options))

    def remove(self, exploration: Exploration) -> None:
        if not self.table.selected():
            raise MassImageError("Select the ROIs to remove in the table first.")
        rois.remove(exploration, self._chosen(exploration))

    def use_layer(self, exploration: Exploration) -> None:
        layer, scene = self.link.viewer.layers.selection.active, self.link.scenes[exploration]
        (self.link.scene_of(layer) or scene).use_as_rois(layer)

    def import_geojson(self, exploration: Exploration) -> None:
        if path := parts.ask_open_path(self, exploration.image.path, _GEOJSON):
            alignment = exploration.document.alignment
            affine = None if alignment is None else alignment.affine
            rois.add_shapes(exploration, analysis.read_geojson(path, affine=affine))

    def export_geojson(self, exploration: Exploration) -> None:
        write = exports.geojson(exploration, self._chosen(exploration))
        self.save(exploration, ".geojson", _GEOJSON, write)

    def export_table(self, exploration: Exploration) -> None:
        chosen = self._chosen(exploration)
        if path := parts.ask_save_path(self, exploration.image.path, " ROIs.csv", "CSV (*.csv)"):
            writer = writing.choose_writer(path, "massvision-csv")
            if (options := self._options(exploration, writer, chosen)) is not None:
                self.space.write(path, exports.roi_table(exploration, chosen, **options))

    def _chosen(self, exploration: Exploration) -> list[NamedRoi]:
        """Return the selected ROIs, or all if none is selected."""
        self.space.flushing.emit()
        if not (found := exploration.document.areas):
            raise MassImageError("There are no ROIs yet; draw one first.")
        return [found[position] for position in self.table.selected()] or found

    @staticmethod
    def _options(
        exploration: Exploration, writer: formats.Writer, chosen: list[NamedRoi]
    ) -> dict[str, Any] | None:
        roi = Roi.union(map(exploration.roi, chosen))
        return exporting.options_for(exploration, exploration.image, writer, roi)

    @staticmethod
    def _edit(exploration: Exploration, position: int, column: int, text: str) -> None:
        change = rois.rename if column else rois.recolor
        change(exploration, exploration.document.areas[position], text)
