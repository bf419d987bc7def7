"""Vendors' files that are recognised but cannot be read, and the way round each."""

import contextlib
import itertools
import zipfile
from pathlib import Path

from napari_mspix.formats.shared.folders import contents, starts_with
from napari_mspix.model.data.source import Source
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.progress import Progress

_FLEX = "in flexImaging, choose File > Export > imzML, or export imzML from SCiLS Lab"
_IONTOF = "IONTOF data", "export imzML from SurfaceLab, or a .grd with its ITRawExport"
_FLEX_SPECTRA = "a Bruker flex instrument's raw data (fid and acqus files)", _FLEX
#: A flex spectrum lies in RUN/SPOT/1/1SRef. Only the first few entries of a folder are looked at.
_FLEX_DEPTH, _FLEX_ENTRIES = 3, 3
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


def explain(path: Path) -> None:
    """Raise if more can be said of a file that no reader takes than that its format is unknown."""
    if path.is_file() and path.suffix.lower() in (".tif", ".tiff"):
        raise MassImageError(
            f"{path}: this TIFF is not a mass image, since nothing says which ions it holds. For a "
            "stain or a photograph, use Open > An optical picture…. steinbock's images need their "
            "panel.csv, and a folder named img."
        )
    if starts_with(path, b"\x89HDF"):
        from napari_mspix.formats.shared.hdf5.files import open_file  # h5py is slow to import

        open_file(path).close()


def _recognise(path: Path) -> tuple[str, str] | None:
    if not path.is_dir():
        if path.suffix and starts_with(path, b"SOFH"):
            return "PHI data", "export imzML or convert it to mspix"
        if path.suffix.lower() == ".zip" and _holds_mcd(path):
            return "a zip archive with an .mcd in it", "unpack the .mcd"
        if path.name.lower() in ("fid", "acqu", "acqus") and _is_flex(path.parent, 0):
            return _FLEX_SPECTRA
        return _BY_SUFFIX.get(path.suffix.lower())
    names = contents(path)
    if path.suffix.lower() != ".d":
        if sum(name.endswith(".mis") for name in names) == 1:
            return _BY_SUFFIX[".mis"]
        return _FLEX_SPECTRA if _is_flex(path, _FLEX_DEPTH) else None
    if {"ser", "fid", "peaks.sqlite", "imaginginfo.xml"} & set(names):
        return "Bruker FT-ICR data (solariX or scimaX)", _FLEX
    if "analysis.baf" in names or any(name.endswith(".mcf") for name in names):
        return "Bruker data of an instrument other than a timsTOF, such as a rapifleX", _FLEX
    return None


def _is_flex(folder: Path, depth: int) -> bool:
    """NMR spectra have the same two files, but also a pulse program."""
    names = contents(folder)
    if "fid" in names and not names.keys().isdisjoint(("acqu", "acqus")):
        return names.keys().isdisjoint(("pulseprogram", "pulseprogram.precomp"))
    inner = itertools.islice(filter(Path.is_dir, names.values()), _FLEX_ENTRIES if depth else 0)
    return any(_is_flex(own, depth - 1) for own in inner)


def _holds_mcd(path: Path) -> bool:
    errors = OSError, zipfile.BadZipFile, ValueError, NotImplementedError
    with contextlib.suppress(*errors), zipfile.ZipFile(path) as archive:
        return any(name.lower().endswith(".mcd") for name in archive.namelist())
    return False
