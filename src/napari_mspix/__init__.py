"""Mass spectrometry imaging, from nine pixels to a billion. Imports neither Qt nor napari."""

from importlib.metadata import version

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

__version__ = version("napari-mspix")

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
