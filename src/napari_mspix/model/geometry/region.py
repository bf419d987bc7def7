"""Rectangles of whole pixels."""

from collections.abc import Iterator
from dataclasses import dataclass

from napari_mspix.model.arguments import Count, ImageShape, checked_as
from napari_mspix.model.errors import ArgumentError


@checked_as(shape=ImageShape, level=Count)
@dataclass(frozen=True)
class Region:
    """Rows `top` to `bottom` and columns `left` to `right`, the far ends excluded."""

    top: int
    bottom: int
    left: int
    right: int

    @classmethod
    def whole(cls, shape: tuple[int, ...]) -> "Region":
        """Return the region of all of an image with this shape."""
        return cls(0, shape[0], 0, shape[1])

    @property
    def shape(self) -> tuple[int, int]:
        """Its numbers of rows and columns."""
        return max(self.bottom - self.top, 0), max(self.right - self.left, 0)

    @property
    def size(self) -> int:
        """Its number of pixels."""
        return self.shape[0] * self.shape[1]

    @property
    def slices(self) -> tuple[slice, slice]:
        """What cuts it out of an array: ``array[region.slices]``."""
        return slice(self.top, self.bottom), slice(self.left, self.right)

    def __and__(self, other: "Region") -> "Region":
        top, left = max(self.top, other.top), max(self.left, other.left)
        bottom, right = min(self.bottom, other.bottom), min(self.right, other.right)
        return Region(top, max(bottom, top), left, max(right, left))

    def __or__(self, other: "Region") -> "Region":
        """Return the smallest region that covers both."""
        if not (self.size and other.size):
            return self if self.size else other
        top, left = min(self.top, other.top), min(self.left, other.left)
        return Region(top, max(self.bottom, other.bottom), left, max(self.right, other.right))

    def shifted(self, rows: int, columns: int) -> "Region":
        """Return it moved down and to the right."""
        return Region(
            self.top + rows, self.bottom + rows, self.left + columns, self.right + columns
        )

    def within(self, outer: "Region") -> tuple[slice, slice]:
        """Return where this region lies in an array that covers `outer`."""
        return self.shifted(-outer.top, -outer.left).slices

    def pixels(self, level: int, shape: tuple[int, int]) -> "Region":
        """Return the pixels, of an image of `shape`, under this region of a level."""
        edges = (self.top << level, self.bottom << level, self.left << level, self.right << level)
        return Region(*edges) & Region.whole(shape)

    def tiles(self, rows: int, columns: int) -> Iterator["Region"]:
        """Cut the region, in reading order, along a grid that starts at pixel (0, 0)."""
        if self.size:
            if rows < 1 or columns < 1:
                raise ArgumentError(
                    f"rows and columns must be 1 or more, not {rows} and {columns}."
                )
            for top in range(self.top - self.top % rows, self.bottom, rows):
                for left in range(self.left - self.left % columns, self.right, columns):
                    yield Region(top, top + rows, left, left + columns) & self


def level_shape(shape: tuple[int, ...], level: int) -> tuple[int, int]:
    """Return ``ceil(shape / 2**level)``."""
    return -(-shape[0] >> level), -(-shape[1] >> level)
