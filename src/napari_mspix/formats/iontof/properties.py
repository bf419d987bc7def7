"""The ``.properties.txt`` beside an export: a key, an integer, a float and a text on each line."""

import contextlib
import math
from dataclasses import dataclass
from pathlib import Path

from napari_mspix.formats.shared.folders import contents, folded
from napari_mspix.formats.shared.text import marked_encoding
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.limits import check_limit

ENDING = ".properties.txt"
MAX_BYTES = 2**24
_RASTER = "Registration.Raster."


@dataclass(frozen=True)
class Properties:
    """What the file does not state is None, or 0."""

    shape: tuple[int, int] | None = None
    field_um: tuple[float, float] | None = None
    #: The K0 and SF of m/z = ((channel - K0) / SF)².
    calibration: tuple[float, float] | None = None
    polarity: str | None = None
    n_scans: int = 0
    shots: int = 0
    channel_ns: float = 0.0


def stems(name: str) -> list[str]:
    """Return what an export's name and its properties' may share, the closest first."""
    stem = folded(name).removesuffix(ENDING).removesuffix(".grd")
    bare = next((stem.removesuffix(s) for s in (".itm", ".itmx", ".raw") if stem.endswith(s)), stem)
    return [
        stem,
        bare,
        *(bare + suffix for suffix in (".itm", ".itmx", ".raw", ".grd", ".itm.grd")),
    ]


def beside(path: Path, ending: str) -> Path | None:
    """Return the properties of an export, or the export of some properties."""
    files = contents(path.parent)
    return next((files[s + ending] for s in stems(path.name) if s + ending in files), None)


def read_properties(path: Path) -> Properties:
    check_limit(path, "bytes", path.stat().st_size, MAX_BYTES)
    data = path.read_bytes()
    lines = data.decode(marked_encoding(data) or "cp1252", "replace").splitlines()
    rows = {row[0].strip(): row[1:] for row in (line.split("\t") for line in lines)}

    def number(key: str, low: float = 0, high: float = 1e9) -> float | None:
        if key not in rows:
            return None
        text, value = "".join(rows[key][1:2]), math.nan  # the integer before it is rounded
        with contextlib.suppress(ValueError):
            value = float(text.replace(",", "."))
        if not low <= value <= high:
            raise MassImageError(f"{path}: its {key} is {text[:40]!r}, which makes no sense.")
        return value

    def pair(key: str, square: str) -> tuple[float, float] | None:
        y, x = (number(f"{_RASTER}{key}.{side}") for side in "YX")
        if not (y and x):
            y = x = number(_RASTER + square)
        return (y, x) if y and x else None

    shape = pair("StageRaster.TotalResolution", "Resolution")
    zero, scale = number("Context.MassScale.K0", -1e9), number("Context.MassScale.SF", 1)
    if shape is None or zero is None or scale is None:
        lacking = f"{_RASTER}Resolution" if shape is None else "Context.MassScale.K0 or .SF"
        raise MassImageError(
            f"{path}: it has no line for {lacking}, with tabs between its columns; export it again."
        )
    is_staged = bool(number(f"{_RASTER}StageRaster.TotalResolution.X"))
    field = pair("TotalFieldOfView", "" if is_staged else "FieldOfView")
    polarity = "".join(rows.get("Context.MassScale.Polarity", [])[2:3]).strip().lower()
    return Properties(
        shape=(round(shape[0]), round(shape[1])),
        field_um=field and (1e6 * field[0], 1e6 * field[1]),
        calibration=(zero, scale),
        polarity=polarity if polarity in ("positive", "negative") else None,
        n_scans=round(number("Measurement.ScanNumber") or 0),
        shots=round(number(f"{_RASTER}ShotsPerPixel") or 0),
        channel_ns=1e9 * (number("Registration.TimeResolution") or 0),
    )
