"""``table`` and ``figure``; and ``run`` and ``script``, which make both from saved work."""

import contextlib
import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from napari_mspix import analysis
from napari_mspix.cli import options as flags
from napari_mspix.cli import selecting
from napari_mspix.cli.inputs import Bin, binned, open_input, saved_document
from napari_mspix.cli.terminal import progress_bar, say, say_warning
from napari_mspix.engine.smoothing import MAX_SIGMA
from napari_mspix.exports import data_frames, spreadsheets
from napari_mspix.formats.shared.staging import staged
from napari_mspix.formats.shared.tables import open_table
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.mz.ion import Ion
from napari_mspix.model.mz.window import Window
from napari_mspix.processing.aligning import AlignMasses
from napari_mspix.session import measuring, outputs, replays, scripts
from napari_mspix.session.outputs import Outputs
from napari_mspix.session.standards import with_standards, with_table
from napari_mspix.work.document import Finding, Tick
from napari_mspix.work.recipes import with_step

Inputs = Annotated[
    list[Path], typer.Argument(help="A mass image, several as a study, or saved work.")
]
Typed = Annotated[
    list[str] | None,
    typer.Option("--mz", help="An m/z, a formula, a channel's name, a sum or a ratio. Repeat it."),
]
Groups = Annotated[
    list[str] | None,
    typer.Option(metavar="SECTION=GROUP", help="Repeat it. The first group is the reference."),
]
SheetFile = Annotated[
    Path | None,
    typer.Option("--sheet", help="A sample sheet: each section's group, subject and batch."),
]
Split = Annotated[bool, typer.Option("--split", help="Make each piece of tissue a section.")]
StandardsFile = Annotated[
    Path | None,
    typer.Option("--standards", help="A table of the standards' ROI names and amounts."),
]
Internal = Annotated[str | None, typer.Option(metavar="ION", help="The internal standard.")]
WorkFile = Annotated[Path, typer.Argument(help="Saved work (.mspix.json).")]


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
    factor: Bin = None,
    standards: StandardsFile = None,
    internal_standard: Internal = None,
    wide: Annotated[bool, typer.Option("--wide", help="A column for each ion's mean.")] = False,
    group: Groups = None,
    tests: Annotated[Path | None, typer.Option(help="Compare the groups, into this file.")] = None,
    sheet: SheetFile = None,
    scale: Annotated[
        Literal["median", "none"] | None, typer.Option(help="Scale each section before the tests.")
    ] = None,
    tissue: Annotated[
        bool, typer.Option("--tissue", help="Find the tissue, and use only that.")
    ] = False,
    split: Split = False,
    align: Annotated[
        float | None, typer.Option(metavar="PPM", help="Align the sections' masses, up to so far.")
    ] = None,
    check: Annotated[Path | None, typer.Option(help="Check the sections, into this file.")] = None,
    overwrite: flags.Overwrite = False,
    *,
    options: dict[str, Any],
    list_options: dict[str, Any],
) -> None:
    """Write each ion's intensity by section and ROI. With no ions named, all peaks are used."""
    for path in filter(None, (output, tests, check)):
        data_frames.check_table_path(path, overwrite)
    with open_input(files, options, split) as opened:
        opened = _prepared(opened, _groups(group), sheet, scale, tissue, align)
        listed = selecting.listed_ions(opened.image, mass_list, list_column, list_options)
        given, ions = _chosen(opened, mz, listed, (da, ppm), normalize, roi, rectangle, factor)
        with progress_bar("Finding peaks") as progress:
            ions = ions or given.ions(progress=progress)
        if not ions:
            raise MassImageError("There are no ions for a table; give --mz or --list.")
        given = _with_standards(given, ions, standards, internal_standard, (da, ppm))
        if not (test := given.test(ions)).groups and tests:
            raise MassImageError(
                "--tests needs groups; give --sheet, or --group SECTION=GROUP for each section."
            )
        with progress_bar("Reading the table") as progress:
            measured = given.table(ions, progress)
        compared, found = (
            test.run(measured, in_all=True) if tests else None,
            test.labelled(measured),
        )
        if output is None:
            spreadsheets.write_rows(data_frames.table_rows(found, wide), sys.stdout, "\n")
        else:
            say(data_frames.save_table(found, output, wide=wide, overwrite=overwrite))
        if tests and compared is not None:
            for note in compared.attrs["notes"][len(found.attrs["notes"]) :]:
                say_warning(note)
            say(data_frames.save_table(compared, tests, overwrite=overwrite), error=output is None)
        if check:
            with progress_bar("Checking the sections") as progress:
                rows = measuring.checked(given.document, given.sources, progress)
            say(data_frames.save_table(rows, check, overwrite=overwrite), error=output is None)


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
    factor: Bin = None,
    standards: StandardsFile = None,
    internal_standard: Internal = None,
    smooth: Annotated[
        float | None,
        typer.Option(metavar="SIGMA", min=0, max=MAX_SIGMA, help="Smooth the pictures, in pixels."),
    ] = None,
    fade: Annotated[
        bool | None, typer.Option(help="Dim a ratio where its divisor is low; usual for counts.")
    ] = None,
    overlay: Annotated[bool, typer.Option("--overlay", help="One picture in colours.")] = False,
    spectrum: Annotated[bool, typer.Option("--spectrum", help="Add the mean spectrum.")] = False,
    letters: Annotated[bool, typer.Option("--letters", help="Letter the panels.")] = False,
    split: Split = False,
    sheet: SheetFile = None,
    background: Annotated[
        Literal["white", "black"] | None, typer.Option(help="The colour of the page.")
    ] = None,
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

    with open_input(files, options, split) as opened:
        opened = opened.with_sheet(sheet.absolute()) if sheet else opened
        listed = selecting.listed_ions(opened.image, mass_list, list_column, list_options)
        given, ions = _chosen(opened, mz, listed, (da, ppm), normalize, roi, rectangle, factor)
        if not (ions or given.document.source or (ions := given.ions("list"))):
            raise MassImageError("Give --mz or --list.")
        given = _with_standards(given, ions, standards, internal_standard, (da, ppm))
        changes = {
            "figure_ions": ions and "list",
            "figure_layout": overlay and "overlay",
            "figure_spectrum": spectrum,
            "figure_letters": letters,
            "figure_groups": sheet is not None,
            "background": background,
            "width_mm": width_mm,
            "dpi": dpi,
        }
        document = given.document.with_settings(
            **{name: value for name, value in changes.items() if value},
            **{k: v for k, v in (("picture_smoothing", smooth), ("fade", fade)) if v is not None},
        )
        drawn = replace(given, document=document).figure(figure_color, ions)
        with progress_bar(f"Drawing {output.name}") as progress:
            drawn.write(output.absolute(), progress, overwrite)
    say(output)


@flags.opens_images
def run(
    work: WorkFile,
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder to write in.")],
    files: Annotated[
        list[Path] | None, typer.Argument(help="Other images; by default the work's own.")
    ] = None,
    group: Groups = None,
    sheet: SheetFile = None,
    overwrite: flags.Overwrite = False,
    *,
    options: dict[str, Any],
) -> None:
    """Do saved work again: write its table, tests, figure, methods text and the new work."""
    from napari_mspix.plugin.layers.images import figure_color  # napari is slow to import

    if options and not files:
        raise MassImageError("Import options are for other files; the work has its own.")
    with progress_bar(f"Running {work.name}") as progress:
        written = replays.run(
            saved_document(work),
            output.absolute(),
            figure_color,
            [path.absolute() for path in files or ()],
            options=options,
            groups=_groups(group),
            sheet=sheet and sheet.absolute(),
            overwrite=overwrite,
            progress=progress,
        )
    for path in written:
        say(output / path.name)


def script(
    work: WorkFile,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="A .py; by default standard output.")
    ] = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """Give the Python that makes the table and the figure of saved work."""
    from napari_mspix.plugin.layers.images import figure_color  # napari is slow to import

    with contextlib.ExitStack() as opened, progress_bar(f"Opening {work.name}") as progress:
        given = opened.enter_context(outputs.opened(saved_document(work), progress))
        text = scripts.script_text(given, figure_color, work.absolute())
    if output is None:
        sys.stdout.write(text)
    else:
        with staged(output.absolute(), overwrite) as partial:
            partial.write_text(text, encoding="utf-8")
        say(output)


def _prepared(
    given: Outputs,
    groups: dict[str, str],
    sheet: Path | None,
    scale: str | None,
    finds_tissue: bool,
    align: float | None,
) -> Outputs:
    """Return the input with the sample sheet, the alignment and the tissue of the flags."""
    given = given.with_sheet(sheet.absolute()) if sheet else given
    given = given.with_groups(groups) if groups else given
    document = given.document.with_settings(scale=scale) if scale else given.document
    if align is not None:
        document = replace(document, recipe=with_step(document.recipe, AlignMasses(align)))
        with progress_bar("Aligning the masses") as progress:
            given.sources.image(document.recipe, progress)
    given = replace(given, document=document)
    if finds_tissue:
        with progress_bar("Finding the tissue") as progress:
            given = given.with_tissue(Finding(), progress)
    return given


def _chosen(
    given: Outputs,
    texts: list[str] | None,
    listed: list[analysis.Target],
    widths: tuple[float | None, float | None],
    normalize: str | None,
    roi: Path | None,
    rectangle: tuple[float, float, float, float] | None,
    factor: int | None,
) -> tuple[Outputs, list[Ion]]:
    """Return the input with the ROIs, bin and normalisation of the flags, and their ions."""
    given = binned(given.with_shapes(selecting.named_shapes(given.image, roi, rectangle)), factor)
    if normalize is not None:
        by = selecting.normalizer(given.image, normalize, *widths)
        given = replace(given, document=replace(given.document, normalize=by))
    return given, selecting.named_ions(given.image, texts or [], listed, *widths)


def _with_standards(
    given: Outputs,
    ions: list[Ion],
    path: Path | None,
    internal: str | None,
    widths: tuple[float | None, float | None],
) -> Outputs:
    """Return the input with the flags' standards. Saved work keeps its own for its own ions."""
    document = given.document
    if not (path or document.standards.amounts):
        if internal:
            raise MassImageError("--internal-standard needs --standards.")
        return given
    if path:
        document = replace(document, ticks=tuple(map(_tick, ions)) or document.ticks)
        with open_table(path.absolute()) as amounts:
            document = with_table(document, amounts, [ion.name for ion in ions], needs_unit=True)
    if internal:
        (ion,) = selecting.named_ions(given.image, [internal], [], *widths)
        document = with_standards(document, internal=ion.window)
    return replace(given, document=document)


def _tick(ion: Ion) -> Tick:
    if isinstance(ion.window, Window):
        return Tick(analysis.Target(ion.mz, ion.name, span=ion.window))
    return Tick(window=ion.window)


def _groups(texts: list[str] | None) -> dict[str, str]:
    return {section: group for section, _, group in (t.rpartition("=") for t in texts or ())}
