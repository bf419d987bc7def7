"""Finding segments, which become ROIs, and their markers."""

from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import parts
from napari_mspix.plugin.widgets.panels.fitting import FitPanel
from napari_mspix.plugin.widgets.panels.ions.ticks import TickedBar
from napari_mspix.plugin.widgets.table_view import Column, TableView
from napari_mspix.session import analyses, ions, listing
from napari_mspix.session.exploration import Exploration


class SegmentsPanel(FitPanel):
    title, methods = "Segments", ("kmeans", "ssc")
    hint = (
        "Pixels with like spectra become ROIs. In a study, normalise first, under Prepare, "
        "or sections may get segments of their own."
    )

    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link, "Find segments")
        self.markers = TableView(
            Column("Marker"), Column("t", "+.1f"), Column("Segment"), sortable=True
        )
        self.markers.setToolTip("A marker's t is above 0 where its segment has more of it")
        self.markers.chosen.connect(self.passing(self._select))
        self.ion_menu(self.markers, lambda e, row: analyses.markers(e)[row][1])
        last = parts.row((self.summary, 1), self.run)
        self.fill(TickedBar(link), self.form, last, (self.markers, 1000), parts.STRETCH)

    def watched(self, exploration: Exploration) -> object:
        return super().watched(exploration), [roi.name for roi in exploration.document.rois]

    def refresh(self, exploration: Exploration) -> None:
        super().refresh(exploration)
        axis, found = exploration.image.axis, analyses.markers(exploration)
        windows = {window for _, window, _ in found}
        names = {w: exploration.name_of(w) or f"{axis.position(w):.4f}" for w in windows}
        self.markers.set_rows([(names[w], t, name) for name, w, t in found])
        self.markers.setHidden(not found)

    @staticmethod
    def _select(exploration: Exploration, row: int) -> None:
        window = analyses.markers(exploration)[row][1]
        ions.select_listed(
            exploration, listing.named(exploration.image, window, exploration.name_of(window))
        )
