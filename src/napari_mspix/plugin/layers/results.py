"""Components and segments, fitted here or stored in an OpenMSI file, as layers."""

from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from napari.utils import CyclicLabelColormap

from napari_mspix import analysis
from napari_mspix.engine import scan
from napari_mspix.engine.image import MassImage
from napari_mspix.engine.tiles import to_means
from napari_mspix.formats.shared.reading import Opener
from napari_mspix.model.arrays import Array
from napari_mspix.model.progress import Progress, report
from napari_mspix.model.region import Region, level_shape
from napari_mspix.model.spectrum import Spectrum
from napari_mspix.plugin.layers import images
from napari_mspix.plugin.layers.images import LayerData
from napari_mspix.plugin.layers.pyramid import Pyramid, ready_levels
from napari_mspix.plugin.layers.rois import ROI_COLORS

_PIECE_PIXELS = 2**22


def fitted_layers(
    image: MassImage, result: analysis.Components | analysis.Segments, progress: Progress
) -> list[LayerData]:
    """Compute a result's overview, and return its layers."""
    levels = ready_levels(image.shape)
    if isinstance(result, analysis.Segments):
        ready = []
        for level in levels:
            report(progress, level - levels[0], len(levels))
            ready.append(result.labels(level).compute())
        pyramid = Pyramid(image.shape, ready, partial(_read_lazy, result.labels))
        return [_segment_layer(image, "Segments", pyramid, result.n_segments)]
    found = []
    for number, scores in enumerate(result.read(levels[0], progress=progress)):
        ready = [_shrunk(scores, level - levels[0], labels=False) for level in levels]
        pyramid = Pyramid(image.shape, ready, partial(_read_lazy, partial(result.image, number)))
        name = f"{result.method.upper()} {number + 1} ({result.explained[number]:.0%})"
        found.append(_component_layer(image, name, number, pyramid, result.loadings[number]))
    return found


def stored_layers(image: MassImage) -> list[LayerData]:
    """Return, hidden, the analyses that an OpenMSI file holds for an image."""
    opener = image.opener
    if image.format != "openmsi" or not isinstance(opener, Opener):
        return []
    from napari_mspix.formats.openmsi import analyses

    found, transpose = [], bool(opener.options.get("transpose"))
    for stored in analyses.read_analyses(opener.path, image=opener.image, transpose=transpose):
        if isinstance(stored, analyses.Clusters):
            pyramid = _array_pyramid(stored.labels, labels=True)
            found.append(_segment_layer(image, stored.name, pyramid, None))
            continue
        for number, weights in enumerate(stored.spectra):
            pyramid, spectrum = _array_pyramid(stored.images[number], labels=False), None
            if stored.mz is not None:
                order = np.argsort(stored.mz, kind="stable")
                spectrum = Spectrum(stored.mz[order], weights[order])
            name = f"{stored.name} {number + 1}"
            found.append(_component_layer(image, name, number, pyramid, spectrum))
    return [(data, {**settings, "visible": False}, kind) for data, settings, kind in found]


def _component_layer(
    image: MassImage, name: str, number: int, pyramid: Pyramid, loading: Spectrum | None
) -> LayerData:
    data, settings, kind = images.layer_data(image, pyramid, [])
    settings["metadata"]["spectrum"] = loading
    color = images.ION_COLORS[number % len(images.ION_COLORS)]
    return data, {**settings, "name": name, "colormap": color, "blending": "additive"}, kind


def _segment_layer(image: MassImage, name: str, pyramid: Pyramid, count: int | None) -> LayerData:
    metadata: dict[str, Any] = {"mass_image": image}
    if count is not None:
        metadata["n_labels"] = count
    # napari mistakes the first row of a Labels layer's only level for that level.
    data = pyramid.levels() if pyramid.coarsest else da.from_array(pyramid.whole(0))
    settings = {
        "name": name,
        "multiscale": pyramid.coarsest > 0,
        "cache": False,
        "opacity": 0.9,
        "metadata": metadata,
    }
    if count is not None and count <= len(ROI_COLORS):  # napari's own are too dark for a plot
        settings["colormap"] = CyclicLabelColormap(colors=["transparent", *ROI_COLORS])
    return data, settings | images.placement(image, []), "labels"


def _read_lazy(
    at_level: Callable[[int], Any], level: int, progress: Progress | None, cells: Region
) -> Array:
    return np.asarray(at_level(level)[cells.slices])


def _array_pyramid(array: Any, labels: bool) -> Pyramid:
    levels, read = ready_levels(array.shape), partial(_read_array, array, labels)
    finest = read(levels[0], None, Region.whole(level_shape(array.shape, levels[0])))
    return Pyramid(array.shape, [_shrunk(finest, k - levels[0], labels) for k in levels], read)


def _read_array(
    array: Any, labels: bool, level: int, progress: Progress | None, cells: Region
) -> Array:
    rows = max(_PIECE_PIXELS // (cells.shape[1] << 2 * level), 1)
    strips = (part.pixels(level, array.shape) for part in cells.tiles(rows, cells.right))
    return np.concatenate([_shrunk(np.asarray(array[s.slices]), level, labels) for s in strips])


def _shrunk(values: Array, levels: int, labels: bool) -> Array:
    """Return block means, or for labels, which have no mean, each block's first."""
    if labels:
        return values[:: 2**levels, :: 2**levels]
    sums = scan.coarsen(values, levels)
    means = to_means(sums, levels, Region.whole(sums.shape), (values.shape[0], values.shape[1]))
    return means.astype(np.promote_types(values.dtype, np.float32))
