"""Ion images as napari layers.

Each has ``metadata["mass_image"]``, and ``metadata["ion"]`` says what of it the layer shows.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from napari.layers import Image, Layer
from napari.utils.colormaps import AVAILABLE_COLORMAPS, Colormap
from napari.utils.colormaps.standardize_color import rgb_to_hex, transform_color

from napari_mspix.engine.image import MassImage, Normalize, Selection
from napari_mspix.model.arrays import Array
from napari_mspix.model.progress import Progress
from napari_mspix.model.region import Region
from napari_mspix.plugin.layers import contrast
from napari_mspix.plugin.layers.pyramid import Pyramid, pyramid_of, ready_levels

#: The viewer, or its model alone, or the proxy that napari gives to widgets.
Viewer: TypeAlias = Any
LayerData: TypeAlias = tuple[Any, dict[str, Any], str]

#: Set in a layer's metadata where the plugin opened the image, and so must close it.
OPENED_HERE = "opened_by_plugin"
ION_COLORS = ("red", "green", "blue", "yellow", "magenta", "cyan", "orange")
#: The settings that decide where a layer lies.
PLACEMENT = ("scale", "translate", "rotate", "shear", "affine", "units")


@dataclass(frozen=True)
class Ion:
    """What a layer shows. With no window it is the total-ion image."""

    window: Selection | None = None
    normalize: Normalize = None

    def label(self, image: MassImage) -> str:
        """Return a short name, such as ``"m/z 23 ± 0.1 / TIC"``."""
        name = "TIC" if self.window is None else str(self.window)
        if not isinstance(self.window, str | None):
            name = f"{'m/z' if image.axis.kind == 'mz' else image.axis.kind} {name}"
        by = {"tic": "TIC", "rms": "RMS"}.get(str(self.normalize), self.normalize)
        return name if by is None else f"{name} / {by}"


def add_mass_image(viewer: Viewer, image: MassImage) -> Image:
    """Add an image's total-ion layer to a viewer, and return it. The image stays yours to close.

    Examples
    --------
    >>> add_mass_image(viewer, nm.open("lines", scan_speed_um_s=40))  # doctest: +SKIP
    """
    prepare_viewer(viewer, image)
    data, settings, _ = tic_layer_data(image, ion_pyramid(image, Ion()))
    layer: Image = viewer.add_image(data, **settings)
    return layer


def add_ion_layer(
    viewer: Viewer,
    image: MassImage,
    window: Selection,
    *,
    name: str | None = None,
    color: Any = None,
    normalize: Normalize = None,
    pyramid: Pyramid | None = None,
) -> Image:
    """Add an ion image as a coloured, additive layer, and return it.

    Parameters
    ----------
    window, normalize
        As for `MassImage.ion_image`.
    color
        A colour or the name of a colormap; by default the first of `ION_COLORS` not in use.
    pyramid
        The ion's `ion_pyramid`, if a worker has computed it already.

    Examples
    --------
    >>> add_ion_layer(viewer, image, nm.Window.around(22.99, da=0.1), name="Na")  # doctest: +SKIP
    """
    prepare_viewer(viewer, image)
    ion, siblings = Ion(window, normalize), layers_of(viewer, image)
    if color is None:
        used = [layer.colormap.name for layer in siblings if isinstance(layer, Image)]
        color = min(ION_COLORS, key=used.count)
    data, settings, _ = layer_data(image, pyramid or ion_pyramid(image, ion), siblings)
    settings["metadata"]["ion"] = ion
    layer = Image(
        data,
        name=name or ion.label(image),
        colormap=colormap(color),
        blending="additive",
        **settings,
    )
    insert_above(viewer, layer, siblings)
    return layer


def ion_pyramid(image: MassImage, ion: Ion, progress: Progress | None = None) -> Pyramid:
    """Compute an ion image's coarse levels. This reads the file, so widgets use a worker."""
    levels = ready_levels(image.shape)
    ready = image.read_levels(ion.window, levels[0], levels[-1], ion.normalize, progress=progress)
    floats = [values.astype(np.float64, copy=False) for values in ready]
    return Pyramid(image.shape, floats, partial(_read, image, ion))


def _read(
    image: MassImage, ion: Ion, level: int, progress: Progress | None, cells: Region
) -> Array:
    # napari takes a layer's type from level 0, and would round the other levels' limits.
    values = image.read(ion.window, level, ion.normalize, region=cells, progress=progress)
    return values.astype(np.float64, copy=False)


def tic_layer_data(image: MassImage, pyramid: Pyramid) -> LayerData:
    data, settings, kind = layer_data(image, pyramid, [])
    settings["metadata"]["ion"] = Ion()
    return data, {**settings, "name": f"{image.path.stem} TIC", "colormap": "gray"}, kind


def layer_data(image: MassImage, pyramid: Pyramid, siblings: list[Layer]) -> LayerData:
    """Return an image layer that lies where the image's other layers do."""
    limits = pyramid.limits(pyramid.coarsest, contrast.PERCENTILE)
    settings = {
        "multiscale": True,
        "cache": False,  # the pyramid keeps its own tiles
        "contrast_limits": limits,
        "metadata": {"mass_image": image, contrast.AUTOMATIC: limits},
    }
    return pyramid.levels(), settings | placement(image, siblings), "image"


def placement(image: MassImage, siblings: list[Layer]) -> dict[str, Any]:
    """Return the settings that make a layer's coordinates the image's pixels."""
    if siblings:
        return {key: getattr(siblings[0], key) for key in PLACEMENT}
    if image.pixel_size_um is None:
        return {}
    return {"scale": image.pixel_size_um, "units": ("um", "um")}


def show_ion(layer: Image, ion: Ion, pyramid: Pyramid, percentile: float) -> None:
    """Make a layer show another ion, in the same view and without a blank frame."""
    level, locked = layer.data_level, layer.locked_data_level
    # Assigning data jumps to the coarsest level with the old level's corners, where napari's
    # own automatic contrast would find no pixels and raise.
    automatic, layer.auto_contrast = layer.auto_contrast, False
    layer.metadata["ion"] = ion
    if (shown := pyramid_of(layer)) is not None:
        pyramid.request = shown.request
    with layer.events.set_data.blocker():
        layer.data = pyramid.levels()
        layer.data_level = level
        if locked is not None:
            layer.locked_data_level = locked
    contrast.reset_contrast(layer, percentile)
    layer.events.set_data()
    layer.auto_contrast = automatic


def in_view(layer: Layer) -> tuple[int, Region]:
    """Return the level that a multiscale layer is drawing, and which cells of it."""
    (top, left), (bottom, right) = layer.corner_pixels[:, -2:].tolist()
    return getattr(layer, "data_level", 0), Region(top, bottom + 1, left, right + 1)


def add_layers(viewer: Viewer, found: list[LayerData]) -> list[Layer]:
    """Add what a reader would have returned."""
    return [viewer.add_layer(Layer.create(*data)) for data in found]


def image_of(layer: Layer) -> MassImage | None:
    image = layer.metadata.get("mass_image")
    return image if isinstance(image, MassImage) else None


def layers_of(viewer: Viewer, image: MassImage) -> list[Layer]:
    return [layer for layer in unwrapped(viewer).layers if image_of(layer) is image]


def insert_above(viewer: Viewer, layer: Layer, siblings: list[Layer]) -> None:
    """Put a layer over an image's other images but under its ROIs, and keep a drawing tool."""
    layers = unwrapped(viewer).layers
    active, images = layers.selection.active, [s for s in siblings if isinstance(s, Image)]
    mode = getattr(active, "mode", None)
    layers.insert(layers.index(images[-1]) + 1 if images else len(layers), layer)
    if active is not None and not isinstance(active, Image):
        layers.selection.active, active.mode = active, mode


def colormap(color: Any) -> Any:
    """Return a colormap's name as it is, and any other colour as a ramp up from black."""
    if isinstance(color, Colormap) or (isinstance(color, str) and color in AVAILABLE_COLORMAPS):
        return color
    name = hex_color(color)
    return Colormap(["black", name], name=name, display_name=name)


def hex_color(color: Any) -> str:
    """Return any colour that napari understands as ``"#rrggbb"``."""
    return str(rgb_to_hex(transform_color(color))[0])[:7]


def unwrapped(viewer: Viewer) -> Viewer:
    """Return the viewer behind napari's proxy, whose layers would not compare by identity."""
    return getattr(viewer, "__wrapped__", viewer)


def prepare_viewer(viewer: Viewer, image: MassImage) -> None:
    """Show the scale bar, and have a viewer with a window read tiles in workers."""
    viewer = unwrapped(viewer)
    if image.pixel_size_um is not None and not layers_of(viewer, image):
        viewer.canvas.overlays.scale_bar.visible = True
    if hasattr(viewer, "window"):
        from napari_mspix.plugin.layers.workspace import workspace  # it needs Qt

        workspace(viewer)
