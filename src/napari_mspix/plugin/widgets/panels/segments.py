"""Components and segments of the peak table, and the segments' markers."""

from typing import Any

from magicgui import widgets

from napari_mspix.analysis.decomposition.shrunken import MAX_RADIUS
from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import parts
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.plugin.widgets.table_view import Column, TableView
from napari_mspix.session import analyses, exports, ions, listing
from napari_mspix.session.exploration import Exploration

_SCALINGS = {"square root": "sqrt", "none": None, "unit variance": "standard"}


class SegmentsPanel(Pane):
    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        self.method = parts.choice(list(analyses.METHODS.values()))
        self.count = parts.number(4, 1, 50, 1, "How many segments or components")
        self.n_peaks = parts.number(100, 2, 10_000, 1, "How many of the strongest peaks to use")
        self.scaling = parts.choice(list(_SCALINGS), "The square root evens out counting noise")
        self.by_tic = widgets.CheckBox(
            text="Normalise to the TIC",
            tooltip="Without it, sections that differ in sensitivity get segments of their own",
        )
        self.seed = parts.number(0, 0, 10**6, 1, "The same seed gives the same result")
        self.radius = parts.number(1, 0, MAX_RADIUS, 1, "How many pixels to each side count too")
        self.shrinkage = parts.number(3.0, 0, 1e4, 1.0, "More leaves fewer markers and segments")
        self.bound(self.method, "method", list(analyses.METHODS))
        self.bound(self.scaling, "scaling", list(_SCALINGS.values()))
        for name in ("count", "n_peaks", "by_tic", "seed", "radius", "shrinkage"):
            self.bound(getattr(self, name), name)
        self.run = self.button(
            "Run", "Segments become ROIs; components become layers", analyses.fit
        )
        self.save_fits = self.menu_button(
            "Save", {"Results as OpenMSI…": self._save, "Markers as CSV…": self.save_markers}
        )
        self.markers = TableView(
            Column("Marker"), Column("t", "+.1f"), Column("Segment"), sortable=True
        )
        self.markers.chosen.connect(self.passing(self._select))
        self.summary = parts.note()
        controls = {"Method": self.method, "Number": self.count, "Peaks": self.n_peaks}
        controls |= {"Scaling": self.scaling, "Radius": self.radius, "Shrinkage": self.shrinkage}
        self._form = parts.form({**controls, "Seed": self.seed, "": self.by_tic})
        self.fill(
            self._form,
            parts.row(self.save_fits, parts.STRETCH, self.run),
            self.summary,
            (self.markers, 1000),
            parts.STRETCH,
        )

    def watched(self, exploration: Exploration) -> object:
        document = exploration.document
        names = [roi.name for roi in document.rois], exploration.matches
        return document.fits, document.settings.method, document.recipe, names

    def refresh(self, exploration: Exploration) -> None:
        self.save_fits.enabled = bool(exploration.document.fits)
        is_shrunken = exploration.document.settings.method == "ssc"
        layout: Any = self._form.layout()
        for control in (self.scaling, self.radius, self.shrinkage):
            is_hidden = is_shrunken == (control is self.scaling)
            for widget in (control.native, layout.labelForField(control.native)):
                widget.setHidden(is_hidden)
        axis, found = exploration.image.axis, analyses.markers(exploration)
        windows = {window for _, window, _ in found}
        names = {w: exploration.name_of(w) or f"{axis.position(w):.4f}" for w in windows}
        self.markers.set_rows([(names[w], t, name) for name, w, t in found])
        self.markers.setHidden(not found)
        self.summary.setText("")
        for fit in exploration.document.fits[-1:]:
            side = 2**fit.level
            where = "single pixels" if side == 1 else f"blocks of {side} × {side} pixels"
            hint = " Select a component's layer to see its loadings." * (not fit.has_segments)
            hint += " A marker's t is above 0 where its segment has more of it." * bool(found)
            self.summary.setText(f"Fitted on {where}.{hint}")

    @staticmethod
    def _select(exploration: Exploration, row: int) -> None:
        window = analyses.markers(exploration)[row][1]
        ions.select_listed(
            exploration, listing.named(exploration.image, window, exploration.name_of(window))
        )

    def save_markers(self, exploration: Exploration) -> None:
        self.save(exploration, " markers.csv", "CSV (*.csv)", exports.markers(exploration))

    def _save(self, exploration: Exploration) -> None:
        self.save(exploration, " analyses.h5", "OpenMSI (*.h5)", exports.fits(exploration))
