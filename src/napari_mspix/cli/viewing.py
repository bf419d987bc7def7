"""``view``."""

from pathlib import Path
from typing import Annotated, Any

import typer

from napari_mspix.cli.options import opens_images
from napari_mspix.model.errors import MassImageError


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
        import qtpy  # noqa: F401 (it raises if there is no Qt binding)
    except ImportError:
        raise MassImageError("view needs Qt: install the app extra, or pip install PyQt6") from None
    from napari_mspix.plugin.launch import launch

    launch(files or [], options, screenshot)
