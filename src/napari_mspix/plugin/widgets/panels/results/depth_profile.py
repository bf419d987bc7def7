"""The ticked ions in an ROI, plane by plane; and the planes themselves."""

import itertools

import numpy as np
import pyqtgraph as pg
from magicgui import widgets

from napari_mspix.model.geometry.shapes import ROI_COLORS
from napari_mspix.plugin.host import plain
from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import parts, saving, theme
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.plugin.widgets.table_view import Column, TableView
from napari_mspix.session import depth, measuring
from napari_mspix.session.exploration import Exploration
from napari_mspix.session.measuring import DEPTH, MAX_CURVES


class DepthPanel(Pane):
    title = "Depth"
    hint = (
        "Each ticked ion's mean in each plane of a stack. Show planes puts them on the slider "
        "under the image, where napari's 3-D button works too."
    )

    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        self.roi = parts.choice(tooltip="The ROI to show; the file has them all", letters=8)
        self.roi.changed.connect(self.action(self._on_roi))
        tooltip = "Show each plane instead of their sum"
        self.stacked = self.bound(widgets.CheckBox(text="Show planes", tooltip=tooltip), "stacked")
        self.plot, self.summary = pg.PlotWidget(enableMenu=False), parts.note()
        self.plot.getAxis("left").enableAutoSIPrefix(False)
        self.plot.setLabels(bottom="plane", left="mean")
        self.legend = self.plot.addLegend(offset=(-1, 1), labelTextSize="8pt", verSpacing=-6)
        columns = Column("Ion"), Column("Section"), Column("Plane", "d"), Column("Mean", ".4g")
        self.table = TableView(*columns, sortable=True)
        self.as_table = widgets.CheckBox(text="Table", tooltip="Show the values instead")
        self.as_table.changed.connect(self._on_as_table)
        self.update_ = self.button(
            "Update", "Read what was cancelled, or failed", lambda e: e.results.request(DEPTH)
        )
        self.save_table = self.button("Save…", "Save the profiles of all ROIs", self._save)
        link.viewer.events.theme.connect(self._on_theme)
        self.fill(
            parts.row("In", (self.roi, 1), self.as_table, self.stacked),
            (parts.yielding(self.plot), 1),
            (self.table, 1),
            parts.row((self.summary, 1), self.update_, self.save_table),
        )
        self.table.hide()

    @staticmethod
    def is_for(exploration: Exploration | None) -> bool:
        return exploration is not None and depth.has_planes(exploration.image)

    def watched(self, exploration: Exploration) -> object:
        (results := exploration.results).want(DEPTH)
        found = results.latest(DEPTH), results.is_busy(DEPTH), exploration.listing
        names = list(measuring.roi_names(exploration.document))
        return found, names, exploration.test.roi, self.link.viewer.theme

    def refresh(self, exploration: Exploration) -> None:
        table, roi = exploration.results.get(DEPTH), exploration.test.roi
        names, image = list(measuring.roi_names(exploration.document)), exploration.image
        parts.set_choices(self.roi, names, names.index(roi))
        theme.paint_axes(self.plot, palette := theme.Palette.of(self.link.viewer))
        self.legend.setLabelTextColor(palette.text)
        self.plot.clear()
        is_stack, is_study = depth.has_planes(image), image.source.info.is_study
        is_due = is_stack and bool(exploration.listing.ions())
        is_busy = exploration.results.is_busy(DEPTH)
        self.stacked.enabled = is_stack and not is_study
        self.save_table.enabled = table is not None
        self.update_.native.setVisible(is_due and table is None and not is_busy)
        if table is None:
            lack = "No ion is ticked." if is_stack else "This image has no separate planes."
            self.summary.setText(("Reading…" if is_busy else "Out of date.") if is_due else lack)
            self.table.set_rows([])
            return
        own = table[(table["roi"] == roi) & (table["n_pixels"] > 0)]
        columns = (own[name].tolist() for name in ("name", "section", "plane", "mean"))
        self.table.set_rows(list(zip(*columns, strict=True)))
        curves = list(own.groupby(["section", "name", "window"], sort=False))
        colors = itertools.cycle([palette.text, *ROI_COLORS])
        for ((section, name, _), rows), color in zip(curves[:MAX_CURVES], colors, strict=False):
            label = plain(f"{name}, {section}"[:32] if is_study else name[:32])
            x, y = rows["plane"].to_numpy(), rows["mean"].to_numpy()
            self.plot.plot(x, y, pen=pg.mkPen(color), connect="finite", name=label)
        numbers = np.unique(own["plane"]).tolist()
        ticks = [(number, str(number)) for number in numbers[:: len(numbers) // 8 + 1]]
        self.plot.getAxis("bottom").setTicks([ticks])
        more = f"; the plot has the first {MAX_CURVES}" * (len(curves) > MAX_CURVES)
        self.summary.setText(f"Mean intensity, not normalised{more}")

    def _save(self, exploration: Exploration) -> None:
        exploration.set(has_depth_profile=True)
        saving.depth_profile(self, exploration)

    def _on_roi(self, exploration: Exploration) -> None:
        roi = list(measuring.roi_names(exploration.document).values())[self.roi.value]
        exploration.set(table_roi=roi.key if roi else "")

    def _on_as_table(self, is_on: bool) -> None:
        self.plot.setVisible(not is_on)
        self.table.setVisible(is_on)

    def _on_theme(self, *_: object) -> None:
        self.follow()
