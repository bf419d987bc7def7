"""What the user knows about line scans, and their files do not."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal, TypeAlias

from napari_mspix.formats.shared.spectra import check_bin_ppm
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.limits import MAX_SIDE

Spectra: TypeAlias = Literal["profile", "centroid"]

_MAX_MICRONS = 10**9


@dataclass(frozen=True)
class Options:
    """The options of `open_source`: checked, and in plain types, since they key the cache."""

    scan_speed_um_s: float | None = None
    line_spacing_um: float | None = None
    serpentine: bool = False
    width: int | None = None
    spectra: Spectra | None = None
    bin_ppm: float | None = None

    def __post_init__(self) -> None:
        for name in ("scan_speed_um_s", "line_spacing_um"):
            if (value := getattr(self, name)) is not None:
                _check_positive(name, value, Real, _MAX_MICRONS)
                object.__setattr__(self, name, float(value))
        if self.width is not None:
            _check_positive("width", self.width, Integral, MAX_SIDE)
            object.__setattr__(self, "width", int(self.width))
        if self.serpentine not in (True, False):
            raise MassImageError(f"serpentine must be True or False, not {self.serpentine!r}.")
        if self.spectra not in (None, "profile", "centroid"):
            raise MassImageError(f'spectra must be "profile" or "centroid", not {self.spectra!r}.')
        object.__setattr__(self, "serpentine", bool(self.serpentine))
        object.__setattr__(self, "bin_ppm", check_bin_ppm(self.bin_ppm))


def _check_positive(name: str, value: Any, kind: type, limit: int) -> None:
    is_number = isinstance(value, kind) and not isinstance(value, bool)
    if not (is_number and 0 < value <= limit):
        what = "a whole number" if kind is Integral else "a number"
        raise MassImageError(f"{name} must be {what} above 0 and up to {limit:,}, not {value!r}.")
