"""Comparing an mspix with its specification, in full or on a sample of its pixels."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from napari_mspix.engine.entries import compact, per_pixel
from napari_mspix.engine.kernels import BEYOND_AXIS
from napari_mspix.formats.mspix.metadata import numbers_or_none
from napari_mspix.formats.mspix.parts import ARRAYS, MZ, TOTALS, Parts, loose_files, open_parts
from napari_mspix.formats.mspix.source import MspixSource
from napari_mspix.formats.shared.text import marked_encoding
from napari_mspix.model.arrays import Array
from napari_mspix.model.data.block import Block
from napari_mspix.model.errors import EntryError, MassImageError, naming, recorded_warnings, warn
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.progress import Progress, report

#: An image with no more entries than this is checked in full whenever it is opened.
_SAMPLE_ENTRIES = 2**17
_SAMPLE_ROWS = 8
_LOST_MZ = f"{MZ}, which held the m/z of each entry, is missing."


def findings(path: Path, progress: Progress | None) -> list[str]:
    """Read a whole mspix, and return how it departs from its specification."""
    found: list[str] = []
    try:
        with naming(path), recorded_warnings():  # they are findings here
            parts = open_parts(path)
            try:
                found += _spelling(parts)
                found += _content(MspixSource(parts), progress)
            finally:
                parts.close()
    except MassImageError as error:
        found.append(str(error))
    return found


def warn_about_totals(source: MspixSource) -> None:
    """Check a sample of pixels, and warn once if the stored totals are missing or wrong."""
    (rows, columns), info = source.info.shape, source.info
    if max(info.n_entries, rows * columns) <= _SAMPLE_ENTRIES:
        regions = [Region.whole(info.shape)]
    else:
        width = _SAMPLE_ENTRIES * rows * columns // (_SAMPLE_ROWS * max(info.n_entries, 1))
        width = min(max(width, 1), columns, _SAMPLE_ENTRIES)
        left = (columns - width) // 2
        tops = np.unique(np.linspace(0, rows - 1, _SAMPLE_ROWS).astype(int)).tolist()
        regions = [Region(top, top + 1, left, left + width) for top in tops]
    tally = _PlainTotals(source)
    for block in (block for region in regions for block in source.blocks(region)):
        tally.add(block)
    if _lost_mz(source):
        warn(info.path, f"{_LOST_MZ} Windows now take whole bins.")
    # Totals that took in a NaN are wrong too, and that has had its warning.
    complete = regions[0].size == rows * columns
    if not source.n_nonfinite and next(tally.totals_findings(complete), None):
        warn(info.path, "its stored totals are missing or wrong; ours come from its entries.")


class _PlainTotals:
    """Totals taken with plain numpy, so that opening a file needs no kernel compiled for it."""

    def __init__(self, source: MspixSource) -> None:
        self._source = source
        self._spectrum = np.zeros(len(source.info.axis))
        self._wrong_pixels = self.stray_zeros = 0

    def add(self, block: Block) -> None:
        parts, block = self._source.parts, compact(block)
        with naming(parts.path):
            if block.channels.max(initial=0) >= len(self._spectrum):
                raise EntryError(BEYOND_AXIS)
        with np.errstate(invalid="ignore", over="ignore"):
            values = block.intensities.astype(np.float64)
            np.add.at(self._spectrum, block.channels, values)
            if TOTALS in parts.arrays:
                stored = parts.get(TOTALS)[block.region.slices]
                self._wrong_pixels += self._count_wrong(stored, per_pixel(block, np.add, values))
        zeros = per_pixel(block, np.add, (values == 0).astype(np.int64))
        self.stray_zeros += int(zeros[block.counts > 1].sum())

    def totals_findings(self, complete: bool) -> Iterator[str]:
        if TOTALS not in self._source.parts.arrays:
            yield f"{TOTALS} is missing, or has the wrong size."
        elif self._wrong_pixels:
            yield f"{TOTALS} differs from the entries in {self._wrong_pixels:,} pixels."
        stored = numbers_or_none(self._source.info.metadata.get("spectral_intensities"))
        if stored is None or stored.shape != self._spectrum.shape:
            yield "spectral_intensities is missing, or is not one number for each channel."
        elif complete and (wrong := self._count_wrong(stored, self._spectrum)):
            yield f"spectral_intensities differs from the entries in {wrong:,} channels."

    def _count_wrong(self, stored: Array, found: Array) -> int:
        # Writers add floats up in float32, and the reference library rounds to two decimals.
        floats = self._source.info.dtype.kind == "f"
        relative = 1e-3 if floats else 1e-6 if stored.dtype == np.float32 else 1e-14
        with np.errstate(invalid="ignore", over="ignore"):
            close = np.isclose(stored, found, rtol=relative, atol=0.006, equal_nan=True)
        return int(np.count_nonzero(~close))


def _content(source: MspixSource, progress: Progress | None) -> Iterator[str]:
    tally = _PlainTotals(source)
    for block in source.blocks(Region.whole(source.info.shape)):
        tally.add(block)
        report(progress, block.region.bottom, source.info.shape[0])
    if source.n_nonfinite:
        yield f"{source.n_nonfinite:,} of the intensities are not finite."
    if _lost_mz(source):
        yield _LOST_MZ
    yield from tally.totals_findings(complete=True)
    if (
        stray := tally.stray_zeros - source.n_nonfinite
    ) > 0 and source.parts.header.marks_unsampled:
        yield (
            f"{stray:,} entries are zero; from version 1.0.5 that is allowed only as "
            "the single entry of an empty pixel."
        )


def _lost_mz(source: MspixSource) -> bool:
    return source.info.metadata.get(MZ) is True and not source.info.own_mz


def _spelling(parts: Parts) -> Iterator[str]:
    if "mspix_version" not in parts.header.metadata:
        yield "The key mspix_version is spelled with capitals."
    for name in (name for name in ARRAYS if name in parts.arrays):
        label = parts.labels[name]
        if parts.get(name).dtype.kind == "i":
            yield f"{label} holds signed integers, which mspix does not have."
        elif parts.file is None and not re.fullmatch(rf"{name}\.[uf]\d+", label):
            yield f"{label} is not named as specified, with a suffix such as .u16 or .f32."
    if parts.file is None:
        yield from _encoding(loose_files(parts.path)["metadata"][0])
    elif (name := "meta" if parts.header.marks_unsampled else "metadata") not in parts.file:
        yield f"This version of mspix keeps its metadata in a dataset named {name}."


def _encoding(path: Path) -> Iterator[str]:
    data = path.read_bytes()
    if marked_encoding(data) or data.decode("utf-8", errors="ignore").encode() != data:
        yield f"{path.name} is not plain UTF-8: it has a byte-order mark or another encoding."
