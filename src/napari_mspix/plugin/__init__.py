"""The napari plugin, and the functions through which scripts do what its widgets do."""

import importlib
from typing import Any

#: Where each name is. They are fetched on first use, so that napari loads only what it asks for.
_HOMES = {
    "Viewer": "layers.images",
    "add_ion_layer": "scripting",
    "add_mass_image": "scripting",
    "layer_rois": "layers.rois",
    "settle": "scripting",
    "shapes_spectra": "layers.rois",
    "show_explorer": "layers.opening",
}

__all__ = [
    "add_ion_layer",
    "add_mass_image",
    "layer_rois",
    "settle",
    "shapes_spectra",
    "show_explorer",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
