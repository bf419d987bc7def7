"""``info`` and ``validate``."""

from pathlib import Path
from typing import Annotated, Any

import typer

from napari_mspix.cli.options import File, open_image, opens_images
from napari_mspix.cli.terminal import progress_bar, say
from napari_mspix.exports.description import describe
from napari_mspix.formats.shared import reading, validating
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.mz.axis import ion_channels


@opens_images
def info(
    file: File,
    totals: Annotated[
        bool, typer.Option("--totals", help="Also add up the intensities; this reads the file.")
    ] = False,
    *,
    options: dict[str, Any],
) -> None:
    """Describe an image, and list a file's other images."""
    with open_image(file, options) as image:
        facts = describe(image)
        if totals:
            with progress_bar("Adding up") as progress:
                spectrum = image.spectrum(progress=progress)
            facts["sampled pixels"] = f"{spectrum.n_pixels:,}"
            ions = spectrum.intensity[ion_channels(image.axis).start :]
            facts["total intensity"] = f"{sum(ions.tolist()):,}"
    names = reading.list_images(file, **{k: v for k, v in options.items() if k != "image"})
    if len(names) > 1:
        facts |= {f"--image {number}": name for number, name in enumerate(names)}
    width = min(max(map(len, facts)), 24)
    for key, value in facts.items():
        say(f"{key:<{width}}  {value}")


def validate(files: Annotated[list[Path], typer.Argument(help="mspix or imzML files.")]) -> None:
    """Check files against their specification. The status is 1 if there are findings."""
    all_conform = True
    for file in files:
        try:
            with progress_bar(f"Reading {file.name}") as progress:
                findings = validating.validate(file, progress=progress)
        except MassImageError as error:
            findings = [str(error)]
        say(f"{file}: {'does not conform' if findings else 'conforms'}")
        for finding in findings:
            say(f"  - {finding}")
        all_conform &= not findings
    if not all_conform:
        raise typer.Exit(1)
