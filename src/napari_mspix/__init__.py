"""Mass spectrometry imaging, from nine pixels to a billion. Imports neither Qt nor napari."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from napari_mspix.analysis.figures import save_figure
    from napari_mspix.engine.image import MassImage
    from napari_mspix.exports.data_frames import save_table
    from napari_mspix.exports.pictures import save_image
    from napari_mspix.exports.spreadsheets import save_spectra
    from napari_mspix.formats.sample import sample_image
    from napari_mspix.formats.sample.study import sample_study
    from napari_mspix.formats.shared.reading import list_images, open
    from napari_mspix.formats.shared.validating import validate
    from napari_mspix.formats.study import combine
    from napari_mspix.formats.study.sections import split
    from napari_mspix.formats.writing import write
    from napari_mspix.model.errors import Cancelled, MassImageError, MassImageWarning
    from napari_mspix.model.geometry.region import Region
    from napari_mspix.model.geometry.roi import Roi
    from napari_mspix.model.mz.axis import Axis
    from napari_mspix.model.mz.spectrum import Spectrum
    from napari_mspix.model.mz.window import Window
    from napari_mspix.processing.replaying import replay

    __version__: str

#: Where each name is. They are fetched on first use, so that a script loads only what it needs.
_HOMES = {
    "Axis": "model.mz.axis",
    "Cancelled": "model.errors",
    "MassImage": "engine.image",
    "MassImageError": "model.errors",
    "MassImageWarning": "model.errors",
    "Region": "model.geometry.region",
    "Roi": "model.geometry.roi",
    "Spectrum": "model.mz.spectrum",
    "Window": "model.mz.window",
    "combine": "formats.study",
    "list_images": "formats.shared.reading",
    "open": "formats.shared.reading",
    "replay": "processing.replaying",
    "sample_image": "formats.sample",
    "sample_study": "formats.sample.study",
    "save_figure": "analysis.figures",
    "save_image": "exports.pictures",
    "save_spectra": "exports.spreadsheets",
    "save_table": "exports.data_frames",
    "split": "formats.study.sections",
    "validate": "formats.shared.validating",
    "write": "formats.writing",
}

__all__ = [
    "Axis",
    "Cancelled",
    "MassImage",
    "MassImageError",
    "MassImageWarning",
    "Region",
    "Roi",
    "Spectrum",
    "Window",
    "combine",
    "list_images",
    "open",
    "replay",
    "sample_image",
    "sample_study",
    "save_figure",
    "save_image",
    "save_spectra",
    "save_table",
    "split",
    "validate",
    "write",
]


def _fetch(name: str) -> Any:
    if name == "__version__":
        value = importlib.import_module("importlib.metadata").version("napari-mspix")
    elif name in _HOMES:
        value = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    elif name == "analysis":
        value = importlib.import_module(f"{__name__}.{name}")
    else:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return globals().setdefault(name, value)


if not TYPE_CHECKING:  # which would take any name for ours
    __getattr__ = _fetch


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, "__version__", "analysis"})
