"""Shapes to and from GeoJSON, as QuPath reads and writes it.

Its points are (x, y) from the top left corner of the first pixel; ours are (row, column) from
that pixel's centre.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from napari_mspix.exports.polygons import cut_to, made_valid, rings_of
from napari_mspix.formats.shared.reading import PathLike, as_path
from napari_mspix.formats.shared.staging import staged
from napari_mspix.formats.shared.text import decode, parse_json, to_json
from napari_mspix.model.arguments import checked
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError, naming, warn
from napari_mspix.model.geometry.affine import Rows, as_affine, as_rows, transform
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.geometry.shapes import Shape
from napari_mspix.model.limits import check_limit

_MAX_BYTES = 2**28
_DEFAULT_COLOR = "#ff0000"
_STROKES = ("line", "path")
_CELLS = ("cell", "detection")
_PIXEL = np.array([(-0.5, -0.5), (-0.5, 0.5), (0.5, 0.5), (0.5, -0.5)])


class Feature(NamedTuple):
    """An object of a file: its shapes, its class if it has one, and whether it is a cell."""

    shapes: list[Shape]
    group: str | None
    is_cell: bool


@checked
def read_geojson(
    path: PathLike,
    *,
    affine: ArrayLike | None = None,
    by_class: bool = False,
    within: Region | None = None,
) -> list[Shape]:
    """Return the shapes in a GeoJSON file.

    Each takes its feature's name, or else its class, or else a number; the parts of a
    multipolygon share one. A point becomes the square of the pixel under it.

    Parameters
    ----------
    affine
        For shapes that were drawn on an optical image, its `Alignment.affine`.
    by_class
        Name each shape by its class, even if it has a name.
    within
        Cut the shapes off at the edges of this, such as one of a study's `sections`.

    Examples
    --------
    >>> rois = named_rois(read_geojson("annotations.geojson"))  # doctest: +SKIP
    """
    features = read_features(as_path(path), affine)
    shapes = [shape for own in features for shape in (classed(own) if by_class else own.shapes)]
    return shapes if within is None else [part for s in shapes for part in cut_to(s, within)]


def classed(feature: Feature) -> list[Shape]:
    return [replace(shape, name=feature.group or shape.name) for shape in feature.shapes]


def read_features(file: Path, affine: ArrayLike | None) -> list[Feature]:
    matrix = None if affine is None else as_affine(affine)
    with naming(file):
        check_limit(file, "bytes", file.stat().st_size, _MAX_BYTES)
        text = decode(file.read_bytes(), file).strip("\0\x1a \t\r\n")
    # QuPath also writes a bare list of features.
    wrapped = f'{{"features":{text}}}' if text.startswith("[") else text
    document = parse_json(wrapped.encode(), file)
    features = document.get("features", [document])
    if not isinstance(features, list) or not ("type" in document or "features" in document):
        raise MassImageError(f"{file}: this is not GeoJSON; it has no features.")
    found = []
    for number, feature in enumerate(features, start=1):
        try:
            found.append(_read_feature(feature, f"ROI {number}", matrix))
        except MassImageError as error:
            raise MassImageError(f"{file}: feature {number:,} is damaged. {error}") from None
    if empty := sum(not own.shapes for own in found):
        warn(file, f"features with no geometry were left out ({empty:,}).")
    return [own for own in found if own.shapes]


@checked
def write_geojson(
    shapes: Iterable[Shape],
    path: PathLike,
    *,
    affine: ArrayLike | None = None,
    overwrite: bool = False,
) -> Path:
    """Write shapes as QuPath annotations, and return the path. An ellipse becomes a polygon.

    Shapes with an area that follow one another with one name and colour become one multipolygon.
    Outlines that cross or overlap are redrawn round the same pixels, so the geometry is valid.

    Parameters
    ----------
    affine
        To write them in the pixels of an optical image, its `Alignment.affine`.
    """
    if affine is not None:
        inverse = np.linalg.inv(as_affine(affine))
        shapes = [shape.transformed(inverse) for shape in shapes]
    features = [_feature(parts) for parts in _annotations(shapes)]
    document = {"type": "FeatureCollection", "features": features}
    with staged(target := as_path(path), overwrite) as partial:
        partial.write_text(to_json(document), encoding="ascii")
    return target


def _read_feature(feature: Any, fallback: str, matrix: Array | None) -> Feature:
    if not isinstance(feature, dict):
        raise MassImageError("It is not an object.")
    properties = _members(feature.get("properties"))
    given = properties.get("classification")
    group = {"name": given} if isinstance(given, str) else _members(given)
    classes = ": ".join(map(str, group["names"])) if isinstance(group.get("names"), list) else None
    names = (properties.get("name"), group.get("name"), classes)
    own, *others = (None if name in (None, "") else str(name) for name in names)
    title = next(filter(None, others), None)
    color = _color(properties) or _color(group) or _DEFAULT_COLOR
    is_feature = "geometry" in feature or feature.get("type") == "Feature"
    shapes = []
    for kind, rings in _parts(feature.get("geometry") if is_feature else feature):
        rings = rings if matrix is None else [as_rows(transform(matrix, ring)) for ring in rings]
        if kind == "point":
            kind, rings = "rectangle", [as_rows(np.floor(np.add(rings[0], 0.5)) + _PIXEL)]
        shapes.append(Shape(own or title or fallback, color, kind, rings[0], tuple(rings[1:])))
    is_polygon = all(shape.kind == "polygon" for shape in shapes)
    return Feature(shapes, title, is_polygon and properties.get("objectType") in _CELLS)


def _parts(geometry: Any) -> Iterator[tuple[Any, list[Rows]]]:
    """Yield the kind of each shape in a geometry, and its outline followed by its holes."""
    if geometry is None:
        return
    kind = str(_members(geometry).get("type"))
    if kind == "GeometryCollection":
        for member in _items(geometry.get("geometries")):
            yield from _parts(member)
        return
    if kind.removeprefix("Multi") not in ("Polygon", "LineString", "Point"):
        raise MassImageError(f"There is no geometry of the type {kind[:40]!r}.")
    coordinates = _items(geometry.get("coordinates"))
    for part in filter(None, map(_items, coordinates) if "Multi" in kind else [coordinates]):
        if kind.endswith("Polygon"):
            rings = map(_points, part)
            yield "polygon", [ring[:-1] if ring[:1] == ring[-1:] else ring for ring in rings]
        elif kind.endswith("LineString"):
            yield "line" if len(part) == 2 else "path", [_points(part)]
        else:
            yield "point", [_points([part])]


def _points(positions: Any) -> Rows:
    pairs = as_rows([_items(position)[:2] for position in _items(positions)])
    return tuple((y - 0.5, x - 0.5) for x, y in pairs)


def _color(properties: dict[str, Any]) -> str | None:
    color = properties.get("color", properties.get("colorRGB"))
    if isinstance(color, int):  # older versions of QuPath pack it into a signed integer
        return f"#{color & 0xFFFFFF:06x}"
    if isinstance(color, list) and len(color) >= 3 and all(c in range(256) for c in color[:3]):
        return "#" + bytes(map(int, color[:3])).hex()
    return None


def _members(value: Any) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}


def _items(value: Any) -> list[Any]:
    if not isinstance(value, list):
        raise MassImageError("Its coordinates are not nested as its type needs.")
    return value


def _annotations(shapes: Iterable[Shape]) -> Iterator[list[Shape]]:
    """Yield the shapes of each feature."""
    for (*_, is_stroke), run in groupby(shapes, lambda s: (s.name, s.color, s.kind in _STROKES)):
        parts = list(run)
        yield from ([part] for part in parts) if is_stroke else [parts]


def _feature(parts: list[Shape]) -> dict[str, Any]:
    first = parts[0]
    valid = [] if first.kind in _STROKES else made_valid(parts)
    polygons = [[ring + ring[:1] for ring in _rings(part)] for part in valid]
    if first.kind in _STROKES:
        geometry = {"type": "LineString", "coordinates": _rings(first)[0]}
    elif len(polygons) == 1:
        geometry = {"type": "Polygon", "coordinates": polygons[0]}
    else:
        geometry = {"type": "MultiPolygon", "coordinates": polygons}
    color = list(bytes.fromhex(first.color[1:7]))
    properties = {"objectType": "annotation", "name": first.name, "color": color}
    return {"type": "Feature", "geometry": geometry, "properties": properties}


def _rings(shape: Shape) -> list[Any]:
    """Return a shape's outline and then its holes, in the file's coordinates."""
    return [(np.array(ring)[:, ::-1] + 0.5).tolist() for ring in rings_of(shape)]
