"""The ``napari-mspix`` command. Only ``view`` needs Qt."""

import io
import sys
from collections.abc import Callable
from importlib.metadata import version
from typing import Annotated

import typer

from napari_mspix.cli import (
    annotating,
    caching,
    cells,
    converting,
    extracting,
    inspecting,
    reporting,
    viewing,
)
from napari_mspix.cli.terminal import reported

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_COMMANDS: dict[str, Callable[..., None]] = {
    "view": viewing.view,
    "info": inspecting.info,
    "validate": inspecting.validate,
    "convert": converting.convert,
    "ion-image": extracting.ion_image,
    "spectrum": extracting.spectrum,
    "table": reporting.table,
    "cells": cells.cells,
    "figure": reporting.figure,
    "run": reporting.run,
    "script": reporting.script,
    "annotate": annotating.annotate,
    "index": caching.index,
    "cache": caching.show_cache,
}
for _name, _command in _COMMANDS.items():
    app.command(_name)(reported(_command))


def _show_version(asked: bool) -> None:
    if asked:
        print(f"napari-mspix {version('napari-mspix')}")
        raise typer.Exit


@app.callback()
def _options(
    _version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """View, convert and query mass spectrometry images."""


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # On Windows a pipe or a file would get the local code page, which has no "→".
            stream.reconfigure(
                encoding=None if stream.isatty() else "utf-8", errors="backslashreplace"
            )
    app(prog_name="napari-mspix")
