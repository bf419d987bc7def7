"""Shapes as the valid polygons that other programs insist on, through shapely."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_mspix.model.arrays import Array
from napari_mspix.model.geometry.affine import as_rows
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.geometry.shapes import Shape

_ELLIPSE_VERTICES = 360
#: An outline that runs back along itself holds the pixels on it, so it is given this half-width.
_HAIR = 1e-4


def rings_of(shape: Shape) -> list[Array]:
    """Return a shape's outline and then its holes. An ellipse becomes a polygon."""
    outline = np.array(shape.vertices)
    if shape.kind == "ellipse":
        angles = np.linspace(0, 2 * np.pi, _ELLIPSE_VERTICES, endpoint=False)
        semi_axes = (outline[[1, 3]] - outline[0]) / 2
        circle = np.column_stack([np.cos(angles), np.sin(angles)])
        outline = outline.mean(axis=0) + circle @ semi_axes
    return [outline, *map(np.array, shape.holes)]


def made_valid(parts: Sequence[Shape]) -> list[Shape]:
    """Return shapes with the same pixels, none of which crosses itself or another."""
    import shapely  # it is slow to import

    polygons = [shapely.Polygon(outer, holes) for outer, *holes in map(rings_of, parts)]
    if shapely.MultiPolygon(polygons).is_valid:
        return list(parts)
    return _as_shapes(shapely.union_all([_filled(part) for part in parts]), parts[0])


def cut_to(shape: Shape, box: Region) -> list[Shape]:
    """Return what lies of a shape on some pixels. A line is kept whole if any of it does."""
    low, high = (box.top - 0.5, box.left - 0.5), (box.bottom - 0.5, box.right - 0.5)
    least, most = np.min(shape.vertices, axis=0), np.max(shape.vertices, axis=0)
    if (most <= low).any() or (least >= high).any():
        return []
    if shape.kind in ("line", "path") or ((least >= low).all() and (most <= high).all()):
        return [shape]
    import shapely

    return _as_shapes(_filled(shape) & shapely.box(*low, *high), shape)


def _filled(shape: Shape) -> Any:
    import shapely

    def inside(ring: Array) -> Any:
        mended = shapely.get_parts(shapely.make_valid(shapely.Polygon(ring)))  # even-odd, as ours
        return shapely.union_all([p if p.area else p.buffer(_HAIR, quad_segs=1) for p in mended])

    outer, *holes = map(inside, rings_of(shape))
    return outer - shapely.union_all(holes) if holes else outer


def _as_shapes(geometry: Any, like: Shape) -> list[Shape]:
    import shapely

    found = []
    for polygon in (part for part in shapely.get_parts(geometry) if part.area):
        outer, *holes = (as_rows(ring.coords[:-1]) for ring in shapely.get_rings(polygon))
        found.append(replace(like, kind="polygon", vertices=outer, holes=tuple(holes)))
    return found
