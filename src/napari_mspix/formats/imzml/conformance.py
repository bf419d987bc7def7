"""Comparing an imzML file with its specification: its required terms, checksum and arrays."""

import hashlib
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from napari_mspix.formats.imzml.binary import StoredArrays
from napari_mspix.formats.imzml.catalogue import find_images
from napari_mspix.formats.imzml.checks import checked, pixel_name
from napari_mspix.formats.imzml.files import UUID_BYTES, binary_beside
from napari_mspix.formats.mzml.header import GEOMETRY, XmlHeader
from napari_mspix.formats.mzml.index import ABSENT, SpectrumIndex, read_index
from napari_mspix.formats.mzml.markup import PIECE_BYTES, file_text, number_in
from napari_mspix.formats.mzml.patterns import ARRAYS
from napari_mspix.formats.shared.pixels import map_file
from napari_mspix.model.data.block import BLOCK_SIZE
from napari_mspix.model.errors import MassImageError, naming
from napari_mspix.model.progress import Progress, report, stage

_COUNT = re.compile(rb"""spectrumList\s[^>]{0,500}?\bcount=["'](\d{1,18})""")
_CHECKSUMS = {"IMS:1000090": "md5", "IMS:1000091": "sha1", "IMS:1000092": "sha256"}
#: What imzML's mapping rules require of a header, and the accessions that supply each.
_REQUIRED = {
    "storage mode": "IMS:100003[01]",
    "UUID": "IMS:1000080",
    "checksum": "|".join(_CHECKSUMS),
    "scan direction": "IMS:100040[0-4]",
    "scan pattern": "IMS:100041[0-3]",
    "scan type": "IMS:100048[01]",
    "line scan direction": "IMS:100049[0-3]",
    "max count of pixels x": "IMS:1000042",
    "max count of pixels y": "IMS:1000043",
}


def findings(path: Path, progress: Progress | None) -> list[str]:
    """Read both files whole, and return how they depart from the specification."""
    found: list[str] = []
    try:
        with naming(path):
            binary = binary_beside(path)
            with file_text(path) as text:
                index = read_index(text, path, stage(progress, 0, 0.3))
                stated = _COUNT.search(text)
                count = int(stated[1]) if stated else len(index.records)
                del stated  # it would keep the file mapped
            if count != len(index.records):
                found.append(
                    f"It says that it has {count:,} spectra, but has {len(index.records):,}."
                )
            found += _terms(index)
            found += _checksum(index.header, binary, stage(progress, 0.3, 0.7))
            index = checked(index, path, binary)
            found += [warning[0].upper() + warning[1:] for warning in index.warnings]
            found += _places(index)
            found += _values(index, binary, stage(progress, 0.7, 1))
    except MassImageError as error:
        found.append(str(error))
    return found


def _terms(index: SpectrumIndex) -> Iterator[str]:
    stated = index.header.terms
    lacking = [
        n for n, given in _REQUIRED.items() if not any(re.fullmatch(given, k) for k in stated)
    ]
    sizes = np.array([index.records[f"{name}_size"] for name in ARRAYS])
    lacking += ["external encoded length"] * bool((sizes == ABSENT).any())
    if lacking:
        yield f"It lacks required terms: {', '.join(lacking)}."
    for accession in ("IMS:1000046", "IMS:1000047"):
        if accession in stated and not number_in(stated[accession]) > 0:
            yield f"Its {GEOMETRY[accession]} is {stated[accession]!r:.30}, which is no length."


def _checksum(header: XmlHeader, binary: Path, progress: Progress) -> Iterator[str]:
    digests = {
        key: hashlib.new(name, usedforsecurity=False)
        for key, name in _CHECKSUMS.items()
        if key in header.terms
    }
    with binary.open("rb") as file:
        while digests and (piece := file.read(PIECE_BYTES)):
            for digest in digests.values():
                digest.update(piece)
            report(progress, file.tell(), binary.stat().st_size)
    for key, digest in digests.items():
        if digest.hexdigest() != header.terms[key].lower():
            yield (
                f"The {digest.name.upper()} checksum of {binary.name} is {digest.hexdigest()}, not "
                f"{header.terms[key]!r:.70}; it has changed, or belongs to another file."
            )


def _places(index: SpectrumIndex) -> Iterator[str]:
    records, grid = index.records, index.header.grid
    outside = (records["x"] < 0) | (records["y"] < 0)
    if grid is not None:
        outside |= (records["y"] > grid[0]) | (records["x"] > grid[1])
    if outside.any():
        count, first = int(outside.sum()), pixel_name(records[outside.argmax()])
        yield f"{count:,} spectra lie outside the declared grid, the first being {first}."
    places = [(records["x"] + 1j * records["y"])[image.numbers] for image in find_images(index)]
    if repeats := sum(len(part) - len(np.unique(part)) for part in places):
        yield f"{repeats:,} spectra repeat the position of another."
    used = records[records["mz_length"] > 0]
    if "IMS:1000030" in index.header.terms and len(np.unique(used["mz_offset"])) > 1:
        yield "It says that it is continuous, but its spectra have their own m/z arrays."
    if any((used[f"{name}_offset"] < UUID_BYTES).any() for name in ARRAYS):
        yield "An array lies in the first 16 bytes of the .ibd, which are the UUID's."


def _values(index: SpectrumIndex, binary: Path, progress: Progress) -> Iterator[str]:
    data = map_file(binary)
    for step, (name, title) in enumerate(zip(ARRAYS, ("m/z values", "intensities"), strict=True)):
        arrays, n_bad = StoredArrays(name, index.records, index.encodings, data), 0
        spectra = np.unique(arrays.offsets, return_index=True)[1]  # a shared array is read once
        cuts = np.flatnonzero(np.diff(np.cumsum(arrays.lengths[spectra]) // BLOCK_SIZE)) + 1
        for done, batch in enumerate(np.split(spectra, cuts), start=1):
            n_bad += int(np.count_nonzero(~np.isfinite(arrays.whole(batch))))
            report(progress, step + done / (len(cuts) + 1), len(ARRAYS))
        if n_bad:
            yield f"{n_bad:,} {title} are not finite."
