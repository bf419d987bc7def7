"""Making napari layers of planes, and reading back what a user did to them.

Each has ``metadata["mass_image"]``, and ``metadata["ion"]`` says which ion it shows, if one.
"""

import contextlib
import weakref
from collections.abc import Iterator
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
from napari.layers import Image, Layer
from napari.utils import CyclicLabelColormap
from napari.utils.colormaps import ALL_COLORMAPS, AVAILABLE_COLORMAPS, Colormap, ensure_colormap
from napari.utils.colormaps.standardize_color import rgb_to_hex, transform_color

from napari_mspix.engine.fading import HUE, HUES
from napari_mspix.engine.image import MassImage
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.affine import frozen_matrix
from napari_mspix.model.geometry.region import Region, level_shape
from napari_mspix.session.planes import Plane
from napari_mspix.session.pyramid import Level, drawing, pyramid_of
from napari_mspix.work.document import Computed, Look, Placement
from napari_mspix.work.settings import Settings

#: The viewer, or its model alone, or the proxy that napari gives to widgets.
Viewer: TypeAlias = Any
LayerData: TypeAlias = tuple[Any, dict[str, Any], str]

#: Keys in a layer's metadata: the `Plane` that it shows, what that is in a document's terms,
#: and the `Sources` of an image that the plugin opened.
PLANE, CONTENT, SOURCES = "plane", "content", "sources"
#: The key that marks a layer which only follows one of the document's.
TWIN = "follows_mass_image"
#: The settings that decide where a layer lies.
PLACEMENT = ("scale", "translate", "rotate", "shear", "affine", "units")
#: napari's own writers take an image whole. Beyond this many pixels, ours must stream it.
_MAX_WHOLE = 2**28


def layer_data(
    image: MassImage, content: Computed, plane: Plane, look: Look, place: Placement
) -> LayerData:
    """Return what napari makes a layer of."""
    pyramid = plane.pyramid
    settings = placement_settings(place) | {
        "name": look.name or plane.name,
        "visible": look.visible,
        "opacity": look.opacity,
        "blending": look.blending,
        "cache": False,  # the pyramid keeps its own tiles
        "metadata": {"mass_image": image, CONTENT: content, **plane_metadata(plane)},
    }
    if plane.n_labels is None:
        automatic = pyramid.limits(pyramid.coarsest, Settings.percentile)
        limits = look.limits if look.fixed and look.limits else automatic
        settings |= {
            "colormap": colormap(look.color),
            "gamma": look.gamma,
            "contrast_limits": limits,
        }
        return pyramid.levels(), settings | {"multiscale": True}, "image"
    # napari mistakes the first row of a Labels layer's only level for that level.
    data = pyramid.levels() if pyramid.coarsest else da.from_array(pyramid.whole(0).copy())
    return data, settings | {"multiscale": pyramid.coarsest > 0}, "labels"


def plane_metadata(plane: Plane) -> dict[str, Any]:
    facts = {
        PLANE: plane,
        "ion": plane.ion,
        "spectrum": plane.spectrum,
        "n_labels": plane.n_labels or None,
    }
    return {key: value for key, value in facts.items() if value is not None}


def create_layer(data: LayerData) -> Layer:
    with drawing():
        layer = Layer.create(*data)
    equip(layer)
    return layer


def equip(layer: Layer) -> bool:
    """Let a layer of a pyramid draw without waiting, and be saved by napari's own writers.

    Return whether it had yet to be done.
    """
    if pyramid_of(layer) is None or "as_layer_data_tuple" in vars(layer):
        return False
    slicer: Any = getattr(layer, "_slicing_state", layer)
    slicing, reference = slicer.dask_optimized_slicing, weakref.ref(layer)

    @contextlib.contextmanager
    def while_drawing(*arguments: Any) -> Iterator[None]:
        with drawing(), slicing(*arguments):
            yield

    def as_layer_data_tuple() -> Any:
        own: Any = reference()
        data, settings, kind = type(own).as_layer_data_tuple(own)
        return _Levels(data), settings, kind

    # napari enters the first round each slice that it takes, and hands writers the second.
    # Were it to stop, views would still be exact and guarded, but wait for the file.
    slicer.dask_optimized_slicing = while_drawing
    layer.as_layer_data_tuple = as_layer_data_tuple
    return True


class _Levels(list[Level]):
    """A layer's levels. As an array they are the exact image, where napari's are the coarsest."""

    @property
    def _image(self) -> da.Array:
        return self[0].pyramid.full_resolution()

    @property
    def dtype(self) -> Any:
        return self._image.dtype

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self[0].shape)

    @property
    def ndim(self) -> int:
        return 2

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if self[0].size > _MAX_WHOLE:
            raise MassImageError(
                "This image is too large for napari's own writers; save it as OME-TIFF."
            )
        return np.asarray(self._image.compute(), dtype)


def show_plane(viewer: Viewer, layer: Image, plane: Plane) -> None:
    """Make a layer show other pixels, in the same view and without a blank frame."""
    level, locked = layer.data_level, layer.locked_data_level
    # Assigning data jumps to the coarsest level with the old level's corners, where napari's
    # own automatic contrast would find no pixels and raise.
    if automatic := layer.auto_contrast:
        layer.auto_contrast = False
    if (before := pyramid_of(layer)) is not None and before.request is not None:
        # If the view has moved since the plane was read, its tiles must still come from a worker.
        plane.pyramid.request, plane.pyramid.in_view = before.request, before.in_view
    layer.metadata.update(plane_metadata(plane))
    is_resized = before is not None and before.shape != plane.pyramid.shape
    # The viewer would work out its extent again, which takes a quarter of a click's time.
    spared = None if is_resized else getattr(viewer, "_on_layers_change", None)
    quiet = layer.events.data.blocker(spared) if spared else contextlib.nullcontext()
    with layer.events.set_data.blocker(), quiet, drawing():
        if is_resized:
            # napari works the view out again when it next draws. Until then it must be in bounds.
            level, locked = plane.pyramid.coarsest, None
            last = np.subtract(level_shape(plane.pyramid.shape, level), 1)
            layer.corner_pixels = np.array([(0, 0), last])
        layer.data = plane.pyramid.levels()
        layer.data_level = level
        if locked is not None:
            layer.locked_data_level = locked
    layer.events.set_data()
    if automatic:
        layer.auto_contrast = True


def show_limits(layer: Image, look: Look, percentile: float) -> None:
    """Give a layer its fixed limits, or else those of the level in view.

    A cell of level 5 is the mean of a thousand pixels, and may be 0.02 where single pixels are 0,
    1 or 2, so no one pair of limits suits both.
    """
    if (pyramid := pyramid_of(layer)) is None or layer.auto_contrast:
        return
    low, high = (look.fixed and look.limits) or pyramid.limits(layer.data_level, percentile)
    if tuple(layer.contrast_limits) != (low, high):
        least, most = pyramid.limits(layer.data_level, 100)
        layer.contrast_limits = (low, high)  # first, or the old ones would be clipped and drawn
        layer.contrast_limits_range = (min(least, low), max(most, high))


def label_colors(colors: list[str]) -> CyclicLabelColormap:
    """Return a colormap that gives label 1 the first colour, and so on."""
    return CyclicLabelColormap(colors=["transparent", *colors])


def placement_of(layer: Layer) -> Placement:
    def rows(matrix: Array) -> Any:
        return frozen_matrix(np.asarray(matrix, float))

    scale, translate, shear = rows(np.array([layer.scale, layer.translate, [*layer.shear, 0]]))
    units: Any = tuple(map(str, layer.units))
    return Placement(
        scale, translate, rows(layer.rotate), shear[:1], rows(layer.affine.affine_matrix), units
    )


def placement_settings(place: Placement) -> dict[str, Any]:
    """Return the settings that make a layer's coordinates the image's pixels."""
    arrays = {name: np.array(getattr(place, name)) for name in PLACEMENT[:-1]}
    return {**arrays, "units": place.units}


def move_layer(layer: Layer, place: Placement) -> None:
    now, settings = placement_of(layer), placement_settings(place)
    for name in ("rotate", "scale", "shear", "translate", "affine", "units"):
        if getattr(now, name) != getattr(place, name):
            setattr(layer, name, settings[name])


def in_view(layer: Layer) -> tuple[int, Region]:
    """Return the level that a multiscale layer is drawing, and which cells of it."""
    (top, left), (bottom, right) = layer.corner_pixels[:, -2:].tolist()
    return getattr(layer, "data_level", 0), Region(top, bottom + 1, left, right + 1)


def image_of(layer: Layer) -> MassImage | None:
    image = layer.metadata.get("mass_image")
    return image if isinstance(image, MassImage) else None


def color_of(layer: Image) -> str:
    """Return the name of a layer's colormap or, for one that napari does not know, its colour."""
    name = str(layer.colormap.name)
    return name if name in ALL_COLORMAPS or name == HUE else hex_color(layer.colormap.colors[-1])


def colormap(color: Any) -> Any:
    """Return a colormap's name as it is, and any other colour as a ramp up from black."""
    if isinstance(color, Colormap) or (isinstance(color, str) and color in AVAILABLE_COLORMAPS):
        return color
    if color == HUE:
        return Colormap(list(HUES), name=HUE, display_name=HUE)
    try:
        name = hex_color(color)
    except (ValueError, AttributeError):  # such as a colormap of a plugin that is not here
        with contextlib.suppress(KeyError, TypeError, ValueError):
            return ensure_colormap(color)
        return "gray"
    return Colormap(["black", name], name=name, display_name=name)


def color_table(color: str) -> Array:
    """Return the RGBA of each step of a `Look.color`, from the lowest."""
    return np.asarray(ensure_colormap(colormap(color)).map(np.linspace(0, 1, 256)))


def figure_color(color: str) -> str | list[str]:
    """Return how `save_figure` is told a `Look.color`: by its name if that draws the same."""
    from napari_mspix.exports.figures.marks import colormap_of  # matplotlib is slow to import

    table = color_table(color)
    steps = np.linspace(0, 1, len(table))
    for spelling in (color, hex_color(table[-1])):
        with contextlib.suppress(MassImageError):
            if np.allclose(colormap_of(spelling)(steps)[:, :3], table[:, :3], atol=0.02):
                return spelling
    return [hex_color(rgba) for rgba in table]


def hex_color(color: Any) -> str:
    """Return any colour that napari understands as ``"#rrggbb"``."""
    return str(rgb_to_hex(transform_color(color))[0])[:7]


def unwrapped(viewer: Viewer) -> Viewer:
    """Return the viewer behind napari's proxy, whose layers would not compare by identity."""
    return getattr(viewer, "__wrapped__", viewer)
