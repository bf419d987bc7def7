"""``table`` and ``figure``."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from napari_mspix import analysis
from napari_mspix.cli import options as flags
from napari_mspix.cli import selecting
from napari_mspix.cli.inputs import open_input
from napari_mspix.cli.terminal import progress_bar, say
from napari_mspix.exports import data_frames, spreadsheets
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.mz.ion import Ion
from napari_mspix.session import measuring
from napari_mspix.session.outputs import Outputs

Inputs = Annotated[
    list[Path], typer.Argument(help="A mass image, several as a study, or saved work.")
]
Typed = Annotated[
    list[str] | None,
    typer.Option("--mz", help="An m/z, a formula, a channel's name, a sum or a ratio. Repeat it."),
]


@flags.opens_images
@flags.reads_lists
def table(
    files: Inputs,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help=".csv or .xlsx; by default standard output."),
    ] = None,
    mz: Typed = None,
    mass_list: flags.MassList = None,
    list_column: flags.ListColumn = None,
    da: flags.Da = None,
    ppm: flags.Ppm = None,
    normalize: flags.Normalizer = None,
    roi: flags.RoiFile = None,
    rectangle: flags.Rectangle = None,
    wide: Annotated[bool, typer.Option("--wide", help="A column for each ion's mean.")] = False,
    group: Annotated[
        list[str] | None,
        typer.Option(metavar="SECTION=GROUP", help="Repeat it. The first group is the reference."),
    ] = None,
    tests: Annotated[
        Path | None, typer.Option(help="Compare the two groups, into this file.")
    ] = None,
    overwrite: flags.Overwrite = False,
    *,
    options: dict[str, Any],
    list_options: dict[str, Any],
) -> None:
    """Write each ion's figures by section and ROI. With no ions named, they are the peaks."""
    with open_input(files, options) as opened:
        listed = selecting.listed_ions(opened.image, mass_list, list_column, list_options)
        given, ions = _chosen(opened, mz, listed, (da, ppm), normalize, roi, rectangle)
        with progress_bar("Finding peaks") as progress:
            ions = ions or given.ions(progress=progress)
        if not ions:
            raise MassImageError("There are no ions for a table; give --mz or --list.")
        groups = _groups(group or [], given) or given.groups
        if tests and not groups:
            raise MassImageError(
                "--tests needs groups; give --group SECTION=GROUP for each section."
            )
        with progress_bar("Reading the table") as progress:
            measured = given.table(ions, progress)
        compared = measuring.to_save(measured, groups, is_compared=True) if tests else None
        found = measuring.to_save(measured, groups, is_compared=False)
        if output is None:
            spreadsheets.write_rows(data_frames.table_rows(found, wide), sys.stdout, "\n")
        else:
            say(data_frames.save_table(found, output, wide=wide, overwrite=overwrite))
        if tests and compared is not None:
            for note in compared.attrs["notes"]:
                say(f"warning: {note}", error=True)
            say(data_frames.save_table(compared, tests, overwrite=overwrite), error=output is None)


@flags.opens_images
@flags.reads_lists
def figure(
    files: Inputs,
    output: Annotated[Path, typer.Option("--output", "-o", help="A .pdf, .svg or .png.")],
    mz: Typed = None,
    mass_list: flags.MassList = None,
    list_column: flags.ListColumn = None,
    da: flags.Da = None,
    ppm: flags.Ppm = None,
    normalize: flags.Normalizer = None,
    roi: flags.RoiFile = None,
    rectangle: flags.Rectangle = None,
    overlay: Annotated[bool, typer.Option("--overlay", help="One picture in colours.")] = False,
    spectrum: Annotated[bool, typer.Option("--spectrum", help="Add the mean spectrum.")] = False,
    background: Annotated[Literal["white", "black"] | None, typer.Option()] = None,
    width_mm: Annotated[
        float | None, typer.Option(min=30, max=1000, help="By default 180.")
    ] = None,
    dpi: Annotated[int | None, typer.Option(min=20, max=2400, help="By default 300.")] = None,
    overwrite: flags.Overwrite = False,
    *,
    options: dict[str, Any],
    list_options: dict[str, Any],
) -> None:
    """Draw ion images for a journal. Saved work gives its own ions, scales and colours."""
    from napari_mspix.plugin.layers.images import figure_color  # napari is slow to import

    with open_input(files, options) as opened:
        listed = selecting.listed_ions(opened.image, mass_list, list_column, list_options)
        given, ions = _chosen(opened, mz, listed, (da, ppm), normalize, roi, rectangle)
        if not (ions or given.document.source or (ions := given.ions("list"))):
            raise MassImageError("Give --mz or --list.")
        changes = {
            "figure_ions": ions and "list",
            "figure_layout": overlay and "overlay",
            "figure_spectrum": spectrum,
            "background": background,
            "width_mm": width_mm,
            "dpi": dpi,
        }
        document = given.document.with_settings(**{k: v for k, v in changes.items() if v})
        drawn = replace(given, document=document).figure(figure_color, ions)
        with progress_bar(f"Drawing {output.name}") as progress:
            drawn.write(output.absolute(), progress, overwrite)
    say(output)


def _chosen(
    given: Outputs,
    texts: list[str] | None,
    listed: list[analysis.Target],
    widths: tuple[float | None, float | None],
    normalize: str | None,
    roi: Path | None,
    rectangle: tuple[float, float, float, float] | None,
) -> tuple[Outputs, list[Ion]]:
    """Return the input with the ROIs and the normalisation of the flags, and their ions."""
    given = given.with_shapes(selecting.named_shapes(given.image, roi, rectangle))
    if normalize is not None:
        by = selecting.normalizer(given.image, normalize, *widths)
        given = replace(given, document=replace(given.document, normalize=by))
    return given, selecting.named_ions(given.image, texts or [], listed, *widths)


def _groups(texts: list[str], given: Outputs) -> dict[str, str]:
    groups, names = {}, given.image.sections
    for section, _, group in (text.rpartition("=") for text in texts):
        if section not in names or not group:
            raise MassImageError(
                f"--group takes SECTION=GROUP; the sections are {', '.join(names)}."
            )
        groups[section] = group
    return groups
