"""The inner loops of scoring. An ion image is a list of pixels, so an empty one costs nothing.

Pixels are numbered on a grid with a margin of one all round.
"""

import numpy as np

from napari_mspix.compiler import inner, kernel
from napari_mspix.model.arrays import Array

N_LEVELS = 30
#: The level of the margin, which eroding therefore ignores.
OUTSIDE = 255
#: The columns of a result, after which comes each peak's sum.
SPECTRAL, SPATIAL, CHAOS, SUMS = range(4)


@kernel
def sort_in(
    labels: Array, pixels: Array, values: Array, places: Array, out: Array, out_values: Array
) -> None:
    """Put each entry at its label's next place."""
    for entry in range(len(labels)):
        place = places[labels[entry]]
        if place >= len(out):
            raise IndexError("there are more entries than were counted")
        out[place], out_values[place] = pixels[entry], values[entry]
        places[labels[entry]] = place + 1


@kernel
def score(
    runs: Array,
    heights: Array,
    pixels: Array,
    values: Array,
    n_sampled: int,
    width: int,
    planes: Array,
    levels: Array,
    lists: Array,
    out: Array,
) -> None:
    """Score ions whose peak k has the entries from ``runs[ion, k, 0]`` to ``runs[ion, k, 1]``.

    `planes`, `levels` and `lists` are room to work in, and are left as they came.
    """
    first, other, own = planes[0], planes[1], lists[0]
    for ion in range(len(runs)):
        count, n_positive, total, squares = 0, 0, 0.0, 0.0
        _add_up(runs[ion, 0], pixels, values, other)
        for entry in range(runs[ion, 0, 0], runs[ion, 0, 1]):
            pixel = pixels[entry]
            value = other[pixel]
            if value != 0:
                first[pixel], other[pixel], own[count] = value, 0.0, pixel
                count, total, squares = count + 1, total + value, squares + value * value
                n_positive += int(value > 0)
                out[ion, SUMS] += max(value, 0.0)
        spread, likeness, weight = _spread(total, squares, n_sampled), 0.0, 0.0
        for peak in range(1, runs.shape[1]):
            added, squared, product = 0.0, 0.0, 0.0
            _add_up(runs[ion, peak], pixels, values, other)
            for entry in range(runs[ion, peak, 0], runs[ion, peak, 1]):
                value, beside = other[pixels[entry]], first[pixels[entry]]
                other[pixels[entry]] = 0.0
                added, squared = added + value, squared + value * value
                product += value * beside
                out[ion, SUMS + peak] += value if beside > 0 else 0.0
            scale = spread * _spread(added, squared, n_sampled)
            if scale > 0:
                likeness += heights[ion, peak] * (product - total * added / n_sampled) / scale
            weight += heights[ion, peak]
        out[ion, SPECTRAL] = _spectral(out[ion, SUMS:], heights[ion])
        if n_positive > 1 and likeness > 0:
            out[ion, SPATIAL] = min(likeness / weight, 1.0)
            objects = _count_objects(first, own[:count], width, levels, lists[1:])
            out[ion, CHAOS] = 1 - objects / N_LEVELS / n_positive if objects else 0.0
        for pixel in own[:count]:
            first[pixel] = 0.0


@inner
def _add_up(run: Array, pixels: Array, values: Array, plane: Array) -> None:
    for entry in range(run[0], run[1]):
        plane[pixels[entry]] += values[entry]


@inner
def _spread(total: float, squares: float, count: int) -> float:
    """Return the root of the squared deviations. What rounding leaves of none is none."""
    deviations = squares - total * total / count
    return float(np.sqrt(deviations)) if deviations > 1e-11 * squares else 0.0


@inner
def _spectral(sums: Array, heights: Array) -> float:
    measured = predicted = difference = 0.0
    for peak in range(len(sums)):
        measured, predicted = measured + sums[peak] ** 2, predicted + heights[peak] ** 2
    for peak in range(len(sums) if measured else 0):
        difference += abs(sums[peak] / np.sqrt(measured) - heights[peak] / np.sqrt(predicted))
    return 1 - difference / len(sums) if difference else 0.0


@inner
def _count_objects(image: Array, own: Array, width: int, levels: Array, lists: Array) -> int:
    """Return the 4-connected objects, added up over all thresholds, after closing small gaps.

    Dilating and eroding the number of thresholds that a pixel exceeds does it for all at once.
    """
    dilated, closed, reached, parents = levels[0], levels[1], lists[0], lists[1]
    top, count, objects = np.float32(0), 0, 0
    for pixel in own:
        top = max(top, np.float32(image[pixel]))
    for pixel in own:
        value = np.float32(image[pixel])
        level = min(int(value / top * N_LEVELS) + 2, N_LEVELS) if 0 < value <= top < np.inf else 0
        while level and not value > top * np.float32(level - 1) / np.float32(N_LEVELS):
            level -= 1
        for near in (pixel - width, pixel - 1, pixel + 0, pixel + 1, pixel + width):
            if dilated[near] < level:
                if not dilated[near]:
                    reached[count], count = near, count + 1
                dilated[near] = level
    # Pixels of one level are chained through `parents`, to be joined from the highest level down.
    heads = lists[2]
    heads[: N_LEVELS + 1] = 0
    for pixel in reached[:count]:
        level = N_LEVELS
        for row in (pixel - width, pixel + 0, pixel + width):
            level = min(level, dilated[row - 1], dilated[row], dilated[row + 1])
        parents[pixel], heads[level] = heads[level], pixel
    for level in range(N_LEVELS, 0, -1):
        following = heads[level]
        while following:
            pixel, following = following, parents[following]
            parents[pixel], closed[pixel] = pixel, 1
            objects += level * (1 - _join(pixel, width, closed, parents))
    for pixel in reached[:count]:
        dilated[pixel] = closed[pixel] = 0
    return objects


@inner
def _join(pixel: int, width: int, present: Array, parents: Array) -> int:
    """Join a new pixel to the objects beside it, and return how many those were."""
    count, own = 0, pixel + 0
    for near in (pixel - width, pixel - 1, pixel + 1, pixel + width):
        if present[near]:
            root = near
            while parents[root] != root:
                parents[root] = parents[parents[root]]
                root = parents[root]
            if root != own:
                parents[own], own, count = root, root, count + 1
    return count
