"""The one table of formats. To add a format, write its module and add a row.

A reader's module has:

``locate(path) -> Path | None``
    Judge by content, quickly and without raising, whether this file or folder is the format's
    own, and return the path to open (dropping an ``.ibd`` opens its ``.imzML``). A damaged
    file with an unshared suffix is the format's own, so that opening it can say what is wrong.
``open_source(path, *, progress, **options) -> Source``
    Its other keyword arguments are the options of `napari_mspix.open`.
``list_images(path, *, progress, **options) -> list[str]``
    Only where a file can hold several images; `open_source` then takes ``image``.

The line-scan reader's `path` may also be a tuple of runs that were opened together.

A writer is ``function(source, path, *, progress, **options)``. `path` is in an empty staging
folder, where the writer may make other files too; all are moved into place together.
"""

import importlib
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

from napari_mspix.model.errors import MassImageError


@dataclass(frozen=True)
class Reader:
    """`suffixes` are those of the files, in lower case, that may be in this format."""

    title: str
    module_name: str
    suffixes: tuple[str, ...]
    folders: bool = False

    @property
    def module(self) -> ModuleType:
        return importlib.import_module(f"napari_mspix.formats.{self.module_name}")


@dataclass(frozen=True)
class Writer:
    """How a format is written.

    Attributes
    ----------
    companions
        The suffixes of other files that are written beside the main one.
    dense
        Whether it stores every channel of every pixel, or the option and value that make it.
    """

    name: str
    title: str
    suffixes: tuple[str, ...]
    function_name: str
    companions: tuple[str, ...] = ()
    dense: bool | tuple[str, str] = False

    def is_dense(self, options: Mapping[str, Any]) -> bool:
        if isinstance(self.dense, bool):
            return self.dense
        return str(options.get(self.dense[0])) == self.dense[1]

    @property
    def written_suffix(self) -> str:
        """The usual suffix, in its usual capitals."""
        return {".imzml": ".imzML", ".mzmlb": ".mzMLb"}.get(self.suffixes[0], self.suffixes[0])

    @property
    def function(self) -> Callable[..., None]:
        module, name = self.function_name.split(":")
        function: Callable[..., None] = getattr(
            importlib.import_module(f"napari_mspix.formats.{module}"), name
        )
        return function


#: Tried in this order.
READERS = (
    Reader("mspix", "mspix", (".mspix", ".json", ".h5", ".hdf5"), folders=True),
    Reader("imzML", "imzml", (".imzml", ".ibd")),
    Reader("OpenMSI", "openmsi", (".h5", ".hdf5")),
    Reader("MassVision HDF5", "massvision.hdf5", (".h5", ".hdf5")),
    Reader("MassVision CSV", "massvision.csv", (".csv", ".tsv", ".txt")),
    LINE_SCANS := Reader("MassHunter, mzMLb or mzML", "lines", (".mzmlb", ".mzml"), folders=True),
)

#: The first with a suffix is the default for it.
WRITERS = (
    Writer("mspix", "packed mspix", (".mspix",), "mspix.writer:write_packed"),
    Writer("mspix-loose", "loose mspix", (".mspix",), "mspix.writer:write_loose"),
    Writer("imzml", "imzML", (".imzml",), "imzml.writer:write", (".ibd",), ("mode", "continuous")),
    Writer("openmsi", "OpenMSI", (".h5", ".hdf5"), "openmsi.writer:write", dense=True),
    Writer("massvision-h5", "MassVision HDF5", (".h5",), "massvision.hdf5:write", dense=True),
    Writer("massvision-csv", "MassVision CSV", (".csv",), "massvision.csv:write", dense=True),
    Writer("mzmlb", "mzMLb", (".mzmlb",), "mzml.writer:write"),
)


def option_names(function: Callable[..., Any]) -> list[str]:
    """Return the options that a reader's or writer's function takes."""
    parameters = inspect.signature(function).parameters.values()
    return [p.name for p in parameters if p.kind is p.KEYWORD_ONLY and p.name != "progress"]


def check_options(
    path: object, title: str, function: Callable[..., Any], options: Mapping[str, Any]
) -> None:
    """Refuse an option that the format does not have, rather than ignore it."""
    known = option_names(function)
    if unknown := [name for name in options if name not in known]:
        offer = f"its options are {', '.join(known)}" if known else "it has none"
        raise MassImageError(f"{path}: {title} has no option {unknown[0]!r}; {offer}.")
