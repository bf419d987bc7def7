"""What finding segments and finding components share: their form."""

from typing import Any, ClassVar

from napari_mspix.analysis.decomposition.fitting import Method
from napari_mspix.analysis.decomposition.shrunken import MAX_RADIUS
from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import parts
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.session import analyses
from napari_mspix.session.exploration import Exploration
from napari_mspix.work.document import FitRecord

_SCALINGS = {"square root": "sqrt", "none": None, "unit variance": "standard"}
_SCALINGS |= {"Poisson": "poisson", "arcsinh": "arcsinh"}


class FitPanel(Pane):
    methods: ClassVar[tuple[Method, ...]]

    def __init__(self, link: ViewerLink, verb: str) -> None:
        super().__init__(link)
        self.method = parts.choice([analyses.METHODS[method] for method in self.methods])
        self.method.changed.connect(self.action(self._on_method))
        self.count = parts.number(4, 1, 50, 1, "How many to find")
        self.n_peaks = parts.number(100, 2, 10_000, 1, "How many of the strongest peaks to use")
        self.scaling = parts.choice(
            list(_SCALINGS), "Poisson suits few counts, and arcsinh mass cytometry"
        )
        self.seed = parts.number(0, 0, 10**6, 1, "The same seed gives the same result")
        self.radius = parts.number(1, 0, MAX_RADIUS, 1, "How many pixels to each side count too")
        self.shrinkage = parts.number(3.0, 0, 1e4, 1.0, "More leaves fewer markers and segments")
        self.bound(self.scaling, "scaling", list(_SCALINGS.values()))
        for name in ("count", "n_peaks", "seed", "radius", "shrinkage"):
            self.bound(getattr(self, name), name)
        self.run, self.summary = self.button(verb, "", self._run), parts.note()
        controls: dict[str, Any] = {"Method": self.method, "Number": self.count}
        controls |= {
            "Strongest peaks": self.n_peaks,
            "Scaling": self.scaling,
            "Radius": self.radius,
        }
        self.form = parts.form(controls | {"Shrinkage": self.shrinkage, "Seed": self.seed})

    def watched(self, exploration: Exploration) -> object:
        document = exploration.document
        return document.fits, document.settings.method, document.recipe, exploration.listing

    def refresh(self, exploration: Exploration) -> None:
        if (method := exploration.document.settings.method) in self.methods:
            self.method.value = analyses.METHODS[method]
        is_shrunken = self.method.value == analyses.METHODS["ssc"]
        is_umap = self.method.value == analyses.METHODS["umap"]
        shown = {
            self.count: not is_umap,
            self.scaling: not (is_shrunken or is_umap),
            self.radius: is_shrunken,
            self.shrinkage: is_shrunken,
        }
        parts.show_rows(self.form, shown | {self.n_peaks: exploration.listing.source == "peaks"})
        self.summary.setText("")
        if (fit := self.newest(exploration)) is not None:
            side = 2**fit.level
            where = "single pixels" if side == 1 else f"blocks of {side} × {side} pixels"
            self.summary.setText(f"Fitted on {len(fit.windows):,} ions, in {where}.")

    def newest(self, exploration: Exploration) -> FitRecord | None:
        return next((f for f in exploration.document.fits[::-1] if f.method in self.methods), None)

    def _on_method(self, exploration: Exploration) -> None:
        exploration.set(method=self.methods[self.method.native.currentIndex()])

    def _run(self, exploration: Exploration) -> None:
        self._on_method(exploration)
        analyses.fit(exploration)
