"""Every function that writes a file, behind one signature: ``write(image, path, **options)``."""

from functools import partial

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.formats import table
from napari_mspix.formats.massvision import write_rois
from napari_mspix.formats.openmsi.analyses import Clusters, write_analyses

SHAPES = [
    analysis.Shape(f"ROI {n}", "#ff0000", "polygon", [(0, 0), (0, 9), (n, 0)]) for n in range(20)
]


def _image(format, image, path, **options):
    nm.write(image, path, format, **options)


def _picture(image, path, **options):
    nm.save_image(image.tic(), path, **options)


def _spectra(image, path, progress=None, **options):
    nm.save_spectra({str(n): image.spectrum() for n in range(9)}, path, **options)


def _rois(image, path, **options):
    write_rois(image, analysis.named_rois(SHAPES), path, **options)


def _analyses(image, path, **options):
    write_analyses(image, path, [Clusters("all", image.sampled().astype("u1"))], **options)


def _geojson(image, path, progress=None, **options):
    analysis.write_geojson(SHAPES, path, **options)


def _work(image, path, progress=None, **options):
    analysis.save_work(analysis.SavedWork(analysis.SavedSource(), shapes=SHAPES), path, **options)


IMAGE_WRITERS = {
    f"{w.name}{w.written_suffix}": partial(_image, w.name) for w in table.WRITERS if not w.is_table
}
#: These report progress, and so can be cancelled.
SLOW_WRITERS = IMAGE_WRITERS | {
    "tic.ome.tif": _picture,
    "tic.png": _picture,
    "rois.csv": _rois,
    "analyses.h5": _analyses,
}
WRITERS = SLOW_WRITERS | {"spectra.csv": _spectra, "rois.geojson": _geojson, "a.mspix.json": _work}
