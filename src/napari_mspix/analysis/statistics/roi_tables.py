"""Each ion's figures in each ROI of each section."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from napari_mspix.compiler import kernel
from napari_mspix.engine.image import MassImage, reader_for
from napari_mspix.engine.threads import parallel
from napari_mspix.exports.description import describe_normalizer
from napari_mspix.ions import Ions, resolve
from napari_mspix.model.arguments import checked
from napari_mspix.model.arrays import Array, frozen
from napari_mspix.model.data_frames import DataFrame
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.mz.ion import Normalize
from napari_mspix.model.progress import Progress

WHOLE = "whole section"
#: The rows of a summary of some pixels, which has a column for each ion.
_SUM, _SQUARES, _MAX, _DETECTED = range(4)


@checked
def roi_table(
    image: MassImage,
    rois: Mapping[str, Roi] | None,
    windows: Ions,
    normalize: Normalize = None,
    *,
    progress: Progress | None = None,
) -> DataFrame:
    """Return a row for each section, ROI and window, in that order, from one pass over the data.

    The columns are ``section``, ``roi``, ``name``, ``mz``, ``n_pixels``, ``area_um2``, ``mean``,
    ``sd`` (over n - 1), ``sum``, ``max`` and ``detected``, the share of pixels above zero. Only
    sampled pixels count. Where there are none, the sum is 0 and the other figures are NaN.

    Parameters
    ----------
    rois
        By name, in the pixels of the image or study; None for whole sections.
    windows
        Windows, peaks, the targets of a mass list, or typed ions; in a dict, by your own names.
    normalize
        As for `MassImage.ion_image`. Each pixel is normalised first.

    Examples
    --------
    >>> roi_table(study, {"cortex": cortex}, read_mass_list("lipids.csv"))  # doctest: +SKIP
    """
    import pandas as pd  # it is slow to import

    ions, sections = resolve(image, windows), image.source.info.sections
    named: Mapping[str, Roi | None] = {WHOLE: None} if rois is None else rois
    counts, summary = _measure(
        image, list(named.values()), [i.window for i in ions], normalize, progress
    )
    n = np.repeat(counts.ravel(), len(ions))
    total, squares, largest, detected = np.moveaxis(summary, 2, 0).reshape(4, -1)
    areas = np.array([np.prod(section.pixel_size_um or np.nan) for section in sections])
    some, several = np.where(n > 0, n, np.nan), np.where(n > 1, n - 1, np.nan)

    def texts(values: list[str], inner: int) -> Array:
        return np.resize(np.repeat(np.array(values, object), inner), len(n))

    table = pd.DataFrame(
        {
            "section": texts([section.name for section in sections], len(named) * len(ions)),
            "roi": texts(list(map(str, named)), len(ions)),
            "name": texts([ion.name for ion in ions], 1),
            "mz": np.resize([ion.mz for ion in ions], len(n)).astype(float),
            "n_pixels": n,
            "area_um2": np.repeat((counts * areas[:, None]).ravel(), len(ions)),
            "mean": total / some,
            "sd": np.sqrt(squares / several),
            "sum": total,
            "max": np.where(n > 0, largest, np.nan),
            "detected": detected / some,
        }
    )
    table.attrs["quantity"] = f"intensity{describe_normalizer(normalize)}"
    return table


def _measure(
    image: MassImage,
    rois: list[Roi | None],
    windows: list[Any],
    normalize: Normalize,
    progress: Progress | None,
) -> tuple[Array, Array]:
    """Return counts of pixels as (sections, ROIs), and summaries as (sections, ROIs, 4, ions)."""
    (reader, request), sections = reader_for(image, windows, normalize), image.source.info.sections
    extents = [Region.whole(image.shape) if r is None else r.extent(image.shape) for r in rois]
    counts = np.zeros((len(sections), len(rois)), np.int64)
    summary = np.zeros((*counts.shape, 4, len(windows)))

    def tiles() -> Iterator[tuple[int, Region]]:
        shape = reader.tile_shape(request)
        for number, region in enumerate(section.region for section in sections):
            for own in Region.whole(region.shape).tiles(*shape):
                tile = own.shifted(region.top, region.left)
                if any((extent & tile).size for extent in extents):
                    yield number, tile

    def summarise(task: tuple[int, Region]) -> list[tuple[tuple[int, int], int, Array]]:
        section, tile = task
        masks, box, sampled = {}, Region(0, 0, 0, 0), image.source.sampled(tile)
        for number, (roi, extent) in enumerate(zip(rois, extents, strict=True)):
            if (part := extent & tile).size:
                inside = sampled[part.within(tile)] & (True if roi is None else roi.mask(part))
                if inside.any():
                    masks[number], box = (part, inside), box | part
        if not masks:
            return []
        values = frozen(reader.read(request, box).reshape(box.size, -1)) if windows else None
        found = []
        for number, (part, inside) in masks.items():
            rows, columns = np.nonzero(inside)
            pixels = (rows + part.top - box.top) * box.shape[1] + columns + part.left - box.left
            own = np.zeros((4, len(windows)))
            if values is not None:
                _summarise(values, pixels, own)
            found.append(((section, number), len(pixels), own))
        return found

    for parts in parallel.imap(summarise, list(tiles()), progress):
        for place, count, own in parts:
            _merge(summary[place], int(counts[place]), own, count)
            counts[place] += count
    return counts, summary


def _merge(total: Array, n_total: int, part: Array, n_part: int) -> None:
    if not n_total:
        total[:] = part
        return
    step = part[_SUM] / n_part - total[_SUM] / n_total
    total[_SQUARES] += part[_SQUARES] + step**2 * (n_total * n_part / (n_total + n_part))
    total[[_SUM, _DETECTED]] += part[[_SUM, _DETECTED]]
    np.maximum(total[_MAX], part[_MAX], out=total[_MAX])


@kernel
def _summarise(values: Array, pixels: Array, out: Array) -> None:
    """Summarise some rows of (pixels, ions). The squares are of distances from the mean."""
    total, squares, largest, detected = out[_SUM], out[_SQUARES], out[_MAX], out[_DETECTED]
    # Distances from the first pixel keep their digits, where plain squares would cancel.
    first, steps = values[pixels[0]].astype(np.float64), np.zeros(values.shape[1])
    largest[:] = first
    for pixel in pixels:
        row = values[pixel]
        for ion in range(len(row)):
            value = np.float64(row[ion])
            step = value - first[ion]
            total[ion] += value
            steps[ion] += step
            squares[ion] += step * step
            largest[ion] = max(largest[ion], value)
            detected[ion] += value > 0
    for ion in range(len(steps)):
        squares[ion] = max(squares[ion] - steps[ion] ** 2 / len(pixels), 0.0)
