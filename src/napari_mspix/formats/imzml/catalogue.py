"""The checked and cached index of an imzML file, and the images that it holds."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_mspix.engine.cache import Entry
from napari_mspix.formats.imzml.checks import checked
from napari_mspix.formats.mzml.encoding import Encoding
from napari_mspix.formats.mzml.header import XmlHeader
from napari_mspix.formats.mzml.index import SETTINGS, SpectrumIndex, read_index
from napari_mspix.formats.mzml.markup import file_text
from napari_mspix.formats.shared.scans import POLARITY_NAMES
from napari_mspix.formats.shared.setups import varieties
from napari_mspix.model.arrays import Array
from napari_mspix.model.data.fingerprint import Fingerprint
from napari_mspix.model.progress import Progress


@dataclass(frozen=True, eq=False)
class ListedImage:
    """The spectra that belong together, by their numbers. A file's only image has no title."""

    title: str
    numbers: Array
    metadata: dict[str, Any]


def read_catalogue(path: Path, binary: Path, progress: Progress | None) -> SpectrumIndex:
    """Return an index whose every array lies within the ``.ibd``; from the cache, if possible."""
    fingerprint = Fingerprint.of([path, binary], "imzml index")
    entry = Entry(fingerprint, path)
    if stored := entry.load("spectra"):
        return _restored(json.loads(stored["facts"].tobytes()), stored["records"])
    with file_text(path) as text:
        index = checked(read_index(text, path, progress), path, binary)
    fingerprint.check()
    encodings = [asdict(encoding) for encoding in index.encodings]
    facts = asdict(index.header), encodings, index.warnings, index.kinds
    as_bytes = np.frombuffer(json.dumps(facts).encode(), np.uint8)
    entry.store("spectra", records=index.records, facts=as_bytes)
    return index


def find_images(index: SpectrumIndex) -> list[ListedImage]:
    """Keep MS levels, z planes, polarities, precursors and setups apart. Full scans come first."""
    records = index.records
    precursors = np.where(records["ms_level"] > 1, np.nan_to_num(records["precursor"]), 0)
    keys = np.stack([records["ms_level"], records["z"], -records["polarity"], precursors.round(3)])
    varies = (keys != keys[:, :1]).any(axis=1)
    order = np.lexsort(keys[varies][::-1]) if varies.any() else np.arange(len(records))
    changes = np.flatnonzero(np.diff(keys[varies][:, order]).any(axis=0)) + 1
    settings = np.column_stack([records[name] for name in SETTINGS])
    mains, others = list[ListedImage](), list[ListedImage]()
    for numbers in np.split(order, changes):
        whole = _image(numbers, keys[:, numbers[0]], varies)
        # Where each spectrum has a pixel to itself, its range may be merely that of its peaks.
        repeats = len(np.unique(records["x"][numbers] + 1j * records["y"][numbers])) < len(numbers)
        parts = varieties(index.kinds, records["kind"][numbers], settings[numbers], repeats)
        for place, part in enumerate(parts):
            title = ", ".join(filter(None, [whole.title, part.words]))
            (others if place else mains).append(
                ListedImage(title, numbers[part.scans], whole.metadata)
            )
    return mains + others  # scripts and saved work know images by number


def _image(numbers: Array, key: Array, varies: Array) -> ListedImage:
    level, z, polarity, precursor = int(key[0]), int(key[1]), -int(key[2]), float(key[3])
    facts = [
        ("ms_level", level, f"MS{level}", level > 1),
        ("z", z, f"z = {z}", varies[1]),
        ("polarity", POLARITY_NAMES.get(polarity), POLARITY_NAMES.get(polarity), polarity),
        ("precursor", precursor, f"precursor {precursor:.10g}", precursor),
    ]
    words = [word for (_, _, word, _), named in zip(facts, varies, strict=True) if named]
    title = ", ".join(word or "no polarity" for word in words if word != "precursor 0")
    return ListedImage(title, numbers, {name: value for name, value, _, known in facts if known})


def _restored(facts: list[Any], records: Array) -> SpectrumIndex:
    def with_tuples(fields: dict[str, Any]) -> dict[str, Any]:
        return {name: tuple(v) if isinstance(v, list) else v for name, v in fields.items()}

    header, encodings, warnings, kinds = facts
    encodings = [Encoding(**with_tuples(fields)) for fields in encodings]
    header = XmlHeader(**with_tuples(header))
    return SpectrumIndex(header, records, encodings, warnings, list(map(tuple, kinds)))
