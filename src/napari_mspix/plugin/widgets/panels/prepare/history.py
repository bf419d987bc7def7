"""The recipe in plain sentences, each of which can be edited or removed."""

from functools import partial

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QListWidget, QListWidgetItem

from napari_mspix.model.data.step import KINDS, Step
from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import parts
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.plugin.widgets.panels.prepare.blank import BlankForm, SensitivityForm
from napari_mspix.plugin.widgets.panels.step_form import StepForm, capital
from napari_mspix.processing.blank import SubtractBlank
from napari_mspix.processing.calibration import Calibrate
from napari_mspix.processing.removal import RemoveIons
from napari_mspix.processing.sensitivity import CorrectSensitivity
from napari_mspix.session import correcting, studies
from napari_mspix.session.correcting import ToldStep
from napari_mspix.session.exploration import Exploration
from napari_mspix.work.recipes import step_of, with_step, without

#: The steps that are set up in a panel of their own.
_PANELS: dict[type, str] = {Calibrate: "calibration", RemoveIons: "tissue"}
#: Those whose form needs the whole image, so that it cannot be that of one section.
_FORMS: dict[type, type[BlankForm | SensitivityForm]] = {
    SubtractBlank: BlankForm,
    CorrectSensitivity: SensitivityForm,
}
_NONE = "No correction has been made to the spectra."
_SOME = "When a step is edited or removed, those after it are done again."


class HistoryPanel(Pane):
    title = "History"
    hint = (
        "All of this is optional. If the sections were measured on several days, press Add and "
        "choose Mass alignment."
    )

    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        self._rows: list[ToldStep] = []
        self.steps, self.summary = QListWidget(), parts.note()
        self.steps.setWordWrap(True)
        self.steps.setSpacing(3)
        self.steps.setTextElideMode(Qt.TextElideMode.ElideNone)
        self.steps.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.steps.currentRowChanged.connect(self._enable)
        self.steps.itemDoubleClicked.connect(self.action(self._edit))
        kinds = sorted((k for k in KINDS.values() if k.rank is not None), key=lambda k: k.rank or 0)
        self.add = self.menu_button(
            "Add", {f"{capital(kind.title)}…": partial(self._ask, kind=kind) for kind in kinds}
        )
        self.edit = self.button("Edit…", "Change the selected step", self._edit)
        self.remove = self.button("Remove", "Remove the selected step", self._remove)
        self.share = self.button("Do to all", "Do this step to the other sections too", self._share)
        self.context_menu(self.steps, self._entries)
        self.fill(
            self.summary,
            (self.steps, 1),
            parts.row(self.add, parts.STRETCH, self.share, self.edit, self.remove),
        )

    def watched(self, exploration: Exploration) -> object:
        return exploration.image, exploration.document.recipe

    def refresh(self, exploration: Exploration) -> None:
        rows, chosen = correcting.told_steps(exploration), self.steps.currentRow()
        self._rows = rows
        self.steps.clear()
        for number, (text, step, _) in enumerate(rows, 1):
            item = QListWidgetItem(f"{number}. {text}")
            if step is None:
                item.setFlags(Qt.ItemFlag.NoItemFlags)
            self.steps.addItem(item)
        self.steps.setCurrentRow(min(chosen, len(rows) - 1) if chosen >= 0 else len(rows) - 1)
        self.summary.setText(_SOME if rows else _NONE)
        self._enable()

    def forget(self) -> None:
        self._rows = []
        self.steps.clear()

    def _entries(self, _: Exploration) -> parts.Entries:
        return {
            "Edit…": self._edit if self.edit.enabled else None,
            "Do to all sections": None if self.share.native.isHidden() else self._share,
            "Remove": self._remove if self.remove.enabled else None,
        }

    @property
    def _chosen(self) -> ToldStep:
        row = self.steps.currentRow()
        return self._rows[row] if 0 <= row < len(self._rows) else ToldStep("")

    def _enable(self, *_: object) -> None:
        (_text, step, sections), current = self._chosen, self.space.current
        self.remove.enabled = step is not None
        self.edit.enabled = step is not None and not (
            sections and type(step) in {*_PANELS, *_FORMS}
        )
        is_partial = current is not None and 0 < len(sections) < len(current.image.sections)
        self.share.native.setVisible(step is not None and is_partial)

    def _edit(self, exploration: Exploration) -> None:
        _, step, sections = self._chosen
        if step is None or not self.edit.enabled:
            return
        if not sections:
            self._ask(exploration, type(step))
        elif (form := StepForm(step)).ask():
            edit = partial(with_step, step=form.step(exploration))
            studies.change_steps(self.space, exploration, sections, edit)

    def _remove(self, exploration: Exploration) -> None:
        _, step, sections = self._chosen
        if step is not None and sections:
            studies.change_steps(
                self.space, exploration, sections, partial(without, kind=type(step))
            )
        elif step is not None:
            correcting.remove_step(exploration, type(step))

    def _share(self, exploration: Exploration) -> None:
        if (step := self._chosen.step) is not None:
            studies.share_step(self.space, exploration, step)

    def _ask(self, exploration: Exploration, kind: type[Step]) -> None:
        if kind in _PANELS:
            self.go_to(_PANELS[kind])
            return
        self.space.flushing.emit()  # an ROI may have been drawn just now
        step = step_of(exploration.document.recipe, kind) or kind()
        form = _FORMS[kind](exploration) if kind in _FORMS else StepForm(step)
        if form.ask():
            correcting.set_step(exploration, form.step(exploration))
