"""Ions along a line or a path."""

from typing import Annotated

import numpy as np
from numpy.typing import ArrayLike

from napari_mspix.engine.image import MassImage, reader_for
from napari_mspix.engine.threads import parallel
from napari_mspix.engine.tiles import divide
from napari_mspix.exports.description import curve_notes, describe_normalizer
from napari_mspix.ions import IonLike, Ions, resolve, resolve_normalizer
from napari_mspix.model.arguments import checked
from napari_mspix.model.arrays import Array
from napari_mspix.model.data_frames import DataFrame
from napari_mspix.model.errors import ArgumentError, MassImageError
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.mz.ion import distinct_names, window_columns
from napari_mspix.model.progress import Progress
from napari_mspix.model.rules import Must

_MAX_SAMPLES = 2**24
#: Pixels are read in squares of this side, or less for many ions, so that a diagonal reads few.
_SIDE = 256


@checked
def line_profile(
    image: MassImage,
    windows: Ions,
    vertices: ArrayLike,
    width: Annotated[int, Must("a whole number, 1 or more", lambda n: n >= 1)] = 1,
    normalize: IonLike | None = None,
    *,
    progress: Progress | None = None,
) -> DataFrame:
    """Return ``distance`` along a path, and a column for each window.

    There is a row for each pixel along the longer direction of each stretch. Values are those of
    the nearest pixels, never interpolated. Pixels that were not sampled are left out; where all
    are, the value is NaN. ``attrs["unit"]`` is µm, or pixels if their size is not known.
    ``attrs`` also has each ion's ``window``, ``low`` and ``high``, as in `roi_table`.

    Parameters
    ----------
    windows
        As for `roi_table`.
    vertices
        Two or more points, as (row, column).
    width
        How many pixels, across the path, are averaged. A ratio is that of their sums.

    Examples
    --------
    >>> line_profile(image, ["Na+ ± 0.1"], [(160, 0), (160, 447)], width=5)  # doctest: +SKIP
    """
    import pandas as pd  # it is slow to import

    corners = np.asarray(vertices, float)
    if (
        corners.ndim != 2
        or corners.shape[1:] != (2,)
        or len(corners) < 2
        or not np.isfinite(corners).all()
    ):
        raise MassImageError("A line profile needs two or more (row, column) points.")
    with np.errstate(over="ignore"):
        steps = np.ceil(np.abs(np.diff(corners, axis=0)).max(axis=1) - 1e-9)
        length = max(float(steps.sum()), 1)
    if width > _MAX_SAMPLES / length:
        advice = "Bring the vertices closer" if length > _MAX_SAMPLES else "Give a smaller width"
        raise ArgumentError(
            f"A line profile covers at most {_MAX_SAMPLES:,} pixels, but its vertices make it "
            f"{length:,.10g} long, and its width is {width:,}. {advice}."
        )
    extent = Roi.rectangle(corners.min(0), corners.max(0)).extent(image.shape)
    ions, size = resolve(image, windows), image.source.info.pixel_size_in(extent)
    points, across, distance = _walk(corners, steps.astype(int), np.array(size or (1.0, 1.0)))
    offsets = np.arange(width) - (width - 1) / 2
    pixels = np.floor(points[:, None] + offsets[:, None] * across[:, None] + 0.5).astype(np.int64)

    normalize = resolve_normalizer(image, normalize)
    reader, request = reader_for(image, [ion.window for ion in ions], normalize)
    inside = ((pixels >= 0) & (pixels < image.shape)).all(axis=2)
    places, pixels = np.nonzero(inside)[0], pixels[inside]
    squares = pixels // max(int(_SIDE / np.sqrt(max(len(ions) / 16, 1))), 1)
    order = np.lexsort(squares.T[::-1])
    groups = np.split(order, np.flatnonzero(np.diff(squares[order], axis=0).any(axis=1)) + 1)

    def read(group: Array) -> tuple[Array, Array]:
        (top, left), (bottom, right) = pixels[group].min(axis=0), pixels[group].max(axis=0)
        box, own = Region(top, bottom + 1, left, right + 1), tuple((pixels[group] - (top, left)).T)
        sampled = image.source.sampled(box)[own]
        parts = [part[own] for part in reader.mean_parts(request, box)]
        return places[group][sampled], np.stack(parts, axis=1)[sampled]

    sums = np.zeros((len(points), 2, len(ions)))
    for rows, values in parallel.imap(read, groups if len(pixels) and ions else [], progress):
        np.add.at(sums, rows, values)
    means = np.column_stack([distance, divide(sums[:, 0], sums[:, 1], otherwise=np.nan)])
    table = pd.DataFrame(means, columns=["distance", *distinct_names(ions, ["distance"])])
    table.attrs = {
        "unit": "µm" if size else "pixels",
        "quantity": f"intensity{describe_normalizer(normalize)}",
        **window_columns(ions),
    }
    table.attrs |= {"notes": notes} if (notes := curve_notes(ions)) else {}
    return table


def _walk(corners: Array, steps: Array, size: Array) -> tuple[Array, Array, Array]:
    """Return the points of a path, a step of one pixel across it at each, and their distances."""
    points, across, distances = [corners[:1]], [], [np.zeros(1)]
    for start, end, count in zip(corners[:-1], corners[1:], steps, strict=True):
        if count:
            shares, stretch = np.arange(1, count + 1) / count, (end - start) * size
            points.append(start + shares[:, None] * (end - start))
            distances.append(distances[-1][-1] + shares * np.hypot(*stretch))
            normal = stretch[::-1] * (1, -1) / size  # at right angles on the slide
            across.append(np.tile(normal / np.hypot(*normal), (count, 1)))
    first = across[0][:1] if across else np.array([[1.0, 0.0]])
    return np.concatenate(points), np.concatenate([first, *across]), np.concatenate(distances)
