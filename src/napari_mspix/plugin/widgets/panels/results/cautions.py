"""What may make a result misleading, beside that result, with a button for the way out."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from qtpy.QtWidgets import QBoxLayout, QFrame, QWidget

from napari_mspix.analysis.decomposition.classifying import CUT_FIRST
from napari_mspix.analysis.statistics import pitfalls
from napari_mspix.engine.plane_shifts import ADVICE
from napari_mspix.plugin.widgets import parts
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.plugin.widgets.panels.messages import COLORS, show_texts
from napari_mspix.plugin.widgets.panels.step_form import capital
from napari_mspix.processing.dead_time import UNCORRECTED, CorrectDeadTime
from napari_mspix.processing.offsets import APART
from napari_mspix.processing.plane_alignment import AlignPlanes
from napari_mspix.session import correcting, tissue
from napari_mspix.session.exploration import Exploration

#: What a note tells a script to call.
_CODE = re.compile(
    r' \((?:\w+_\w+|scale="median"|subjects(?:, batches)?)\)(?=[.,])|, with analysis\.\w+'
)


class Cautions(QWidget):
    def __init__(self, pane: Pane) -> None:
        super().__init__()

        def find_tissue(exploration: Exploration) -> None:
            pane.go_to("tissue")
            if exploration.document.tissue is None:
                tissue.find(exploration)

        self._ways: dict[str, tuple[str, Callable[[Exploration], object]]] = {
            APART: ("Align masses", correcting.align_masses),
            ADVICE[:30]: ("Align planes", partial(correcting.set_step, step=AlignPlanes())),
            UNCORRECTED[:21]: ("Correct", partial(correcting.set_step, step=CorrectDeadTime())),
            CUT_FIRST: ("Go to Tissue", find_tissue),
            pitfalls.UNEVEN: ("Find tissue", find_tissue),
            pitfalls.TOGETHER: ("Scale by median", lambda e: e.set(scale="median")),
            pitfalls.ALIKE: ("Type the subjects", lambda _: pane.go_to("sections")),
        }
        self.notes: list[str] = []
        self._way: Callable[[Exploration], object] | None = None
        self.text, stripe = parts.Note(lines=3), QFrame()
        stripe.setFixedWidth(4)
        stripe.setStyleSheet(f"background: {COLORS['warning']}")
        self.remedy = pane.button("Mend", "", lambda e: self._way and self._way(e))
        self.more = pane.button("More…", "", lambda _: show_texts("Warnings", self.notes))
        items: Any = stripe, (self.text, 1), parts.column(self.remedy, self.more, parts.STRETCH)
        parts.arrange(self, QBoxLayout.Direction.LeftToRight, items, 0)
        self.hide()

    def show_notes(self, notes: Sequence[str]) -> None:
        self.notes = [capital(_CODE.sub("", note)) for note in notes]
        first = "".join(self.notes[:1])
        title, self._way = next(
            (way for words, way in self._ways.items() if words in first), ("", None)
        )
        self.text.setText(first)
        self.remedy.text, self.more.text = (
            title,
            f"All {len(notes)}…" if len(notes) > 1 else "More…",
        )
        self.remedy.native.setVisible(bool(title))
        self.setVisible(bool(notes))
