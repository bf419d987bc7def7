"""The napari plugin, and the functions through which scripts do what its widgets do."""

from typing import Any

from napari_mspix.plugin.layers.images import Viewer, add_ion_layer, add_mass_image
from napari_mspix.plugin.layers.rois import layer_rois, shapes_spectra

__all__ = [
    "add_ion_layer",
    "add_mass_image",
    "layer_rois",
    "settle",
    "shapes_spectra",
    "show_explorer",
]


# These two import Qt only when called, since the others work on a viewer without a window.
def show_explorer(viewer: Viewer) -> Any:
    """Dock the explorer, if it is not docked already, and return it.

    Examples
    --------
    >>> show_explorer(viewer).plot.save("spectra.svg")  # doctest: +SKIP
    """
    from napari_mspix.plugin.widgets.parts import show_dock

    explorer = show_dock(viewer, "Explorer")
    explorer.move_under_canvas()
    return explorer


def settle(viewer: Viewer) -> None:
    """Run the window until its background work is done and drawn, as before a screenshot."""
    from napari_mspix.plugin.layers.workspace import workspace

    workspace(viewer).jobs.wait()
