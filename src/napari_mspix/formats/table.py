"""The one table of formats. To add a format, write its module and add a row.

A reader's module has:

``locate(path) -> Path | None``
    Judge by content, quickly and without raising, whether this file or folder is the format's
    own, and return the path to open (dropping an ``.ibd`` opens its ``.imzML``). A damaged
    file with an unshared suffix is the format's own, so that opening it can say what is wrong.
``open_source(path, *, progress, **options) -> Source``
    Its other keyword arguments are the options of `napari_mspix.open`. The row declares them, and
    the command line's flags and the import dialog follow from that.
``findings(path, progress) -> list[str]``
    Only where `napari_mspix.validate` covers the format: how a file departs from its specification.
``list_images(path, *, progress, **options) -> list[str]``
    Only where a file can hold several images; `open_source` then takes ``image``.

A format whose files are runs of scans goes in `RUNS` instead, and is read by the line-scan reader,
whose `path` may also be a tuple of runs that were opened together. Its module has
``locate_run(path)``, which is like ``locate``, and ``open_run(path, centroids) -> Run``.

A writer is ``function(source, path, *, progress, **options)``. `path` is in an empty staging
folder, where the writer may make other files too; all are moved into place together.
"""

import importlib
import importlib.metadata
import inspect
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any, Literal, TypeAlias

from napari_mspix.model.arguments import check_keywords
from napari_mspix.model.errors import MassImageError

#: What a format may drop: the names of all channels, or of those with an m/z; that an axis is not
#: m/z; the flight times behind an m/z axis; which pixels were unsampled; the pixel size and
#: metadata of an image without a recipe or sections; an mspix's extra files.
Loss: TypeAlias = Literal[
    "names",
    "mz names",
    "time axis",
    "channel axis",
    "times",
    "unsampled",
    "bare metadata",
    "extras",
]

_USUAL_CAPITALS = {".imzml": ".imzML", ".mzmlb": ".mzMLb", ".mzml": ".mzML"}
#: Few files with these suffixes are an image's, and napari would offer us all the others.
_NARROWED = {".json": "*metadata.json"} | {
    suffix: f"*_[Ff][Uu][Nn][Cc]*{suffix}" for suffix in (".dat", ".idx", ".inf")
}
#: napari opens these itself. If we claimed any, it would ask which reader to use, and could be
#: told to remember us for every photograph. A file without a suffix has no pattern.
_LEFT_TO_NAPARI = ".tif", ".tiff", ""


@dataclass(frozen=True)
class Option:
    """A keyword argument of a reader or a writer, as the user is offered it.

    Attributes
    ----------
    flag, help
        For the command line; empty for one that only a script can give.
    caption
        Its label in the import dialog; None if the dialog does not offer it.
    unset
        What 0 stands for in a number box, or nothing in a text box.
    choices
        The values that it can have, if they are few.
    is_signed
        Whether it is a number that may be 0 or less, and so is typed in a text box.
    """

    name: str
    kind: type
    flag: str
    help: str
    caption: str | None = None
    unset: str = ""
    choices: tuple[str, ...] = ()
    is_signed: bool = False


@dataclass(frozen=True)
class Reader:
    """`suffixes` are those of the files, in lower case, that may be in this format."""

    title: str
    module_name: str
    suffixes: tuple[str, ...]
    folders: bool = False
    options: tuple[Option, ...] = ()

    @property
    def patterns(self) -> tuple[str, ...]:
        """The filename patterns that ``napari.yaml`` lists for it."""
        ours = (suffix for suffix in self.suffixes if suffix not in _LEFT_TO_NAPARI)
        return tuple(_NARROWED.get(suffix) or _pattern(suffix) for suffix in ours)

    @property
    def module(self) -> ModuleType:
        return importlib.import_module(f"napari_mspix.formats.{self.module_name}")


@dataclass(frozen=True)
class RunFormat:
    """`suffixes` are those of its runs, and `files` those of the files that lead to one."""

    title: str
    module_name: str
    suffixes: tuple[str, ...]
    files: tuple[str, ...] = ()

    @property
    def module(self) -> ModuleType:
        return importlib.import_module(f"napari_mspix.formats.{self.module_name}")


@dataclass(frozen=True)
class Writer:
    """How a format is written.

    Attributes
    ----------
    companions
        The suffixes of other files that may be written beside the main one.
    dense
        Whether it stores every channel of every pixel, or the option and value that make it.
    is_table
        Whether it is a table of pixels for other programs, which is not read back. Its function
        is given `shared.columns.Columns`.
    drops
        What it does not keep, which `napari_mspix.write` warns of.
    needs
        The package of an extra, without which it cannot be written, as ``name>=version``.
    folder_test
        If it is a folder and no mspix, the function that knows one, so that no other is replaced.
    """

    name: str
    title: str
    suffixes: tuple[str, ...]
    function_name: str
    companions: tuple[str, ...] = ()
    dense: bool | tuple[str, str] = False
    options: tuple[Option, ...] = ()
    is_table: bool = False
    drops: tuple[Loss, ...] = ()
    needs: str = ""
    folder_test: str = ""

    @property
    def is_installed(self) -> bool:
        """Whether what it `needs` is there. That is not imported, which takes seconds."""
        name, _, least = self.needs.partition(">=")
        try:
            return not name or _release(importlib.metadata.version(name)) >= _release(least)
        except importlib.metadata.PackageNotFoundError:
            return False

    def check_installed(self, path: object) -> None:
        if not self.is_installed:
            raise MassImageError(
                f'{path}: {self.title} needs the {self.name} extra: pip install "{self.needs}"'
            )

    def is_dense(self, options: Mapping[str, Any]) -> bool:
        if isinstance(self.dense, bool):
            return self.dense
        return str(options.get(self.dense[0])) == self.dense[1]

    @property
    def written_suffix(self) -> str:
        """The usual suffix, in its usual capitals."""
        return _USUAL_CAPITALS.get(self.suffixes[0], self.suffixes[0])

    @property
    def file_filter(self) -> str:
        """Its line in a file dialog, such as ``imzML (*.imzML)``."""
        return f"{self.title} ({' '.join(map(_pattern, self.suffixes))})"

    @property
    def function(self) -> Callable[..., None]:
        return _function(self.function_name)

    @property
    def folder_kind(self) -> tuple[str, Callable[..., bool]] | None:
        return (
            (f"plain {self.title} store", _function(self.folder_test)) if self.folder_test else None
        )


_IMAGE = Option("image", int, "--image", "Which of a file's images to open; info lists them.")
_BIN_PPM = Option(
    "bin_ppm",
    float,
    "--bin-ppm",
    "Bin spectra that have their own m/z values this wide.",
    "Bin width, ppm",
    "automatic",
)
_TRANSPOSE = Option(
    "transpose", bool, "--transpose", "Swap rows and columns (OpenMSI).", "Swap rows and columns"
)
_TEXT_OPTIONS = (
    Option("decimal", str, "--decimal", "The decimal mark, where it is ambiguous (CSV)."),
    Option("encoding", str, "--encoding", "The text encoding, where it is ambiguous (CSV)."),
)
_SPECTRA = Option(
    "spectra",
    str,
    "--spectra",
    "profile or centroid, where a run has both.",
    "Spectra",
    choices=("centroid", "profile"),
)
_LINE_OPTIONS = (
    Option(
        "scan_speed_um_s",
        float,
        "--scan-speed",
        "Stage speed in µm/s (line scans).",
        "Scan speed, µm/s",
        "unknown",
    ),
    Option(
        "line_spacing_um",
        float,
        "--line-spacing",
        "Distance between lines in µm (line scans).",
        "Line spacing, µm",
        "unknown",
    ),
    Option(
        "serpentine",
        bool,
        "--serpentine",
        "Every other line runs backwards (line scans).",
        "Every other line runs backwards",
    ),
    Option(
        "width",
        int,
        "--width",
        "Fold a single run to this many columns (line scans).",
        "Fold to columns",
        "one line",
    ),
    _SPECTRA,
)
_LASER_OPTIONS = (
    Option("log", Path, "--log", "The laser log of a trace.", "Laser log", "the one beside it"),
    Option("trace", Path, "--trace", "The trace of a laser log.", "Trace", "the one beside it"),
    Option(
        "delay_s",
        float,
        "--delay",
        "The trace's time, in s, at which the first line's signal starts (laser log).",
        "Delay, s",
        "found from the signal",
        is_signed=True,
    ),
    Option(
        "pixel_width_um",
        float,
        "--pixel-width",
        "A pixel's length along a line, in µm (laser log).",
        "Pixel width, µm",
        "automatic",
    ),
)
#: The options that are true of one run only, and so never go on to another file.
OF_ONE_RUN = "log", "trace", "delay_s"
_PLANE = Option(
    "plane",
    str,
    "--plane",
    "One plane, from 1, or a run such as 3-20, instead of all (SIMS stacks).",
    "Planes",
    "all, or such as 3-20",
)
_PREFER = Option(
    "prefer",
    str,
    "--prefer",
    "The peaks to keep where they overlap others, such as 87Sr,ArO (TOFWERK).",
    "Where peaks overlap, keep",
    "automatic, or such as 87Sr",
)

#: Of a run and its converted copies, the first of these is read.
RUNS = (
    RunFormat("MassHunter", "masshunter", (".d",)),
    RunFormat("Waters", "waters", (".raw",), (".dat", ".idx", ".inf", ".txt")),
    RunFormat("Thermo", "thermo", (".raw",), (".raw",)),
    RunFormat("mzMLb or mzML", "mzml", (".mzmlb", ".mzml"), (".mzmlb", ".mzml")),
    RunFormat("Qtegra", "qtegra", (".csv",), (".csv",)),
)

#: Tried in this order.
READERS = (
    Reader("mspix", "mspix", (".mspix", ".json", ".h5", ".hdf5"), folders=True),
    Reader("imzML", "imzml", (".imzml", ".ibd"), options=(_IMAGE, _BIN_PPM)),
    Reader("OpenMSI", "openmsi", (".h5", ".hdf5"), options=(_IMAGE, _TRANSPOSE)),
    Reader("MassVision HDF5", "massvision.hdf5", (".h5", ".hdf5")),
    TOFWERK := Reader(
        "TOFWERK HDF5",
        "tofwerk",
        (".h5", ".hdf5"),
        options=(*_LINE_OPTIONS, _LASER_OPTIONS[0], *_LASER_OPTIONS[2:], _PLANE, _PREFER),
    ),
    Reader("IONTOF .grd", "iontof", (".grd", ".txt"), options=(_PLANE,)),
    Reader("MassVision CSV", "massvision.csv", (".csv", ".tsv", ".txt"), options=_TEXT_OPTIONS),
    Reader(
        "Bruker timsTOF",
        "bruker",
        (".tdf", ".tdf_bin", ".tsf", ".tsf_bin", ".mis"),
        folders=True,
        options=(_IMAGE, _SPECTRA),
    ),
    Reader("Waters HDI text", "waters.hdi", (".txt", ".csv", ".tsv")),
    Reader("NanoSIMS", "nanosims", (".im",), options=(_PLANE,)),
    Reader("imaging mass cytometry", "imc", (".mcd", ".txt", ".csv", ".tsv"), options=(_IMAGE,)),
    Reader("MIBI", "mibi", (".bin",)),
    LASER := Reader(
        "laser log with a trace",
        "laser",
        (".csv", ".tsv", ".txt"),
        options=(*_LASER_OPTIONS, *_TEXT_OPTIONS),
    ),
    Reader(
        "Qtegra table",
        "qtegra",
        (".csv", ".tsv", ".txt"),
        options=(*_LINE_OPTIONS[:3], *_TEXT_OPTIONS),
    ),
    LINE_SCANS := Reader(
        ", ".join(format.title for format in RUNS),
        "lines",
        tuple(suffix for format in RUNS for suffix in format.files),
        folders=True,
        options=(_IMAGE, *_LINE_OPTIONS, _BIN_PPM),
    ),
    TIFF := Reader(
        "a TIFF of ions from mass cytometry, MIBI or napari-mspix",
        "channel_tiff",
        (".tif", ".tiff"),
        folders=True,
    ),
    UNREADABLE := Reader(
        "a vendor's file",
        "unreadable",
        (".ita", ".itax", ".itm", ".itmx", ".mis", ".slx", ".imdx", ".raw", ".zip", ""),
        folders=True,
    ),
)

_GZIP = Option(
    "compression_level", int, "--compression-level", "gzip level, 0 to 9 (HDF5 formats)."
)
_NUMPY_NAMES = Option(
    "numpy_names", bool, "--numpy-names", "Suffixes for the reference library (mspix-loose)."
)
_MODE = Option(
    "mode", str, "--mode", "processed or continuous (imzml).", choices=("processed", "continuous")
)
_SUM_MOBILITY = Option(
    "sum_mobility", bool, "--sum-mobility", "Add up the ion mobility, for other programs (imzml)."
)
_MZMLB_OPTIONS = (
    Option(
        "mz_truncation",
        int,
        "--mz-truncation",
        "Mantissa bits to drop from m/z; -1 rounds (mzmlb).",
    ),
    Option(
        "intensity_truncation", int, "--intensity-truncation", "The same for intensities (mzmlb)."
    ),
    Option(
        "prediction",
        str,
        "--prediction",
        "delta or linear, for m/z (mzmlb).",
        choices=("delta", "linear"),
    ),
    Option(
        "intensity_prediction",
        str,
        "--intensity-prediction",
        "The same for intensities (mzmlb).",
        choices=("delta", "linear"),
    ),
    Option("mz_numpress", str, "--mz-numpress", "linear (mzmlb).", choices=("linear",)),
    Option(
        "intensity_numpress",
        str,
        "--intensity-numpress",
        "pic or slof (mzmlb).",
        choices=("pic", "slof"),
    ),
    Option("chunk_size", int, "--chunk-size", "Bytes that are compressed together (mzmlb)."),
    Option("version", str, "--mzmlb-version", "1.0 or 0.6 (mzmlb).", choices=("1.0", "0.6")),
)

_MZML_DROPS: tuple[Loss, ...] = ("names", "time axis", "channel axis", "times", "extras")
_MASSVISION_DROPS: tuple[Loss, ...] = ("time axis", "times", "unsampled", "extras")

#: The first with a suffix is the default for it.
WRITERS = (
    Writer("mspix", "packed mspix", (".mspix",), "mspix.writer:write_packed", options=(_GZIP,)),
    Writer(
        "mspix-loose",
        "loose mspix",
        (".mspix",),
        "mspix.writer:write_loose",
        options=(_NUMPY_NAMES,),
    ),
    Writer(
        "imzml",
        "imzML",
        (".imzml",),
        "imzml.writer:write",
        companions=(".ibd",),
        dense=("mode", "continuous"),
        options=(_MODE, _SUM_MOBILITY),
        drops=_MZML_DROPS,
    ),
    Writer(
        "openmsi",
        "OpenMSI",
        (".h5", ".hdf5"),
        "openmsi.writer:write",
        dense=True,
        options=(_GZIP,),
        drops=("extras",),
    ),
    Writer(
        "massvision-h5",
        "MassVision HDF5",
        (".h5",),
        "massvision.hdf5:write",
        dense=True,
        options=(_GZIP,),
        drops=("mz names", *_MASSVISION_DROPS),
    ),
    Writer(
        "massvision-csv",
        "MassVision CSV",
        (".csv",),
        "massvision.csv:write",
        companions=(".facts.json",),
        dense=True,
        drops=("names", "bare metadata", *_MASSVISION_DROPS),
    ),
    Writer(
        "mzmlb",
        "mzMLb",
        (".mzmlb",),
        "mzml.writer:write",
        options=(_GZIP, *_MZMLB_OPTIONS),
        drops=_MZML_DROPS,
    ),
    Writer(
        "anndata",
        "AnnData",
        (".h5ad",),
        "anndata:write",
        options=(_GZIP, Option("rois", dict, "", ""), Option("segments", dict, "", "")),
        is_table=True,
        drops=("times", "extras"),
    ),
    SPATIALDATA := Writer(
        "spatialdata",
        "SpatialData",
        (".zarr",),
        "spatialdata:write",
        dense=True,
        options=tuple(Option(name, dict, "", "") for name in ("rois", "segments", "pictures")),
        is_table=True,
        drops=("times", "extras"),
        # Earlier releases cannot write images with the ome-zarr that they install.
        needs="spatialdata>=0.7.3",
        folder_test="spatialdata:is_store",
    ),
)


def options_of(formats: Iterable[Reader | Writer]) -> list[Option]:
    """Return the options with a flag that any of these formats has, each once."""
    return list(dict.fromkeys(o for format in formats for o in format.options if o.flag))


def option_names(function: Callable[..., Any]) -> list[str]:
    """Return the options that a reader's or writer's function takes."""
    parameters = inspect.signature(function).parameters.values()
    return [p.name for p in parameters if p.kind is p.KEYWORD_ONLY and p.name != "progress"]


def check_options(
    path: object, title: str, function: Callable[..., Any], options: Mapping[str, Any]
) -> None:
    """Refuse an option that the format does not have, rather than ignore it, or a useless value."""
    known = option_names(function)
    if unknown := [name for name in options if name not in known]:
        offer = f"its options are {', '.join(known)}" if known else "it has none"
        raise MassImageError(f"{path}: {title} has no option {unknown[0]!r}; {offer}.")
    check_keywords(function, options)


def _function(name: str) -> Callable[..., Any]:
    module, name = name.split(":")
    function: Callable[..., Any] = getattr(
        importlib.import_module(f"napari_mspix.formats.{module}"), name
    )
    return function


def _release(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)[:3]]


def _pattern(suffix: str) -> str:
    return f"*{_USUAL_CAPITALS.get(suffix, suffix)}"
