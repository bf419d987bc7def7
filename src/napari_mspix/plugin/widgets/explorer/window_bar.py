"""The controls that choose the ion: its window, normalisation and contrast."""

from magicgui import widgets
from qtpy.QtWidgets import QAbstractSpinBox, QLabel

from napari_mspix import analysis
from napari_mspix.engine.image import Normalize
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.window import Window
from napari_mspix.plugin.layers.exploration import Exploration
from napari_mspix.plugin.layers.workspace import Workspace
from napari_mspix.plugin.widgets.parts import STRETCH, Pane, choice, number, row, set_choices

_NORMALIZERS: dict[str, Normalize] = {"none": None, "TIC": "tic", "RMS": "rms", "maximum": "max"}
_THIS_WINDOW = "this window"


class WindowBar(Pane):
    aspects = ("window",)

    def __init__(self, space: Workspace) -> None:
        super().__init__(space)
        self.file = choice(tooltip="The image that the explorer shows", letters=12)
        self.channel = choice(tooltip="A channel, by name", letters=7)
        self._caption = QLabel("m/z")
        self.mz = widgets.LineEdit(
            tooltip="An m/z, a range or a formula, then Enter:\n"
            "760.585 ± 10 ppm    22.5-23.5    Na+    C42H82NO8P [M+H]+"
        )
        self.mz.native.setPlaceholderText("value or formula")
        self.mz.native.setMinimumWidth(110)
        self.half_width = number(0.1, 0, 1e9, 1e-5, "The window's half-width")
        self.half_width.native.setButtonSymbols(QAbstractSpinBox.ButtonSymbols.NoButtons)
        self.half_width.native.setStepType(QAbstractSpinBox.StepType.AdaptiveDecimalStepType)
        self.half_width.native.setStyleSheet("min-width: 64px; max-width: 64px; padding: 1px 2px")
        self.unit = choice(["Da", "ppm"], "The unit of the half-width")
        #: The user's own half-width and unit. A clicked peak's may be far too narrow to type with.
        self._own = self.half_width.value, "Da"
        self.previous = self.button("◀", "The previous peak (left arrow)", lambda e: e.step(-1))
        self.next = self.button("▶", "The next peak (right arrow)", lambda e: e.step(1))
        self.keep = self.button(
            "Keep", "Keep this ion as a coloured layer", lambda e: e.ions.keep()
        )
        self.normalize = choice(tooltip="Divide each pixel by this", letters=6)
        self.percentile = number(99.5, 50, 100, 0.1, "The percentile that is shown brightest")
        self.percentile.native.setSuffix(" %")

        self.file.changed.connect(self.action(self._on_file))
        self.channel.changed.connect(self.action(self._on_channel))
        self.mz.native.returnPressed.connect(self.action(self._on_typed))
        self.half_width.changed.connect(self.action(self._on_half_width))
        self.unit.changed.connect(self.action(self._on_unit))
        self.normalize.changed.connect(self.action(self._on_normalize))
        self.percentile.changed.connect(
            self.action(lambda e: e.set_percentile(self.percentile.value))
        )
        self.fill(
            row(
                *(self.channel, self._caption, (self.mz, 3), "±", self.half_width),
                *(self.unit, self.previous, self.next, self.keep, STRETCH),
                *("Normalise", self.normalize, "Contrast", self.percentile),
            ),
            margin=0,
        )

    def refresh(self, exploration: Exploration, aspect: str | None) -> None:
        axis, window = exploration.image.axis, exploration.window
        if aspect is None:
            opened = self.space.explorations
            names = [f"{n + 1}: {item.image.path.name}" for n, item in enumerate(opened)]
            set_choices(self.file, names, opened.index(exploration))
            self.file.native.setVisible(len(opened) > 1)
            set_choices(self.channel, ["channel…", *(axis.names or ())], 0)
            self.channel.native.setVisible(axis.names is not None)
            self._caption.setText("time" if axis.kind == "time" else axis.label)
            self.unit.native.setItemText(0, "Da" if axis.kind == "mz" else "units")
            self.percentile.value = exploration.percentile
            self._show_normalizer(exploration)
        named = axis.channels(window).start + 1 if isinstance(window, str) else 0
        self.channel.native.setCurrentIndex(named)
        if not isinstance(window, Window):
            self.mz.value = window or ""
            self.half_width.value, self.unit.value = self._own
            return
        if exploration.target is None or exploration.target.formula is None:
            self.mz.value = f"{window.center:.8g}"
        elif aspect is None or not self.mz.value:
            self.mz.value = exploration.target.label
        per_unit = abs(window.center) / 1e6 if self.unit.value == "ppm" else 1.0
        self.half_width.value = min(window.half_width / (per_unit or 1.0), 1e9)

    def _show_normalizer(self, exploration: Exploration) -> None:
        names, chosen = [*_NORMALIZERS, _THIS_WINDOW], exploration.normalize
        if chosen in _NORMALIZERS.values():
            set_choices(self.normalize, names, list(_NORMALIZERS.values()).index(chosen))
        else:
            set_choices(self.normalize, [*names, str(chosen)], len(names))

    def _tolerance(self) -> dict[str, float]:
        return {"ppm" if self.unit.value == "ppm" else "da": self.half_width.value}

    def _on_file(self, exploration: Exploration) -> None:
        self.space.choose(self.space.explorations[self.file.value])

    def _on_channel(self, exploration: Exploration) -> None:
        if self.channel.value:
            exploration.select((exploration.image.axis.names or ())[self.channel.value - 1])

    def _on_typed(self, exploration: Exploration) -> None:
        text, axis = self.mz.value.strip(), exploration.image.axis
        if text in (axis.names or ()):
            exploration.select(text)
        elif text:
            target = analysis.parse_mz(text)
            if target.formula and axis.kind != "mz":
                raise MassImageError("A formula needs an m/z axis; calibrate in the Analysis dock.")
            with self.quietly():
                self.half_width.value, self.unit.value = self._own
                if target.has_tolerance:
                    self.unit.value = "Da" if target.ppm is None else "ppm"
            exploration.select(target.window(**self._tolerance()), target)
            if target.span is None:
                self._own = self.half_width.value, self.unit.value

    def _on_half_width(self, exploration: Exploration) -> None:
        self._own = self.half_width.value, self.unit.value
        if isinstance(exploration.window, Window):
            window = Window.around(exploration.window.position, **self._tolerance())
            exploration.select(window, exploration.target)

    def _on_unit(self, exploration: Exploration) -> None:
        with self.quietly():
            if isinstance(exploration.window, Window):
                self.refresh(exploration, "window")
            else:
                self.half_width.value = 10 if self.unit.value == "ppm" else 0.1
        self._own = self.half_width.value, self.unit.value

    def _on_normalize(self, exploration: Exploration) -> None:
        name = self.normalize.native.currentText()
        try:
            if name == _THIS_WINDOW and exploration.window is None:
                raise MassImageError("Choose the reference ion first, and then this window.")
            if name in (*_NORMALIZERS, _THIS_WINDOW):
                exploration.set_normalize(_NORMALIZERS.get(name, exploration.window))
        finally:
            with self.quietly():
                self._show_normalizer(exploration)
