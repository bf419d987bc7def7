"""``annotate``."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from napari_mspix import analysis
from napari_mspix.analysis.annotation.annotating import find_hits, resolution_of
from napari_mspix.analysis.annotation.hits import CAVEAT, USUAL_FDR
from napari_mspix.chemistry.isotopes import Analyzer
from napari_mspix.cli import options as flags
from napari_mspix.cli.inputs import open_input
from napari_mspix.cli.reporting import Inputs
from napari_mspix.cli.terminal import progress_bar, say
from napari_mspix.exports import data_frames, spreadsheets
from napari_mspix.session.annotating import split_adducts


@flags.opens_images
def annotate(
    files: Inputs,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help=".csv or .xlsx; by default standard output."),
    ] = None,
    formulas: Annotated[
        Path | None, typer.Option("--list", help="A table of formulas; by default lipids by rule.")
    ] = None,
    adduct: Annotated[
        list[str] | None, typer.Option(help="Such as [M+H]+. Repeat it; by default by polarity.")
    ] = None,
    ppm: Annotated[float, typer.Option(min=0.01, help="Each window's half-width.")] = 3.0,
    resolving_power: Annotated[
        float | None, typer.Option(min=1, help="At m/z 200; by default the file's, or 140000.")
    ] = None,
    analyzer: Annotated[
        Analyzer | None, typer.Option(help="By default the file's, or orbitrap.")
    ] = None,
    fdr: Annotated[float, typer.Option(min=0, max=1, help="The highest FDR to list.")] = USUAL_FDR,
    correct_drift: Annotated[
        bool, typer.Option("--correct-drift", help="If the mass error is too large, correct it.")
    ] = False,
    seed: Annotated[int, typer.Option(min=0, help="For drawing the decoys.")] = 0,
    overwrite: flags.Overwrite = False,
    *,
    options: dict[str, Any],
) -> None:
    """Find the formulas of an image's ions, with a false discovery rate."""
    if output is not None:
        data_frames.check_table_path(output, overwrite)
    with open_input(files, options) as given, progress_bar("Annotating") as progress:
        image, adducts = given.image, split_adducts(" ".join(adduct or ()))
        resolution = resolution_of(image, analyzer, resolving_power)
        found = find_hits(image, formulas, adducts, ppm, resolution, seed, progress)
        if correct_drift and found.references:
            say(f"Correcting the drift by m/z {', '.join(map(str, found.references))}.", error=True)
            with analysis.correct_drift(image, found.references, found.reach_ppm) as mended:
                if mended.recipe[-1].objection(mended):
                    say("The correction was not kept; these hits are without it.", error=True)
                else:
                    found = find_hits(mended, formulas, adducts, ppm, resolution, seed, progress)
    for note in found.notes:
        say(f"warning: {note}", error=True)
    if found.references and not correct_drift:
        say("To correct the drift first, give --correct-drift.", error=True)
    table = found.table(found.passing(fdr), with_rivals=True)
    say(f"{found.summary(fdr)} {CAVEAT}", error=True)
    if output is None:
        spreadsheets.write_rows(data_frames.table_rows(table, False), sys.stdout, "\n")
    else:
        say(data_frames.save_table(table, output, overwrite=overwrite))
