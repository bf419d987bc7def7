"""Loading a mass list, and reading it again with other columns."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from napari_mspix.analysis.mass_lists.list_files import (
    ListLayout,
    ListOrigin,
    describe_origin,
    read_origin,
)
from napari_mspix.chemistry.targets import Target
from napari_mspix.chemistry.vocabulary import lipid_adduct
from napari_mspix.exports.description import counted
from napari_mspix.model.errors import MassImageError, recorded_warnings
from napari_mspix.model.progress import Progress
from napari_mspix.session.exploration import Exploration


def load(
    exploration: Exploration,
    origin: ListOrigin,
    on_refusal: Callable[[ListLayout, MassImageError], None],
) -> None:
    """Read a list. If it has columns but is refused, the old one stays and `on_refusal` is told."""

    def work(_: Progress) -> tuple[ListLayout, list[Target] | MassImageError]:
        with recorded_warnings():  # reading gives them
            layout = describe_origin(origin)
        try:
            return layout, read_origin(
                origin, lipid_adduct(exploration.sources.original.source.info)
            )
        except MassImageError as error:
            return layout, error

    def done(answer: tuple[ListLayout, list[Target] | MassImageError]) -> None:
        layout, found = answer
        if isinstance(found, MassImageError):
            on_refusal(layout, found)
        else:
            _set(exploration, mass_list=tuple(found), list_origin=origin, list_layout=layout)
            told = f"The list has {counted(len(found), 'ion')}, now ticked. Columns: {layout}."
            exploration.jobs.host.tell("info", told)

    name = "the pasted cells" if origin.path is None else origin.path.name
    exploration.run("list", f"Reading {name}", work, done)


def clear(exploration: Exploration) -> None:
    exploration.jobs.cancel(exploration, "list")
    _set(exploration, mass_list=(), list_origin=None, list_layout=None)


def _set(exploration: Exploration, **fields: Any) -> None:
    """Change the list. The ticks start afresh: with its rows, if it has any."""
    document = replace(exploration.document, ticks=None, **fields)
    exploration.change(document.with_settings(listed=None))
