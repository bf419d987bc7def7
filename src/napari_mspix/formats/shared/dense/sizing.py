"""How large a dense output will be, worked out before any of it is written."""

import math
from collections.abc import Sequence
from pathlib import Path

from napari_mspix.engine.image import MassImage
from napari_mspix.engine.sums.census import Census, take_census
from napari_mspix.formats.shared.excerpts import view_of
from napari_mspix.formats.shared.staging import check_space
from napari_mspix.formats.table import WRITERS
from napari_mspix.model.arrays import DType
from napari_mspix.model.data.source import ImageInfo, Source
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.mz.ion import Selection
from napari_mspix.model.progress import Progress

DENSE_FORMATS = tuple(w.name for w in WRITERS if w.dense is True and not w.is_table)
ADVICE = (
    "this format stores every zero, so keep only peak windows (peaks=) or bin the channels "
    "(bin_da=)"
)


def dense_size(
    image: MassImage | Source,
    format: str = "openmsi",
    *,
    roi: Roi | None = None,
    window: Selection | None = None,
    peaks: Sequence[Selection] | None = None,
    bin_da: float | None = None,
) -> int:
    """Return about how many bytes `write` would store, before compression, without reading.

    The arguments are those of `napari_mspix.write`, and `format` is one of `DENSE_FORMATS`.

    Examples
    --------
    >>> dense_size(MassImage.from_array([[[1.0, 2.0], [3.0, 4.0]]]), "massvision-h5")
    32
    """
    if format not in [writer.name for writer in WRITERS if writer.dense is True]:
        raise MassImageError(f"{format!r} is not one of {', '.join(DENSE_FORMATS)}.")
    whole = MassImage(image) if isinstance(image, Source) else image
    info = view_of(whole, roi, window, peaks, bin_da).info
    return _size(info, format == "massvision-csv", info.dtype, info.n_entries)


def plan(
    source: Source, path: Path, progress: Progress | None, text: bool = False
) -> tuple[DType, Census]:
    """Return the narrowest exact type for an image, once sure that the disk can take it."""
    info = source.info
    # What cannot fit even as single digits or bytes is refused without reading it.
    check_space(path, math.prod(info.shape) * len(info.axis) * (1 + text), ADVICE)
    census = take_census(source, progress)
    dtype = census.intensities.unsigned_or_float(info.path)
    if text and not census.intensities.floats:
        census.intensities.float_dtype(info.path)  # text is read back as floats
    check_space(path, _size(info, text, dtype, census.n_entries), ADVICE)
    return dtype, census


def text_size(n_pixels: int, info: ImageInfo, dtype: DType, n_entries: int) -> int:
    """Return the most bytes that some pixels, with their positions, take as CSV."""
    n_values = n_pixels * len(info.axis)
    digits = 24 if dtype.kind == "f" else len(str(256**dtype.itemsize)) + (dtype.kind == "i")
    positions = n_pixels * sum(len(str(side)) + 1 for side in info.shape)
    header = 25 * (len(info.axis) + 1)
    return header + positions + 2 * n_values + (digits - 1) * min(n_entries, n_values)


def _size(info: ImageInfo, text: bool, dtype: DType, n_entries: int) -> int:
    n_pixels = math.prod(info.shape)
    if text:
        return text_size(n_pixels, info, dtype, n_entries)
    return n_pixels * len(info.axis) * dtype.itemsize
