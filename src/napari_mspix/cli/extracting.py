"""``ion-image`` and ``spectrum``."""

import sys
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from napari_mspix.cli import options as flags
from napari_mspix.cli.inputs import Bin
from napari_mspix.cli.selecting import listed_ions, named_ions, named_rois, normalizer
from napari_mspix.cli.terminal import progress_bar, say
from napari_mspix.engine.entries.windows import span_of
from napari_mspix.exports import pictures, spreadsheets
from napari_mspix.exports.description import describe_normalizer
from napari_mspix.formats.shared import staging
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.mz.combination import first_term
from napari_mspix.processing.binning import bin_pixels


@flags.opens_images
@flags.reads_lists
def ion_image(
    file: flags.File,
    output: Annotated[Path, typer.Option("--output", "-o", help="A .tif, .ome.tif or .png.")],
    mz: Annotated[
        list[str] | None,
        typer.Option(help="An m/z, formula, channel, sum or ratio. Repeat it for a stack."),
    ] = None,
    mass_list: flags.MassList = None,
    list_column: flags.ListColumn = None,
    tic: Annotated[bool, typer.Option("--tic", help="Write the total-ion image instead.")] = False,
    da: flags.Da = None,
    ppm: flags.Ppm = None,
    normalize: flags.Normalizer = None,
    factor: Bin = None,
    level: Annotated[int, typer.Option(help="Average blocks of 2**LEVEL pixels a side.")] = 0,
    scheduler: flags.Scheduler = None,
    overwrite: flags.Overwrite = False,
    *,
    options: dict[str, Any],
    list_options: dict[str, Any],
) -> None:
    """Write ion images, with their exact values and pixel size."""
    if tic == bool(mz or mass_list) or (tic and normalize):
        raise MassImageError("Give --mz or --list, or else --tic by itself.")
    with flags.open_image(file, options) as opened, flags.cluster(scheduler):
        image = bin_pixels(opened, factor) if factor and factor > 1 else opened
        listed = listed_ions(image, mass_list, list_column, list_options)
        ions, label = named_ions(image, mz or [], listed, da, ppm), image.axis.label
        named = [(i.name if i.is_named else f"{label} {i.window}", i.window) for i in ions]
        for name, window in named:
            if not span_of(image.source.info, first_term(window)).channels:
                say(f"warning: {name} holds no channel, so its image is empty.", error=True)
        by = normalizer(image, normalize, da, ppm)
        if tic:
            pixels = image.tic(level)
        else:
            windows = [window for _, window in named]
            many = len(windows) != 1
            pixels = (
                image.ion_images(windows, level, by)
                if many
                else image.ion_image(windows[0], level, by)
            )
        size = image.pixel_size_um
        with progress_bar(f"Writing {output.name}") as progress:
            pictures.save_image(
                pixels,
                output,
                size and (size[0] * 2**level, size[1] * 2**level),
                names=[name + describe_normalizer(by) for name, _ in named] or ["TIC"],
                overwrite=overwrite,
                progress=progress,
            )
    say(output)


@flags.opens_images
def spectrum(
    file: flags.File,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="A .csv; by default standard output.")
    ] = None,
    roi: flags.RoiFile = None,
    rectangle: flags.Rectangle = None,
    statistic: Annotated[
        Literal["sum", "mean", "max"], typer.Option(help="How pixels are combined.")
    ] = "sum",
    normalize: flags.Normalizer = None,
    da: flags.Da = None,
    ppm: flags.Ppm = None,
    scheduler: flags.Scheduler = None,
    overwrite: flags.Overwrite = False,
    *,
    options: dict[str, Any],
) -> None:
    """Write the spectrum of the whole image, or of each ROI, as CSV."""
    spectra = {}
    with flags.open_image(file, options) as image, flags.cluster(scheduler) as client:
        if output is not None:  # the image is closed by the time that this is written
            staging.check_not_source(output)
        rois: dict[str, Roi | None] = {**named_rois(image, roi, rectangle)} or {"intensity": None}
        executor = client and client.get_executor(pure=False)
        by = normalizer(image, normalize, da, ppm)
        for name, region in rois.items():
            with progress_bar(f"Reading {file.name}") as progress:
                spectra[name] = image.spectrum(
                    region, statistic, by, progress=progress, executor=executor
                )
            if not spectra[name].n_pixels:
                say(f"warning: {name} holds no sampled pixel.", error=True)
    if output is None:
        spreadsheets.write_rows(spreadsheets.spectra_rows(spectra), sys.stdout, "\n")
    else:
        say(spreadsheets.save_spectra(spectra, output, overwrite=overwrite))
