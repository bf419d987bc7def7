"""Spectra as the lines of a CSV that MassVision reads."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from napari_mspix.formats.shared.dense.writing import read_tile
from napari_mspix.model.arrays import DType
from napari_mspix.model.data.source import Source
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.mz.axis import Axis

TILE_VALUES = 2**19


def mz_labels(axis: Axis) -> str:
    """Return the header's m/z labels, each with a decimal point and unlike the others.

    MassVision renames a repeated label, and so changes its value; trailing zeros prevent that.
    """
    seen, labels = Counter[float](), []
    for mz in axis.values.tolist():
        labels.append(np.format_float_positional(mz, trim="0") + "0" * seen[mz])
        seen[mz] += 1
    return ",".join(labels)


def tiles(source: Source, region: Region) -> Iterator[Region]:
    """Cut a region, in reading order, into tiles whose text is a few megabytes."""
    pixels = max(TILE_VALUES // (len(source.info.axis) + 2), 1)
    width = region.shape[1]
    if pixels < width:
        return region.tiles(1, pixels)
    return region.tiles(pixels // max(width, 1), max(region.right, 1))


def spectrum_lines(
    source: Source, tile: Region, dtype: DType, roi: Roi | None = None, prefix: str = ""
) -> str:
    """Return a line of `prefix`, row, column and intensities for each pixel of a tile.

    With an ROI, only its sampled pixels get one. Numbers have the digits to read back exactly.
    """
    keep = np.ones(tile.shape, bool) if roi is None else roi.mask(tile) & source.sampled(tile)
    if not keep.any():
        return ""
    spectra = read_tile(source, tile, dtype)[keep]
    # Counts repeat, so each distinct value is formatted once.
    filled = spectra != 0
    distinct, which = np.unique(spectra[filled], return_inverse=True)
    cells = np.full(spectra.shape, "0", dtype=object)
    cells[filled] = np.array(list(map(repr, distinct.tolist())), dtype=object)[which]
    positions = (np.argwhere(keep) + np.array([tile.top, tile.left])).tolist()
    return "".join(
        f"{prefix}{row},{column},{','.join(spectrum)}\n"
        for (row, column), spectrum in zip(positions, cells.tolist(), strict=True)
    )
