"""napari's save dialog: mass images in each format, and ion images as OME-TIFF."""

import contextlib
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dask.array as da
import napari
import npe2
import numpy as np
from napari.layers import Labels, Layer, Shapes

from napari_mspix.engine.image import MassImage
from napari_mspix.exports import pictures
from napari_mspix.exports.description import describe_normalizer
from napari_mspix.formats import writing
from napari_mspix.model.errors import Cancelled, MassImageError
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.progress import Progress
from napari_mspix.plugin.layers import rois
from napari_mspix.plugin.layers.computed import unmarked
from napari_mspix.plugin.layers.images import PLACEMENT, PLANE, LayerData
from napari_mspix.session.pyramid import Level


def write_image(format: str, path: str, selected: list[LayerData]) -> list[str]:
    """Save the selected layers' mass image; with shapes or labels, only the pixels in them."""
    images = [(data, meta) for data, meta, kind in selected if kind == "image"]
    found = {id(image): image for _, m in images if (image := m["metadata"].get("mass_image"))}
    if len(found) > 1 or (not found and len(images) > 1):
        raise MassImageError(f"{path}: the layers show different images; select those of one.")
    data, meta = next((item for item in images if "mass_image" in item[1]["metadata"]), images[0])
    image = next(iter(found.values())) if found else _from_layer(path, data, meta)

    regions = [_rebuilt(*layer) for layer in selected if layer[2] != "image"]
    ndim = len(meta["scale"])
    frame = _stand_in(image.shape, ndim, meta)
    inside = [roi for layer in regions for roi in rois.layer_rois(layer, frame).values()]
    if regions and not inside:
        raise MassImageError(f"{path}: the selected ROI layer is empty; draw in it or deselect it.")
    return save_image_as(image, path, format, Roi.union(inside) if inside else None)


def save_image_as(image: MassImage, path: str, format: str | None, roi: Roi | None) -> list[str]:
    """Write an image to a path that a save dialog has confirmed; return it, unless cancelled."""
    options: dict[str, Any] | None = {}
    if (viewer := napari.current_viewer()) is not None:
        from napari_mspix.plugin.layers.link import link_of  # they need Qt
        from napari_mspix.plugin.widgets.exporting import options_for

        shown = next((e for e in link_of(viewer).scenes if e.image is image), None)
        options = options_for(shown, image, writing.choose_writer(Path(path), format), roi)
    if options is None:
        return []
    write = functools.partial(writing.write, image, path, format, roi, overwrite=True, **options)
    return _finish(path, lambda progress: write(progress=progress))


write_mspix = functools.partial(write_image, "mspix")
write_mspix_loose = functools.partial(write_image, "mspix-loose")
write_imzml = functools.partial(write_image, "imzml")
write_openmsi = functools.partial(write_image, "openmsi")
write_massvision_h5 = functools.partial(write_image, "massvision-h5")
write_massvision_csv = functools.partial(write_image, "massvision-csv")
write_mzmlb = functools.partial(write_image, "mzmlb")
write_anndata = functools.partial(write_image, "anndata")
write_spatialdata = functools.partial(write_image, "spatialdata")


def write_ome_tiff(path: str, selected: list[LayerData]) -> list[str]:
    """Save our layers at full resolution, as the channels of one OME-TIFF."""
    if not any(PLANE in meta["metadata"] for _, meta, _ in selected):
        # napari chose this writer only for its longer suffix, and would have used its own.
        with contextlib.suppress(ValueError):
            return list(npe2.write(path, list(selected), plugin_name="napari."))
        return []
    planes = [_full_resolution(data, meta) for data, meta, _ in selected]
    if len({plane.shape for plane in planes}) > 1:
        raise MassImageError(f"{path}: the layers differ in shape; save them one at a time.")
    pixels, names = (
        planes[0] if len(planes) == 1 else da.stack(planes),
        [_name(m) for _, m, _ in selected],
    )
    size = _pixel_size(selected[0][1])
    save = functools.partial(pictures.save_image, pixels, path, size, names=names)
    return _finish(path, lambda progress: save(overwrite=True, progress=progress))


def _name(meta: dict[str, Any]) -> str:
    """Return a layer's name, which says how it was normalised even if the user renamed it."""
    by = describe_normalizer(getattr(meta["metadata"].get("ion"), "normalize", None))
    name = unmarked(meta["name"])
    return name if by in name else name + by


def _finish(path: str, write: Callable[[Progress | None], object]) -> list[str]:
    if napari.current_viewer() is None:
        write(None)
        return [path]
    from napari_mspix.plugin.host import wait_for

    try:
        wait_for(f"Writing {Path(path).name}", write)
    except Cancelled:
        return []
    return [path]


def _full_resolution(data: Any, meta: dict[str, Any]) -> da.Array:
    finest = data[0] if meta["multiscale"] else data
    # Counts stay integers this way.
    array: da.Array = (
        finest.pyramid.full_resolution() if isinstance(finest, Level) else da.asarray(finest)
    )
    return array


def _from_layer(path: str, data: Any, meta: dict[str, Any]) -> MassImage:
    """Take an ordinary layer as (channels, rows, columns), or as RGB."""
    cube = data[0] if meta["multiscale"] else data
    if len(cube.shape) != 3:
        raise MassImageError(f"{path}: {meta['name']} is neither a mass image nor a 3-D image.")
    mz = meta["metadata"].get("mz")
    if mz is None and not meta["rgb"] and (meta["scale"][0], meta["translate"][0]) != (1, 0):
        mz = meta["translate"][0] + meta["scale"][0] * np.arange(cube.shape[0])
    size = _pixel_size(meta)
    return MassImage.from_array(cube, mz, pixel_size_um=size, channel_axis=-1 if meta["rgb"] else 0)


def _pixel_size(meta: dict[str, Any]) -> tuple[float, float] | None:
    steps = [abs(step) * unit for step, unit in zip(meta["scale"], meta["units"], strict=True)][-2:]
    if not all(step.check("[length]") for step in steps):
        return None
    return float(steps[0].to("um").magnitude), float(steps[1].to("um").magnitude)


def _rebuilt(data: Any, meta: dict[str, Any], kind: str) -> Any:
    """Return a layer with the geometry of one that napari passed as a tuple."""
    settings = {key: meta[key] for key in PLACEMENT}
    if kind == "labels":
        return Labels(
            list(data) if meta["multiscale"] else data,
            multiscale=meta["multiscale"],
            metadata=meta["metadata"],
            **settings,
        )
    kinds = meta["shape_type"] or "polygon"
    return Shapes(data or None, shape_type=kinds, ndim=meta["ndim"], **settings)


def _stand_in(shape: tuple[int, int], ndim: int, meta: dict[str, Any]) -> Layer:
    """Return an invisible layer, which reads nothing, with an image layer's place and shape."""
    nothing = np.broadcast_to(np.uint8(0), (1,) * (ndim - 2) + shape)
    return Labels(nothing, visible=False, **{key: meta[key] for key in PLACEMENT})
