"""ROIs as MassVision's dataset: a ``Slide,Class,Y,X`` table with a spectrum for each pixel."""

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from napari_mspix.engine.image import MassImage
from napari_mspix.engine.views.regrouping import on_shared_axis
from napari_mspix.formats.massvision.cells import mz_labels, spectrum_lines, tiles
from napari_mspix.formats.shared.dense.sizing import ADVICE, text_size
from napari_mspix.formats.shared.excerpts import view_of
from napari_mspix.formats.shared.reading import PathLike, as_path
from napari_mspix.formats.shared.staging import check_space, staged
from napari_mspix.formats.shared.text import spreadsheet_text
from napari_mspix.model.arrays import sum_dtype
from napari_mspix.model.data.source import Source
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.mz.ion import Selection
from napari_mspix.model.progress import Progress, report


def write_rois(
    image: MassImage,
    rois: Mapping[str, Roi],
    path: PathLike,
    *,
    peaks: Sequence[Selection] | None = None,
    bin_da: float | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Path:
    """Write a row for each sampled pixel of each ROI, and return the table's path.

    ``Slide`` is the image's file name and ``Class`` the ROI's name, in lower case as MassVision
    has it. The other arguments are those of `napari_mspix.write`.

    Examples
    --------
    >>> write_rois(image, {"tumour": inner, "stroma": outer}, "dataset.csv")  # doctest: +SKIP
    """
    target, source = as_path(path), view_of(image, peaks=peaks, bin_da=bin_da)
    if not isinstance(rois, Mapping) or not all(isinstance(roi, Roi) for roi in rois.values()):
        raise MassImageError(f"{target}: give the ROIs as a dict from names to Roi objects.")
    info, total = source.info, sum(_count_pixels(source, roi) for roi in rois.values())
    if not total:
        raise MassImageError(f"{target}: the ROIs hold none of the image's sampled pixels.")
    prefixes = [_prefix(image.path.stem, str(name).lower()) for name in rois]
    n_entries = info.n_entries * total // (info.shape[0] * info.shape[1])
    size = text_size(total, info, info.dtype, n_entries) + total * max(map(len, prefixes))
    # Excel needs the byte-order mark to read anything but ASCII.
    encoding = "utf-8" if "".join(prefixes).isascii() else "utf-8-sig"
    with (
        on_shared_axis(source, target) as source,
        staged(target, overwrite, protect=image.source.info) as partial,
    ):
        check_space(partial, size, ADVICE)
        with partial.open("w", encoding=encoding, errors="replace", newline="") as file:
            file.write(f"Slide,Class,Y,X,{mz_labels(info.axis)}\n")
            done = 0
            for prefix, roi in zip(prefixes, rois.values(), strict=True):
                for tile in tiles(source, roi.bounds(info.shape)):
                    file.write(spectrum_lines(source, tile, sum_dtype(info.dtype), roi, prefix))
                    done += int(np.count_nonzero(roi.mask(tile) & source.sampled(tile)))
                    report(progress, done, total)
    return target


def _count_pixels(source: Source, roi: Roi) -> int:
    pieces = roi.pieces(roi.extent(source.info.shape))
    return sum(int(np.count_nonzero(mask & source.sampled(region))) for region, mask in pieces)


def _prefix(*names: str) -> str:
    line = io.StringIO()
    csv.writer(line).writerow([*map(spreadsheet_text, names), ""])
    return line.getvalue().removesuffix("\r\n")
