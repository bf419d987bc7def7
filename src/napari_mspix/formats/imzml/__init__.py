"""imzML: an ``.imzML`` file of XML that points into an ``.ibd`` file of arrays."""

from pathlib import Path

from napari_mspix.formats.imzml.catalogue import find_images, read_catalogue
from napari_mspix.formats.imzml.conformance import findings
from napari_mspix.formats.imzml.files import binary_beside, partner
from napari_mspix.formats.imzml.source import ImzmlSource
from napari_mspix.formats.shared.reading import choose_image
from napari_mspix.formats.shared.spectra import check_bin_ppm
from napari_mspix.model.data.fingerprint import Fingerprint
from napari_mspix.model.data.source import Source
from napari_mspix.model.errors import warn
from napari_mspix.model.progress import Progress, stage

__all__ = ["findings", "list_images", "locate", "open_source"]

_XML_SHARE = 0.5


def locate(path: Path) -> Path | None:
    """Return the ``.imzML`` that a path is, or is the ``.ibd`` of."""
    return path if path.suffix.lower() == ".imzml" else partner(path, ".imzml")


def list_images(path: Path, *, progress: Progress | None = None) -> list[str]:
    """Describe each z plane, polarity and MS level."""
    catalogue = read_catalogue(path, binary_beside(path), progress)
    return [image.title or path.name for image in find_images(catalogue)]


def open_source(
    path: Path, *, progress: Progress | None = None, image: int = 0, bin_ppm: float | None = None
) -> Source:
    """Open an imzML file in place. `bin_ppm` asks for bins of that width."""
    bin_ppm, binary = check_bin_ppm(bin_ppm), binary_beside(path)
    fingerprint = Fingerprint.of([path, binary], "imzml", image, bin_ppm)
    catalogue = read_catalogue(path, binary, stage(progress, 0, _XML_SHARE))
    images = find_images(catalogue)
    chosen = images[choose_image(path, image, len(images))]
    for message in catalogue.warnings:
        warn(path, message)
    progress = stage(progress, _XML_SHARE, 1)
    return ImzmlSource(path, binary, fingerprint, catalogue, chosen, bin_ppm, progress)
