"""Saying that an axis is flight time, and a first calibration of it."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np

from napari_mspix.ions import usual_peaks
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.progress import Progress, stage
from napari_mspix.processing.calibration import Calibrate, Calibration, doubt_about
from napari_mspix.processing.light_ions import first_calibration
from napari_mspix.session import correcting
from napari_mspix.session.exploration import Exploration
from napari_mspix.session.workspace import Prepared, Workspace, prepare
from napari_mspix.work.axes import with_recipe
from napari_mspix.work.document import ONLY_IN_MEMORY
from napari_mspix.work.recipes import without
from napari_mspix.work.records import SavedSource, open_with
from napari_mspix.work.sources import Sources


def declare(
    space: Workspace,
    exploration: Exploration,
    kind: Literal["mz", "time"],
    then: Callable[[Exploration], object] = lambda _: None,
) -> None:
    """Open the files again with that kind of axis, with all the work but a calibration."""
    space.flushing.emit()
    if (old := exploration.document).source is None:
        raise MassImageError(ONLY_IN_MEMORY)
    source = _declared(old.source, kind)

    def work(progress: Progress) -> Prepared:
        exploration.sources.image(recipe := without(old.recipe, Calibrate), stage(progress, 0, 0.1))
        document = replace(with_recipe(exploration.sources, old, recipe), source=source)
        with contextlib.ExitStack() as on_failure:
            image = on_failure.enter_context(open_with(source, (), stage(progress, 0.1, 0.5)))
            if not np.array_equal(image.mz, exploration.sources.original.mz):  # the file has both
                document = document.with_settings(known_peaks=())
                document = replace(document, window=None, target=None, ticks=None, names=())
                document = document.without_layers({record.key for record in document.kept})
            if kind == "time":
                # As m/z, each channel may have passed for a peak.
                peaks, known = usual_peaks(image, stage(progress, 0.5, 0.6)), []
                for at, mz, name in document.settings.known_peaks:
                    known.append((next((p.mz for p in peaks if at in p.window), at), mz, name))
                document = replace(document, target=None).with_settings(
                    unit="Da", known_peaks=tuple(known)
                )
            prepared = prepare(Sources(image, owned=True), document, stage(progress, 0.6, 1))
            on_failure.pop_all()
        return prepared

    def done(prepared: Prepared) -> None:
        space.flushing.emit()
        if exploration.closed:
            prepared.sources.close()
        elif exploration.document != old:  # the user has gone on meanwhile
            prepared.sources.close()
            declare(space, exploration, kind, then)
        else:
            then(space.replace([exploration], prepared, title="the change of the axis"))

    exploration.run("axis", "Changing the axis", work, done)


def _declared(source: SavedSource, kind: str) -> SavedSource:
    if source.sections:
        each = (replace(own, source=_declared(own.source, kind)) for own in source.sections)
        return replace(source, sections=tuple(each))
    if not source.paths:
        raise MassImageError("The axis of a sample image cannot be changed.")
    return replace(source, options=source.options | {"axis": kind}, signature=None)


def suggest(exploration: Exploration) -> None:
    """Put the common light ions in the place of the known peaks, for the user to check."""
    image = correcting.before(exploration, Calibrate)

    def work(progress: Progress) -> Calibration:
        polarity = image.source.info.facts.polarity
        if (fit := first_calibration(usual_peaks(image, progress), polarity)) is None:
            raise MassImageError(
                "The common light ions cannot be told for sure here. Click two peaks that you "
                "know, and name them."
            )
        return fit

    def done(fit: Calibration) -> None:
        exploration.set(known_peaks=tuple(zip(fit.positions, fit.mz, fit.names, strict=True)))

    exploration.run("suggest", "Looking for common ions", work, done, supersedes=True)


def apply(space: Workspace, exploration: Exploration) -> None:
    """Calibrate by the known peaks. If that moves m/z far, ask first whether it is time."""
    fit = correcting.fit_known_peaks(exploration)
    if (doubt := doubt_about(fit)) is None:
        correcting.calibrate(exploration, fit)
        return

    def then(declared: Exploration) -> None:
        if len(declared.document.settings.known_peaks) > 1:
            apply(space, declared)

    exploration.object_to(
        f"This was not applied yet, since {doubt}",
        "It is time",
        partial(declare, space, exploration, "time", then),
        "It is m/z",
        partial(correcting.calibrate, exploration, fit),
    )
