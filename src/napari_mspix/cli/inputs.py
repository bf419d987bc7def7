"""One image, several as a study, or saved work, as the document that a command works on."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from napari_mspix.cli import options as flags
from napari_mspix.cli.terminal import progress_bar
from napari_mspix.formats.study import combine
from napari_mspix.model.errors import MassImageError
from napari_mspix.session import outputs
from napari_mspix.session.fresh import guessed_groups, with_acquired
from napari_mspix.session.outputs import Outputs
from napari_mspix.work import storage
from napari_mspix.work.document import Document
from napari_mspix.work.sources import Sources


def saved_document(path: Path) -> Document:
    """Return the image of saved work that the explorer showed."""
    work = storage.read_work(path.absolute())
    return work.documents[work.current]


@contextlib.contextmanager
def open_input(paths: list[Path], options: dict[str, Any]) -> Iterator[Outputs]:
    """Only saved work gives a document that has a source."""
    with contextlib.ExitStack() as opened:
        if not any(map(storage.is_saved_work, paths)):
            images = [opened.enter_context(flags.open_image(path, options)) for path in paths]
            image = opened.enter_context(combine(images)) if len(images) > 1 else images[0]
            document = with_acquired(Document(None, groups=guessed_groups(image.sections)), image)
            given = Outputs(document, Sources(image, owned=False))
        elif len(paths) > 1 or options:
            raise MassImageError("Saved work goes by itself, with no other input or import option.")
        else:
            with progress_bar(f"Opening {paths[0].name}") as progress:
                given = opened.enter_context(outputs.opened(saved_document(paths[0]), progress))
        yield given
