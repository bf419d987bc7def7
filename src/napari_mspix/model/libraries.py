"""Importing the libraries that not every installation has."""

import importlib
from types import ModuleType

from napari_mspix.model.causes import not_loading
from napari_mspix.model.errors import MassImageError


def optional(module: str, needs: str, install: str) -> ModuleType:
    """Import a module, or raise an error that tells a missing library from a broken one.

    `needs` begins the message, as in ``"a.raw: it needs openreadout"``. `install` is what pip
    would be given.
    """
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except Exception as error:  # ctypes raises OSError, and a library's own checks anything
        if isinstance(error, ModuleNotFoundError) and error.name == package:
            raise MassImageError(f"{needs}; install it with: pip install {install}") from None
        raise MassImageError(f"{needs}. {package} is there, but {not_loading(error)}.") from error
