"""An image of how far an ion's measured m/z lies from its true one."""

from functools import partial

import dask.array as da
import numpy as np

from napari_mspix.chemistry.vocabulary import Vocabulary
from napari_mspix.engine.image import MassImage, derived_name
from napari_mspix.engine.threads import tiling
from napari_mspix.engine.threads.lazy import lazy_array
from napari_mspix.ions import IonLike, true_mz
from napari_mspix.model.arguments import checked
from napari_mspix.processing.mass_errors import mean_errors, search_windows


@checked
def mass_error_image(image: MassImage, mz: float | IonLike, ppm: float = 10) -> da.Array:
    """Return how far each pixel's points lie from a true m/z, in ppm, as a lazy array.

    It is their intensity-weighted mean error within `ppm` of `mz`, and NaN where there is no
    signal. A positive error is an m/z that was measured too high.

    Examples
    --------
    >>> image = MassImage.from_array([[[1, 3], [0, 0]]], mz=[500.0, 500.002])
    >>> mass_error_image(image, 500.0).compute().round(3).tolist()
    [[3.0, nan]]
    """
    true = true_mz(mz, Vocabulary.of(image.source.info))
    (window,) = search_windows(image, [true], ppm)
    chunk, name = tiling.tile_shape(image.source.info, 0), derived_name(image, "error", true, ppm)
    read = partial(mean_errors, image, window, float(true))
    return lazy_array(read, image.shape, chunk, np.dtype(np.float64), name)
