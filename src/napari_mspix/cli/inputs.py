"""One image, several as a study, or saved work, as the document that a command works on."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from napari_mspix import analysis
from napari_mspix.cli import options as flags
from napari_mspix.cli.terminal import progress_bar
from napari_mspix.engine.image import MassImage
from napari_mspix.formats.imc import acquisition_name
from napari_mspix.formats.study import combine, names_for
from napari_mspix.formats.study.sections import split
from napari_mspix.model.errors import MassImageError, warn
from napari_mspix.session import outputs
from napari_mspix.session.fresh import with_acquired
from napari_mspix.session.outputs import Outputs
from napari_mspix.work import storage
from napari_mspix.work.document import Document, Finding, distinct_name
from napari_mspix.work.regridding import rebinned
from napari_mspix.work.sheets import guessed_sheet
from napari_mspix.work.sources import Sources

Bin = Annotated[
    int | None,
    typer.Option(
        "--bin", metavar="N", min=1, help="Sum N × N pixels. ROIs are given as without it."
    ),
]


def binned(given: Outputs, factor: int | None) -> Outputs:
    """Return the input at the bin of ``--bin``, which takes the place of that of saved work."""
    if factor is None:
        return given
    document = rebinned(given.document, factor)
    with progress_bar("Binning the pixels") as progress:
        given.sources.image(document.recipe, progress)
    given.sources.keep_for(document)
    return replace(given, document=document)


def saved_document(path: Path) -> Document:
    """Return the image of saved work that the explorer showed."""
    work = storage.read_work(path.absolute())
    return work.documents[work.current]


@contextlib.contextmanager
def open_input(
    paths: list[Path], options: dict[str, Any], splits: bool = False
) -> Iterator[Outputs]:
    """Only saved work gives a document that has a source. `splits` makes sections of the tissue."""
    with contextlib.ExitStack() as opened:
        if not any(map(storage.is_saved_work, paths)):
            image = _open_all(paths, options, opened)
            if splits:
                with progress_bar("Finding the tissue") as progress:
                    image = opened.enter_context(
                        split(image, analysis.find_tissue(image, progress=progress))
                    )
            sheet = guessed_sheet(image.sections)
            document = Document(None, cut_by=Finding() if splits else None, **sheet._asdict())
            given = Outputs(with_acquired(document, image, once=False), Sources(image, owned=False))
        elif len(paths) > 1 or options or splits:
            raise MassImageError(
                "Saved work goes by itself, with no other input, import option or --split."
            )
        else:
            with progress_bar(f"Opening {paths[0].name}") as progress:
                given = opened.enter_context(outputs.opened(saved_document(paths[0]), progress))
        yield given


def _open_all(
    paths: list[Path], options: dict[str, Any], opened: contextlib.ExitStack
) -> MassImage:
    """Each acquisition of a file is a section. Any other images in it are of the same sample."""
    images = [opened.enter_context(flags.open_image(path, options)) for path in paths]
    sections: dict[str, MassImage] = {}
    for name, image in zip(names_for([image.path for image in images]), images, strict=True):
        titles = flags.image_titles(image, options)
        if len(titles) > 1 and image.format != "imc":
            warn(
                image.path,
                f"it holds {len(titles)} images, and this is the first; choose with --image.",
            )
        if len(titles) < 2 or image.format != "imc":
            sections[distinct_name(name, sections)] = image
            continue
        for number, title in enumerate(titles):
            own = flags.open_image(image.path, options | {"image": number}) if number else image
            title = f"{name} " * (len(paths) > 1) + acquisition_name(title)
            sections[distinct_name(title, sections)] = opened.enter_context(own)
    return opened.enter_context(combine(sections)) if len(sections) > 1 else images[0]
