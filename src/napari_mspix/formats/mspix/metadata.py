"""mspix's JSON metadata: reading every dialect of it, and writing one."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_mspix.formats.shared.text import finite_number
from napari_mspix.model.arrays import Array
from napari_mspix.model.data.facts import declaring_lists, with_channels
from napari_mspix.model.data.source import ImageInfo
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.limits import check_size
from napari_mspix.model.mz.axis import Axis, ascending_order, looks_like_times

VERSION = "1.0.5"
#: The array of each entry's own m/z, and the key that says that there is one.
ENTRY_MZ = "entry_mz"
#: From this version on, a pixel without entries was not sampled.
_UNSAMPLED_FROM = (1, 0, 5)
_EXTENT_KEYS = (("image_height_mm", "image_width_mm"), ("height_mm", "width_mm"))


@dataclass(frozen=True, eq=False)
class MspixHeader:
    """What the metadata says.

    Attributes
    ----------
    order
        The `ascending_order` of the file's axis.
    metadata
        All of it, with every per-channel list in the order of `axis`.
    """

    version: tuple[int, int, int]
    shape: tuple[int, int]
    axis: Axis
    order: Array | None
    pixel_size_um: tuple[float, float] | None
    metadata: dict[str, Any]

    @property
    def marks_unsampled(self) -> bool:
        return self.version >= _UNSAMPLED_FROM


def parse_header(metadata: dict[str, Any], path: Path) -> MspixHeader:
    """Check an mspix's metadata, and work out its axis and pixel size."""
    version = _version(metadata, path)
    shape = (
        _side(metadata, "image_height_pixels", path),
        _side(metadata, "image_width_pixels", path),
    )
    stored = _numbers(metadata, "spectral_channels", path)
    check_size(path, shape, len(stored))
    has_masses = metadata.get("mass_channels") is not None
    values = _numbers(metadata, "mass_channels", path) if has_masses else stored
    if len(values) != len(stored):
        raise MassImageError(
            f"{path}: mass_channels has {len(values):,} values but spectral_channels has "
            f"{len(stored):,}."
        )
    order = ascending_order(values)
    if order is not None:
        values, stored = values[order], stored[order]
        metadata = with_channels(metadata, len(order), order.tolist())
    names = metadata.get("channel_names")
    named = isinstance(names, list) and len(names) == len(values)
    axis = Axis(
        values,
        kind="mz" if has_masses else _axis_kind(metadata, values),
        names=tuple(map(str, names or ())) if named else None,
        uncalibrated=stored if has_masses else None,
        centroid={"centroid": True, "profile": False}.get(str(metadata.get("spectrum_type"))),
    )
    return MspixHeader(version, shape, axis, order, _pixel_size(metadata, shape), metadata)


def version_to_write(info: ImageInfo, all_sampled: bool) -> tuple[str, bool]:
    """Return the version to write, and whether it marks unsampled pixels.

    An old file keeps its version, in which empty pixels need no entry, unless cropping has
    left some of its pixels unsampled.
    """
    if info.format.startswith("mspix") and all_sampled:
        version = _version(info.metadata, info.path)
        if version < _UNSAMPLED_FROM:
            return ".".join(map(str, version)), False
    return VERSION, True


def describe(info: ImageInfo, version: str, spectrum: Array) -> dict[str, Any]:
    """Return the metadata to write: what the image had, with ours put right."""
    axis, (rows, columns) = info.axis, info.shape
    ours: dict[str, Any] = {
        "mspix_version": version,
        "image_width_pixels": columns,
        "image_height_pixels": rows,
    }
    if info.pixel_size_um is not None:
        height, width = info.pixel_size_um
        ours |= {"pixel_width_um": width, "pixel_height_um": height}
        for keys in _EXTENT_KEYS:
            for key, extent in zip(
                keys, (rows * height / 1000, columns * width / 1000), strict=True
            ):
                if (given := finite_number(info.metadata.get(key))) is not None:
                    ours[key] = given if np.isclose(given, extent, rtol=1e-12) else extent
    if axis.kind != "mz":
        ours["spectral_channels_kind"] = axis.kind
    elif axis.uncalibrated is None and _axis_kind(info.metadata, axis.values) != "mz":
        ours["spectral_channels_kind"] = "mz"
    if axis.centroid is not None:
        ours["spectrum_type"] = "centroid" if axis.centroid else "profile"
    if info.own_mz:
        ours[ENTRY_MZ] = True
    if axis.names is not None:
        ours["channel_names"] = list(axis.names)
    if axis.uncalibrated is not None:
        ours["mass_channels"] = axis.values
    ours["spectral_channels"] = axis.values if axis.uncalibrated is None else axis.uncalibrated
    ours["spectral_intensities"] = spectrum
    kept = {
        key: value
        for key, value in info.metadata.items()
        if key not in ours
        and key not in ("mass_channels", ENTRY_MZ)
        and str(key).lower() != "mspix_version"
    }
    return declaring_lists(ours | kept, len(axis), info.facts.channel_lists)


def _version(metadata: dict[str, Any], path: Path) -> tuple[int, int, int]:
    text = next((value for key, value in metadata.items() if key.lower() == "mspix_version"), None)
    if text is None:
        raise MassImageError(f"{path}: its metadata has no mspix_version.")
    match = re.match(r"\s*v?(\d{1,9})(?:\.(\d{1,9}))?(?:\.(\d{1,9}))?", str(text))
    if match is None or int(match[1]) != 1:
        raise MassImageError(
            f"{path}: it is mspix version {text}, and only version 1 is known; "
            "a newer napari-mspix may read it."
        )
    return 1, int(match[2] or 0), int(match[3] or 0)


def _side(metadata: dict[str, Any], key: str, path: Path) -> int:
    if key not in metadata:
        raise MassImageError(f"{path}: its metadata has no {key}.")
    number = finite_number(metadata[key])
    if number is None or not number.is_integer():
        raise MassImageError(f"{path}: {key} must be a whole number, not {metadata[key]!r:.40}.")
    return int(number)


def numbers_or_none(values: object) -> Array | None:
    """Return a JSON list of numbers as float64, or None if it is anything else."""
    if not isinstance(values, list) or not set(map(type, values)) <= {int, float}:
        return None
    try:
        return np.array(values, dtype=np.float64)
    except OverflowError:
        return None


def _numbers(metadata: dict[str, Any], key: str, path: Path) -> Array:
    if key not in metadata:
        raise MassImageError(f"{path}: its metadata has no {key}.")
    values = numbers_or_none(metadata[key])
    if values is None or not np.isfinite(values).all():
        raise MassImageError(f"{path}: {key} must be a list of finite numbers.")
    return values


def _axis_kind(metadata: dict[str, Any], values: Array) -> Any:
    kind = metadata.get("spectral_channels_kind")
    if kind in ("mz", "time", "channel"):
        return kind
    # The NanoTOF converter writes flight times, and copies the instrument's header.
    return "time" if "StartFlightTime" in metadata or looks_like_times(values) else "mz"


def _pixel_size(metadata: dict[str, Any], shape: tuple[int, int]) -> tuple[float, float] | None:
    rows, columns = shape
    choices = [(("pixel_height_um", "pixel_width_um"), (1.0, 1.0))]
    choices += [(keys, (rows / 1000, columns / 1000)) for keys in _EXTENT_KEYS]
    for keys, divisors in choices:
        height, width = (finite_number(metadata.get(key)) or 0.0 for key in keys)
        if height > 0 and width > 0:
            # Twelve digits drop the rounding noise of the millimetres.
            return float(f"{height / divisors[0]:.12g}"), float(f"{width / divisors[1]:.12g}")
    return None
