"""What describes an image: the format's own fields, and those that it lacks.

Ours are datasets in the image's ``metadata`` group, where the format allows any.
"""

from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from napari_mspix.formats.openmsi.tree import StoredImage
from napari_mspix.formats.openmsi.values import (
    member,
    new_group,
    read_text,
    read_values,
    write_text,
)
from napari_mspix.formats.shared.notes import pixel_size
from napari_mspix.formats.shared.text import finite_number, to_json
from napari_mspix.model.data.facts import write_facts
from napari_mspix.model.data.source import ImageInfo
from napari_mspix.model.mz.axis import Axis

#: The mask of measured pixels, written only if some were not.
SAMPLED = "napari_mspix_sampled"
#: JSON with the axis's kind and names, and the metadata of the image that was written.
_DESCRIPTION = "napari_mspix"
_PIXEL_SIZE = "pixel_size_um"
#: Our key for each of the format's groups; ``methods`` was once called ``sample``.
_SECTIONS = (("instrument", "instrument"), ("sample", "sample"), ("sample", "methods"))


def describe(info: ImageInfo, stored: StoredImage, in_order: bool, transpose: bool) -> ImageInfo:
    """Return `info` with what the file says of the image; `in_order` if its axis ascends."""
    path = info.path
    found = read_values(member(stored.entry, "metadata"), path)
    found |= read_values(member(stored.node, "metadata"), path)
    found.pop(SAMPLED, None)
    ours = _as_dict(found.pop(_DESCRIPTION, None))
    stated = found.pop(_PIXEL_SIZE, None)
    size = pixel_size(_as_dict(stated).get("value", stated))
    metadata = _as_dict(ours.get("metadata")) | found
    if label := read_text(stored.entry, "experiment_identifier", path):
        metadata["experiment_identifier"] = label
    for parent in (stored.entry, stored.node):
        for key, name in _SECTIONS:
            values = read_values(member(parent, name), path)
            values.pop("mz", None)
            if values and values != {"name": metadata.get(key)}:
                metadata[key] = _as_dict(metadata.get(key)) | values
    if transpose:
        metadata = write_facts(metadata, (0, 0), 0, sections=None, regions=None)
    return replace(
        info,
        axis=_described_axis(info.axis, ours) if in_order else info.axis,
        pixel_size_um=size[::-1] if size and transpose else size,
        metadata=metadata | {"openmsi_group": stored.name},
    )


def write_entry(entry: h5py.Group, info: ImageInfo) -> None:
    """Fill in the format's own fields."""
    label = info.metadata.get("experiment_identifier")
    write_text(entry, "experiment_identifier", label if isinstance(label, str) else info.path.stem)
    sample = info.metadata.get("sample")
    names = {"instrument": info.facts.instrument, "methods": _as_dict(sample).get("name", sample)}
    for name, text in names.items():
        group = new_group(entry, name, name)
        if isinstance(text, str):
            write_text(group, "name", text)
    entry["instrument/mz"] = info.axis.values
    entry["sample"] = entry["methods"]  # the specification's name, and BASTet's


def write_ours(group: h5py.Group, info: ImageInfo) -> None:
    """Fill an image's ``metadata`` group with what the format has no field for."""
    axis = info.axis
    description = {
        "version": 1,
        "axis_kind": axis.kind,
        "centroid": axis.centroid,
        "channel_names": axis.names,
        "uncalibrated": axis.uncalibrated,
        "metadata": info.metadata,
    }
    # BASTet parses JSON here only if it is a scalar, though it reads no other string that is one.
    group.create_dataset(_DESCRIPTION, data=to_json(description), dtype=h5py.string_dtype())
    group[_DESCRIPTION].attrs["isjson"] = True
    group[_DESCRIPTION].attrs["description"] = "The axis and the original metadata, as JSON"
    if info.pixel_size_um is not None:
        group[_PIXEL_SIZE] = np.array(info.pixel_size_um, dtype=np.float64)
        group[_PIXEL_SIZE].attrs["description"] = "A pixel's size along the first two axes"
        group[_PIXEL_SIZE].attrs["unit"] = "um"


def _described_axis(axis: Axis, ours: dict[str, Any]) -> Axis:
    def per_channel(key: str) -> list[Any]:
        items = ours.get(key)
        return items if isinstance(items, list) and len(items) == len(axis) else []

    kind, centroid = ours.get("axis_kind"), ours.get("centroid")
    earlier = [finite_number(value) for value in per_channel("uncalibrated")]
    return Axis(
        axis.values,
        kind if kind in ("time", "channel") else "mz",
        names=tuple(map(str, per_channel("channel_names"))) or None,
        uncalibrated=np.array(earlier) if earlier and None not in earlier else None,
        centroid=centroid if isinstance(centroid, bool) else None,
    )


def _as_dict(value: object) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}
