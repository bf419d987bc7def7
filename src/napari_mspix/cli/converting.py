"""``convert``."""

from pathlib import Path
from typing import Annotated, Any

import typer

from napari_mspix.cli import options as flags
from napari_mspix.cli.inputs import Bin, binned, open_input
from napari_mspix.cli.selecting import listed_ions, named_ions, named_rois
from napari_mspix.cli.terminal import progress_bar, say
from napari_mspix.engine.image import MassImage
from napari_mspix.formats import table, writing
from napari_mspix.formats.shared import reading
from napari_mspix.model.errors import MassImageError, naming
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.mz.window import Window
from napari_mspix.processing.binning import binning_of
from napari_mspix.session import exports
from napari_mspix.work.pictures import by_section

_FORMATS = ", ".join(writer.name for writer in table.WRITERS)


@flags.opens_images
@flags.reads_lists
@flags.with_flags("write_options", table.options_of(table.WRITERS))
def convert(
    paths: Annotated[
        list[Path],
        typer.Argument(help="INPUT OUTPUT, or inputs with --output. Saved work is an input."),
    ],
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", help="A file, of which several inputs are sections; or a folder."
        ),
    ] = None,
    format: Annotated[
        str | None, typer.Option("--format", "-f", help=f"{_FORMATS}; by default by suffix.")
    ] = None,
    roi: flags.RoiFile = None,
    rectangle: flags.Rectangle = None,
    window: Annotated[
        tuple[float, float] | None, typer.Option(metavar="LOW HIGH", help="Keep only this m/z.")
    ] = None,
    peaks: Annotated[
        Path | None, typer.Option(help="A mass list: write one channel for each of its rows.")
    ] = None,
    list_column: flags.ListColumn = None,
    da: flags.Da = None,
    ppm: flags.Ppm = None,
    bin_da: Annotated[float | None, typer.Option(help="Add channels up in bins this wide.")] = None,
    factor: Bin = None,
    overwrite: flags.Overwrite = False,
    *,
    options: dict[str, Any],
    write_options: dict[str, Any],
    list_options: dict[str, Any],
) -> None:
    """Convert images between formats, cropping or reducing them on the way."""
    if output is None:
        if len(paths) != 2:
            raise MassImageError("Give an input and an output, or name the output with --output.")
        *paths, output = paths

    def convert_one(sources: list[Path], target: Path) -> None:
        writer = writing.choose_writer(target, format)
        writer.check_installed(target)
        with open_input(sources, options) as opened:
            given = binned(opened, factor)
            image, labels = given.image, {}
            growth = binning_of(given.document.recipe) / binning_of(opened.document.recipe)
            rois = named_rois(opened.image, roi, rectangle, growth)
            listed = listed_ions(image, peaks, list_column, list_options)
            _note_other_images(opened.image, options)
            windows = named_ions(image, [], listed, da, ppm) if peaks else None
            if given.document.source and writer.is_table:
                labels = exports.pixel_labels(given.document, given.sources)
                if writer is table.SPATIALDATA:
                    labels["pictures"] = by_section(given.document, image.sections)
                windows = windows or (given.ions() if bin_da is None else None)
            with progress_bar(f"Writing {target.name}") as progress:
                writing.write(
                    image,
                    target,
                    format,
                    Roi.union(rois.values()) if rois else None,
                    window and Window(*window),
                    overwrite,
                    peaks=windows,
                    bin_da=bin_da,
                    progress=progress,
                    **write_options,
                    **labels,
                )
        say(f"{', '.join(map(str, sources))} -> {target}")

    writers = (writer for writer in table.WRITERS if format in (None, writer.name))
    named = [writer for writer in writers if output.suffix.lower() in writer.suffixes]
    # A store that is there already is the output, and no folder to put outputs in.
    is_study = any(writer.folder_test or not output.is_dir() for writer in named)
    if is_study or (
        len(paths) == 1 and not (output.is_dir() and output.suffix.lower() != ".mspix")
    ):
        convert_one(paths, output)
        return
    failed = 0
    for source, target, clash in _batch(paths, output, format or "mspix"):
        try:
            if clash:
                raise MassImageError(f"{source}: another of these files is named {target.name}.")
            convert_one([source], target)
        except MassImageError as error:
            failed += 1
            say(f"error: {error}", error=True)
    say(f"{len(paths) - failed} converted, {failed} failed.")
    if failed:
        raise typer.Exit(1)


def _note_other_images(image: MassImage, options: dict[str, Any]) -> None:
    if (count := len(flags.image_titles(image, options))) > 1:
        say(f"note: {image.path} holds {count} images, and this is --image 0.", error=True)


def _batch(sources: list[Path], folder: Path, format: str) -> list[tuple[Path, Path, bool]]:
    """Return each source, its target, and whether that would replace an input or an output."""
    suffix = writing.choose_writer(folder, format).written_suffix
    with naming(folder):
        folder.mkdir(parents=True, exist_ok=True)
    taken, jobs = {str(source.resolve()).casefold() for source in sources}, []
    for source in sources:
        target = folder / (reading.as_path(source).stem + suffix)
        key = str(target.resolve()).casefold()
        jobs.append((source, target, key in taken))
        taken.add(key)
    return jobs
