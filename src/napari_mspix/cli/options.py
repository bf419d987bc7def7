"""Flags that several commands share."""

import functools
import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from napari_mspix.cli.terminal import progress_bar
from napari_mspix.engine.image import MassImage
from napari_mspix.formats import table
from napari_mspix.formats.shared import reading
from napari_mspix.model.errors import MassImageError, recorded_warnings
from napari_mspix.model.libraries import optional

File = Annotated[Path, typer.Argument(help="A mass image, as a file or folder.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace existing output.")]
Da = Annotated[float | None, typer.Option(help="The window's half-width, in Da.")]
Ppm = Annotated[float | None, typer.Option(help="The window's half-width, in ppm.")]
Normalizer = Annotated[
    str | None, typer.Option(help="Divide each pixel by tic, rms, max, median, or this ion.")
]
ListColumn = Annotated[
    list[str] | None,
    typer.Option(
        metavar="HEADING=MEANING",
        help="Say what a mass list's column holds, as in Mass=m/z. With no meaning, it is ignored.",
    ),
]
MassList = Annotated[Path | None, typer.Option("--list", help="A mass list: CSV, xlsx or .mir.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Compute on a dask.distributed cluster.")
]
RoiFile = Annotated[
    Path | None,
    typer.Option("--roi", help="GeoJSON, saved work (.mspix.json), or a region such as R01."),
]
Rectangle = Annotated[
    tuple[float, float, float, float] | None,
    typer.Option(metavar="TOP LEFT BOTTOM RIGHT", help="An ROI, in pixels, edges included."),
]


def with_flags(
    name: str, options: Sequence[table.Option]
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command a flag for each option, and pass those that were used as the dict `name`."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def run(**arguments: Any) -> None:
            given = {option.name: arguments.pop(option.name) for option in options}
            used = {option: value for option, value in given.items() if value is not None}
            command(**arguments, **{name: used})

        added = [
            inspect.Parameter(
                option.name,
                inspect.Parameter.KEYWORD_ONLY,
                default=None,
                annotation=Annotated[
                    option.kind | None, typer.Option(option.flag, help=option.help)
                ],
            )
            for option in options
        ]
        kept = [p for p in inspect.signature(command).parameters.values() if p.name != name]
        vars(run)["__signature__"] = inspect.Signature([*kept, *added])
        run.__annotations__ = {p.name: p.annotation for p in (*kept, *added)}
        return run

    return decorate


_AXIS = table.Option("axis", str, "--axis", "time or mz, if the file does not say, or is wrong.")
opens_images = with_flags("options", [*table.options_of(table.READERS), _AXIS])
reads_lists = with_flags(
    "list_options",
    [
        table.Option(
            "list_encoding", str, "--list-encoding", "A mass list's code page, as cp1251."
        ),
        table.Option("list_sheet", str, "--list-sheet", "The sheet that has the mass list."),
        table.Option(
            "list_adduct", str, "--list-adduct", "The adduct of listed formulas without one."
        ),
    ],
)


def open_image(path: Path, options: dict[str, Any]) -> MassImage:
    with progress_bar(f"Opening {path.name}") as progress:
        return reading.open(path, progress=progress, **options)


def image_titles(image: MassImage, options: dict[str, Any]) -> list[str]:
    """Return the images of its file, unless the flags chose one."""
    opener = image.opener
    # Counting the images of line scans would read them all again.
    if (
        "image" in options
        or not isinstance(opener, reading.Opener)
        or opener.reader is table.LINE_SCANS
    ):
        return []
    with recorded_warnings():  # opening gave them
        return reading.list_images(image.path, **options)


@contextmanager
def cluster(address: str | None) -> Iterator[Any]:
    """Yield a client that dask then computes on, or None without an address."""
    if address is None:
        yield None
        return
    distributed = optional("distributed", "--scheduler needs the cluster extra", "distributed")
    try:
        client = distributed.Client(address)
    except (OSError, ValueError) as error:
        raise MassImageError(f"{address}: no dask scheduler answers there ({error}).") from error
    with client:
        yield client
