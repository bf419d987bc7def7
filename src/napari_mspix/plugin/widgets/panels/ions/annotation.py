"""Asking how to annotate the peaks."""

from magicgui import widgets

from napari_mspix.analysis.annotation.annotating import ADDUCTS, resolution_of
from napari_mspix.analysis.annotation.hits import ANALYZERS, CAVEAT
from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import parts
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.session import annotating
from napari_mspix.session.exploration import Exploration

_DATABASES = {"lipids": "Lipids, by rule", "list": "The mass list", "file": "A file…"}
_LEVELS = (0.05, 0.1, 0.2, 0.5)


def ask_to_annotate(pane: Pane, exploration: Exploration) -> None:
    dialog = parts.Form("Annotate", "Annotate")
    dialog.add("", AnnotationSettings(pane.link))
    if dialog.ask() and not exploration.closed:
        annotating.annotate(exploration)


class AnnotationSettings(Pane):
    """Another FDR takes effect at once, on the hits that there are."""

    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        self.database = parts.choice(list(_DATABASES.values()), "The formulas to look for", 8)
        self.database.native.activated.connect(self.passing(self._on_database))
        self.adducts = self.bound(widgets.LineEdit(tooltip="Such as +H, +NH4 or [M-H]-"), "adducts")
        self.ppm = self.bound(parts.number(3.0, 0.1, 500, 0.5), "annotation_ppm")
        self.analyzer = parts.choice(["automatic", *ANALYZERS.values()])
        self.bound(self.analyzer, "analyzer", [None, *ANALYZERS])
        self.power = self.bound(parts.number(0, 0, 10**7, 10_000), "resolving_power")
        self.level = parts.choice(
            [f"{level:.0%}" for level in _LEVELS], "Name peaks up to this FDR"
        )
        self.level.changed.connect(self.action(self._on_level))
        self._bound.append(self._show_choices)
        self.summary = parts.note()
        self.clear = self.button("Remove the names", "Those that annotating gave", annotating.clear)
        controls = {
            "Formulas": self.database,
            "Adducts": self.adducts,
            "Window, ± ppm": self.ppm,
            "Analyser": self.analyzer,
            "Resolving power at m/z 200": self.power,
            "False discovery rate": self.level,
        }
        self.fill(parts.form(controls), self.summary, parts.row(self.clear, parts.STRETCH))

    def watched(self, exploration: Exploration) -> object:
        return exploration.document.annotation, exploration.document.settings.fdr

    def refresh(self, exploration: Exploration) -> None:
        image, document = exploration.image, exploration.document
        usual, polarity = resolution_of(image, None, None), str(image.source.info.facts.polarity)
        self.adducts.native.setPlaceholderText(" ".join(ADDUCTS.get(polarity, ADDUCTS["positive"])))
        self.analyzer.native.setItemText(0, f"automatic: {ANALYZERS[usual.analyzer]}")
        self.power.native.setSpecialValueText(f"automatic: {usual.power:,.0f}")
        last = [f.summary(document.settings.fdr), *f.notes] if (f := document.annotated) else []
        self.summary.setText(" ".join([*last, CAVEAT]))
        self.clear.native.setVisible(document.annotation is not None)

    def _show_choices(self, exploration: Exploration) -> None:
        settings, box = exploration.document.settings, self.database.native
        file = settings.database_file if settings.database == "file" else None
        box.setItemText(2, f"{file.name}…" if file else _DATABASES["file"])
        box.setCurrentIndex(list(_DATABASES).index(settings.database))
        self.level.native.setCurrentIndex(sum(level < settings.fdr for level in _LEVELS[:-1]))

    def _on_level(self, exploration: Exploration) -> None:
        exploration.set(fdr=_LEVELS[self.level.native.currentIndex()])

    def _on_database(self, exploration: Exploration, index: int) -> None:
        if (kind := list(_DATABASES)[index]) != "file":
            exploration.set(database=kind)
        elif path := parts.ask_open_path(
            self, exploration.image.path, "Formulas (*.csv *.tsv *.txt *.xlsx)"
        ):
            exploration.set(database=kind, database_file=path)
