"""Doing from a script what the widgets do."""

from typing import Any

from napari.layers import Image, Layer

from napari_mspix.engine.image import MassImage
from napari_mspix.ions import IonLike, resolve, resolve_normalizer
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.mz.window import Window
from napari_mspix.plugin.layers import images
from napari_mspix.plugin.layers.images import Viewer
from napari_mspix.session.ions import ION_COLORS
from napari_mspix.session.planes import Plane, ion_name, ion_plane
from napari_mspix.session.pyramid import Pyramid
from napari_mspix.work.document import IonImage, Look, Placement


def add_mass_image(viewer: Viewer, image: MassImage) -> Image:
    """Add an image's total-ion layer to a viewer, and return it. The image stays yours to close.

    Examples
    --------
    >>> add_mass_image(viewer, nm.open("lines", scan_speed_um_s=40))  # doctest: +SKIP
    """
    _layers_of(viewer, image)
    return _add(viewer, image, ion_plane(image, IonImage()), Look())


def add_ion_layer(
    viewer: Viewer,
    image: MassImage,
    window: IonLike,
    *,
    name: str | None = None,
    color: Any = None,
    normalize: IonLike | None = None,
    pyramid: Pyramid | None = None,
) -> Image:
    """Add an ion image as a coloured, additive layer, and return it.

    Parameters
    ----------
    window, normalize
        As for `MassImage.ion_image`.
    color
        A colour or the name of a colormap; by default a colour that is not in use.
    pyramid
        The ion's levels, if they have been computed already.

    Examples
    --------
    >>> add_ion_layer(viewer, image, nm.Window.around(22.99, da=0.1), name="Na")  # doctest: +SKIP
    """
    used = [layer.colormap.name for layer in _layers_of(viewer, image) if isinstance(layer, Image)]
    found = None if window is None else resolve(image, [window])[0]
    ion = IonImage(found and found.window, resolve_normalizer(image, normalize))
    if name is None and found and found.is_named and isinstance(found.window, Window):
        name = found.name
    plane = ion_plane(image, ion) if pyramid is None else Plane(pyramid, ion_name(image, ion), ion)
    look = Look(
        name, min(ION_COLORS, key=used.count) if color is None else color, blending="additive"
    )
    return _add(viewer, image, plane, look)


def settle(viewer: Viewer) -> None:
    """Run the window until its background work is done and drawn, as before a screenshot."""
    from napari_mspix.plugin import host
    from napari_mspix.plugin.layers.link import link_of

    link = link_of(viewer)
    link.workspace.flushing.emit()
    host.run_until(lambda: link.idle, frames=3)  # a redraw may start a job


def _layers_of(viewer: Viewer, image: MassImage) -> list[Layer]:
    """Return an image's layers, once a viewer with a window is ready to follow them."""
    if not isinstance(image, MassImage):
        raise MassImageError(f"Expected a MassImage, not a {type(image).__name__}.")
    viewer = images.unwrapped(viewer)
    if hasattr(viewer, "window"):
        from napari_mspix.plugin.layers.link import link_of  # it needs Qt

        link_of(viewer)
    return [layer for layer in viewer.layers if images.image_of(layer) is image]


def _add(viewer: Viewer, image: MassImage, plane: Plane, look: Look) -> Image:
    """Put a layer over the image's other images but under its ROIs, and keep a drawing tool."""
    siblings, layers = _layers_of(viewer, image), images.unwrapped(viewer).layers
    place = images.placement_of(siblings[0]) if siblings else Placement.of(image.pixel_size_um)
    if image.pixel_size_um is not None and not siblings:
        viewer.canvas.overlays.scale_bar.visible = True
    layer: Any = images.create_layer(
        images.layer_data(image, plane.ion or IonImage(), plane, look, place)
    )
    active, mode = layers.selection.active, getattr(layers.selection.active, "mode", None)
    layers.insert(layers.index(siblings[-1]) + 1 if siblings else len(layers), layer)
    if siblings and active is not None and not isinstance(active, Image):
        layers.selection.active, active.mode = active, mode
    added: Image = layer
    return added
