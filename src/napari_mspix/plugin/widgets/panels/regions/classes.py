"""Learning classes from some ROIs, and painting the rest with them."""

from magicgui import widgets

from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import parts
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.plugin.widgets.panels.ions.ticks import TickedBar
from napari_mspix.plugin.widgets.panels.regions.segments import Markers
from napari_mspix.plugin.widgets.panels.results.cautions import Cautions
from napari_mspix.plugin.widgets.table_view import Column, TableView
from napari_mspix.session import analyses
from napari_mspix.session.exploration import Exploration
from napari_mspix.work.document import Document, FitRecord, Fitted, LayerRecord


class ClassesPanel(Pane):
    title = "Classes"
    hint = (
        "Each ticked ROI is a class. The rest is painted with the class that it is most like. "
        "Right is the share that was painted right when it was held out."
    )

    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        columns = Column("Class"), Column("Right", ".0%"), Column("Else taken for")
        self.table = TableView(Column("", "tick"), *columns)
        self.table.ticking.connect(self.passing(self._tick))
        self.run = self.button("Classify", "Learn from the ticked ions", analyses.classify)
        tooltip = "Show how sure each pixel's class is"
        self.probability = widgets.CheckBox(text="Probability", tooltip=tooltip)
        self.probability.changed.connect(self.passing(self._show_probability))
        self.summary, self.cautions = parts.note(), Cautions(self)
        self.markers = Markers(self, ("lda",), "Class")
        self.fill(
            TickedBar(link),
            (parts.yielding(self.table), 1),
            parts.row(self.probability, parts.STRETCH, self.run),
            self.summary,
            self.cautions,
            (parts.yielding(self.markers), 1),
        )
        for table in (self.table, self.markers):
            table.setMinimumHeight(75)

    def watched(self, exploration: Exploration) -> object:
        document = exploration.document
        rois = [(roi.key, roi.name) for roi in document.rois]
        return document.fits, document.settings.not_classes, rois, _probability(document)

    def refresh(self, exploration: Exploration) -> None:
        document, scores = exploration.document, dict[str, tuple[float, str]]()
        if (fit := _newest(document)) is not None:
            names = fit.run_info["classes"]
            for name, row in zip(names, fit.arrays["painted_as"].values.tolist(), strict=True):
                shares = dict(zip(names, row, strict=True)) | {"no class": 1 - sum(row)}
                right, other = shares.pop(name), max(shares, key=shares.__getitem__)
                scores[name] = right, f"{other}, {shares[other]:.0%}" * (shares[other] >= 0.005)
        self.table.set_rows(
            [
                (
                    roi.key not in document.settings.not_classes,
                    roi.name,
                    *scores.get(roi.name, (None, "")),
                )
                for roi in analyses.examples(document)
            ]
        )
        self.summary.setText(f"{analyses.describe_accuracy(fit)}." if fit else "")
        self.cautions.show_notes(
            [_without_path(note) for note in fit.run_info["notes"]] if fit else ()
        )
        self.markers.follow(exploration)
        shown = _probability(document)
        self.probability.enabled = shown is not None
        self.probability.value = shown is not None and shown.look.visible

    @staticmethod
    def _tick(exploration: Exploration, rows: list[int], is_on: bool) -> None:
        rois, left_out = (
            analyses.examples(exploration.document),
            exploration.document.settings.not_classes,
        )
        keys = {rois[row].key for row in rows}
        exploration.set(
            not_classes=tuple(sorted({*left_out} - keys if is_on else {*left_out, *keys}))
        )

    @staticmethod
    def _show_probability(exploration: Exploration, is_on: bool) -> None:
        if (record := _probability(exploration.document)) is not None:
            exploration.change(exploration.document.with_look(record.key, visible=is_on))


def _without_path(note: str) -> str:
    """Return a warning without the file's name that it starts with."""
    return note.partition(": ")[2] or note


def _newest(document: Document) -> FitRecord | None:
    return next((fit for fit in reversed(document.fits) if fit.method == "lda"), None)


def _probability(document: Document) -> LayerRecord | None:
    fit = _newest(document)
    return next((r for r in document.layers if fit and r.content == Fitted(fit.key, 1)), None)
