"""``index`` and ``cache``."""

import datetime
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from napari_mspix.cli.options import open_image, opens_images
from napari_mspix.cli.terminal import progress_bar, say
from napari_mspix.engine import cache


@opens_images
def index(
    files: Annotated[list[Path], typer.Argument(help="Mass images.")], *, options: dict[str, Any]
) -> None:
    """Build the ion index, which makes ion images of a large file quick."""
    for file in files:
        with open_image(file, options) as image:
            size = cache.describe_size(image.index_size)
            with progress_bar(f"Indexing {file.name} ({size})") as progress:
                image.build_index(progress=progress)
        say(f"{file}: indexed, about {size} in {cache.folder()}")


def show_cache(
    action: Annotated[Literal["show", "clear"], typer.Argument(help="What to do.")] = "show",
    clear: Annotated[bool, typer.Option("--clear", help="The same as the action clear.")] = False,
) -> None:
    """Show the cache, or clear it. Clearing it is always safe."""
    if clear or action == "clear":
        say(f"Freed {cache.describe_size(cache.clear())}.")
    entries = cache.usage()
    used, limit = sum(entry.size for entry in entries), cache.limit()
    say(f"{cache.folder()}: {cache.describe_size(used)} of {cache.describe_size(limit)}")
    for entry in entries:
        day = datetime.date.fromtimestamp(entry.last_used)
        say(f"  {cache.describe_size(entry.size):>10}  {day}  {entry.source}")
