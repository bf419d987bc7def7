"""Notes: an image's facts and metadata as JSON, for the formats that have no field for them."""

import contextlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_mspix.formats.shared.text import finite_number, parse_json, to_json
from napari_mspix.model.arrays import Array
from napari_mspix.model.data.facts import CHANNEL_LISTS, STATED, read_facts
from napari_mspix.model.data.source import ImageInfo
from napari_mspix.model.errors import MassImageError, warn

#: The name of the notes in HDF5.
NOTES = "napari_mspix"
#: Metadata that says how an mspix was laid out, and would be untrue of another file.
_LAYOUT = {
    *CHANNEL_LISTS,
    *("mspix_version", "spectral_channels_kind", "spectrum_type", "entry_mz"),
    *(
        f"{whose}{side}_{unit}"
        for whose in ("", "image_", "pixel_")
        for side in ("width", "height")
        for unit in ("pixels", "um", "mm")
    ),
}
#: The facts that a reader may find in the format's own fields, which count for more than notes.
_FOUND = (*STATED, "binning", "origin", "stage_offset_um")


def portable_metadata(info: ImageInfo) -> dict[str, Any]:
    """Return the metadata that is as true of an image in another format."""
    metadata = info.with_facts(channel_lists=info.facts.channel_lists or None).metadata
    return {str(key): value for key, value in metadata.items() if str(key).lower() not in _LAYOUT}


def write_notes(info: ImageInfo, metadata: dict[str, Any] | None = None) -> dict[str, Any]:
    """Return the notes of an image, with all of its metadata or only this."""
    return {
        "version": 1,
        "shape": info.shape,
        "channels": len(info.axis),
        "centroid": info.axis.centroid,
        "pixel_size_um": info.pixel_size_um,
        "metadata": portable_metadata(info) if metadata is None else metadata,
    }


def notes_text(info: ImageInfo) -> str:
    return to_json(write_notes(info))


def read_notes(text: str | bytes, path: Path) -> dict[str, Any]:
    """Return the notes in some JSON. Damaged ones are left out, with a warning."""
    if not text:
        return {}
    data = text.encode(errors="replace") if isinstance(text, str) else text
    with contextlib.suppress(MassImageError):
        if isinstance((notes := parse_json(data, path)).get("metadata"), dict):
            return notes
    warn(path, "napari-mspix's notes are damaged, so any recipe or sections in them are missing.")
    return {}


def with_notes(info: ImageInfo, notes: dict[str, Any], is_rebinned: bool = False) -> ImageInfo:
    """Return what a reader found, and what the notes add to that."""
    if not notes:
        return info
    centroid = notes.get("centroid") if info.axis.centroid is None else None
    joined = replace(
        info,
        axis=replace(info.axis, centroid=centroid) if isinstance(centroid, bool) else info.axis,
        pixel_size_um=info.pixel_size_um or pixel_size(notes.get("pixel_size_um")),
        metadata=info.metadata | notes["metadata"],
    )
    found, facts = info.facts, joined.facts
    changes = {
        name: value
        for name in _FOUND
        if (value := getattr(found, name)) not in (None, getattr(facts, name))
    }
    if notes.get("shape") != list(info.shape):
        changes |= {"sections": None, "regions": None, "ablation": None}
        if facts.sections or facts.regions:
            warn(info.path, "its size has changed, so its sections and regions were left out.")
    elif facts.sections and not is_rebinned and type(count := notes.get("channels")) is int:
        # The same points may be drawn in other bins now, which must not change a section's RMS.
        changes["sections"] = read_facts(joined.metadata, info.shape, max(count, 1)).sections
    return joined.with_facts(**changes)


def pixel_size(stored: object) -> tuple[float, float] | None:
    """Return a JSON list of two lengths as a pixel size."""
    match stored:
        case [first, second]:
            height, width = finite_number(first) or 0, finite_number(second) or 0
            return (height, width) if min(height, width) > 0 else None
    return None


def in_sections(info: ImageInfo) -> Array | None:
    """Return a study's pixels without the gaps, which a dense file fills with zeros."""
    if not info.is_study:
        return None
    mask = np.zeros(info.shape, bool)
    for section in info.sections:
        mask[section.region.slices] = True
    return mask
