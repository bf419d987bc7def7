"""From an acquisition's records, of X, Y, Z and each channel, to a source."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_mspix.formats.shared.dense.labels import marked_axis
from napari_mspix.formats.shared.pixels import (
    PixelList,
    RowSource,
    check_spread,
    warn_of_interruption,
)
from napari_mspix.model.arrays import Array, native_dtype
from napari_mspix.model.data.source import ImageInfo, Source
from napari_mspix.model.errors import EntryError
from napari_mspix.model.limits import MAX_SIDE


class Marker(NamedTuple):
    label: str
    metal: str
    mass: int


def as_source(
    path: Path,
    records: Array,
    markers: Sequence[Marker],
    shape: tuple[int, int] | None,
    **facts: Any,
) -> Source:
    """`shape` is the one that the file declares, if any, and `facts` go into the `ImageInfo`."""
    with np.errstate(invalid="ignore"):  # casting a signalling NaN
        x, y = positions = records[:, :2].T.astype(np.float64)
    limits = np.array(shape[::-1] if shape else (MAX_SIDE, MAX_SIDE))[:, None]
    if not ((positions >= 0) & (positions < limits) & (positions == np.floor(positions))).all():
        raise EntryError("a pixel's X or Y is not a place in the image")
    is_declared, shape = bool(shape), shape or (int(y.max()) + 1, int(x.max()) + 1)
    check_spread(path, shape, len(records))
    pixels = PixelList(path, shape, y, x)
    if is_declared and pixels.n_sampled < len(records):
        raise EntryError("some pixels occur twice")
    warn_of_interruption(path, pixels.n_sampled, shape[0] * shape[1])
    uses = Counter(marker.label.strip() for marker in markers)
    names = [_name(marker, uses[marker.label.strip()] > 1) for marker in markers]
    axis, order = marked_axis([marker.mass for marker in markers], names, path)
    info = ImageInfo(
        path=path,
        shape=shape,
        axis=axis,
        dtype=native_dtype(records.dtype),
        n_entries=len(records) * len(axis),
        max_count=pixels.most(np.full(len(records), len(axis))),
        **facts,
    )
    return RowSource(info, pixels, records, 3 + order)


def _name(marker: Marker, is_shared: bool) -> str:
    label, isotope = marker.label.strip(), f"{marker.metal}{marker.mass}"
    return f"{label} ({isotope})" if label and is_shared else label or isotope
