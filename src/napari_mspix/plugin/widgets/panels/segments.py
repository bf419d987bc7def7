"""PCA, NMF and k-means on the peak table."""

from functools import partial
from typing import Any

from magicgui import widgets
from napari.layers import Labels, Layer

from napari_mspix import analysis
from napari_mspix.model.progress import Progress, stage
from napari_mspix.plugin.layers import images, results
from napari_mspix.plugin.layers.exploration import Exploration
from napari_mspix.plugin.layers.images import LayerData
from napari_mspix.plugin.layers.workspace import Workspace
from napari_mspix.plugin.widgets import parts
from napari_mspix.plugin.widgets.panels.peaks import strongest

_METHODS: dict[str, Any] = {"k-means": analysis.kmeans, "NMF": analysis.nmf, "PCA": analysis.pca}
_SCALINGS = {"square root": "sqrt", "none": None, "unit variance": "standard"}


class SegmentsPanel(parts.Pane):
    def __init__(self, space: Workspace) -> None:
        super().__init__(space)
        self.method = parts.choice(list(_METHODS))
        self.count = parts.number(4, 1, 50, 1, "How many segments or components")
        self.n_peaks = parts.number(100, 2, 10_000, 1, "How many of the strongest peaks to use")
        self.scaling = parts.choice(list(_SCALINGS), "The square root evens out counting noise")
        self.by_tic = widgets.CheckBox(text="Normalise to the TIC")
        self.seed = parts.number(0, 0, 10**6, 1, "The same seed gives the same result")
        self.run = self.button("Run", "Segments become ROIs; components become layers", self._run)
        self.save = self.button("Save as OpenMSI…", "This image's results so far", self._save)
        self.summary = parts.note()
        controls = {"Method": self.method, "Number": self.count, "Peaks": self.n_peaks}
        self.fill(
            parts.form({**controls, "Scaling": self.scaling, "Seed": self.seed, "": self.by_tic}),
            parts.row(self.save, parts.STRETCH, self.run),
            self.summary,
            parts.STRETCH,
        )

    def refresh(self, exploration: Exploration, aspect: str | None) -> None:
        self.save.enabled = bool(exploration.fits)
        self.summary.setText("")

    def _run(self, exploration: Exploration) -> None:
        image, method = exploration.image, self.method.value
        fit = partial(
            _METHODS[method],
            image,
            strongest(exploration, self.n_peaks.value),
            self.count.value,
            normalize="tic" if self.by_tic.value else None,
            scaling=_SCALINGS[self.scaling.value],
            seed=self.seed.value,
        )

        def work(progress: Progress) -> tuple[Any, list[LayerData]]:
            result = fit(progress=stage(progress, 0, 0.7))
            return result, results.fitted_layers(image, result, stage(progress, 0.7, 1))

        def show(answer: tuple[Any, list[LayerData]]) -> None:
            exploration.fits[method], found = answer
            self._add(exploration, found)
            side = 2 ** answer[0].bin_level
            where = "single pixels" if side == 1 else f"blocks of {side} × {side} pixels"
            hint = "" if method == "k-means" else " Select a component's layer to see its loadings."
            with parts.unless_deleted():
                self.summary.setText(f"Fitted on {where}.{hint}")
                self.save.enabled = True

        exploration.run("fit", f"Running {method}", work, show)

    @staticmethod
    def _add(exploration: Exploration, found: list[LayerData]) -> None:
        # Additive components would be lost in the other images, and segments under older ones.
        for layer in exploration.layers:
            if found[0][2] == "image" or isinstance(layer, Labels):
                layer.visible = False
        rois = exploration.rois
        replaceable = not rois.results or rois.layer in exploration.layers
        for data, settings, kind in found:
            settings["metadata"]["mass_image"] = exploration.image
            placed = settings | images.placement(exploration.image, exploration.layers)
            layer = Layer.create(data, placed, kind)
            images.insert_above(exploration.viewer, layer, exploration.layers)
            if isinstance(layer, Labels) and replaceable:
                rois.follow(layer)

    def _save(self, exploration: Exploration) -> None:
        if path := parts.ask_save_path(self, exploration, " analyses.h5", "OpenMSI (*.h5)"):
            exploration.save(path, partial(analysis.save_analysis, dict(exploration.fits), path))
