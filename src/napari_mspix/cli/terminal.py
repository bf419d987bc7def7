"""Output, progress bars and errors on a terminal."""

import functools
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import rich.console
import rich.progress
import typer

from napari_mspix.model.errors import MassImageError, MassImageWarning
from napari_mspix.model.progress import Progress

_FLAGS = {
    "(align_masses)": "(--align 10)",
    "(find_tissue)": "(--tissue)",
    '(scale="median")': "(--scale median)",
    "(subjects, batches)": "(--sheet)",
}


def say(text: object, error: bool = False) -> None:
    """Print a line. Control characters from a file's names could otherwise drive the terminal."""
    line = "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))
    print(line, file=sys.stderr if error else sys.stdout)


@contextmanager
def progress_bar(title: str) -> Iterator[Progress]:
    """Show a bar on standard error, if that is a terminal, and take it away afterwards."""
    console = rich.console.Console(stderr=True)
    columns = (
        rich.progress.TextColumn("{task.description}", markup=False),
        rich.progress.BarColumn(),
        rich.progress.TaskProgressColumn(),
        rich.progress.TimeRemainingColumn(),
    )
    hidden = not console.is_terminal
    with rich.progress.Progress(*columns, console=console, transient=True, disable=hidden) as bar:
        task = bar.add_task(title, total=1.0)
        yield lambda fraction: bar.update(task, completed=fraction)


def reported(command: Callable[..., None]) -> Callable[..., None]:
    """Make a command print its warnings and errors as plain lines, and fail with status 1."""

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("default", MassImageWarning)
            warnings.showwarning = _show_warning
            try:
                command(**arguments)
            except MassImageError as error:
                say(f"error: {error}", error=True)
                raise typer.Exit(1) from None

    return run


def _show_warning(message: object, *_: Any, **__: Any) -> None:
    say_warning(message)


def say_warning(message: object) -> None:
    """Give a warning, with flags for what it tells a script to call."""
    text = str(message)
    for code, flag in _FLAGS.items():
        text = text.replace(code, flag)
    say(f"warning: {text}", error=True)
