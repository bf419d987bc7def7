"""Between a viewer's layers and a saved-work file."""

from dataclasses import replace
from typing import Any

from napari.utils.colormaps import ALL_COLORMAPS

from napari_mspix.model.progress import Progress, stage
from napari_mspix.plugin import reader
from napari_mspix.plugin.jobs import notifying, wait_for
from napari_mspix.plugin.layers import contrast, images, optical
from napari_mspix.plugin.layers.exploration import Exploration
from napari_mspix.plugin.layers.images import Ion, Viewer
from napari_mspix.plugin.layers.pyramid import Pyramid, pyramid_of
from napari_mspix.plugin.layers.workspace import workspace
from napari_mspix.work import records


def snapshot(exploration: Exploration) -> records.SavedWork:
    """Return everything about an exploration that is worth reopening."""
    return records.SavedWork(
        source=records.SavedSource.of(exploration.original),
        selection=exploration.window,
        normalize=exploration.normalize,
        ions=tuple(_kept_ion(layer) for layer in exploration.ions.kept),
        shapes=tuple(exploration.rois.shapes()),
        calibration=exploration.calibration,
        alignment=exploration.alignment,
        drift=exploration.drift,
    )


def restore(viewer: Viewer, work: records.SavedWork) -> Exploration:
    """Open saved work in a viewer."""
    opener = replace(work, calibration=None, drift=None).open
    added = images.add_layers(
        viewer, reader.load(viewer, "Opening saved work", lambda p: opener(progress=p))
    )
    exploration = workspace(viewer).exploration_of(added[0])
    assert exploration is not None
    if work.calibration is not None:
        exploration.calibrate(work.calibration)
    image = exploration.image

    def read_ions(progress: Progress) -> list[Pyramid]:
        share = 1 / max(len(work.ions), 1)
        return [
            images.ion_pyramid(
                image,
                Ion(ion.selection, ion.normalize),
                stage(progress, n * share, (n + 1) * share),
            )
            for n, ion in enumerate(work.ions)
        ]

    for ion, pyramid in zip(work.ions, wait_for("Reading the kept ions", read_ions), strict=True):
        layer = images.add_ion_layer(
            viewer,
            image,
            ion.selection,
            name=ion.name,
            color=ion.color,
            normalize=ion.normalize,
            pyramid=pyramid,
        )
        if ion.contrast_limits is not None:
            layer.contrast_limits = ion.contrast_limits
        layer.visible = ion.visible
    added[0].visible = not any(ion.visible for ion in work.ions)
    exploration.set_normalize(work.normalize)
    exploration.emit("axis")
    if work.selection is not None:
        # Showing the live layer would cover the kept ions.
        exploration.select(work.selection, show=added[0].visible)
    if work.alignment is not None:
        with notifying():  # the rest is still of use without the picture
            optical.restore(exploration, work.alignment)
    if work.shapes:
        exploration.rois.add(work.shapes)
    if work.drift is not None:
        exploration.correct_drift(work.drift)
    return exploration


def _kept_ion(layer: Any) -> records.KeptIon:
    ion, limits, pyramid = layer.metadata["ion"], tuple(layer.contrast_limits), pyramid_of(layer)
    if pyramid is not None and contrast.AUTOMATIC in layer.metadata:
        # Limits follow the zoom, so store those of the level at which a layer starts.
        start = pyramid.limits(pyramid.coarsest, contrast.PERCENTILE)
        limits = contrast.rescaled(limits, layer.metadata[contrast.AUTOMATIC], start)
    known = layer.colormap.name in ALL_COLORMAPS
    color = layer.colormap.name if known else images.hex_color(layer.colormap.colors[-1])
    return records.KeptIon(layer.name, ion.window, color, ion.normalize, limits, layer.visible)
