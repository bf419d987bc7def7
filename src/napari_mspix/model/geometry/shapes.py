"""ROIs as they are drawn and stored: named, coloured shapes."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import groupby, pairwise
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from napari_mspix.model.arguments import checked
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.affine import Rows, as_affine, as_rows, transform
from napari_mspix.model.geometry.roi import Roi

#: Distinct on both themes, and from each other for most colour-blind people.
ROI_COLORS = ("#ff9f1c", "#22b8e6", "#e86fc4", "#35c48d", "#d4c21a", "#9b8cff", "#f2594b")
FEWEST_VERTICES = {"rectangle": 4, "ellipse": 4, "polygon": 3, "line": 2, "path": 2}


@dataclass(frozen=True)
class Shape:
    """One shape, as a napari Shapes layer holds it.

    Attributes
    ----------
    color
        ``"#rrggbb"`` or ``"#rrggbbaa"``.
    vertices
        (row, column) in pixels of the mass image. A rectangle has its four corners, and an
        ellipse those of its box.
    holes
        Polygons that are cut out of it.

    Examples
    --------
    >>> Shape("core", "#ff8000", "polygon", [(0, 0), (0, 4), (4, 0)]).roi.bounds((9, 9)).shape
    (5, 5)
    """

    name: str
    color: str
    kind: Literal["rectangle", "ellipse", "polygon", "line", "path"]
    vertices: Rows
    holes: tuple[Rows, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "vertices", as_rows(self.vertices))
        if not isinstance(self.holes, Iterable):
            raise MassImageError(f"A shape's holes are a list of polygons, not {self.holes!r}.")
        object.__setattr__(self, "holes", tuple(as_rows(hole) for hole in self.holes))
        check_color(self.color)
        if (fewest := FEWEST_VERTICES.get(str(self.kind))) is None:
            raise MassImageError(f"A shape is a {', '.join(FEWEST_VERTICES)}; not {self.kind!r}.")
        if len(self.vertices) < fewest or (fewest == 4 and len(self.vertices) > 4):
            raise MassImageError(f"A {self.kind} cannot have {len(self.vertices)} vertices.")
        if self.holes and (self.kind != "polygon" or min(map(len, self.holes)) < 3):
            raise MassImageError("Only a polygon can have holes, each of three or more vertices.")

    @property
    def roi(self) -> Roi:
        """Its pixels. A line or a path is one pixel wide."""
        if self.kind == "ellipse":
            return Roi.ellipse_in(self.vertices)
        if self.kind in ("line", "path"):
            return Roi.union(_stroke(*pair) for pair in pairwise(np.array(self.vertices)))
        roi = Roi.polygon(self.vertices)
        if self.holes:
            # A ring traced there and back encloses nothing, which leaves just its edge.
            rims = (Roi.polygon(hole + hole[:1] + hole[::-1]) for hole in self.holes)
            roi -= Roi.union(map(Roi.polygon, self.holes)) - Roi.union(rims)
        return roi

    @property
    def outline(self) -> Array:
        """The vertices for napari, which takes each hole as a detour from the first vertex."""
        first = self.vertices[:1]
        detours = [point for hole in self.holes for point in (*first, *hole, hole[0])]
        return np.array([*self.vertices, *detours, *(first if self.holes else ())])

    def transformed(self, affine: ArrayLike) -> Self:
        """Return the shape after a 3 × 3 matrix, such as `Alignment.affine`."""
        matrix = as_affine(affine)
        vertices, *holes = (as_rows(transform(matrix, r)) for r in (self.vertices, *self.holes))
        return replace(self, vertices=vertices, holes=tuple(holes))


def from_outline(name: str, color: str, kind: Any, outline: Array) -> Shape:
    """Undo `Shape.outline`. A polygon whose detours were pulled apart stays as it is drawn."""
    returns = np.flatnonzero((outline == outline[0]).all(axis=1)).tolist()
    if kind == "polygon" and len(returns) > 2 and returns[-1] == len(outline) - 1:
        outer, *detours = (outline[a:b] for a, b in pairwise(returns))
        if len(outer) > 2 and all(len(d) > 4 and (d[1] == d[-1]).all() for d in detours):
            holes = tuple(as_rows(detour[1:-1]) for detour in detours)
            return Shape(name, color, kind, as_rows(outer), holes)
    return Shape(name, color, kind, as_rows(outline))


def check_color(color: str) -> None:
    if not re.fullmatch(r"#(?:[0-9a-fA-F]{2}){3,4}", str(color)):
        raise MassImageError(f'A colour is written like "#ff8000", not {color!r}.')


@checked
def named_rois(shapes: Iterable[Shape]) -> dict[str, Roi]:
    """Return one ROI for each name: all the shapes that have it."""
    parts: dict[str, list[Roi]] = {}
    for shape in shapes:
        parts.setdefault(shape.name, []).append(shape.roi)
    return {name: Roi.union(rois) for name, rois in parts.items()}


def consecutive_parts(shapes: Iterable[Shape]) -> list[list[Shape]]:
    """Gather shapes that follow one another with one name and colour, as a multipolygon's do."""
    return [list(parts) for _, parts in groupby(shapes, lambda shape: (shape.name, shape.color))]


def _stroke(start: Array, end: Array) -> Roi:
    """Return a band that holds one pixel for each step along its longer direction."""
    rows, columns = np.abs(end - start)
    side = np.array((0.5, 0) if columns > rows else (0, 0.5))
    band = Roi.polygon([start - side, end - side, end + side, start + side])
    return band | Roi.pixel(*start) | Roi.pixel(*end)
