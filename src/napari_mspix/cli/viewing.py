"""``view``."""

import importlib.util
from pathlib import Path
from typing import Annotated, Any

import typer

from napari_mspix.cli.options import opens_images
from napari_mspix.model.libraries import optional


@opens_images
def view(
    files: Annotated[
        list[Path] | None, typer.Argument(help="Mass images or saved work; by default the sample.")
    ] = None,
    screenshot: Annotated[
        Path | None, typer.Option(help="Save a picture of the window as PNG, then quit.")
    ] = None,
    *,
    options: dict[str, Any],
) -> None:
    """Open images or saved work in napari."""
    try:
        import qtpy  # noqa: F401
    except ImportError:  # which says that there is no Qt, even if one is there and does not load
        binding = next(filter(importlib.util.find_spec, ("PySide6", "PyQt5")), "PyQt6")
        optional(f"{binding}.QtWidgets", "view needs Qt, from the app extra", binding)
        raise
    from napari_mspix.plugin.launch import launch

    launch(files or [], options, screenshot)
