"""The pixel grid for spectra that each state a position."""

from dataclasses import dataclass
from pathlib import Path

from napari_mspix.model.arrays import Array
from napari_mspix.model.limits import check_size

#: A margin of up to this many pixels is never taken for an offset of the stage.
_SMALL_MARGIN = 16


@dataclass(frozen=True)
class Grid:
    """An image's rows and columns, and the file's (y, x) position of its top left pixel."""

    shape: tuple[int, int]
    origin: tuple[int, int]

    @property
    def metadata(self) -> dict[str, dict[str, int]]:
        """What an image on this grid adds to its metadata."""
        return (
            {} if self.origin == (1, 1) else {"origin": {"x": self.origin[1], "y": self.origin[0]}}
        )


def fit_grid(
    path: Path, y: Array, x: Array, declared: tuple[int, int] | None = None, trusted: bool = False
) -> Grid:
    """Return the grid for some whole-number positions, which count from 1, from 0 or from anywhere.

    The `declared` rows and columns are kept if the positions fit them. Many writers declare
    merely the highest stage position, so unless they are `trusted`, a wide empty margin gives
    the positions' bounding box too.
    """
    low, high = (int(y.min()), int(x.min())), (int(y.max()), int(x.max()))
    grid = Grid((high[0] - low[0] + 1, high[1] - low[1] + 1), low)
    if declared is not None and min(low) >= 0:
        offset = any(a > max(size, _SMALL_MARGIN) for a, size in zip(low, grid.shape, strict=True))
        first = min(*low, 1)
        fits = all(b - first < size for b, size in zip(high, declared, strict=True))
        if fits and (trusted or not offset):
            grid = Grid(declared, (first, first))
    check_size(path, grid.shape)
    return grid
