"""The steps in plain sentences, and the ways to repeat the work or to write it up."""

import dataclasses
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, get_origin, get_type_hints

from magicgui import widgets
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog, QListWidget, QListWidgetItem, QMessageBox

from napari_mspix.model.data.step import KINDS, Step
from napari_mspix.model.errors import MassImageError
from napari_mspix.plugin.layers.images import figure_color
from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import parts
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.processing.calibration import Calibrate
from napari_mspix.session import correcting, exports, replays, studies
from napari_mspix.session.correcting import ToldStep
from napari_mspix.session.exploration import Exploration
from napari_mspix.work.document import ONLY_IN_MEMORY
from napari_mspix.work.recipes import step_of, with_step, without

_NONE = "No step has been done: this is the image as it was measured."
_SOME = "When a step is edited or removed, those after it are done again."


class HistoryPanel(Pane):
    """`show_calibration` brings up the panel in which known peaks are named."""

    def __init__(self, link: ViewerLink, show_calibration: Callable[[], object]) -> None:
        super().__init__(link)
        self._show_calibration = show_calibration
        self._rows: list[ToldStep] = []
        self.steps, self.hint = QListWidget(), parts.note()
        self.steps.setWordWrap(True)
        self.steps.setSpacing(3)
        self.steps.setTextElideMode(Qt.TextElideMode.ElideNone)
        self.steps.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.steps.currentRowChanged.connect(self._enable)
        self.steps.itemDoubleClicked.connect(self.action(self._edit))
        kinds = sorted((k for k in KINDS.values() if k.rank is not None), key=lambda k: k.rank or 0)
        self.add = self.menu_button(
            "Add", {f"{_capital(kind.title)}…": partial(self._ask, kind=kind) for kind in kinds}
        )
        self.edit = self.button("Edit…", "Change the selected step", self._edit)
        self.remove = self.button("Remove", "Remove the selected step", self._remove)
        self.share = self.button("Do to all", "Do this step to the other sections too", self._share)
        self.methods = self.button(
            "Methods text…",
            "Every step and test with its parameters, for a paper",
            self.save_methods,
        )
        self.script = self.button(
            "Script…", "Python that makes the same table and figure", self.save_script
        )
        self.replay = self.button(
            "Apply to other files…",
            "With these steps, ions and settings, write their table, tests, figure and methods",
            self.apply_to_others,
        )
        self.fill(
            self.hint,
            (self.steps, 1),
            parts.row(self.add, parts.STRETCH, self.share, self.edit, self.remove),
            parts.heading("Repeat it, or write it up"),
            parts.row((self.methods, 1), (self.script, 1)),
            self.replay,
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
        self.hint.setText(_SOME if rows else _NONE)
        self._enable()

    def forget(self) -> None:
        self._rows = []
        self.steps.clear()

    def save_methods(self, exploration: Exploration) -> None:
        self.space.flushing.emit()
        self.save(exploration, "-methods.md", "Markdown (*.md)", exports.methods(exploration))

    def save_script(self, exploration: Exploration) -> None:
        self.space.flushing.emit()
        self.save(exploration, ".py", "Python (*.py)", exports.script(exploration, figure_color))

    def apply_to_others(self, exploration: Exploration) -> None:
        self.space.flushing.emit()
        if (document := exploration.document).source is None:
            raise MassImageError(ONLY_IN_MEMORY)
        if not (paths := parts.ask_open_paths(self, exploration.image.path, "All files (*)")):
            return
        title = "The folder for the results"
        if not (name := QFileDialog.getExistingDirectory(self, title, str(paths[0].parent))):
            return
        if there := [file for file in replays.FILES if (Path(name) / file).exists()]:
            question = f"This folder has {', '.join(there)} already. Replace?"
            if QMessageBox.question(self, title, question) != QMessageBox.StandardButton.Yes:
                return
        self.space.write(
            Path(name),
            lambda folder, progress: replays.run(
                document, folder, figure_color, paths, overwrite=bool(there), progress=progress
            ),
        )

    @property
    def _chosen(self) -> ToldStep:
        row = self.steps.currentRow()
        return self._rows[row] if 0 <= row < len(self._rows) else ToldStep("")

    def _enable(self, *_: object) -> None:
        (_text, step, sections), current = self._chosen, self.space.current
        self.remove.enabled = step is not None
        self.edit.enabled = step is not None and not (sections and isinstance(step, Calibrate))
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
        if kind is Calibrate:
            self._show_calibration()
            return
        form = StepForm(step_of(exploration.document.recipe, kind) or kind())
        if form.ask():
            correcting.set_step(exploration, form.step(exploration))


class StepForm(parts.Form):
    """A control for each field of a step. A tuple is of m/z values, typed as in the explorer."""

    def __init__(self, step: Step) -> None:
        super().__init__(_capital(step.title), "Apply")
        self._step, self._kinds = step, get_type_hints(type(step))
        self.controls: dict[str, Any] = {}
        for item in dataclasses.fields(step):
            kind, value = self._kinds[item.name], getattr(step, item.name)
            if get_origin(kind) is tuple:
                kind, value = str, "; ".join(map(repr, value))
            options = {"min": -(10**9), "max": 10**9} if kind in (int, float) else {}
            control = widgets.create_widget(value, kind, options=options)
            if kind is float:
                control.native.setDecimals(4)
            self.controls[item.name] = control
            self.add(item.metadata.get("caption", _capital(item.name.replace("_", " "))), control)

    def step(self, exploration: Exploration) -> Step:
        values = {name: control.value for name, control in self.controls.items()}
        for name in (name for name in values if get_origin(self._kinds[name]) is tuple):
            values[name] = correcting.typed_masses(exploration, values[name])
        return dataclasses.replace(self._step, **values)


def _capital(text: str) -> str:
    return text[:1].upper() + text[1:]
