"""Which formulas the ions have, by false discovery rate."""

from magicgui import widgets

from napari_mspix.analysis.annotation.annotating import ADDUCTS, resolution_of
from napari_mspix.analysis.annotation.hits import ANALYZERS, CAVEAT, Hit
from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import parts
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.plugin.widgets.panels.hit_view import HitView
from napari_mspix.plugin.widgets.table_view import Column, TableView
from napari_mspix.session import annotating, exports
from napari_mspix.session.exploration import Exploration

_DATABASES = {"lipids": "Lipids, by rule", "list": "The mass list", "file": "A file…"}
_LEVELS = (0.05, 0.1, 0.2, 0.5)
_OUTDATED = "The image has been corrected otherwise since it was annotated; press Run."


class AnnotationPanel(Pane):
    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        self.database = parts.choice(list(_DATABASES.values()), "The formulas to look for", 8)
        self.database.native.activated.connect(self.passing(self._on_database))
        self.level = parts.choice([f"{level:.0%}" for level in _LEVELS], "List hits up to this FDR")
        self._bound.append(self._show_choices)
        self.level.changed.connect(self.action(self._on_level))
        self.run = self.button("Run", "Score each formula against decoys", annotating.annotate)
        more = {
            "Settings…": self.ask_settings,
            "Save hits…": self.save_hits,
            "Clear": annotating.clear,
        }
        self.table = TableView(
            *(Column("Ion"), Column("m/z", ".4f"), Column("FDR", ".1%"), Column("MSM", ".2f")),
            sortable=True,
        )
        self.table.remember_sorting(self.space.view, "hits")
        self.table.chosen.connect(self.passing(lambda e, n: annotating.select(e, _listed(e)[n])))
        self.summary, self.hit = parts.note(), HitView(link)
        self.correct = self.button(
            "Correct the drift and run again",
            "By strong peaks that fit formulas at one common error",
            annotating.correct_drift,
        )
        self.fill(
            parts.row((self.database, 1), self.level, self.menu_button("More", more), self.run),
            self.summary,
            self.correct,
            (self.table, 1),
            self.hit,
        )

    def watched(self, exploration: Exploration) -> object:
        document = exploration.document
        return document.annotation, document.annotated is None, document.settings.fdr

    def refresh(self, exploration: Exploration) -> None:
        document, hits = exploration.document, _listed(exploration)
        found, fdr = document.annotated, document.settings.fdr
        leading = {id(hit) for hit in (found.leading(fdr) if found else ())}
        self.table.set_rows(
            [(h.label if id(h) in leading else f"({h.label})", h.mz, h.fdr, h.msm) for h in hits]
        )
        self.correct.native.setHidden(not (found and found.references))
        self.summary.setToolTip("")
        if found is None or document.annotation is None:
            self.summary.setText(_OUTDATED if document.annotation else CAVEAT)
            return
        count = f"{len(hits):,} hit{'s' * (len(hits) != 1)}"
        beaten = " Those in brackets have a better rival." * (len(leading) < len(hits))
        usual = f"{count}: formulas, not molecules.{beaten}" if hits else f"No hits at {fdr:.0%}."
        self.summary.setText(" ".join([usual, *found.notes]))
        details = f"{found.summary(fdr)} Formulas: {document.annotation.database}. {CAVEAT}"
        self.summary.setToolTip(parts.tooltip_text(details))

    def ask_settings(self, exploration: Exploration) -> None:
        settings, image = exploration.document.settings, exploration.image
        usual, dialog = resolution_of(image, None, None), parts.Form("Annotation", "Run")
        adducts = widgets.LineEdit(value=settings.adducts, tooltip="Such as +H, +NH4 or [M-H]-")
        by_polarity = ADDUCTS.get(str(image.source.info.facts.polarity), ADDUCTS["positive"])
        adducts.native.setPlaceholderText(" ".join(by_polarity))
        ppm = parts.number(min(max(settings.annotation_ppm, 0.1), 500), 0.1, 500, 0.5)
        kinds = [None, *ANALYZERS]
        analyzer = parts.choice([f"automatic: {ANALYZERS[usual.analyzer]}", *ANALYZERS.values()])
        analyzer.native.setCurrentIndex(kinds.index(settings.analyzer))
        power = parts.number(min(max(settings.resolving_power, 0), 10**7), 0, 10**7, 10_000)
        controls = adducts, ppm, analyzer, power
        captions = "Adducts", "Window, ± ppm", "Analyser", "Resolving power at m/z 200"
        for caption, control in zip(captions, controls, strict=True):
            dialog.add(caption, control)
        dialog.add("", parts.note(f"A resolving power of 0 stands for {usual.power:,.0f}."))
        if dialog.ask() and not exploration.closed:
            exploration.set(
                adducts=adducts.value,
                annotation_ppm=ppm.value,
                analyzer=kinds[analyzer.native.currentIndex()],
                resolving_power=power.value,
            )
            annotating.annotate(exploration)

    def save_hits(self, exploration: Exploration) -> None:
        self.save(
            exploration, " hits.csv", "CSV (*.csv);;Excel (*.xlsx)", exports.hits(exploration)
        )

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


def _listed(exploration: Exploration) -> list[Hit]:
    found = exploration.document.annotated
    return [] if found is None else found.passing(exploration.document.settings.fdr)
