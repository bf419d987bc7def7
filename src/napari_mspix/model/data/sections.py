"""Where the sections of a study lie. That is in its metadata, so views and copies have it."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass
from typing import Any

from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.region import Region

#: The key in an image's metadata.
SECTIONS = "study_sections"


@dataclass(frozen=True)
class Section:
    """One image of a study. Its RMS goes by its own `n_channels`, as it does alone.

    So does its median if it `is_profile`: that is, has a value in each channel of a shared axis.
    """

    name: str
    region: Region
    pixel_size_um: tuple[float, float] | None
    n_channels: int
    is_profile: bool = False


def to_metadata(sections: Sequence[Section], n_channels: int) -> dict[str, Any]:
    listed = [
        {
            "name": section.name,
            "region": list(astuple(section.region)),
            "pixel_size_um": section.pixel_size_um and list(section.pixel_size_um),
            "channels": section.n_channels,
            "profile": section.is_profile,
        }
        for section in sections
    ]
    return {SECTIONS: {"channels": n_channels, "sections": listed}}


def from_metadata(
    metadata: Mapping[str, Any], shape: tuple[int, int], n_channels: int
) -> tuple[Section, ...]:
    """Return what is left of each section after any crop; none if the image is no study."""
    with contextlib.suppress(AttributeError, LookupError, TypeError, ValueError, MassImageError):
        stored, (top, left) = metadata[SECTIONS], metadata.get("crop_origin_pixels", (0, 0))
        sections = (
            Section(
                str(item["name"]),
                Region(*item["region"]).shifted(-top, -left) & Region.whole(shape),
                size and (float(size[0]), float(size[1])),
                max(int(item["channels"]), 1) if stored["channels"] == n_channels else n_channels,
                bool(item.get("profile")) and stored["channels"] == n_channels,
            )
            for item, size in ((item, item["pixel_size_um"]) for item in stored["sections"])
        )
        return tuple(section for section in sections if section.region.size)
    return ()
