"""Finding segments, which become ROIs, and their markers."""

from collections.abc import Collection

from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import parts
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.plugin.widgets.panels.fitting import FitPanel
from napari_mspix.plugin.widgets.panels.ions.ticks import TickedBar
from napari_mspix.plugin.widgets.table_view import Column, TableView
from napari_mspix.session import analyses, ions, listing
from napari_mspix.session.exploration import Exploration


class Markers(TableView):
    """The ions that set apart the segments of the newest fit by some methods."""

    def __init__(self, pane: Pane, methods: Collection[str], title: str = "Segment") -> None:
        super().__init__(Column("Marker"), Column("t", "+.1f"), Column(title), sortable=True)
        self._methods = methods
        self.setToolTip(f"A marker's t is above 0 where its {title.lower()} has more of it")
        self.chosen.connect(pane.passing(self._select))
        pane.ion_menu(self, lambda e, row: analyses.markers(e, methods)[row][1])

    def follow(self, exploration: Exploration) -> None:
        axis, found = exploration.image.axis, analyses.markers(exploration, self._methods)
        windows = {window for _, window, _ in found}
        names = {w: exploration.name_of(w) or f"{axis.position(w):.4f}" for w in windows}
        self.set_rows([(names[w], t, name) for name, w, t in found])
        self.setHidden(not found)

    def _select(self, exploration: Exploration, row: int) -> None:
        window = analyses.markers(exploration, self._methods)[row][1]
        ions.select_listed(
            exploration, listing.named(exploration.image, window, exploration.name_of(window))
        )


class SegmentsPanel(FitPanel):
    title, methods = "Segments", ("kmeans", "ssc")
    hint = (
        "Pixels with like spectra become ROIs. In a study, normalise first, under Prepare, "
        "or sections may get segments of their own."
    )

    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link, "Find segments")
        self.markers = Markers(self, self.methods)
        last = parts.row((self.summary, 1), self.run)
        self.fill(TickedBar(link), self.form, last, (self.markers, 1000), parts.STRETCH)

    def watched(self, exploration: Exploration) -> object:
        return super().watched(exploration), [roi.name for roi in exploration.document.rois]

    def refresh(self, exploration: Exploration) -> None:
        super().refresh(exploration)
        self.markers.follow(exploration)
