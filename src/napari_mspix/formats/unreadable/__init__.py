"""Vendors' files that are recognised but cannot be read, and the way round each."""

from pathlib import Path

from napari_mspix.formats.shared.folders import contents, starts_with
from napari_mspix.model.data.source import Source
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.progress import Progress

_FLEX = "in flexImaging, choose File > Export > imzML, or export imzML from SCiLS Lab"
_IONTOF = "IONTOF data", "export imzML from SurfaceLab"
_BY_SUFFIX = {
    ".ita": _IONTOF,
    ".itax": _IONTOF,
    ".itm": _IONTOF,
    ".itmx": _IONTOF,
    ".mis": (
        "a flexImaging sequence with no timsTOF run beside it, as of a rapifleX or a solariX",
        _FLEX,
    ),
    ".slx": ("a SCiLS Lab data set", "export imzML from SCiLS Lab"),
    ".imdx": ("Shimadzu data", "export imzML from IMAGEREVEAL"),
}


def locate(path: Path) -> Path | None:
    return path if _recognise(path) else None


def open_source(path: Path, *, progress: Progress | None = None) -> Source:
    what, way = _recognise(path) or ("a vendor's file", "export imzML")
    raise MassImageError(f"{path}: this is {what}, which cannot be read; {way}, and open that.")


def _recognise(path: Path) -> tuple[str, str] | None:
    if not path.is_dir():
        if starts_with(path, b"SOFH"):
            return "PHI data", "export imzML or convert it to mspix"
        return _BY_SUFFIX.get(path.suffix.lower())
    names = contents(path)
    if path.suffix.lower() != ".d":
        return _BY_SUFFIX[".mis"] if sum(name.endswith(".mis") for name in names) == 1 else None
    if {"ser", "fid", "peaks.sqlite", "imaginginfo.xml"} & set(names):
        return "Bruker FT-ICR data (solariX or scimaX)", _FLEX
    if "analysis.baf" in names or any(name.endswith(".mcf") for name in names):
        return "Bruker data of an instrument other than a timsTOF, such as a rapifleX", _FLEX
    return None
