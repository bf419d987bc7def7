"""Spectra and tables as CSV."""

import codecs
import csv
import itertools
import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from napari_mspix.exports.description import describe_normalizer
from napari_mspix.formats.shared.reading import PathLike, as_path
from napari_mspix.formats.shared.staging import staged
from napari_mspix.formats.shared.text import spreadsheet_text
from napari_mspix.model.arguments import checked
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.mz.spectrum import Spectrum

_CSV_ROWS = 2**16


@checked
def save_spectra(
    spectra: Spectrum | Mapping[str, Spectrum], path: PathLike, *, overwrite: bool = False
) -> Path:
    """Write one spectrum, or several named ones on one axis, as CSV, and return its path.

    The heading of a normalised spectrum says so, as in ``intensity / TIC``.

    Examples
    --------
    >>> save_spectra({"left": image.spectrum(left)}, "spectra.csv")  # doctest: +SKIP
    """
    rows = spectra_rows({"intensity": spectra} if isinstance(spectra, Spectrum) else spectra)
    return save_rows(next(rows), rows, path, overwrite=overwrite)


def spectra_rows(spectra: Mapping[str, Spectrum]) -> Iterator[Sequence[Any]]:
    """Yield a header, and then a row for each channel."""
    first = next(iter(spectra.values()), None)
    if first is None or any(not np.array_equal(s.mz, first.mz) for s in spectra.values()):
        raise MassImageError("A table of spectra needs one or more that share an axis.")
    if first.mz.ndim != 1 or any(s.intensity.shape != s.mz.shape for s in spectra.values()):
        raise MassImageError("A spectrum needs one m/z for each intensity.")
    header = ["m/z" if first.axis is None else first.axis.label]
    for name, spectrum in spectra.items():
        suffix = describe_normalizer(spectrum.normalize)
        header.append(f"{name}{suffix}" if suffix else name)
    columns: list[Any] = [first.mz, *(spectrum.intensity for spectrum in spectra.values())]
    if first.axis is not None and first.axis.names is not None:
        header.append("name")
        columns.append(np.array(first.axis.names, dtype=object))
    yield header
    for start in range(0, len(first.mz), _CSV_ROWS):
        yield from zip(*(c[start : start + _CSV_ROWS].tolist() for c in columns), strict=True)


def save_rows(
    header: Sequence[str], rows: Iterable[Sequence[Any]], path: PathLike, *, overwrite: bool = False
) -> Path:
    """Write rows as CSV, in which no text can be taken for a formula, and return its path."""
    target = as_path(path)
    with staged(target, overwrite) as partial:
        with partial.open("w", encoding="utf-8", errors="replace", newline="") as file:
            is_ascii = write_rows(itertools.chain([header], rows), file, "\r\n")
        # Excel needs the byte-order mark to read anything but ASCII; other readers prefer none.
        if not is_ascii:
            _prefix_mark(partial)
    return target


def write_rows(rows: Iterable[Sequence[Any]], file: TextIO, line_end: str) -> bool:
    """Write rows of CSV to an open file; return whether they were all ASCII."""
    writer, is_ascii = csv.writer(file, lineterminator=line_end), True
    for row in rows:
        is_ascii = is_ascii and all(cell.isascii() for cell in row if isinstance(cell, str))
        writer.writerow([spreadsheet_text(cell) if isinstance(cell, str) else cell for cell in row])
    return is_ascii


def _prefix_mark(path: Path) -> None:
    plain = path.rename(path.with_name(f"{path.name}.plain"))
    with path.open("wb") as marked, plain.open("rb") as text:
        marked.write(codecs.BOM_UTF8)
        shutil.copyfileobj(text, marked)
    plain.unlink()
