"""PCA, NMF and k-means on the peak table."""

from magicgui import widgets

from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.state import analyses, exports
from napari_mspix.plugin.state.exploration import Exploration
from napari_mspix.plugin.widgets import parts
from napari_mspix.plugin.widgets.pane import Pane

_SCALINGS = {"square root": "sqrt", "none": None, "unit variance": "standard"}


class SegmentsPanel(Pane):
    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        self.method = parts.choice(list(analyses.METHODS.values()))
        self.count = parts.number(4, 1, 50, 1, "How many segments or components")
        self.n_peaks = parts.number(100, 2, 10_000, 1, "How many of the strongest peaks to use")
        self.scaling = parts.choice(list(_SCALINGS), "The square root evens out counting noise")
        self.by_tic = widgets.CheckBox(text="Normalise to the TIC")
        self.seed = parts.number(0, 0, 10**6, 1, "The same seed gives the same result")
        self.bound(self.method, "method", list(analyses.METHODS))
        self.bound(self.scaling, "scaling", list(_SCALINGS.values()))
        for name in ("count", "n_peaks", "by_tic", "seed"):
            self.bound(getattr(self, name), name)
        self.run = self.button(
            "Run", "Segments become ROIs; components become layers", analyses.fit
        )
        self.save_fits = self.button("Save as OpenMSI…", "This image's results so far", self._save)
        self.summary = parts.note()
        controls = {"Method": self.method, "Number": self.count, "Peaks": self.n_peaks}
        self.fill(
            parts.form({**controls, "Scaling": self.scaling, "Seed": self.seed, "": self.by_tic}),
            parts.row(self.save_fits, parts.STRETCH, self.run),
            self.summary,
            parts.STRETCH,
        )

    def watched(self, exploration: Exploration) -> object:
        return exploration.document.fits

    def refresh(self, exploration: Exploration) -> None:
        self.save_fits.enabled = bool(exploration.document.fits)
        self.summary.setText("")
        for fit in exploration.document.fits[-1:]:
            side = 2**fit.level
            where = "single pixels" if side == 1 else f"blocks of {side} × {side} pixels"
            hint = " Select a component's layer to see its loadings." * (fit.method != "kmeans")
            self.summary.setText(f"Fitted on {where}.{hint}")

    def _save(self, exploration: Exploration) -> None:
        self.save(exploration, " analyses.h5", "OpenMSI (*.h5)", exports.fits(exploration))
