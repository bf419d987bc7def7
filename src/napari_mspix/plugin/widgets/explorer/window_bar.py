"""The controls that choose the ion: its window and its contrast."""

from typing import Any

from magicgui import widgets
from qtpy.QtWidgets import QAbstractSpinBox, QBoxLayout, QLabel

from napari_mspix.model.mz.mobility import describe_mobility
from napari_mspix.model.mz.window import Window
from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.plugin.widgets.parts import STRETCH, choice, number, row, set_choices
from napari_mspix.session import ions
from napari_mspix.session.exploration import Exploration
from napari_mspix.work.document import CurrentIon

_VIEWS: dict[ions.View, str] = {"current": "this ion", "kept": "kept ions", "total": "total ions"}


class WindowBar(Pane):
    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        self.channel = choice(tooltip="A channel, by name", letters=7)
        self._caption = QLabel("m/z")
        self.mz = widgets.LineEdit(
            tooltip="An m/z, a range, a formula or a lipid, then Enter:\n"
            "760.585 ± 10 ppm    22.5-23.5    Na+    C42H82NO8P [M+H]+    PC 34:1 [M+K]+\n"
            "760.585 + 782.567    184.07 / 369.35    C42H82NO8P [M+H]+ [M+Na]+\n"
            "With ion mobility:    760.585 1/K0 1.38-1.42    PC 34:1 CCS 285"
        )
        self.mz.native.setPlaceholderText("value or formula")
        self.mz.native.setMinimumWidth(110)
        self.half_width = number(0.1, 0, 1e9, 1e-5, "The window's half-width")
        self.half_width.native.setButtonSymbols(QAbstractSpinBox.ButtonSymbols.NoButtons)
        self.half_width.native.setStepType(QAbstractSpinBox.StepType.AdaptiveDecimalStepType)
        self.half_width.native.setStyleSheet("min-width: 64px; max-width: 64px; padding: 1px 2px")
        self.unit = choice(["Da", "ppm"], "The unit of the half-width")
        self.previous = self.button(
            "◀", "The previous peak (left arrow)", lambda e: ions.step(e, -1)
        )
        self.next = self.button("▶", "The next peak (right arrow)", lambda e: ions.step(e, 1))
        self.keep = self.button(
            "Keep", "Keep this ion, in a colour of its own, to overlay it with others", ions.keep
        )
        self.view = choice(list(_VIEWS.values()), "Which picture the canvas shows")
        self.view.native.setPlaceholderText("other")
        self.percentile = number(99.5, 50, 100, 0.1, "The percentile that is shown brightest")
        self.bound(self.percentile, "percentile").native.setSuffix(" %")
        self.fixed = widgets.CheckBox(
            text="fix", tooltip="Keep this intensity scale through zooming and changes of ion"
        )

        self.channel.changed.connect(self.action(self._on_channel))
        self.mz.native.returnPressed.connect(self.action(self._on_typed))
        self.half_width.changed.connect(self.passing(ions.set_half_width))
        self.unit.changed.connect(self.passing(ions.set_unit))
        self.view.native.activated.connect(self.passing(lambda e, n: ions.show(e, list(_VIEWS)[n])))
        self.fixed.changed.connect(self.action(self._on_fixed))
        #: What the box for the m/z was last given, so that half-typed text is left alone.
        self._given: object = None
        self._halves = (
            row(
                *(self.channel, self._caption, (self.mz, 3), "±", self.half_width),
                *(self.unit, self.previous, self.next, self.keep, STRETCH),
            ),
            row("Show", self.view, "Contrast", self.percentile, self.fixed),
        )
        self._both = row((self._halves[0], 1), self._halves[1])
        self.fill(self._both, margin=0)

    def resizeEvent(self, event: Any) -> None:
        """Take two lines where one is too narrow."""
        layout: Any = self._both.layout()
        needed = sum(half.minimumSizeHint().width() for half in self._halves) + layout.spacing()
        ways = QBoxLayout.Direction
        layout.setDirection(ways.TopToBottom if self.width() < needed else ways.LeftToRight)

    def watched(self, exploration: Exploration) -> object:
        document, settings = exploration.document, exploration.document.settings
        ion = document.window, document.target, document.first(CurrentIon), ions.shown(document)
        return ion, settings.half_width, settings.unit, exploration.image

    def refresh(self, exploration: Exploration) -> None:
        axis, document = exploration.image.axis, exploration.document
        window, target, settings = document.window, document.target, document.settings
        named = axis.channels(window).start + 1 if isinstance(window, str) else 0
        set_choices(self.channel, ["channel…", *(axis.names or ())], named)
        self.channel.native.setVisible(axis.names is not None)
        self._caption.setText("time" if axis.kind == "time" else axis.label)
        if (given := (id(exploration), window, target)) != self._given:
            self._given = given
            text = str(window or "")
            if isinstance(window, Window):
                text = f"{window.position:.8g}{describe_mobility(window.mobility)}"
            text = getattr(window, "text", "") or text
            self.mz.value = target.label if target and target.formula else text
            self.mz.native.setCursorPosition(0)
        self.unit.native.setItemText(0, "Da" if axis.kind == "mz" else "units")
        self.unit.value = settings.unit
        self.half_width.value = ions.shown_half_width(document, min(settings.half_width, 1e9))
        view = ions.shown(document)
        self.view.native.setCurrentIndex(-1 if view is None else list(_VIEWS).index(view))
        current = document.first(CurrentIon)
        self.fixed.value = current is not None and current.look.fixed
        self.fixed.enabled = current is not None

    def _on_channel(self, exploration: Exploration) -> None:
        if self.channel.value:
            ions.select(exploration, (exploration.image.axis.names or ())[self.channel.value - 1])

    def _on_typed(self, exploration: Exploration) -> None:
        if text := self.mz.value.strip():
            ions.select_typed(exploration, text)

    def _on_fixed(self, exploration: Exploration) -> None:
        if (binding := self.link.scenes[exploration].current_ion) is None:
            self._shown = None
        elif self.fixed.value:
            binding.fix_limits()
        else:
            binding.restyle(limits=None, fixed=False)
