"""Each ion's figures in each ROI of each section."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from napari_mspix.compiler import kernel
from napari_mspix.engine.image import MassImage, reader_for
from napari_mspix.engine.threads import parallel
from napari_mspix.exports.description import describe_normalizer
from napari_mspix.ions import IonLike, Ions, resolve, resolve_normalizer
from napari_mspix.model.arguments import checked
from napari_mspix.model.arrays import Array, frozen
from napari_mspix.model.data_frames import DataFrame
from napari_mspix.model.geometry.partition import Partition, Rois, partitioned, rois_by_name
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.mz.ion import Normalize, Shown, window_columns
from napari_mspix.model.progress import Progress

WHOLE = "whole section"
#: The rows of a summary of some pixels, which has a column for each ion.
_SUM, _SQUARES, _MAX, _DETECTED = range(4)


@checked
def roi_table(
    image: MassImage,
    rois: Rois,
    windows: Ions,
    normalize: IonLike | None = None,
    *,
    progress: Progress | None = None,
) -> DataFrame:
    """Return a row for each section, ROI and window, in that order, from one pass over the data.

    The columns are ``section``, ``roi``, ``name``, ``mz``, ``n_pixels``, ``area_um2``, ``mean``,
    ``sd`` (over n - 1), ``sum``, ``max`` and ``detected``, the share of pixels above zero. Only
    sampled pixels count. Where there are none, the sum is 0 and the other figures are NaN.
    Last come ``window``, which says what was summed, and its ends, ``low`` and ``high``. Those are
    NaN for a named channel, a sum or a ratio.

    Parameters
    ----------
    rois
        A dict by name, `Segments`, or an array of labels in which 0 is no ROI; all in the pixels
        of the image or study. None is whole sections.
    windows
        Windows, peaks, the targets of a mass list, or typed ions; in a dict, by your own names.
    normalize
        As for `MassImage.ion_image`. Each pixel is normalised first.

    Examples
    --------
    >>> roi_table(study, {"cortex": cortex}, read_mass_list("lipids.csv"))  # doctest: +SKIP
    """
    import pandas as pd  # it is slow to import

    named, sections = None if rois is None else rois_by_name(rois), image.source.info.sections
    ions, normalize = resolve(image, windows), resolve_normalizer(image, normalize)
    names, used = [WHOLE] if named is None else list(map(str, named)), window_columns(ions)
    counts, summary = _measure(image, named, [ion.window for ion in ions], normalize, progress)
    n = np.repeat(counts.ravel(), len(ions))
    total, squares, largest, detected = np.moveaxis(summary, 2, 0).reshape(4, -1)
    areas = np.array([np.prod(section.pixel_size_um or np.nan) for section in sections])
    some, several = np.where(n > 0, n, np.nan), np.where(n > 1, n - 1, np.nan)

    def spread(values: list[Any], inner: int = 1, dtype: type = object) -> Array:
        once: Array = np.repeat(np.array(values, dtype), inner)
        return np.tile(once, len(n) // max(len(once), 1))

    table = pd.DataFrame(
        {
            "section": spread([section.name for section in sections], len(names) * len(ions)),
            "roi": spread(names, len(ions)),
            "name": spread([ion.name for ion in ions]),
            "mz": spread([ion.mz for ion in ions], dtype=float),
            "n_pixels": n,
            "area_um2": np.repeat((counts * areas[:, None]).ravel(), len(ions)),
            "mean": total / some,
            "sd": np.sqrt(squares / several),
            "sum": total,
            "max": np.where(n > 0, largest, np.nan),
            "detected": detected / some,
            "window": spread(used["window"]),
            "low": spread(used["low"], dtype=float),
            "high": spread(used["high"], dtype=float),
        }
    )
    table.attrs["quantity"] = f"intensity{describe_normalizer(normalize)}"
    return table


def _measure(
    image: MassImage,
    rois: Mapping[str, Roi] | None,
    windows: list[Shown],
    normalize: Normalize,
    progress: Progress | None,
) -> tuple[Array, Array]:
    """Return counts of pixels as (sections, ROIs), and summaries as (sections, ROIs, 4, ions)."""
    (reader, request), sections = reader_for(image, windows, normalize), image.source.info.sections
    groups = [(np.zeros(1, int), None)] if rois is None else partitioned(rois)
    extents = [Region.whole(image.shape) if g is None else g.extent(image.shape) for _, g in groups]
    counts = np.zeros((len(sections), 1 if rois is None else len(rois)), np.int64)
    summary = np.zeros((*counts.shape, 4, len(windows)))

    def tiles() -> Iterator[tuple[int, Region]]:
        shape = reader.tile_shape(request)
        for number, region in enumerate(section.region for section in sections):
            for own in Region.whole(region.shape).tiles(*shape):
                tile = own.shifted(region.top, region.left)
                if any((extent & tile).size for extent in extents):
                    yield number, tile

    def summarise(task: tuple[int, Region]) -> list[tuple[int, Array, Array, Array]]:
        section, tile = task
        members, box, sampled = [], Region(0, 0, 0, 0), image.source.sampled(tile)
        for (places, group), extent in zip(groups, extents, strict=True):
            if (part := extent & tile).size:
                inside, numbers = sampled[part.within(tile)], None
                if isinstance(group, Partition):
                    inside = inside & ((numbers := group.numbers(part)) >= 0)
                elif group is not None:
                    inside = inside & group.mask(part)
                if inside.any():
                    members.append((places, part, inside, numbers))
                    box |= part
        if not members:
            return []
        values = frozen(reader.read(request, box).reshape(box.size, -1)) if windows else None
        found = []
        for places, part, inside, numbers in members:
            rows, columns = np.nonzero(inside)
            pixels = (rows + part.top - box.top) * box.shape[1] + columns + part.left - box.left
            sizes = np.array([len(pixels)])
            if numbers is not None:
                sizes = np.bincount(numbers := numbers[inside])
                pixels = _sorted_by(pixels, numbers, sizes.cumsum() - sizes)
                places, sizes = places[np.flatnonzero(sizes)], sizes[sizes > 0]
            own = np.zeros((len(sizes), 4, len(windows)))
            if values is not None:
                _summarise(values, pixels, sizes, own)
            found.append((section, places, sizes, own))
        return found

    for parts in parallel.imap(summarise, list(tiles()), progress):
        for section, places, sizes, own in parts:
            _merge(summary[section], counts[section], places, sizes, own)
    return counts, summary


@kernel
def _merge(totals: Array, counts: Array, places: Array, sizes: Array, parts: Array) -> None:
    """Add the summaries of further pixels to those at `places`, by Chan's update."""
    for number, place in enumerate(places):
        total, part, before, added = totals[place], parts[number], counts[place], sizes[number]
        for ion in range(total.shape[1]):
            if before:
                step = part[_SUM, ion] / added - total[_SUM, ion] / before
                total[_SQUARES, ion] += step * step * (before / (before + added) * added)
            if not before or part[_MAX, ion] > total[_MAX, ion]:
                total[_MAX, ion] = part[_MAX, ion]
            for row in (_SUM, _SQUARES, _DETECTED):
                total[row, ion] += part[row, ion]
        counts[place] += added


@kernel
def _sorted_by(pixels: Array, numbers: Array, starts: Array) -> Array:
    """Sort by counting, which costs the same for any number of labels. `starts` is used up."""
    out = np.empty(len(pixels), np.int64)
    for place, number in enumerate(numbers):
        out[starts[number]] = pixels[place]
        starts[number] += 1
    return out


@kernel
def _summarise(values: Array, pixels: Array, sizes: Array, out: Array) -> None:
    """Summarise runs of `pixels`, which are rows of `values`. Squares are about the mean."""
    first, steps, stop = np.zeros(values.shape[1]), np.zeros(values.shape[1]), 0
    for number, size in enumerate(sizes):
        own, start, stop = out[number], stop, stop + size
        total, squares, largest, detected = own[_SUM], own[_SQUARES], own[_MAX], own[_DETECTED]
        # Distances from the first pixel keep their digits, where plain squares would cancel.
        for ion in range(len(steps)):
            first[ion] = largest[ion] = values[pixels[start], ion]
            steps[ion] = 0
        for pixel in pixels[start:stop]:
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
            squares[ion] = max(squares[ion] - steps[ion] ** 2 / size, 0.0)
