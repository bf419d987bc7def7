"""The form of any step, made from its fields."""

import dataclasses
from typing import Any, get_origin, get_type_hints

from magicgui import widgets

from napari_mspix.model.data.step import Step
from napari_mspix.plugin.widgets import parts
from napari_mspix.session import correcting
from napari_mspix.session.exploration import Exploration


class StepForm(parts.Form):
    """A control for each field of a step. A tuple is of m/z values, typed as in the m/z bar."""

    def __init__(self, step: Step) -> None:
        super().__init__(capital(step.title), "Apply")
        self._step, self._kinds = step, get_type_hints(type(step))
        self.controls: dict[str, Any] = {}
        for item in (item for item in dataclasses.fields(step) if item.compare):
            kind, value = self._kinds[item.name], getattr(step, item.name)
            if get_origin(kind) is tuple:
                kind, value = str, "; ".join(map(repr, value))
            options = {"min": -(10**9), "max": 10**9} if kind in (int, float) else {}
            control = widgets.create_widget(value, kind, options=options)
            if kind is float:
                control.native.setDecimals(4)
            self.controls[item.name] = control
            self.add(item.metadata.get("caption", capital(item.name.replace("_", " "))), control)

    def step(self, exploration: Exploration) -> Step:
        values = {name: control.value for name, control in self.controls.items()}
        for name in (name for name in values if get_origin(self._kinds[name]) is tuple):
            values[name] = correcting.typed_masses(exploration, values[name])
        return dataclasses.replace(self._step, **values)


def capital(text: str) -> str:
    return text[:1].upper() + text[1:] if text[:1].isascii() else text  # Δ is not δ
