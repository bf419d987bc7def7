"""``cells``: a row for each cell of a mask."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from napari_mspix import analysis
from napari_mspix.analysis.cells.masks import read_mask
from napari_mspix.analysis.cells.spillover import read_spillover
from napari_mspix.cli import options as flags
from napari_mspix.cli import selecting
from napari_mspix.cli.inputs import open_input
from napari_mspix.cli.reporting import Inputs, Typed
from napari_mspix.cli.terminal import progress_bar, say, say_warning
from napari_mspix.engine.image import MassImage
from napari_mspix.exports import data_frames, spreadsheets
from napari_mspix.model.errors import MassImageError
from napari_mspix.processing.hot_pixels import RemoveHotPixels
from napari_mspix.session import masking
from napari_mspix.session.cells import for_cells, table_of
from napari_mspix.work.masks import chosen_mask
from napari_mspix.work.recipes import with_step


@flags.opens_images
@flags.reads_lists
def cells(
    files: Inputs,
    mask: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[SECTION=]FILE",
            help="Labels, as TIFF, PNG or .npy. Repeat it for each section.",
        ),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help=".csv, .xlsx or .h5ad; by default standard output."),
    ] = None,
    hot_pixels: Annotated[
        float | None,
        typer.Option(metavar="COUNTS", help="First lower pixels this far above their neighbours."),
    ] = None,
    spillover: Annotated[Path | None, typer.Option(help="A spillover matrix, as CSV.")] = None,
    mz: Typed = None,
    mass_list: flags.MassList = None,
    list_column: flags.ListColumn = None,
    da: flags.Da = None,
    ppm: flags.Ppm = None,
    normalize: flags.Normalizer = None,
    overwrite: flags.Overwrite = False,
    *,
    options: dict[str, Any],
    list_options: dict[str, Any],
) -> None:
    """Write each cell's mean of each ion. With no ions named, all named channels are used."""
    if output is not None:
        data_frames.check_table_path(output, overwrite, of_cells=True)
    matrix = spillover and read_spillover(spillover.absolute())
    with open_input(files, options) as given:
        document = replace(given.document, spillover=matrix or given.document.spillover)
        if not (mask or chosen_mask(document)):
            raise MassImageError("Give --mask, or saved work that has a mask.")
        if hot_pixels is not None:
            steps = with_step(document.recipe, RemoveHotPixels(hot_pixels))
            document = replace(document, recipe=steps)
        image = given.sources.image(document.recipe)
        if normalize is not None:
            document = replace(document, normalize=selecting.normalizer(image, normalize, da, ppm))
        listed = selecting.listed_ions(image, mass_list, list_column, list_options)
        ions = selecting.named_ions(image, mz or [], listed, da, ppm)
        with progress_bar("Measuring the cells") as progress:
            outputs = replace(given, document=document)
            if not ions and (document.source or not image.axis.names):
                ions = outputs.ions()
            if mask:
                table = analysis.cell_table(
                    image,
                    _labels(image, mask),
                    for_cells(outputs.amounts, ions) or None,
                    normalize=document.normalize,
                    spillover=document.spillover,
                    progress=progress,
                )
            else:
                table = table_of(outputs.amounts, ions, progress)
    for note in () if mask else table.attrs["notes"]:
        say_warning(note)
    if output is None:
        spreadsheets.write_rows(data_frames.table_rows(table, False), sys.stdout, "\n")
    else:
        say(data_frames.save_table(table, output, overwrite=overwrite))


def _labels(image: MassImage, texts: list[str]) -> Any:
    named, loose = {}, {}
    for text in texts:
        section, _, file = text.partition("=")
        if file and not Path(text).exists():
            named[section] = Path(file)
        else:
            loose[Path(text)] = read_mask(Path(text).absolute())
    if len(texts) == len(loose) == 1 and (whole := loose[Path(texts[0])]).shape == image.shape:
        return whole
    if len(found := masking.of_sections(image, loose) | named) < len(texts):
        raise MassImageError("A section has two masks; give each once, as --mask SECTION=FILE.")
    return found
